-- What a model gave for one text. The hash is of the model and the text.
CREATE TABLE IF NOT EXISTS freshet.vectors (
    hash bytea PRIMARY KEY,
    -- Little-endian floats of 32 bits.
    vector bytea,
    -- Why there is no vector.
    refusal text,
    CHECK ((vector IS NULL) <> (refusal IS NULL))
);
-- They do not compress.
ALTER TABLE freshet.vectors ALTER vector SET STORAGE EXTERNAL;

-- The vectors that a document has stopped using. Each is deleted later, unless one uses it by then.
CREATE TABLE IF NOT EXISTS freshet.released_vectors (
    hash bytea PRIMARY KEY,
    released_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX IF NOT EXISTS released_vectors_by_age ON freshet.released_vectors (released_at);

-- How an index's documents get their vectors, and how its model last failed.
CREATE TABLE IF NOT EXISTS freshet.index_models (
    index_id int8 PRIMARY KEY,
    recipe jsonb NOT NULL,
    dimensions int4 NOT NULL,
    failure text,
    -- Trying again would not help.
    is_lasting bool NOT NULL DEFAULT false,
    failing_since timestamptz,
    retry_at timestamptz
);

-- The vector that each document needs, as of the read with this version.
CREATE TABLE IF NOT EXISTS freshet.vector_uses (
    index_id int8 NOT NULL,
    key text COLLATE "C" NOT NULL,
    version int8 NOT NULL,
    -- NULL where there is no text or no document. Such a row stays for a while, to keep an older read out.
    hash bytea,
    state text NOT NULL CHECK (state IN ('stored', 'owed', 'refused', 'none')),
    since timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (index_id, key)
);
CREATE INDEX IF NOT EXISTS vector_uses_by_hash ON freshet.vector_uses (hash) WHERE hash IS NOT NULL;
CREATE INDEX IF NOT EXISTS vector_uses_lacking ON freshet.vector_uses (index_id, state, since, key) WHERE state <> 'stored';

-- When a collection may next send a request to its model.
CREATE TABLE IF NOT EXISTS freshet.model_turns (
    collection text PRIMARY KEY,
    next_at timestamptz NOT NULL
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
        EXECUTE format(
            'GRANT %s ON freshet.vectors, freshet.released_vectors, freshet.index_models, freshet.vector_uses,
                 freshet.model_turns TO %s', granted.privilege_type, granted.role);
    END LOOP;
END $$;
