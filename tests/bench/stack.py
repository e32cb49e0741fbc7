"""How soon a stack on the emulator shows an edit, with nothing but its own tick to start the drains."""

import time
from concurrent.futures import ThreadPoolExecutor

import moderation
from edits import Edit, seconds_until_found
from figures import Figures, percentile
from rig import INDEXED, NAME, Rig

EDITS = 40
# Together they span more than one tick, and fall on every part of the time between two polls.
SECONDS_BETWEEN_EDITS = 1.7


def measure(rig: Rig, figures: Figures, rows: int) -> None:
    with rig.another("stack") as own:
        own.fill(rows)
        own.freshet("triggers install image")
        own.freshet("refresh image")
        works = own.sql(f"SELECT id FROM image WHERE {INDEXED} ORDER BY id LIMIT {EDITS + 1}")
        with moderation.deployed(own), ThreadPoolExecutor(EDITS) as threads:
            # Not timed: it waits for the stack's first tick.
            edit_seconds(own, works.pop())
            edits = []
            for work in works:
                edits.append(threads.submit(edit_seconds, own, work))
                time.sleep(SECONDS_BETWEEN_EDITS)
            times = [edit.result() for edit in edits]
            decisions = [moderation.deindex(own, moderation.STACK) for _ in range(moderation.IDLE_DECISIONS)]
    figures.add("An edit until its search, deployed, p95 in seconds", percentile(times, 95), at_most=8)
    figures.add("Deindex to purge, deployed, p95 in seconds", percentile(decisions, 95), at_most=3)


def edit_seconds(rig: Rig, work: str) -> float:
    return seconds_until_found(rig, rig.sql, Edit("image", "title", work, f"{NAME}-stack-image"), pause=0.1)
