"""`sync --follow`: what it costs Postgres while nothing happens, and how soon an edit can be searched."""

import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager

from edits import Edit, seconds_until_found
from figures import Figures, percentile
from rig import ALIAS, INDEXED, Rig, require
from watch import connected

EDITS = 48
# A whole number of polls in this build and in the last release. The edits are spread evenly over it.
POLL_SECONDS = 0.6
START_UP_SECONDS = 12


def measure(rig: Rig, figures: Figures, rows: int) -> None:
    rig.freshet("triggers install image")
    rig.settle()
    with following(rig):
        # Long enough, at full size, to hold one of its occasional checks of everything.
        seconds = min(rows / 400, 250)
        figures.add("An idle follower, transactions a second", idle_transactions(rig, seconds), at_most=10)
        times = edit_seconds(rig, ALIAS)
    figures.add("An edit until its search, p95 in seconds", percentile(times, 95), at_most=0.5)
    rig.freshet("triggers remove image")


@contextmanager
def following(rig: Rig) -> Iterator["subprocess.Popen[bytes]"]:
    with rig.spawn("sync --follow") as follower:
        try:
            yield follower
            require(follower.poll() is None, "the follower has ended")
        finally:
            follower.send_signal(signal.SIGTERM)


def idle_transactions(rig: Rig, seconds: float) -> float:
    def so_far() -> int:
        counted = f"SELECT xact_commit + xact_rollback FROM pg_stat_database WHERE datname = '{rig.database}'"
        return int(rig.sql(counted, rig.server)[0])

    # A connection that has gone idle reports its counts up to ten seconds later.
    time.sleep(START_UP_SECONDS)
    before = so_far()
    time.sleep(seconds)
    return (so_far() - before) / seconds


def edit_seconds(rig: Rig, alias: str) -> list[float]:
    """The time from each edit until a search of the alias finds it. A follower must be running."""
    works = rig.sql(f"SELECT id FROM image WHERE {INDEXED} ORDER BY id LIMIT {EDITS}")
    times = []
    with connected(rig) as sql:
        for position, work in enumerate(works):
            time.sleep(0.2 + POLL_SECONDS * position / EDITS)
            times.append(seconds_until_found(rig, sql, Edit("image", "title", work, alias)))
    return times
