-- The application's writes would queue up behind a statement that waits here. `migrate` tries again.
SET LOCAL lock_timeout = '100ms';

-- Work that a process has in hand. A holder renews its row, so no transaction stays open while it waits for a service.
CREATE UNLOGGED TABLE IF NOT EXISTS freshet.leases (
    name text PRIMARY KEY,
    holder text NOT NULL,
    expires_at timestamptz NOT NULL,
    -- The rows of `changes` that a drain has claimed.
    changes int8[] NOT NULL DEFAULT '{}'
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000);

-- One row. Writing it makes the commit flush the WAL, which `nextval` alone does not.
CREATE TABLE IF NOT EXISTS freshet.last_version (
    is_only_row boolean PRIMARY KEY DEFAULT true CHECK (is_only_row),
    version int8 NOT NULL
);

-- Writes that a trigger could not queue. `run_id` is the repair that began after they had committed.
CREATE TABLE IF NOT EXISTS freshet.missed_writes (
    id int8 GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    collection text NOT NULL,
    table_name text NOT NULL,
    reason text NOT NULL,
    run_id int8,
    missed_at timestamptz NOT NULL DEFAULT clock_timestamp()
);

-- Decisions that the application's own table does not show yet, or that one of its open transactions may still undo.
CREATE TABLE IF NOT EXISTS freshet.unsettled_decisions (
    collection text NOT NULL,
    aspect text NOT NULL,
    identifier text COLLATE "C" NOT NULL,
    decided_at timestamptz NOT NULL,
    active boolean NOT NULL,
    -- Those open transactions, as `pg_locks.virtualtransaction` names them.
    writers text[] NOT NULL,
    failure text,
    tried_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (collection, aspect, identifier)
);

-- What last went wrong with each part of a collection's upkeep. A success deletes the row.
CREATE TABLE IF NOT EXISTS freshet.problems (
    collection text NOT NULL,
    subject text NOT NULL,
    cause text NOT NULL,
    since timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (collection, subject)
);

-- Edits that left the queue without reaching the live index, because it has no table to build documents from.
CREATE TABLE IF NOT EXISTS freshet.skipped_changes (
    index_id int8 PRIMARY KEY,
    changes int8 NOT NULL
);

-- The caches that embedded commands have invalidated. A shell that does not name one must not skip it.
CREATE TABLE IF NOT EXISTS freshet.caches_in_use (name text PRIMARY KEY CHECK (name IN ('redis', 'cloudflare')));
INSERT INTO freshet.caches_in_use
SELECT DISTINCT CASE WHEN queue LIKE '%purge' THEN 'cloudflare' ELSE 'redis' END FROM freshet.outbox WHERE failure IS NOT NULL
ON CONFLICT DO NOTHING;

-- Collections that another settings file runs on this database.
CREATE TABLE IF NOT EXISTS freshet.kept_collections (collection text PRIMARY KEY);

-- Whoever was granted the queue gets the new tables too.
DO $$
DECLARE
    granted record;
BEGIN
    FOR granted IN
        SELECT privilege_type, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role
        FROM pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner))) WHERE oid = 'freshet.changes'::regclass
    LOOP
        EXECUTE format(
            'GRANT %s ON freshet.leases, freshet.last_version, freshet.missed_writes, freshet.unsettled_decisions, freshet.problems,
             freshet.skipped_changes, freshet.caches_in_use, freshet.kept_collections TO %s', granted.privilege_type, granted.role);
    END LOOP;
END $$;

-- Versions never fall behind the clock, at one step to a millisecond. So a standby that lagged, or a restored backup,
-- hands out none that the index has seen.
CREATE OR REPLACE FUNCTION freshet.take_version() RETURNS int8
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    step CONSTANT int8 := 1000000;
    by_clock int8;
    taken int8;
BEGIN
    -- The row's lock makes callers take turns, so that `setval` never moves the sequence back.
    INSERT INTO freshet.last_version AS last (version) VALUES (0) ON CONFLICT (is_only_row) DO UPDATE SET version = last.version;
    by_clock := (extract(epoch FROM clock_timestamp()) * 1000)::int8 * step;
    taken := nextval('freshet.versions');
    -- The margin is for an older release's workers, which call `nextval` out of turn.
    IF by_clock > taken + 10 * step THEN
        taken := setval('freshet.versions', by_clock);
    END IF;
    UPDATE freshet.last_version SET version = taken;
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    RETURN taken;
END $$;

-- Stops a query before it sends a row that is too large to hold.
CREATE OR REPLACE FUNCTION freshet.refuse_large_row(bytes int8, most int8) RETURNS int8 LANGUAGE plpgsql STABLE AS $$
BEGIN
    RAISE program_limit_exceeded USING MESSAGE = format('the row has %s bytes or more, and max_row_bytes is %s', bytes, most);
END $$;

-- The table or view whose keys a trigger on `written` queues. `named` is 'self', 'root', 'parent' or a relation's name.
CREATE OR REPLACE FUNCTION freshet.trigger_source(written regclass, trigger_name name, named text) RETURNS regclass
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    CASE named
    WHEN 'self' THEN
        RETURN written;
    WHEN 'root' THEN
        RETURN coalesce(pg_partition_root(written), written);
    WHEN 'parent' THEN
        -- The highest table with the same trigger that this one inherits from.
        RETURN (
            WITH RECURSIVE line (relation, height) AS (
                SELECT written::oid, 0
                UNION ALL
                SELECT inhparent, height + 1 FROM line JOIN pg_inherits ON inhrelid = relation
                WHERE EXISTS (SELECT FROM pg_trigger WHERE tgrelid = inhparent AND tgname = trigger_name))
            SELECT relation FROM line ORDER BY height DESC LIMIT 1);
    ELSE
        RETURN named::regclass;
    END CASE;
END $$;

-- The names in `a|b`, where a backslash stands before a `|` or a backslash in a name.
CREATE OR REPLACE FUNCTION freshet.key_parts(joined text) RETURNS text[]
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
    SELECT ARRAY(
        SELECT regexp_replace(found[1], E'\\\\(.)', E'\\1', 'g')
        FROM regexp_matches(joined, E'(?:[^|\\\\]|\\\\.)+', 'g') found)
$$;

-- SQL for a key of the row `row_name`: its column or, for several, their values joined as their names are.
-- NULL where `columns` lacks one.
CREATE OR REPLACE FUNCTION freshet.key_sql(row_name text, key text, columns text[]) RETURNS text
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
    parts text[];
BEGIN
    IF key = ANY (columns) THEN
        RETURN format('%s.%I', row_name, key);
    END IF;
    parts := freshet.key_parts(key);
    IF NOT coalesce(parts <@ columns, false) THEN
        RETURN NULL;
    ELSIF cardinality(parts) = 1 THEN
        RETURN format('%s.%I', row_name, parts[1]);
    END IF;
    RETURN (
        SELECT '(' || string_agg(format(
            'replace(replace(%s.%I::text COLLATE "C", chr(92), repeat(chr(92), 2)), ''|'', chr(92) || ''|'')',
            row_name, part), ' || ''|'' || ' ORDER BY place) || ')'
        FROM unnest(parts) WITH ORDINALITY listed (part, place));
END $$;

-- The columns that a trigger can read. A virtual one changes only with those that it is computed from.
CREATE OR REPLACE FUNCTION freshet.stored_columns(written regclass) RETURNS text[] LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN ARRAY(
        SELECT attname::text COLLATE "default" FROM pg_attribute
        WHERE attrelid = written AND attnum > 0 AND NOT attisdropped AND attgenerated <> 'v');
END $$;

-- A row trigger has no `old_rows` and `new_rows`. Before a query, this makes them from its parameters OLD and NEW.
CREATE OR REPLACE FUNCTION freshet.written_rows_sql(trigger_level text) RETURNS text LANGUAGE sql IMMUTABLE AS $$
    SELECT CASE trigger_level WHEN 'ROW' THEN 'WITH old_rows AS (SELECT ($1).*), new_rows AS (SELECT ($2).*) ' ELSE '' END
$$;

-- The query that turns one statement's `old_rows` and `new_rows` into rows for `changes`, of up to 1,000 keys each.
-- Only the trigger function sees those two tables.
-- `shown_columns` are those that the documents depend on, or NULL for all.
CREATE OR REPLACE FUNCTION freshet.changed_rows_query(
    written regclass, operation text, collection text, has_unique_keys boolean, key text, identifier text,
    quiet_columns text[], shown_columns text[]
) RETURNS text LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    columns CONSTANT text[] := freshet.stored_columns(written);
    old_key CONSTANT text := freshet.key_sql('o', key, columns);
    new_key CONSTANT text := freshet.key_sql('n', key, columns);
    old_identifier text := freshet.key_sql('o', identifier, columns);
    new_identifier text := freshet.key_sql('n', identifier, columns);
    has_identifier CONSTANT boolean := old_identifier IS NOT NULL;
    old_row text;
    new_row text;
    differs text;
    differs_quietly text;
    -- Gives the key, the identifier, and whether the change purges caches.
    changed text;
BEGIN
    IF old_key IS NULL THEN
        RAISE 'it has no stored column "%"', key;
    END IF;
    IF NOT has_identifier THEN
        old_identifier := old_key;
        new_identifier := new_key;
    END IF;
    -- After a rename, or with a virtual column among them, any column may be one that is shown.
    IF NOT shown_columns <@ columns THEN
        shown_columns := NULL;
    END IF;

    IF operation = 'UPDATE' THEN
        -- For the plain types, equal means the same bytes. For others, such as numeric and citext, it does not.
        SELECT string_agg('o.' || quoted, ',') FILTER (WHERE counts),
               string_agg('n.' || quoted, ',') FILTER (WHERE counts),
               concat_ws(' OR ',
                   string_agg(format('o.%1$s%2$s IS DISTINCT FROM n.%1$s', quoted, bytewise), ' OR ')
                       FILTER (WHERE counts AND is_plain),
                   format('NOT record_image_eq(ROW(%s), ROW(%s))',
                       string_agg('o.' || quoted, ',') FILTER (WHERE counts AND NOT is_plain),
                       string_agg('n.' || quoted, ',') FILTER (WHERE counts AND NOT is_plain))),
               format('NOT record_image_eq(ROW(%s), ROW(%s))',
                   string_agg('o.' || quoted, ',') FILTER (WHERE NOT counts),
                   string_agg('n.' || quoted, ',') FILTER (WHERE NOT counts))
        INTO old_row, new_row, differs, differs_quietly
        FROM (
            SELECT quote_ident(attname) AS quoted, attname::text <> ALL (quiet_columns) AS counts,
                   atttypid = ANY ('{text,varchar,bool,int2,int4,int8,uuid,date,timestamp,timestamptz}'::regtype[]) AS is_plain,
                   CASE WHEN attcollation <> 0 THEN ' COLLATE "C"' END AS bytewise
            FROM pg_attribute WHERE attrelid = written AND attname::text = ANY (coalesce(shown_columns, columns))
        ) attributes;
    END IF;

    IF operation = 'INSERT' THEN
        changed := format('SELECT %s::text, NULL::text, false FROM new_rows n', new_key);
    ELSIF operation = 'DELETE' THEN
        changed := format('SELECT %s::text, %s::text, true FROM old_rows o', old_key, old_identifier);
    ELSIF operation = 'TRUNCATE' THEN
        changed := format('SELECT %s::text, %s::text, true FROM ONLY %s o', old_key, old_identifier, written);
    ELSIF has_unique_keys THEN
        changed := format(
            'SELECT coalesce(%1$s, %2$s)::text, coalesce(%3$s, %4$s), %5$s
             FROM old_rows o FULL JOIN new_rows n ON %1$s = %2$s WHERE %6$s OFFSET 0',
            old_key, new_key, old_identifier, new_identifier, differs,
            CASE WHEN shown_columns IS NULL THEN 'true' ELSE differs || ' OR ' || differs_quietly END);
    ELSE
        -- Many rows of a table under a view may have one key, and a join would pair each with each.
        changed := format(
            'SELECT key, identifier, bool_or(balance <> 0) FROM (
                 SELECT key, identifier, sum(side) AS balance FROM (
                     SELECT %s::text, %s::text, ROW(%s)::text, -1 FROM old_rows o UNION ALL
                     SELECT %s::text, %s::text, ROW(%s)::text, 1 FROM new_rows n
                 ) sides (key, identifier, content, side) GROUP BY key, identifier, content
             ) contents GROUP BY key, identifier', old_key, old_identifier, old_row, new_key, new_identifier, new_row);
    END IF;

    -- An edit that may end a task of the recommendation pool takes the moderation lane, 0. Edits take 1, and the rest 2.
    RETURN format($sql$
        SELECT CASE WHEN has_task THEN 0 WHEN purge OR %2$L THEN 1 ELSE 2 END AS lane, purge, array_agg(key) AS keys,
               coalesce(array_agg(identifier::text) FILTER (WHERE purge AND %3$L AND identifier IS NOT NULL), '{}') AS identifiers
        FROM (
            SELECT key, identifier, purge, (row_number() OVER () - 1) / 1000 AS chunk,
                   purge AND EXISTS (SELECT FROM freshet.tasks task WHERE task.collection = %4$L) AND EXISTS (
                       SELECT FROM freshet.tasks task
                       WHERE task.collection = %4$L AND task.identifier = changed.identifier::text COLLATE "C"
                   ) AS has_task
            FROM (%1$s) changed (key, identifier, purge) WHERE key IS NOT NULL
        ) numbered GROUP BY chunk, purge, has_task$sql$, changed, operation = 'INSERT', has_identifier, collection);
END $$;

-- Raises unless a trigger may read all of a table that is being truncated, and can do so quickly.
CREATE OR REPLACE FUNCTION freshet.check_truncated(written regclass) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_setting('transaction_isolation') IN ('repeatable read', 'serializable') THEN
        RAISE 'it was truncated in a transaction that may not see all of its rows';
    ELSIF pg_relation_size(written) > 256 * 1024 * 1024 THEN
        RAISE 'it was truncated, and was too large to read';
    END IF;
END $$;

-- For a collection's table, a table that inherits from it, or a table under its view.
-- Arguments: collection, source (see `trigger_source`), key column, identifier column or '',
-- then the columns whose change purges nothing. Last may come '' and the columns that are shown, as `a|b`.
--
-- Whatever can fail runs inside an exception block. A block that writes uses up a transaction id, and over 64 of those in
-- one transaction slow the whole server. So the first row for `changes`, usually the only one, is inserted after the block.
CREATE OR REPLACE FUNCTION freshet.queue_rows() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off
SET work_mem = '64MB' SET enable_mergejoin = off SET row_security = off
-- A key is spelled in one way, whatever the application's session has set.
SET DateStyle = 'ISO' SET timezone = 'UTC' AS $$
#variable_conflict use_variable
DECLARE
    collection CONSTANT text := TG_ARGV[0];
    has_shown_columns CONSTANT boolean := TG_NARGS > 5 AND TG_ARGV[TG_NARGS - 2] = '';
    quiet_columns text[] := TG_ARGV[4:];
    shown_columns text[];
    source regclass;
    batch record;
    first_batch record;
    has_first_batch boolean := false;
    failure text;
BEGIN
    BEGIN
        IF NOT has_schema_privilege('freshet', 'USAGE') OR NOT has_table_privilege('freshet.changes', 'INSERT') THEN
            RAISE 'the owner of the triggers may not insert into freshet.changes';
        END IF;
        -- It inserts nothing, but meets whatever the real insert would: a missing column, a policy, a lock.
        INSERT INTO freshet.changes (collection, lane, purge, source, keys, identifiers)
        SELECT collection, 0, false, source, '{}', '{}' WHERE false;
        IF TG_OP = 'TRUNCATE' THEN
            PERFORM freshet.check_truncated(TG_RELID);
        END IF;
        source := freshet.trigger_source(TG_RELID, TG_NAME, TG_ARGV[1]);
        IF has_shown_columns THEN
            quiet_columns := TG_ARGV[4:TG_NARGS - 3];
            shown_columns := freshet.key_parts(TG_ARGV[TG_NARGS - 1]);
        END IF;
        FOR batch IN EXECUTE freshet.written_rows_sql(TG_LEVEL) || freshet.changed_rows_query(
            TG_RELID, TG_OP, collection, TG_ARGV[1] IN ('self', 'root', 'parent'), TG_ARGV[2], TG_ARGV[3], quiet_columns,
            shown_columns) USING OLD, NEW
        LOOP
            IF has_first_batch THEN
                INSERT INTO freshet.changes (collection, lane, purge, source, keys, identifiers)
                VALUES (collection, batch.lane, batch.purge, source, batch.keys, batch.identifiers);
            ELSE
                first_batch := batch;
                has_first_batch := true;
            END IF;
        END LOOP;
    EXCEPTION WHEN OTHERS THEN
        failure := SQLERRM;
    END;

    IF failure IS NOT NULL THEN
        BEGIN
            INSERT INTO freshet.missed_writes (collection, table_name, reason) VALUES (collection, TG_RELID::regclass::text, failure);
        EXCEPTION WHEN OTHERS THEN
            RAISE WARNING 'freshet missed a write to %: %', TG_TABLE_NAME, failure
                USING HINT = 'Run "freshet doctor", then "freshet verify --repair".';
        END;
    ELSIF has_first_batch THEN
        INSERT INTO freshet.changes (collection, lane, purge, source, keys, identifiers)
        VALUES (collection, first_batch.lane, first_batch.purge, source, first_batch.keys, first_batch.identifiers);
    END IF;
    RETURN NULL;
END $$;

-- For the tables of marked and of deindexed works. Arguments: collection, aspect, identifier column.
-- Decisions are rare, so all of it runs inside the exception block.
CREATE OR REPLACE FUNCTION freshet.queue_decisions() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off SET row_security = off
SET DateStyle = 'ISO' SET timezone = 'UTC' AS $$
DECLARE
    decided text := CASE TG_OP
        WHEN 'INSERT' THEN 'SELECT %1$s::text, true FROM new_rows r'
        WHEN 'DELETE' THEN 'SELECT %1$s::text, false FROM old_rows r'
        WHEN 'TRUNCATE' THEN 'SELECT %1$s::text, false FROM ONLY %2$s r'
        ELSE '(SELECT %1$s::text, true FROM new_rows r EXCEPT SELECT %1$s::text, true FROM old_rows r) UNION ALL
              (SELECT %1$s::text, false FROM old_rows r EXCEPT SELECT %1$s::text, false FROM new_rows r)' END;
    identifier_sql text;
    failure text;
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        PERFORM freshet.check_truncated(TG_RELID);
    END IF;
    identifier_sql := freshet.key_sql('r', TG_ARGV[2], freshet.stored_columns(TG_RELID));
    IF identifier_sql IS NULL THEN
        RAISE 'it has no stored column "%"', TG_ARGV[2];
    END IF;
    EXECUTE format($sql$
        WITH recorded AS (
            INSERT INTO freshet.decisions (collection, identifier, aspect, decided_at, active)
            SELECT $3, identifier, $4, clock_timestamp(), active
            FROM (%s) decided (identifier, active) WHERE identifier IS NOT NULL
            RETURNING identifier
        )
        INSERT INTO freshet.changes (collection, lane, purge, identifiers)
        SELECT $3, 0, true, array_agg(identifier)
        FROM (SELECT identifier, (row_number() OVER () - 1) / 1000 AS chunk FROM recorded) numbered GROUP BY chunk
        $sql$, freshet.written_rows_sql(TG_LEVEL) || format(decided, identifier_sql, TG_RELID::regclass))
    USING OLD, NEW, TG_ARGV[0], TG_ARGV[1];
    RETURN NULL;
EXCEPTION WHEN OTHERS THEN
    failure := SQLERRM;
    BEGIN
        INSERT INTO freshet.missed_writes (collection, table_name, reason) VALUES (TG_ARGV[0], TG_RELID::regclass::text, failure);
    EXCEPTION WHEN OTHERS THEN
        RAISE WARNING 'freshet missed a write to %: %', TG_TABLE_NAME, failure
            USING HINT = 'Run "freshet doctor", then "freshet verify --repair".';
    END;
    RETURN NULL;
END $$;

-- `is_indexed` marks a key that several rows have: one of them is in the index, and the others are refused.
ALTER TABLE freshet.refusals ADD IF NOT EXISTS field text, ADD IF NOT EXISTS is_indexed boolean NOT NULL DEFAULT false;
ALTER TABLE freshet.parked_documents ADD IF NOT EXISTS routing text;
-- Which attempt at the stamp wrote the row. The attempt that finishes deletes those of the others.
ALTER TABLE freshet.text_features ADD IF NOT EXISTS draft uuid;

-- Under a publication FOR ALL TABLES, a table with no primary key takes no UPDATE or DELETE without this.
ALTER TABLE freshet.text_features REPLICA IDENTITY FULL;
ALTER TABLE freshet.popularity_skips REPLICA IDENTITY FULL;
-- Last, because the triggers write this table, and its lock is held until the commit.
ALTER TABLE freshet.decisions REPLICA IDENTITY FULL;
