-- Running totals of `ranges`, so that a run's status need not read them all. A phase's figures are the sums of its rows.
CREATE TABLE freshet.progress (
    id int8 GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    run_id int8 NOT NULL,
    phase text NOT NULL,
    ranges int8 NOT NULL,
    ranges_done int8 NOT NULL,
    row_count int8 NOT NULL,
    finished_at timestamptz
);
CREATE INDEX ON freshet.progress (run_id, phase);

-- A worker takes any row that no other holds, or adds one, so none waits for another.
CREATE FUNCTION freshet.add_progress(run int8, of_phase text, added int8, done int8, counted int8, latest timestamptz)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE freshet.progress
    SET ranges = ranges + added, ranges_done = ranges_done + done, row_count = row_count + counted,
        finished_at = greatest(finished_at, latest)
    WHERE id = (SELECT id FROM freshet.progress WHERE run_id = run AND phase = of_phase
                LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED);
    IF NOT FOUND THEN
        INSERT INTO freshet.progress (run_id, phase, ranges, ranges_done, row_count, finished_at)
        VALUES (run, of_phase, added, done, counted, latest);
    END IF;
END $$;

-- A trigger also counts the work of an older release's workers. It runs as the owner, so their role needs no new grant.
CREATE FUNCTION freshet.count_ranges() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    side int8 := CASE TG_OP WHEN 'DELETE' THEN -1 ELSE 1 END;
BEGIN
    IF TG_OP = 'UPDATE' THEN
        PERFORM freshet.add_progress(NEW.run_id, NEW.phase, 0, num_nulls(OLD.finished_at) - num_nulls(NEW.finished_at),
                                     NEW.row_count - OLD.row_count, NEW.finished_at);
    ELSE
        PERFORM freshet.add_progress(run_id, phase, side * count(*), side * count(finished_at),
                                     side * sum(row_count)::int8, max(finished_at))
        FROM changed GROUP BY run_id, phase;
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER count_added AFTER INSERT ON freshet.ranges REFERENCING NEW TABLE AS changed
    FOR EACH STATEMENT EXECUTE FUNCTION freshet.count_ranges();
CREATE TRIGGER count_removed AFTER DELETE ON freshet.ranges REFERENCING OLD TABLE AS changed
    FOR EACH STATEMENT EXECUTE FUNCTION freshet.count_ranges();
CREATE TRIGGER count_finished AFTER UPDATE OF finished_at, row_count ON freshet.ranges
    FOR EACH ROW EXECUTE FUNCTION freshet.count_ranges();

-- After the triggers, whose lock keeps workers from finishing a range in between.
INSERT INTO freshet.progress (run_id, phase, ranges, ranges_done, row_count, finished_at)
SELECT run_id, phase, count(*), count(finished_at), sum(row_count), max(finished_at) FROM freshet.ranges GROUP BY run_id, phase;

CREATE INDEX ranges_failed ON freshet.ranges (run_id) WHERE failed_at IS NOT NULL;
