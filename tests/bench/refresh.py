"""A refresh, in turns with the engine's ceiling and with PGSync."""

import json
from collections.abc import Callable

from ceiling import Ceiling
from figures import Figures
from pgsync_peer import PGSync
from rig import ALIAS, INDEXED, Rig, Usage, require

# Between refreshes, the works whose id leaves this remainder in a hundred are edited.
EDITED_REMAINDER = 7
SECONDS = "Refresh, seconds"
RATES = {name: f"{name}, documents a second" for name in ("The engine's ceiling", "freshet", "PGSync")}


def measure(rig: Rig, figures: Figures, runs: int, ceiling: Ceiling, afterwards: Callable[[], None]) -> None:
    documents = len(ceiling.documents)
    figures.add("The ceiling's best request, documents", ceiling.shape[0])
    figures.add("The ceiling's best number of requests in flight", ceiling.shape[1])
    with rig.another("flat") as flat:
        pgsync = PGSync(flat, ceiling)
        for _ in range(runs):
            rig.settle()
            untuned = ceiling.seconds(ceiling.serving, ceiling.items, ceiling.shape)
            rig.settle()
            best = ceiling.seconds(ceiling.building, ceiling.items, ceiling.shape)
            figures.add("The ceiling's gain from the build settings, %", 100 * (untuned / best - 1))
            ours = by_freshet(rig, figures)
            check(rig, ceiling.documents)
            afterwards()
            rig.settle()
            theirs = pgsync.load("flat", pgsync.shape)

            for name, seconds in zip(RATES.values(), (best, ours.seconds, theirs.seconds), strict=True):
                figures.add(name, documents / seconds)
            figures.add("Refresh, % of the ceiling", 100 * best / ours.seconds, at_least=85)
            figures.add("Refresh, times as fast as PGSync", theirs.seconds / ours.seconds, at_least=3)
            figures.add("Refresh, times PGSync's documents per CPU second", theirs.cpu_seconds / ours.cpu_seconds)
            figures.add("PGSync, peak MB", theirs.peak_megabytes)


def counted(rig: Rig, alias: str) -> tuple[int, Usage]:
    """One refresh, with the number of its documents, which must be that of the rows."""
    rig.settle()
    usage = rig.freshet("refresh image")
    documents = rig.engine("GET", f"{alias}/_count")["count"]
    require([str(documents)] == rig.sql(f"SELECT count(*) FROM image WHERE {INDEXED}"), "the refresh lost documents")
    return documents, usage


def by_freshet(rig: Rig, figures: Figures) -> Usage:
    documents, usage = counted(rig, ALIAS)
    figures.add(SECONDS, usage.seconds)
    figures.add("Refresh, documents per CPU second", documents / usage.cpu_seconds, at_least=100_000)
    figures.add("Refresh, peak MB", usage.peak_megabytes, at_most=128)
    return usage


def check(rig: Rig, documents: list[bytes]) -> None:
    for wanted in map(json.loads, documents[:: len(documents) // 50]):
        stored = rig.engine("GET", f"{ALIAS}/_source/{wanted['id']}")
        require(stored == wanted or wanted["id"] % 100 == EDITED_REMAINDER, "the refresh changed a document")
