"""The default search on the one index, beside the same searches on a second, physically filtered index."""

import json
import random
import time
from typing import Any

from ceiling import Ceiling, bulk_items, preview
from figures import Figures, percentile
from rig import ALIAS, NAME, Rig, require

FILTERED = f"{NAME}-physically-filtered"
QUERIES = 500


def queries(documents: list[bytes]) -> list[str]:
    """One or two words from titles, so that common words are asked for as often as they occur."""
    generator = random.Random(1)
    titles = [json.loads(line)["title"].split() for line in generator.choices(documents, k=QUERIES)]
    return [" ".join(generator.sample(words, generator.randint(1, 2))) for words in titles]


def request(text: str, hidden_by: str = "sensitivity.any") -> dict[str, Any]:
    """What search-api would send the engine."""
    words = {"query": text, "default_operator": "AND", "flags": "AND|NOT|PHRASE|WHITESPACE"}
    clauses = {
        "must": {"simple_query_string": words | {"fields": ["title", "description", "tags.name"]}},
        "should": [
            {"simple_query_string": words | {"fields": ["title"], "boost": 10_000}},
            {"rank_feature": {"field": "standardized_popularity", "boost": 10_000}},
        ],
        "must_not": {"term": {hidden_by: True}},
    }
    return {"query": {"bool": clauses}, "size": 20, "sort": ["_score", "id"]}


def search(rig: Rig, text: str, index: str = ALIAS, hidden_by: str = "sensitivity.any") -> tuple[float, Any]:
    """Returns the seconds and the hits."""
    body = request(text, hidden_by)
    began = time.monotonic()
    hits = rig.engine("POST", f"{index}/_search?request_cache=false", body)["hits"]
    return time.monotonic() - began, hits


def measure(rig: Rig, figures: Figures, runs: int, ceiling: Ceiling) -> None:
    kept = bulk_items([line for line in preview(rig) if b'"sensitive_text":false' in line])
    ceiling.load(FILTERED, ceiling.building, kept, ceiling.shape)
    # Otherwise the chance layout of the segments would decide.
    rig.engine("POST", f"{ALIAS},{FILTERED}/_forcemerge?max_num_segments=1")
    rig.engine("POST", f"{ALIAS},{FILTERED}/_refresh")
    rig.settle()

    texts = queries(ceiling.documents)
    for text in texts[:10]:
        page = rig.freshet(f"search image {text.split()[0]}").result["results"]
        found = [hit["_source"]["identifier"] for hit in search(rig, text.split()[0])[1]["hits"]]
        require(found == [work["id"] for work in page], "search-api sends another query")
    in_turns(rig, texts)
    for _ in range(runs):
        one, two = in_turns(rig, texts)
        for percent in (50, 95):
            slower = 100 * (percentile(one, percent) / percentile(two, percent) - 1)
            figures.add(f"Default search, p{percent}, % slower than on a filtered index", slower, at_most=10)
    whole, filtered = (
        rig.engine("GET", f"{index}/_stats/store")["_all"]["primaries"]["store"]["size_in_bytes"]
        for index in (ALIAS, FILTERED)
    )
    figures.add("One index, % of the disk that both take", 100 * whole / (whole + filtered))
    rig.engine("DELETE", FILTERED)


def in_turns(rig: Rig, texts: list[str]) -> tuple[list[float], list[float]]:
    times: dict[str, list[float]] = {ALIAS: [], FILTERED: []}
    contenders = [(ALIAS, "sensitivity.any"), (FILTERED, "mature")]
    for text in texts:
        contenders.reverse()
        totals = []
        for index, hidden_by in contenders:
            seconds, hits = search(rig, text, index, hidden_by)
            require(not any(hit["_source"]["sensitivity"]["any"] for hit in hits["hits"]), "a sensitive work showed")
            times[index].append(seconds)
            totals.append(hits["total"])
        require(totals[0] == totals[1], f"the indices differ on {text!r}")
    return times[ALIAS], times[FILTERED]
