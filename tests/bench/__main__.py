"""`make bench`. It prints a table, and writes every run's values and a chart to target/bench.json and bench.svg."""

import argparse
from functools import cache
from pathlib import Path

import access
import asking
import backlog
import chart
import console
import corpora
import crowds
import follower
import growth
import ledger
import log
import matcher
import meaning
import moderation
import popularity
import refresh
import related
import released
import relevance
import search_cost
import searches
import serve
import single_rows
import stack
import startup
import triggers
import upkeep
import vectors
from ceiling import Ceiling, preview
from figures import Figures
from rig import ROOT, Rig
from watch import stolen_time

ON_THE_DATABASE = ["popularity", "triggers"]
ON_THE_INDEX = ["refresh", "upkeep", "moderation", "searches", "serve", "console", "follower"]
USUAL = ["startup", "single-rows", "crowds", *ON_THE_DATABASE, "matcher", *ON_THE_INDEX]
SCALE = ["ledger", "backlog", "growth"]
WITH_VECTORS = ["meaning", "meaning-elsewhere", "vectors"]
ON_SEARCH = ["relevance", "search-cost", "asking", "access", *WITH_VECTORS]
APART = ["stack", "released", "related", "fan-out", "log", *ON_SEARCH]
GROUPS = {"usual": USUAL, "scale": SCALE}


def measure_usual(rig: Rig, figures: Figures, parts: set[str], rows: int, runs: int) -> None:
    if "startup" in parts:
        startup.measure(figures, runs)
    if "single-rows" in parts:
        single_rows.measure(rig, figures, runs, rows)
    if "crowds" in parts:
        crowds.measure(rig, figures)
    figures.add("`freshet sample`, seconds", rig.fill(rows).seconds)
    upkeep.plant_rare_term(rig, rows)
    if "popularity" in parts:
        popularity.measure(rig, figures, runs, rows)
    if "triggers" in parts:
        triggers.measure(rig, figures, runs, rows)
    if parts.isdisjoint(["matcher", *ON_THE_INDEX]):
        return

    documents = preview(rig)
    if "matcher" in parts:
        matcher.measure(rig, figures, runs, documents)
    if not parts.isdisjoint(ON_THE_INDEX):
        measure_on_the_index(rig, figures, parts, rows, runs, documents)


def measure_on_the_index(
    rig: Rig, figures: Figures, parts: set[str], rows: int, runs: int, documents: list[bytes]
) -> None:
    # Tuning it takes minutes, and not every part needs it.
    ceiling = cache(lambda: Ceiling(rig, documents))

    def afterwards() -> None:
        if "upkeep" in parts:
            upkeep.measure(rig, figures, rows)

    if "refresh" in parts:
        refresh.measure(rig, figures, runs, ceiling(), afterwards)
        chart.draw(figures, rows, ROOT / "target/bench.svg")
    else:
        for _ in range(runs if "upkeep" in parts else 1):
            refresh.by_freshet(rig, figures)
            afterwards()
    if "upkeep" in parts:
        upkeep.measure_cache_clean(rig, figures, rows)
    if "moderation" in parts:
        moderation.measure(rig, figures, runs, searches.queries(documents))
    if "searches" in parts:
        searches.measure(rig, figures, runs, ceiling())
    if "serve" in parts:
        serve.measure(rig, figures, runs, searches.queries(documents))
    if "console" in parts:
        console.measure(rig, figures)
    if "follower" in parts:
        follower.measure(rig, figures, rows)


def measure_scale(rig: Rig, figures: Figures, parts: set[str], rows: int) -> None:
    if "ledger" in parts:
        ledger.measure(rig, figures, rows // 10)
    if "backlog" in parts:
        backlog.measure(rig, figures, rows * 10)
    if "growth" in parts:
        growth.measure(rig, figures, rows)


def measure_on_tenants(rig: Rig, figures: Figures, parts: set[str], runs: int) -> None:
    with asking.tenants(rig) as own:
        if "asking" in parts:
            asking.measure(own, figures, runs)
        if "access" in parts:
            access.measure(own, figures, runs)


def measure_with_vectors(rig: Rig, figures: Figures, parts: set[str], arguments: argparse.Namespace) -> None:
    data, seed = arguments.data, arguments.seed
    with rig.with_vector_search() as own:
        if "meaning" in parts:
            meaning.measure(own, figures, corpora.papers(data), data, seed)
        if "meaning-elsewhere" in parts:
            for corpus in (corpora.photos(data), corpora.tracks(data, own)):
                meaning.measure(own, figures, corpus, data, seed)
        if "vectors" in parts:
            vectors.measure(own, figures, arguments.runs, arguments.rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--parts", nargs="+", choices=[*GROUPS, *USUAL, *SCALE, *APART], default=["usual"])
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared", help="for the parts with real rows")
    parser.add_argument("--seed", type=int, default=1, help="of the searches that relevance draws")
    arguments = parser.parse_args()
    if arguments.rows < 5000 or arguments.runs < 1:
        parser.error("use at least 5000 rows and 1 run")
    rows, parts = arguments.rows, {part for name in arguments.parts for part in GROUPS.get(name, [name])}

    rig, figures = Rig(), Figures()
    try:
        with stolen_time(figures):
            measure_scale(rig, figures, parts, rows)
            if "released" in parts:
                released.measure(rig, figures, arguments.runs, rows)
            if "stack" in parts:
                stack.measure(rig, figures, rows)
            if "related" in parts:
                related.measure(rig, figures, arguments.runs, rows)
            if "fan-out" in parts:
                related.measure_fan_out(rig, figures, rows)
            if "log" in parts:
                log.measure(rig, figures, arguments.runs, rows)
            if "relevance" in parts:
                relevance.measure(rig, figures, arguments.data, arguments.seed)
            if "search-cost" in parts:
                search_cost.measure(rig, figures, arguments.data, arguments.runs, rows)
            if parts.intersection(["asking", "access"]):
                measure_on_tenants(rig, figures, parts, arguments.runs)
            if parts.intersection(WITH_VECTORS):
                measure_with_vectors(rig, figures, parts, arguments)
            if parts.intersection(USUAL):
                measure_usual(rig, figures, parts, rows, arguments.runs)
    finally:
        figures.report(ROOT / "target/bench.json")
        rig.clear()


main()
