-- Writes to the tables that documents include. They are apart from `changes`, whose rows an older worker would delete.
CREATE TABLE IF NOT EXISTS freshet.related_changes (
    id int8 GENERATED ALWAYS AS IDENTITY,
    collection text NOT NULL,
    -- Stands for the table that was written and its join columns.
    watch text NOT NULL,
    -- Up to 1,000 values of those columns, old and new. NULL stands for every value.
    join_values text[],
    -- These three are set on a change that reaches so many documents that it is taken a page at a time.
    source regclass,
    route text,
    after text,
    queued_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (collection, id)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);

-- Whoever was granted the queue gets this table too.
DO $$
DECLARE
    granted record;
BEGIN
    FOR granted IN
        SELECT privilege_type, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role
        FROM pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner))) WHERE oid = 'freshet.changes'::regclass
    LOOP
        EXECUTE format('GRANT %s ON freshet.related_changes TO %s', granted.privilege_type, granted.role);
    END LOOP;
END $$;

-- The query that turns one statement's `old_rows` and `new_rows` into rows for `related_changes`.
CREATE OR REPLACE FUNCTION freshet.join_values_query(written regclass, operation text, join_columns text, shown text)
RETURNS text LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    columns CONSTANT text[] := freshet.stored_columns(written);
    value CONSTANT text := freshet.key_sql('r', join_columns, columns) || '::text COLLATE "C"';
    shown_columns text[] := freshet.key_parts(shown);
    content text;
    changed text;
BEGIN
    IF value IS NULL THEN
        RAISE 'it has no stored column "%"', join_columns;
    END IF;
    CASE operation
    WHEN 'INSERT' THEN
        changed := format('SELECT %s FROM new_rows r', value);
    WHEN 'DELETE' THEN
        changed := format('SELECT %s FROM old_rows r', value);
    WHEN 'TRUNCATE' THEN
        -- An older snapshot may not see every row, and a large table would take long to read.
        IF current_setting('transaction_isolation') IN ('repeatable read', 'serializable')
            OR pg_relation_size(written) > 1024 * 1024 THEN
            RETURN 'SELECT NULL::text[] AS join_values';
        END IF;
        changed := format('SELECT %s FROM ONLY %s r', value, written);
    ELSE
        -- After a rename, or with a virtual column among them, any column may be one that is shown.
        IF shown = '' OR NOT shown_columns <@ columns THEN
            shown_columns := columns;
        END IF;
        SELECT format('ROW(%s)::text COLLATE "C"', string_agg('r.' || quote_ident(name), ','))
        INTO content FROM unnest(shown_columns) name;
        -- A row that shows the same before and after cancels out.
        changed := format(
            'SELECT value FROM (SELECT %1$s, %2$s, -1 FROM old_rows r UNION ALL SELECT %1$s, %2$s, 1 FROM new_rows r)
                 sides (value, content, side)
             GROUP BY value, content HAVING sum(side) <> 0', value, content);
    END CASE;
    RETURN format(
        'SELECT array_agg(value) AS join_values FROM (
             SELECT value, (row_number() OVER () - 1) / 1000 AS chunk
             FROM (SELECT DISTINCT value FROM (%s) changed (value) WHERE value IS NOT NULL) each_once
         ) numbered GROUP BY chunk', changed);
END $$;

-- For a table that documents include. Arguments: collection, watch, join columns as `a|b`, shown columns or '' for all.
-- As in `queue_rows`, the first row is inserted after the exception block, which then takes no transaction id.
CREATE OR REPLACE FUNCTION freshet.queue_related() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off
SET work_mem = '64MB' SET row_security = off
-- Values are printed whole and in one way, whatever the application's session has set.
SET DateStyle = 'ISO' SET timezone = 'UTC' SET IntervalStyle = 'postgres' SET extra_float_digits = 1 AS $$
DECLARE
    batch record;
    first_values text[];
    has_first_batch boolean := false;
    failure text;
BEGIN
    BEGIN
        IF NOT has_schema_privilege('freshet', 'USAGE') OR NOT has_table_privilege('freshet.related_changes', 'INSERT') THEN
            RAISE 'the owner of the triggers may not insert into freshet.related_changes';
        END IF;
        -- It inserts nothing, but meets whatever the real insert would: a missing column, a policy, a lock.
        INSERT INTO freshet.related_changes (collection, watch, join_values) SELECT '', '', NULL WHERE false;
        FOR batch IN EXECUTE freshet.written_rows_sql(TG_LEVEL)
            || freshet.join_values_query(TG_RELID, TG_OP, TG_ARGV[2], TG_ARGV[3]) USING OLD, NEW
        LOOP
            IF has_first_batch THEN
                INSERT INTO freshet.related_changes (collection, watch, join_values)
                VALUES (TG_ARGV[0], TG_ARGV[1], batch.join_values);
            ELSE
                first_values := batch.join_values;
                has_first_batch := true;
            END IF;
        END LOOP;
    EXCEPTION WHEN OTHERS THEN
        failure := SQLERRM;
    END;

    IF failure IS NOT NULL THEN
        BEGIN
            INSERT INTO freshet.missed_writes (collection, table_name, reason) VALUES (TG_ARGV[0], TG_RELID::regclass::text, failure);
        EXCEPTION WHEN OTHERS THEN
            RAISE WARNING 'freshet missed a write to %: %', TG_TABLE_NAME, failure
                USING HINT = 'Run "freshet doctor", then "freshet verify --repair".';
        END;
    ELSIF has_first_batch THEN
        INSERT INTO freshet.related_changes (collection, watch, join_values) VALUES (TG_ARGV[0], TG_ARGV[1], first_values);
    END IF;
    RETURN NULL;
END $$;

-- It runs with its owner's rights, so only those who may attach `queue_rows` to a table may attach it.
REVOKE EXECUTE ON FUNCTION freshet.queue_related() FROM PUBLIC;
DO $$
DECLARE
    role text;
BEGIN
    FOR role IN
        SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END
        FROM pg_proc, aclexplode(proacl) WHERE oid = 'freshet.queue_rows'::regproc
    LOOP
        EXECUTE format('GRANT EXECUTE ON FUNCTION freshet.queue_related() TO %s', role);
    END LOOP;
END $$;
