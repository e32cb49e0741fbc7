-- The collections whose changes come from the write-ahead log. Whichever process reads the slot queues for all of them, so
-- what to queue is here and not in its settings.
CREATE TABLE IF NOT EXISTS freshet.log_captures (
    collection text PRIMARY KEY,
    -- Each table that is followed, what its rows queue, and how it looked at the last reading.
    watches jsonb NOT NULL DEFAULT '[]',
    -- Set from before a lost slot is replaced until the gap is recorded, so that a kill in between hides nothing.
    slot_loss text,
    -- Why writes last went unseen.
    last_gap text,
    -- Why the last reading failed.
    failure text
);

-- Whoever was granted the queue gets this table too.
DO $$
DECLARE
    granted record;
BEGIN
    FOR granted IN
        SELECT privilege_type, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role
        FROM pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner))) WHERE oid = 'freshet.changes'::regclass
    LOOP
        EXECUTE format('GRANT %s ON freshet.log_captures TO %s', granted.privilege_type, granted.role);
    END LOOP;
END $$;
