-- What the user asked of each collection's triggers, and how freshet left them.
CREATE TABLE IF NOT EXISTS freshet.captures (
    collection text PRIMARY KEY,
    -- False after `triggers remove`.
    is_wanted boolean NOT NULL,
    -- The `xmin` of each trigger's row in the catalog. It changes when somebody disables the trigger, however briefly.
    versions jsonb NOT NULL DEFAULT '{}',
    -- How often writes went unseen until the triggers were renewed.
    gaps int8 NOT NULL DEFAULT 0
);
INSERT INTO freshet.captures (collection, is_wanted)
SELECT DISTINCT split_part(tgname::text, ':', 2), true FROM pg_trigger WHERE starts_with(tgname::text, 'freshet:')
ON CONFLICT DO NOTHING;

-- What the source looked like when all of an index was last made from it.
CREATE TABLE IF NOT EXISTS freshet.source_states (
    index_id int8 PRIMARY KEY,
    state jsonb NOT NULL,
    -- The hash of the query that the latest run reads rows by. NULL once a document has been made by another.
    written_by text
);

-- What was noticed of each source, and what was done about it.
CREATE TABLE IF NOT EXISTS freshet.schema_changes (
    id int8 GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    collection text NOT NULL,
    noticed text NOT NULL,
    action text NOT NULL,
    noticed_at timestamptz NOT NULL DEFAULT now()
);

-- Whoever was granted the queue gets the new tables too.
DO $$
DECLARE
    granted record;
BEGIN
    FOR granted IN
        SELECT privilege_type, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role
        FROM pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner))) WHERE oid = 'freshet.changes'::regclass
    LOOP
        EXECUTE format('GRANT %s ON freshet.captures, freshet.source_states, freshet.schema_changes TO %s',
            granted.privilege_type, granted.role);
    END LOOP;
END $$;

-- The rest serves the trigger functions that freshet writes for each table. Their SQL is planned once.

-- A hash of the names and types of the columns of a queue, and of a table whose writes go into it.
CREATE OR REPLACE FUNCTION freshet.columns_hash(queue regclass, written regclass) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET quote_all_identifiers = off AS $$
    SELECT left(encode(sha256(convert_to(
        string_agg(format('%I %s', attname, atttypid::regtype), ',' ORDER BY attrelid = queue, attname), 'UTF8')), 'hex'), 16)
    FROM pg_attribute WHERE attrelid IN (queue, written) AND attnum > 0 AND NOT attisdropped
$$;

-- Raises unless a query that was written for these two tables still fits them.
-- It is declared immutable so that it runs when that query is planned, and costs nothing when it is run. Postgres plans
-- the query again after any change to either table.
CREATE OR REPLACE FUNCTION freshet.check_when_planned(queue regclass, written regclass, columns_hash text) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
    IF freshet.columns_hash(queue, written) IS DISTINCT FROM columns_hash OR row_security_active(queue) THEN
        RAISE '% or % has changed since the trigger was made', written, queue;
    END IF;
    RETURN true;
END $$;

-- Ends a query at the first row that it is not meant for.
CREATE OR REPLACE FUNCTION freshet.give_up() RETURNS boolean LANGUAGE plpgsql STABLE COST 1000 AS $$
BEGIN
    RAISE 'the query is not meant for this row';
END $$;

-- Takes the lock that an insert needs, at a point where a timeout can still be caught.
CREATE OR REPLACE FUNCTION freshet.lock_for_insert(queue regclass) RETURNS boolean LANGUAGE plpgsql COST 1000 AS $$
BEGIN
    EXECUTE format('LOCK TABLE ONLY %s IN ROW EXCLUSIVE MODE', queue);
    RETURN true;
END $$;

-- Sets each until the end of the transaction, and returns the values that they had.
CREATE OR REPLACE FUNCTION freshet.swap_settings(settings jsonb) RETURNS jsonb LANGUAGE plpgsql AS $$
DECLARE
    before CONSTANT jsonb := (SELECT jsonb_object_agg(name, current_setting(name)) FROM jsonb_object_keys(settings) name);
BEGIN
    PERFORM set_config(key, value, true) FROM jsonb_each_text(settings);
    RETURN before;
END $$;

CREATE OR REPLACE FUNCTION freshet.drop_unused_trigger_functions() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    unused regprocedure;
BEGIN
    FOR unused IN
        SELECT oid FROM pg_proc
        WHERE pronamespace = 'freshet'::regnamespace AND proname ~ '^queue_[0-9a-f]{16}$' AND pg_has_role(proowner, 'USAGE')
            AND NOT EXISTS (SELECT FROM pg_depend WHERE refclassid = 'pg_proc'::regclass AND refobjid = pg_proc.oid)
    LOOP
        EXECUTE format('DROP FUNCTION %s', unused);
    END LOOP;
END $$;
