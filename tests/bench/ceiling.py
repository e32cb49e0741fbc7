"""The engine's ceiling: freshet's documents as ready-made bulk bodies, loaded into freshet's index settings."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from rig import NAME, Rig, require

INDEX = f"{NAME}-ceiling"
# Documents in a request, and requests in flight.
SHAPES = [(4000, 3), (2000, 4), (8000, 2), (8000, 4), (4000, 6), (16000, 3)]
TUNING_DOCUMENTS = 200_000


class Ceiling:
    def __init__(self, rig: Rig, documents: list[bytes]) -> None:
        self.rig = rig
        self.documents = documents
        self.items = bulk_items(self.documents)
        self.building, self.serving = definitions(rig)

        # The first load only warms the JVM.
        sample = self.items[:TUNING_DOCUMENTS]
        self.seconds(self.building, sample, SHAPES[0])
        self.shape = min(SHAPES, key=lambda shape: self.seconds(self.building, sample, shape))

    def seconds(self, definition: dict[str, Any], items: list[bytes], shape: tuple[int, int]) -> float:
        seconds = self.load(INDEX, definition, items, shape)
        self.rig.engine("DELETE", INDEX)
        return seconds

    def load(self, index: str, definition: dict[str, Any], items: list[bytes], shape: tuple[int, int]) -> float:
        return load(self.rig, index, definition, items, shape)


def load(rig: Rig, index: str, definition: dict[str, Any], items: list[bytes], shape: tuple[int, int]) -> float:
    """Returns the seconds from creating the index until every document is searchable."""
    size, in_flight = shape
    bodies = [b"".join(items[start : start + size]) for start in range(0, len(items), size)]
    began = time.monotonic()
    rig.engine("PUT", index, definition)
    with ThreadPoolExecutor(in_flight) as senders:
        list(senders.map(lambda body: rig.engine("POST", f"{index}/_bulk?filter_path=errors", body), bodies))
    rig.engine("POST", f"{index}/_refresh")
    seconds = time.monotonic() - began
    require(rig.engine("GET", f"{index}/_count")["count"] == len(items), "the ceiling lost documents")
    return seconds


def preview(rig: Rig) -> list[bytes]:
    return rig.freshet("preview image").output.splitlines(keepends=True)


def bulk_items(documents: list[bytes]) -> list[bytes]:
    return [b'{"index":{"_id":"%d"}}\n%s' % (json.loads(line)["id"], line) for line in documents]


def definitions(rig: Rig) -> tuple[dict[str, Any], dict[str, Any]]:
    """While an index is built, and while it serves. Taken from one that freshet makes of a single row."""
    with rig.another("empty") as empty:
        empty.fill(1)
        name = empty.freshet("refresh image").result["report"]["details"]["index"]
        index = rig.engine("GET", name)[name]
    kept = ("analysis", "number_of_shards", "number_of_replicas", "gc_deletes", "refresh_interval")
    serving = {key: index["settings"]["index"][key] for key in kept}
    building = serving | {"refresh_interval": "-1", "translog.flush_threshold_size": "2gb"}
    return {"mappings": index["mappings"], "settings": building}, {"mappings": index["mappings"], "settings": serving}
