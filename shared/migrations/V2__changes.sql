-- Append-only. A row holds up to 1,000 works, which keeps a host's bulk write cheap and this table small.
-- With a source, it names keys of that table. Without one, it names works by identifier, in every index.
CREATE TABLE freshet.changes (
    id int8 GENERATED ALWAYS AS IDENTITY,
    collection text NOT NULL,
    lane int2 NOT NULL, -- 0 moderation, 1 edits, 2 bulk, 3 deferred
    purge boolean NOT NULL,
    source regclass,
    keys text[] NOT NULL DEFAULT '{}',
    identifiers text[] NOT NULL DEFAULT '{}',
    size int4 GENERATED ALWAYS AS (greatest(cardinality(keys), cardinality(identifiers))) STORED,
    queued_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    PRIMARY KEY (collection, lane, id)
) WITH (
    autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 1000,
    toast.autovacuum_vacuum_scale_factor = 0, toast.autovacuum_vacuum_threshold = 5000
);
ALTER TABLE freshet.changes ALTER keys SET STORAGE EXTERNAL, ALTER identifiers SET STORAGE EXTERNAL;

-- Append-only, so that a host's transaction never waits for ours. The latest decision stands;
-- of two made at the same instant, the one that hides the work.
CREATE TABLE freshet.decisions (
    collection text NOT NULL,
    identifier text COLLATE "C" NOT NULL,
    aspect text NOT NULL CHECK (aspect IN ('sensitive', 'deindexed')),
    decided_at timestamptz NOT NULL,
    active boolean NOT NULL,
    recorded_at timestamptz NOT NULL DEFAULT clock_timestamp()
);
CREATE INDEX ON freshet.decisions (collection, identifier, aspect, decided_at, active);

-- Documents deindexed from an index that has no table to build them from again.
CREATE TABLE freshet.parked_documents (
    index_id int8 NOT NULL,
    identifier text COLLATE "C" NOT NULL,
    index_name text NOT NULL,
    document_id text NOT NULL,
    document text NOT NULL,
    PRIMARY KEY (index_id, identifier, index_name, document_id)
);

-- Cache and purge messages of embedded commands, kept until they are handled.
CREATE TABLE freshet.outbox (
    id int8 GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    queue text NOT NULL,
    body text NOT NULL,
    failure text,
    tried_at timestamptz NOT NULL DEFAULT now()
);

-- For a collection's table, a partition of it, or a table under its view.
-- Arguments: collection, source ('self', 'root' or a view's name), key column, identifier column or '',
-- then the columns whose change purges nothing.
-- Columns are looked up on each call, so that no change to the table can make the host's write fail.
CREATE FUNCTION freshet.queue_rows() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    source regclass := CASE TG_ARGV[1]
        WHEN 'self' THEN TG_RELID::regclass
        WHEN 'root' THEN coalesce(pg_partition_root(TG_RELID), TG_RELID::regclass)
        ELSE to_regclass(TG_ARGV[1]) END;
    key name := TG_ARGV[2];
    identifier name := TG_ARGV[3];
    columns name[];
    old_row text;
    new_row text;
    works text;
BEGIN
    SELECT array_agg(attname),
           string_agg('o.' || quote_ident(attname), ',') FILTER (WHERE attname::text <> ALL (TG_ARGV[4:])),
           string_agg('n.' || quote_ident(attname), ',') FILTER (WHERE attname::text <> ALL (TG_ARGV[4:]))
    INTO columns, old_row, new_row
    FROM pg_attribute WHERE attrelid = TG_RELID AND attnum > 0 AND NOT attisdropped;
    IF source IS NULL OR key <> ALL (columns) THEN
        RAISE WARNING 'freshet queued no change: the key or the view of % is gone', TG_TABLE_NAME
            USING HINT = 'Run "freshet triggers install" again.';
        RETURN NULL;
    END IF;

    works := CASE CASE WHEN TG_OP = 'UPDATE' AND TG_ARGV[1] NOT IN ('self', 'root') THEN 'SHARED KEYS' ELSE TG_OP END
        -- Many rows of a table under a view may have one key, and a join would pair each with each.
        WHEN 'SHARED KEYS' THEN 'SELECT key, identifier, bool_or(balance <> 0) FROM (
                SELECT key, identifier, sum(side) AS balance FROM (
                    SELECT o.%1$I::text, o.%2$I::text, ROW(%3$s)::text, -1 FROM old_rows o UNION ALL
                    SELECT n.%1$I::text, n.%2$I::text, ROW(%4$s)::text, 1 FROM new_rows n
                ) sides (key, identifier, content, side) GROUP BY key, identifier, content
            ) contents GROUP BY key, identifier'
        WHEN 'INSERT' THEN 'SELECT n.%1$I::text, NULL::text, false FROM new_rows n'
        WHEN 'DELETE' THEN 'SELECT o.%1$I::text, o.%2$I::text, true FROM old_rows o'
        WHEN 'TRUNCATE' THEN 'SELECT o.%1$I::text, o.%2$I::text, true FROM ONLY %5$s o'
        ELSE 'SELECT coalesce(o.%1$I, n.%1$I)::text, coalesce(o.%2$I, n.%2$I)::text,
                     NOT record_image_eq(ROW(%3$s), ROW(%4$s))
              FROM old_rows o FULL JOIN new_rows n ON o.%1$I = n.%1$I' END;
    works := format(works, key, CASE WHEN identifier = ANY (columns) THEN identifier ELSE key END,
                    old_row, new_row, TG_RELID::regclass);

    -- An edit that may end a task of the recommendation pool takes the moderation lane.
    EXECUTE format($sql$
        INSERT INTO freshet.changes (collection, lane, purge, source, keys, identifiers)
        SELECT $1, CASE WHEN has_task THEN 0 WHEN purge OR $4 THEN 1 ELSE 2 END, purge, $2, array_agg(key),
               coalesce(array_agg(identifier) FILTER (WHERE purge AND $3 AND identifier IS NOT NULL), '{}')
        FROM (
            SELECT key, identifier, purge, (row_number() OVER () - 1) / 1000 AS chunk,
                   purge AND $5 AND EXISTS (
                       SELECT FROM freshet.tasks task
                       WHERE task.collection = $1 AND task.identifier = works.identifier COLLATE "C"
                   ) AS has_task
            FROM (%s) works (key, identifier, purge) WHERE key IS NOT NULL
        ) numbered GROUP BY chunk, purge, has_task$sql$, works)
    USING TG_ARGV[0], source, identifier = ANY (columns), TG_OP = 'INSERT',
          EXISTS (SELECT FROM freshet.tasks WHERE collection = TG_ARGV[0]);
    RETURN NULL;
END $$;

-- For the tables of marked and of deindexed works. Arguments: collection, aspect, identifier column.
CREATE FUNCTION freshet.queue_decisions() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
    decided text := CASE TG_OP
        WHEN 'INSERT' THEN 'SELECT %1$I::text, true FROM new_rows'
        WHEN 'DELETE' THEN 'SELECT %1$I::text, false FROM old_rows'
        WHEN 'TRUNCATE' THEN 'SELECT %1$I::text, false FROM ONLY %2$s'
        ELSE '(SELECT %1$I::text, true FROM new_rows EXCEPT SELECT %1$I::text, true FROM old_rows) UNION ALL
              (SELECT %1$I::text, false FROM old_rows EXCEPT SELECT %1$I::text, false FROM new_rows)' END;
BEGIN
    IF NOT EXISTS (SELECT FROM pg_attribute WHERE attrelid = TG_RELID AND attname = TG_ARGV[2]) THEN
        RAISE WARNING 'freshet queued no change: % has no column %', TG_TABLE_NAME, TG_ARGV[2]
            USING HINT = 'Run "freshet triggers install" again.';
        RETURN NULL;
    END IF;
    EXECUTE format($sql$
        WITH recorded AS (
            INSERT INTO freshet.decisions (collection, identifier, aspect, decided_at, active)
            SELECT $1, identifier, $2, clock_timestamp(), active
            FROM (%s) decided (identifier, active) WHERE identifier IS NOT NULL
            RETURNING identifier
        )
        INSERT INTO freshet.changes (collection, lane, purge, identifiers)
        SELECT $1, 0, true, array_agg(identifier)
        FROM (SELECT identifier, (row_number() OVER () - 1) / 1000 AS chunk FROM recorded) numbered GROUP BY chunk
        $sql$, format(decided, TG_ARGV[2], TG_RELID::regclass))
    USING TG_ARGV[0], TG_ARGV[1];
    RETURN NULL;
END $$;

-- They run with their owner's rights, so nobody else may attach them to a table.
REVOKE ALL ON FUNCTION freshet.queue_rows(), freshet.queue_decisions() FROM PUBLIC;
