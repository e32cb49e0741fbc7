-- A task is live while its work is indexed and still has this revision.
CREATE TABLE freshet.tasks (
    collection text NOT NULL,
    identifier text COLLATE "C" NOT NULL,
    revision text NOT NULL,
    topic text NOT NULL,
    suggestions jsonb NOT NULL,
    recommender text NOT NULL,
    leased_until timestamptz,
    created_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (collection, identifier)
);
CREATE INDEX ON freshet.tasks (collection, topic);

-- Works for which nothing was found. `criteria` covers the recommender's version and the settings.
CREATE TABLE freshet.barren_works (
    collection text NOT NULL,
    identifier text COLLATE "C" NOT NULL,
    revision text NOT NULL,
    criteria text NOT NULL,
    created_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (collection, identifier)
);

CREATE TABLE freshet.reviews (
    collection text NOT NULL,
    identifier text COLLATE "C" NOT NULL,
    revision text NOT NULL,
    suggestion text NOT NULL,
    verdict text NOT NULL CHECK (verdict IN ('accept', 'reject', 'skip')),
    topic text NOT NULL,
    reviewer text,
    reviewed_at timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (collection, identifier, revision, suggestion)
);
