"""A load with vectors beside the engine's ceiling, and a hung model. The model is a stand-in."""

import hashlib
import json
import random
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from ceiling import bulk_items, load
from corpora import BARE
from figures import Figures, percentile
from rig import NAME, Rig, require
from serve import ask, serving

DIMENSIONS = 384
# A vector is put together from so many ready-made parts, so that the stand-in takes little of the CPU.
PARTS = 16
SECONDS_PER_REQUEST = 0.2
# Documents in a request, and requests in flight.
SHAPES = [(1000, 2), (1000, 4), (4000, 2), (500, 4)]
TUNING_DOCUMENTS = 10_000
EDITS = 20
SETTINGS = f"""
prefix = "{NAME}-"
mock_terms = false
[collections.c]
table = "c"
text_fields = ["title"]
index = {{ shards = 2, replicas = 0 }}
embedding = {{ fields = ["title"], model = "stand-in" }}
"""


class StandIn(ThreadingHTTPServer):
    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        generator = random.Random(1)
        numbers = range(DIMENSIONS // PARTS)
        self.parts = [",".join(f"{generator.gauss(0, 0.05):.9f}" for _ in numbers) for _ in range(256)]
        self.texts: list[str] = []
        self.is_answering = threading.Event()
        self.is_answering.set()

    def vector_of(self, text: str) -> str:
        return ",".join(self.parts[byte] for byte in hashlib.sha256(text.encode()).digest()[:PARTS])

    def handle_error(self, *_: Any) -> None:
        """A client that has given up on a hung request is no error."""


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server: StandIn

    def do_POST(self) -> None:
        texts = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["input"]
        self.server.texts += texts
        time.sleep(SECONDS_PER_REQUEST)
        self.server.is_answering.wait()
        items = (f'{{"index":{index},"embedding":[{self.server.vector_of(text)}]}}' for index, text in enumerate(texts))
        body = f'{{"data":[{",".join(items)}]}}'.encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        """It logs nothing."""


@contextmanager
def table_and_model(rig: Rig, rows: int) -> Iterator[tuple[Rig, StandIn]]:
    with StandIn() as model, rig.another("vectors", SETTINGS) as own:
        threading.Thread(target=model.serve_forever, daemon=True).start()
        own.variables = own.variables | BARE | {"EMBEDDING_URL": f"http://127.0.0.1:{model.server_port}/v1"}
        own.sql("CREATE TABLE c (id int PRIMARY KEY, title text)")
        own.sql(f"INSERT INTO c SELECT g, 'thing ' || g || ' of ' || md5(g::text) FROM generate_series(1, {rows}) g")
        own.sql("VACUUM ANALYZE c")
        own.freshet("migrate")
        own.freshet("triggers install c")
        yield own, model
        model.shutdown()


def definition_of(rig: Rig, name: str) -> dict[str, Any]:
    """That of freshet's own index, as it is while it is built."""
    index = rig.engine("GET", f"{name}?flat_settings=true")[name]
    kept = ("index.analysis", "index.knn", "index.number_of", "index.gc_deletes")
    settings = {key: value for key, value in index["settings"].items() if key.startswith(kept)}
    building = {"index.refresh_interval": "-1", "index.translog.flush_threshold_size": "2gb"}
    return {"mappings": index["mappings"], "settings": settings | building}


def load_directly(rig: Rig, definition: dict[str, Any], items: list[bytes], shape: tuple[int, int]) -> float:
    index = f"{NAME}-vectors-ceiling"
    rig.settle()
    seconds = load(rig, index, definition, items, shape)
    rig.engine("DELETE", index)
    return seconds


def refreshed(rig: Rig) -> tuple[dict[str, Any], list[bytes]]:
    """The index's definition, and its documents as bulk items."""
    documents = rig.freshet("preview c").output.splitlines(keepends=True)
    require(all(b'"vector":[' in document for document in documents), "a document has no vector")
    (name,) = rig.engine("GET", f"{NAME}-vectors-c/_alias")
    return definition_of(rig, name), bulk_items(documents)


def best_shape(rig: Rig, rows: int) -> tuple[int, int]:
    """It also warms the JVM for both contenders."""
    with table_and_model(rig, min(rows, TUNING_DOCUMENTS)) as (own, _):
        own.freshet("refresh c")
        definition, items = refreshed(own)
        return min(SHAPES, key=lambda shape: load_directly(own, definition, items, shape))


def measure_hung_model(rig: Rig, figures: Figures, model: StandIn) -> None:
    edits, searches = [], []
    with serving(rig, {}) as server, closing(HTTPConnection(server.address)) as connection:
        model.is_answering.clear()
        for number in range(1, EDITS + 1):
            rig.sql(f"UPDATE c SET title = 'edited{number}' WHERE id = {number}")
            began = time.monotonic()
            while not json.loads(ask(connection, f"/v1/c/?q=edited{number}&mode=words").body)["results"]:
                time.sleep(0.01)
            edits.append(time.monotonic() - began)
            answer = ask(connection, f"/v1/c/?q=edited{number}")
            require(json.loads(answer.body)["mode"] == "words", "a search did not say that it went by words")
            searches.append(answer.seconds)
        model.is_answering.set()
    figures.add("With the model hung, an edit until its words find it, p95, seconds", percentile(edits, 95), at_most=1)
    figures.add("With the model hung, the slowest search, seconds", max(searches), at_most=1)


def measure(rig: Rig, figures: Figures, runs: int, rows: int) -> None:
    shape = best_shape(rig, rows)
    for run in range(runs):
        with table_and_model(rig, rows) as (own, model):
            own.settle()
            usage = own.freshet("refresh c")
            require(len(model.texts) == len(set(model.texts)) == rows, "a text was not sent exactly once")
            with_a_vector = {"query": {"exists": {"field": "freshet.vector"}}}
            count = own.engine("POST", f"{NAME}-vectors-c/_count", with_a_vector)["count"]
            require(count == rows, "the index lacks vectors")
            direct = load_directly(own, *refreshed(own), shape)
            figures.add("Vectors, the engine's ceiling, documents a second", rows / direct)
            figures.add("Vectors, a refresh, of the ceiling, %", 100 * direct / usage.seconds, at_least=80)
            figures.add("Vectors, a refresh, peak memory, MB", usage.peak_megabytes, at_most=256)
            figures.add("Vectors, a refresh, freshet's CPU seconds", usage.cpu_seconds)
            if run == 0:
                measure_hung_model(own, figures, model)
