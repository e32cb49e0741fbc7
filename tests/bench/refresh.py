"""A refresh, beside the engine's ceiling: the same documents as ready-made bulk bodies, into the same settings."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from figures import Figures
from rig import ALIAS, NAME, Rig, require

SECONDS = "Refresh, seconds"
CEILING = f"{NAME}-ceiling"
# Documents in a request, and requests in flight.
SHAPES = [(4000, 2), (4000, 3), (2000, 4), (8000, 3)]
TUNING_DOCUMENTS = 60_000


def measure(rig: Rig, figures: Figures, runs: int) -> None:
    preview = rig.spawn("preview image")
    items = [b'{"index":{"_id":"%d"}}\n%s' % (json.loads(line)["id"], line) for line in preview.stdout or []]
    require(preview.wait() == 0, "preview failed")
    rig.freshet("refresh audio")
    definition = definition_of_images(rig)

    # Trying the shapes also warms the JVM, so the first pass does not count.
    sample = items[:TUNING_DOCUMENTS]
    load(rig, definition, sample, *SHAPES[0])
    shape = min(SHAPES, key=lambda shape: load(rig, definition, sample, *shape))
    for _ in range(runs):
        ceiling = load(rig, definition, items, *shape)
        usage = rig.freshet("refresh image")
        require(rig.engine("GET", f"{ALIAS}/_count")["count"] == len(items), "the refresh lost documents")
        figures.add("Engine's ceiling, documents a second", len(items) / ceiling)
        figures.add(SECONDS, usage.seconds)
        figures.add("Refresh, % of the ceiling", 100 * ceiling / usage.seconds)
        figures.add("Refresh, documents per CPU second", len(items) / usage.cpu_seconds)
        figures.add("Refresh, peak MB", usage.peak_megabytes)
        settle(rig)


def definition_of_images(rig: Rig) -> dict[str, Any]:
    """Taken from an index that freshet makes of an empty table, with the settings that it has while loading."""
    rig.sql("CREATE TABLE no_images (LIKE image INCLUDING ALL)")
    name = rig.freshet("refresh image --table no_images --hold --allow-smaller-index").result["report"]["details"][
        "index"
    ]
    index = rig.engine("GET", name)[name]
    rig.freshet("cancel image")
    settings = {key: index["settings"]["index"][key] for key in ("analysis", "number_of_shards", "gc_deletes")}
    loading = {"number_of_replicas": 0, "refresh_interval": "-1", "translog.flush_threshold_size": "2gb"}
    return {"mappings": index["mappings"], "settings": settings | loading}


def load(rig: Rig, definition: dict[str, Any], items: list[bytes], size: int, in_flight: int) -> float:
    """Returns the seconds from creating the index until every document is searchable."""
    bodies = [b"".join(items[start : start + size]) for start in range(0, len(items), size)]
    began = time.monotonic()
    rig.engine("PUT", CEILING, definition)
    with ThreadPoolExecutor(in_flight) as senders:
        list(senders.map(lambda body: rig.engine("POST", f"{CEILING}/_bulk?filter_path=errors", body), bodies))
    rig.engine("POST", f"{CEILING}/_refresh")
    seconds = time.monotonic() - began
    require(rig.engine("GET", f"{CEILING}/_count")["count"] == len(items), "the ceiling lost documents")
    rig.engine("DELETE", CEILING)
    return seconds


def settle(rig: Rig) -> None:
    """Lets the engine finish its merges and its flush, so that the next contender does not pay for them."""
    rig.engine("POST", f"{ALIAS}/_flush")
    while rig.engine("GET", "_stats/merge")["_all"]["total"]["merges"]["current"]:
        time.sleep(0.5)
