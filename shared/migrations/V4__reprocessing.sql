-- What a range of an index was made from. While it is being made, `checksum` holds its maker's token.
CREATE TABLE freshet.stamps (
    id int8 GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    index_id int8 NOT NULL,
    after text,
    through text,
    code_version int4 NOT NULL,
    recipe jsonb NOT NULL,
    checksum text NOT NULL,
    void boolean NOT NULL DEFAULT false
);
CREATE INDEX ON freshet.stamps (index_id, after);

CREATE TABLE freshet.fingerprint_rules (
    collection text NOT NULL,
    name text NOT NULL,
    rule jsonb NOT NULL,
    PRIMARY KEY (collection, name)
);

-- Each set of rules that a stamp may name.
CREATE TABLE freshet.rule_sets (
    hash text PRIMARY KEY,
    rules jsonb NOT NULL
);

-- Rows belong to a stamp, so a range's features are found and replaced without comparing keys.
CREATE TABLE freshet.text_features (
    stamp_id int8 NOT NULL,
    key text COLLATE "C" NOT NULL,
    field text NOT NULL,
    provider text,
    sha256 bytea NOT NULL,
    simhash_version int4 NOT NULL,
    simhash int8 NOT NULL
);
CREATE INDEX ON freshet.text_features (stamp_id);
CREATE INDEX ON freshet.text_features (sha256, simhash_version);

-- Written before a reprocess writes `keys`, and deleted once `identifiers` are queued for invalidation.
-- What a killed worker leaves here becomes a queued change.
CREATE TABLE freshet.owed_invalidations (
    id int8 GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    collection text NOT NULL,
    source regclass NOT NULL,
    keys text[] NOT NULL,
    identifiers text[] NOT NULL
);

CREATE TABLE freshet.findings (
    run_id int8 NOT NULL,
    key text COLLATE "C" NOT NULL,
    problem text NOT NULL CHECK (problem IN ('missing', 'stale', 'orphaned')),
    identifier text,
    PRIMARY KEY (run_id, key)
);
