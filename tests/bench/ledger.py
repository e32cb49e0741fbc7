"""The ledger alone: fifty workers on a run whose ranges are empty."""

import statistics

from figures import Figures
from rig import SETTINGS, Rig, require
from watch import connected, repeatedly

WORKERS = 50
WAITING = """SELECT count(*) FROM pg_stat_activity
             WHERE datname = current_database() AND wait_event IN ('transactionid', 'tuple', 'advisory')"""


def measure(rig: Rig, figures: Figures, many: int) -> None:
    few = many // 100
    with rig.another("ledger", f"workers = {WORKERS}\n{SETTINGS}") as rig, connected(rig) as observer:
        rig.fill(1)
        rig.freshet("popularity image")
        short = statistics.median(seconds_per_range(rig, few) for _ in range(3))
        with (
            repeatedly(lambda: int(observer(WAITING)), 0.1) as waiting,
            repeatedly(lambda: rig.freshet("status").seconds, 5) as statuses,
        ):
            long = seconds_per_range(rig, many)
        at_rest = rig.freshet("status").seconds
        deadlocks = observer("SELECT deadlocks FROM pg_stat_database WHERE datname = current_database()")
    figures.add(f"Ledger, ms for each of {many:,} ranges", 1000 * long)
    figures.add(f"Ledger, % of the cost for each of {few:,}", 100 * long / short, at_most=110)
    figures.add(f"Ledger, deadlocks among {WORKERS} workers", deadlocks, at_most=0)
    figures.add("Ledger, workers waiting for a lock, on average", sum(waiting) / len(waiting))
    figures.add("Ledger, slowest `status`, seconds", max(statuses), at_most=1)
    figures.add("Ledger, `status` once the workers have left the cores, seconds", at_rest)


def seconds_per_range(rig: Rig, ranges: int) -> float:
    """The command joins a run that waits in popularity's last phase, where an empty range costs the job least."""
    run = rig.sql(f"""
        WITH run AS (
            INSERT INTO freshet.runs (collection, kind, phase, params)
            SELECT collection, kind, 'revisit', params FROM freshet.runs ORDER BY id LIMIT 1 RETURNING id),
        ranges AS (
            INSERT INTO freshet.ranges (run_id, phase, after, through)
            SELECT id, 'revisit', key, key + 1 FROM run, generate_series(1, {ranges}) key)
        TABLE run""")[0]
    usage = rig.freshet("popularity image")
    require(usage.result["id"] == int(run) and usage.result["state"] == "done", "the run was not finished")
    # The first fifth is left out, since the workers are still connecting.
    return float(
        rig.sql(f"""SELECT extract(epoch FROM max(finished_at) - min(finished_at)) / (count(*) - 1) FROM (
                        SELECT finished_at FROM freshet.ranges WHERE run_id = {run} ORDER BY 1 OFFSET {ranges // 5}
                    ) ends""")[0]
    )
