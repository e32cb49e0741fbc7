"""How well freshet finds what was meant, beside Meilisearch and plain BM25 on the same rows."""

import json
import os
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlencode

import corpora
import tasks
from ceiling import bulk_items
from corpora import Corpus
from figures import Figures
from rig import NAME, Rig, http, require
from serve import ask, serving
from tasks import DEPTH, Case

Search = Callable[[Case], list[int]]
PEERS = ["Meilisearch", "BM25"]


def path_of(case: Case) -> str:
    return "/v1/c/?" + urlencode({"q": case.query, "prefix": case.is_unfinished, "page_size": DEPTH})


def by_freshet(connection: HTTPConnection, mode: str | None = None) -> Search:
    def search(case: Case) -> list[int]:
        answer = ask(connection, path_of(case) + (f"&mode={mode}" if mode else ""))
        require(answer.status == 200, f"the search for {case.query!r} got {answer.status}")
        page = json.loads(answer.body)
        require(page.get("mode") == mode, f"the search for {case.query!r} went by {page.get('mode')}")
        return [row["id"] for row in page["results"]]

    return search


def by_meilisearch(corpus: Corpus) -> Search:
    """With its default settings, under which the earlier fields count for more."""
    server = os.environ["FRESHET_TEST_MEILISEARCH_URL"]
    index = f"{server}/indexes/{corpus.name}"
    documents = [
        dict(zip(corpus.columns, row, strict=True)) | {"id": number} for number, row in enumerate(corpus.rows, 1)
    ]
    http("DELETE", index)
    task = http("POST", f"{index}/documents?primaryKey=id", documents)["taskUid"]
    while (status := http("GET", f"{server}/tasks/{task}")["status"]) in ("enqueued", "processing"):
        time.sleep(0.2)
    require(status == "succeeded", "Meilisearch did not take the rows")
    return lambda case: [
        hit["id"] for hit in http("POST", f"{index}/search", {"q": case.query, "limit": DEPTH})["hits"]
    ]


def by_bm25(rig: Rig, corpus: Corpus) -> Search:
    index = f"{NAME}-bm25-{corpus.name}"
    rig.engine("PUT", index, {"mappings": {"properties": {"text": {"type": "text", "analyzer": "english"}}}})
    documents = [{"id": number, "text": " ".join(row)} for number, row in enumerate(corpus.rows, 1)]
    items = bulk_items([json.dumps(document).encode() + b"\n" for document in documents])
    require(not rig.engine("POST", f"{index}/_bulk?refresh=true", b"".join(items))["errors"], "BM25 lost rows")

    def search(case: Case) -> list[int]:
        body = {"query": {"match": {"text": case.query}}, "size": DEPTH, "_source": False}
        return [int(hit["_id"]) for hit in rig.engine("POST", f"{index}/_search", body)["hits"]["hits"]]

    return search


def measure(rig: Rig, figures: Figures, data: Path, seed: int) -> None:
    scores: dict[str, list[float]] = defaultdict(list)
    for corpus in (corpora.papers(data), corpora.photos(data), corpora.tracks(data, rig)):
        judged = [tasks.questions(data)] if corpus.name == "papers" else []
        searches = {"Meilisearch": by_meilisearch(corpus), "BM25": by_bm25(rig, corpus)}
        with corpora.initialised(rig, corpus) as own:
            own.freshet("refresh c")
            with serving(own, {}) as server:
                for task in judged + tasks.KnownRows(corpus, data, seed).tasks():
                    with closing(HTTPConnection(server.address)) as connection:
                        for name, search in {"freshet": by_freshet(connection), **searches}.items():
                            scores[name].append(task.score(search))
                            figures.add(f"Search of {corpus.name}, {task.name}: {name}", scores[name][-1])
    for name, values in scores.items():
        figures.add(f"Search, mean of all tasks: {name}", statistics.mean(values))
    leads = [ours - max(peers) for ours, *peers in zip(*(scores[name] for name in ["freshet", *PEERS]), strict=True)]
    figures.add("Search, the least lead over a task's better peer", min(leads), at_least=-0.03)
    figures.add("Search, the mean lead over each task's better peer", statistics.mean(leads))
    better_mean = max(statistics.mean(scores[name]) for name in PEERS)
    figures.add(
        "Search, the mean's lead over the better peer's", statistics.mean(scores["freshet"]) - better_mean, 0.08
    )
