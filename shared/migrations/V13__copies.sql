-- The application's writes would queue up behind a statement that waits here. `migrate` tries again.
SET LOCAL lock_timeout = '100ms';

-- A subscription to all tables also carries this schema, and none of its sequences. What follows keeps such a copy ready
-- to take over. Its triggers fire only under `session_replication_role = replica`.

-- As before, but a version is also above the last one taken, which a copy has even if its clock is behind.
CREATE OR REPLACE FUNCTION freshet.take_version() RETURNS int8
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    step CONSTANT int8 := 1000000;
    previous int8;
    by_clock int8;
    taken int8;
BEGIN
    -- The row's lock makes callers take turns, so that `setval` never moves the sequence back.
    INSERT INTO freshet.last_version AS last (version) VALUES (0) ON CONFLICT (is_only_row) DO UPDATE SET version = last.version
    RETURNING version INTO previous;
    by_clock := (extract(epoch FROM clock_timestamp()) * 1000)::int8 * step;
    taken := nextval('freshet.versions');
    -- The margin is for an older release's workers, which call `nextval` out of turn.
    IF by_clock > taken + 10 * step OR previous >= taken THEN
        taken := setval('freshet.versions', greatest(by_clock, previous + step));
    END IF;
    UPDATE freshet.last_version SET version = taken;
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;
    RETURN taken;
END $$;

-- For a row that a subscription brings. It moves the sequence past the row's id.
-- A write of the application's to the copy may have queued a row under that id, which then gets another.
CREATE OR REPLACE FUNCTION freshet.make_way_for_id() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    ids regclass;
BEGIN
    ids := pg_get_serial_sequence(TG_RELID::regclass::text, 'id');
    IF NEW.id > coalesce(pg_sequence_last_value(ids), 0) THEN
        PERFORM setval(ids, NEW.id);
    ELSIF TG_TABLE_NAME = 'changes' THEN
        UPDATE freshet.changes SET id = DEFAULT WHERE collection = NEW.collection AND lane = NEW.lane AND id = NEW.id;
    ELSIF TG_TABLE_NAME = 'related_changes' THEN
        UPDATE freshet.related_changes SET id = DEFAULT WHERE collection = NEW.collection AND id = NEW.id;
    ELSIF TG_TABLE_NAME = 'missed_writes' THEN
        UPDATE freshet.missed_writes SET id = DEFAULT WHERE id = NEW.id;
    END IF;
    RETURN NEW;
EXCEPTION WHEN OTHERS THEN
    RETURN NEW;
END $$;

-- For a row that a trigger adds for a replicated write. Where the queue is replicated too, the publisher's own row comes.
CREATE OR REPLACE FUNCTION freshet.skip_if_subscribed() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF EXISTS (
        SELECT FROM pg_subscription_rel JOIN pg_subscription ON pg_subscription.oid = srsubid
        WHERE srrelid = TG_RELID AND subenabled
    ) THEN
        RETURN NULL;
    END IF;
    RETURN NEW;
EXCEPTION WHEN OTHERS THEN
    RETURN NEW;
END $$;

REVOKE ALL ON FUNCTION freshet.make_way_for_id(), freshet.skip_if_subscribed() FROM PUBLIC;

-- The tables that the application's triggers write come last, because each lock is held until the commit.
DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY '{indices,runs,ranges,progress,outbox,stamps,owed_invalidations,schema_changes,
        missed_writes,related_changes,changes}'::text[]
    LOOP
        EXECUTE format(
            'CREATE OR REPLACE TRIGGER make_way_for_id BEFORE INSERT ON freshet.%1$I
                 FOR EACH ROW WHEN (pg_trigger_depth() = 0) EXECUTE FUNCTION freshet.make_way_for_id();
             ALTER TABLE freshet.%1$I ENABLE REPLICA TRIGGER make_way_for_id', name);
    END LOOP;
    FOREACH name IN ARRAY '{missed_writes,related_changes,changes,decisions}'::text[] LOOP
        EXECUTE format(
            'CREATE OR REPLACE TRIGGER skip_if_subscribed BEFORE INSERT ON freshet.%1$I
                 FOR EACH ROW WHEN (pg_trigger_depth() > 0) EXECUTE FUNCTION freshet.skip_if_subscribed();
             ALTER TABLE freshet.%1$I ENABLE REPLICA TRIGGER skip_if_subscribed', name);
    END LOOP;
END $$;
