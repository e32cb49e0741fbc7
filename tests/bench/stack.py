"""How soon a stack on the emulator shows an edit, with nothing but its own tick to start the drains."""

import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import moderation
from figures import Figures, percentile
from rig import INDEXED, NAME, Rig, require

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
    word = uuid.uuid4().hex
    began = time.monotonic()
    rig.sql(f"UPDATE image SET title = '{word}' WHERE id = {work}")
    while not rig.engine("GET", f"{NAME}-stack-image/_count?q=title:{word}")["count"]:
        require(time.monotonic() - began < 150, f"the edit of {work} never reached a search")
        time.sleep(0.1)
    return time.monotonic() - began
