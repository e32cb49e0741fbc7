-- One row, which tells this database from any other.
CREATE TABLE freshet.installation (id uuid PRIMARY KEY);
INSERT INTO freshet.installation VALUES (gen_random_uuid());

-- External versions for the index. The gap leaves room for a host's own updates, which each add 1.
CREATE SEQUENCE freshet.versions INCREMENT 1000000 CACHE 1;
SELECT setval('freshet.versions', extract(epoch FROM now())::int8 * 1000000);

-- A copy of each pinned list, so that a worker needs nothing but this database to build a document.
CREATE TABLE freshet.term_lists (
    hash text PRIMARY KEY,
    terms int8 NOT NULL,
    body text NOT NULL
);

CREATE TABLE freshet.indices (
    id int8 GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    collection text NOT NULL,
    name text NOT NULL,
    state text NOT NULL CHECK (state IN ('building', 'held', 'live', 'former', 'retired', 'gone')),
    -- A regclass follows its table through a rename, and through a dump and restore.
    source regclass,
    pin jsonb,
    -- Set only for an index that freshet did not make: how the aliases stood when it was found.
    foreign_aliases jsonb,
    -- The recipe that every document is known to follow.
    applied text,
    created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON freshet.indices (collection) WHERE state <> 'gone';

CREATE TABLE freshet.runs (
    id int8 GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    collection text NOT NULL,
    kind text NOT NULL,
    state text NOT NULL DEFAULT 'running' CHECK (state IN ('running', 'held', 'done', 'failed', 'cancelled')),
    phase text NOT NULL DEFAULT 'plan',
    params jsonb NOT NULL,
    dry_run boolean NOT NULL DEFAULT false,
    index_id int8,
    report jsonb,
    -- Why a step's last delivery failed. It counts from `failed_at`.
    failure text,
    failed_at timestamptz,
    started_at timestamptz NOT NULL DEFAULT now(),
    phase_started_at timestamptz NOT NULL DEFAULT now(),
    ended_at timestamptz
);
CREATE UNIQUE INDEX ON freshet.runs (collection, kind) WHERE state = 'running';

-- No foreign key to the run, since checking it would make every worker lock that one row.
CREATE TABLE freshet.ranges (
    id int8 GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    run_id int8 NOT NULL,
    phase text NOT NULL,
    after text,
    through text,
    sent_at timestamptz,
    finished_at timestamptz,
    row_count int8 NOT NULL DEFAULT 0,
    counts jsonb,
    failure text,
    failed_at timestamptz
);
CREATE INDEX ON freshet.ranges (run_id, phase);
CREATE INDEX ON freshet.ranges (run_id, id) WHERE finished_at IS NULL;
CREATE INDEX ON freshet.ranges (run_id, id) WHERE sent_at IS NULL;

-- What became of each request for a run, so that a repeat starts nothing and a caller can wait.
CREATE TABLE freshet.requests (
    collection text NOT NULL,
    kind text NOT NULL,
    request text NOT NULL,
    run_id int8,
    refusal text,
    wrong_usage boolean NOT NULL DEFAULT false,
    created_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (collection, kind, request)
);

CREATE TABLE freshet.refusals (
    index_id int8 NOT NULL,
    key text COLLATE "C" NOT NULL,
    reason text NOT NULL,
    refused_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (index_id, key)
);
