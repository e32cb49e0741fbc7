-- An updated row is compared column by column, which costs the host less than building two records of it.
-- The arguments are as in V2.
CREATE OR REPLACE FUNCTION freshet.queue_rows() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off
SET work_mem = '64MB' SET enable_mergejoin = off AS $$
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
    differs text;
    works text;
BEGIN
    -- For the plain types, equal means the same bytes. For others, such as numeric and citext, it does not.
    SELECT array_agg(attname),
           string_agg('o.' || quoted, ',') FILTER (WHERE counts),
           string_agg('n.' || quoted, ',') FILTER (WHERE counts),
           concat_ws(' OR ',
               string_agg(format('o.%1$s%2$s IS DISTINCT FROM n.%1$s', quoted, bytewise), ' OR ')
                   FILTER (WHERE counts AND is_plain),
               format('NOT record_image_eq(ROW(%s), ROW(%s))',
                   string_agg('o.' || quoted, ',') FILTER (WHERE counts AND NOT is_plain),
                   string_agg('n.' || quoted, ',') FILTER (WHERE counts AND NOT is_plain)))
    INTO columns, old_row, new_row, differs
    FROM (
        SELECT attname, quote_ident(attname) AS quoted, attname::text <> ALL (TG_ARGV[4:]) AS counts,
               atttypid = ANY ('{text,varchar,bool,int2,int4,int8,uuid,date,timestamp,timestamptz}'::regtype[]) AS is_plain,
               CASE WHEN attcollation <> 0 THEN ' COLLATE "C"' END AS bytewise
        FROM pg_attribute WHERE attrelid = TG_RELID AND attnum > 0 AND NOT attisdropped
    ) attributes;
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
        ELSE 'SELECT coalesce(o.%1$I, n.%1$I)::text, coalesce(o.%2$I, n.%2$I), %6$s
              FROM old_rows o FULL JOIN new_rows n ON o.%1$I = n.%1$I OFFSET 0' END;
    works := format(works, key, CASE WHEN identifier = ANY (columns) THEN identifier ELSE key END,
                    old_row, new_row, TG_RELID::regclass, differs);

    -- An edit that may end a task of the recommendation pool takes the moderation lane.
    EXECUTE format($sql$
        INSERT INTO freshet.changes (collection, lane, purge, source, keys, identifiers)
        SELECT $1, CASE WHEN has_task THEN 0 WHEN purge OR $4 THEN 1 ELSE 2 END, purge, $2, array_agg(key),
               coalesce(array_agg(identifier::text) FILTER (WHERE purge AND $3 AND identifier IS NOT NULL), '{}')
        FROM (
            SELECT key, identifier, purge, (row_number() OVER () - 1) / 1000 AS chunk,
                   purge AND $5 AND EXISTS (
                       SELECT FROM freshet.tasks task
                       WHERE task.collection = $1 AND task.identifier = works.identifier::text COLLATE "C"
                   ) AS has_task
            FROM (%s) works (key, identifier, purge) WHERE key IS NOT NULL
        ) numbered GROUP BY chunk, purge, has_task$sql$, works)
    USING TG_ARGV[0], source, identifier = ANY (columns), TG_OP = 'INSERT',
          EXISTS (SELECT FROM freshet.tasks WHERE collection = TG_ARGV[0]);
    RETURN NULL;
END $$;
