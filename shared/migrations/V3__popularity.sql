-- How often each value of a provider's metric occurs in a range.
CREATE TABLE freshet.popularity_histograms (
    run_id int8 NOT NULL,
    provider text NOT NULL,
    range_id int8 NOT NULL,
    metric_values float8[] NOT NULL,
    frequencies int8[] NOT NULL,
    PRIMARY KEY (run_id, provider, range_id)
);

-- Rows that another transaction held when their turn came, by the range that passed over them.
CREATE TABLE freshet.popularity_skips (
    run_id int8 NOT NULL,
    after text,
    through text,
    keys text[] NOT NULL
);
CREATE INDEX ON freshet.popularity_skips (run_id, after);
