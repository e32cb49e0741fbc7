-- The latest time for which `freshet serve` has started each scheduled job.
CREATE TABLE IF NOT EXISTS freshet.schedules (
    job text PRIMARY KEY,
    due_at timestamptz NOT NULL
);

-- Whoever was granted the queue gets the new table too.
DO $$
DECLARE
    granted record;
BEGIN
    FOR granted IN
        SELECT privilege_type, CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role
        FROM pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner))) WHERE oid = 'freshet.changes'::regclass
    LOOP
        EXECUTE format('GRANT %s ON freshet.schedules TO %s', granted.privilege_type, granted.role);
    END LOOP;
END $$;
