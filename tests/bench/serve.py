"""What `freshet serve` adds to the engine's own time, and how it holds up under many clients and a refresh."""

import json
import re
import subprocess
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from urllib.parse import quote, urlsplit

import searches
from figures import Figures, percentile
from rig import ALIAS, Rig, require

TOKEN = "for-the-benchmark"
CLIENTS = 50


@dataclass
class Server:
    address: str
    process: int


@dataclass
class Answer:
    seconds: float
    status: int
    cache: str | None
    body: bytes


@contextmanager
def serving(rig: Rig, variables: dict[str, str]) -> Iterator[Server]:
    command = [rig.command, "--json", "serve", "--listen", "0"]
    environment = rig.variables | {"FRESHET_ADMIN_TOKEN": TOKEN} | variables
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
        try:
            url = json.loads(process.stdout.readline() if process.stdout else b"")["url"]
            yield Server(urlsplit(url).netloc, process.pid)
        finally:
            process.terminate()
        require(process.wait() == 0, "serve did not exit with 0")


def ask(connection: HTTPConnection, path: str, body: object = None, token: str | None = None) -> Answer:
    """Times the exchange alone, on an open connection. With a body, it is a POST."""
    data = None if body is None else json.dumps(body).encode()
    headers = {"Content-Type": "application/json"}
    if token or path.startswith("/_freshet"):
        headers["Authorization"] = f"Bearer {token or TOKEN}"
    began = time.monotonic()
    connection.request("POST" if data else "GET", path, data, headers)
    response = connection.getresponse()
    content = response.read()
    return Answer(time.monotonic() - began, response.status, response.getheader("x-cache"), content)


def added_milliseconds(rig: Rig, server: Server, texts: list[str], cache: str) -> float:
    """The two take turns to go first. None of the texts may be in the cache."""
    engine_times, serve_times = [], []
    engine = HTTPConnection(urlsplit(rig.variables["ELASTICSEARCH_URL"]).netloc)
    with closing(engine), closing(HTTPConnection(server.address)) as serve:
        for number, text in enumerate(texts):
            requests = {
                "engine": (engine, f"/{ALIAS}/_search", searches.request(text)),
                "serve": (serve, f"/v1/images/?q={quote(text)}", None),
            }
            answers = {name: ask(*requests[name]) for name in sorted(requests, reverse=number % 2 == 1)}
            hits = [hit["_source"]["identifier"] for hit in json.loads(answers["engine"].body)["hits"]["hits"]]
            require(hits == [work["id"] for work in json.loads(answers["serve"].body)["results"]], "other results")
            require(answers["serve"].cache == cache, f"the search for {text!r} was a {answers['serve'].cache}")
            engine_times.append(answers["engine"].seconds)
            serve_times.append(answers["serve"].seconds)
    return 1000 * (percentile(serve_times, 50) - percentile(engine_times, 50))


def keep_searching(server: Server, texts: list[str], ended: threading.Event) -> list[bool]:
    """Returns whether each request succeeded. A cursor keeps every other one, with its facet, out of the cache."""
    outcomes: list[bool] = []
    with closing(HTTPConnection(server.address, timeout=60)) as connection:
        while not ended.is_set():
            text = texts[len(outcomes) // 2 % len(texts)]
            facet = "&facet=source&cursor=" * (len(outcomes) % 2)
            try:
                outcomes.append(ask(connection, f"/v1/images/?q={quote(text)}{facet}").status == 200)
            except (OSError, HTTPException):
                outcomes.append(False)
                connection.close()
    return outcomes


def refresh_through(rig: Rig, server: Server) -> None:
    with closing(HTTPConnection(server.address)) as connection:
        run = json.loads(ask(connection, "/_freshet/collections/image/actions", {"action": "refresh"}).body)["run"]
    while (state := rig.sql(f"SELECT state FROM freshet.runs WHERE id = {run}")) == ["running"]:
        time.sleep(0.5)
    require(state == ["done"], f"the refresh ended as {state}")


def measure_under_load(rig: Rig, figures: Figures, texts: list[str]) -> None:
    ended = threading.Event()
    with serving(rig, {}) as server, ThreadPoolExecutor(CLIENTS) as threads:
        clients = [threads.submit(keep_searching, server, texts[first::CLIENTS], ended) for first in range(CLIENTS)]
        try:
            refresh_through(rig, server)
        finally:
            ended.set()
        outcomes = [outcome for client in clients for outcome in client.result()]
        kilobytes = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{server.process}/status").read_text())[0]
    figures.add("`serve`, 50 clients during a refresh, requests", len(outcomes))
    figures.add("Those of them that failed", outcomes.count(False), at_most=0)
    figures.add("Its peak memory meanwhile, MB", int(kilobytes) / 1024, at_most=128)


def measure(rig: Rig, figures: Figures, runs: int, queries: list[str]) -> None:
    texts = sorted(set(queries))
    rig.settle()
    with serving(rig, {"REDIS_URL": ""}) as server:
        # Not counted: it warms the engine.
        added_milliseconds(rig, server, texts, "bypass")
        for _ in range(runs):
            added = added_milliseconds(rig, server, texts, "bypass")
            figures.add("A search through `serve` with no Redis, p50, ms over the engine's", added, at_most=2)
    with serving(rig, {}) as server:
        for _ in range(runs):
            rig.freshet("cache flush image")
            added = added_milliseconds(rig, server, texts, "miss")
            figures.add("The same for a miss of Redis, which stores the answer", added, at_most=2)
    measure_under_load(rig, figures, texts)
