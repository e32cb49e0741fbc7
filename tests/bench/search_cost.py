"""What a `search` table costs, beside the same collection without one: time, disk, and the worst queries."""

import itertools
import json
import random
import string
from collections import defaultdict
from contextlib import closing
from dataclasses import replace
from http.client import HTTPConnection
from pathlib import Path

import corpora
from corpora import Corpus
from figures import Figures, percentile
from relevance import path_of
from rig import NAME, Rig, require
from serve import Answer, ask, serving
from tasks import MAX_QUERY_CHARACTERS, Case, KnownRows

WITH, WITHOUT = "c", "plain"
# As many as one group may have.
SYNONYMS = f"synonyms = [{['z', *(f'other {number}' for number in range(49))]}]"


class Writer:
    """Makes texts in which each word follows the one before it as often as in the given ones."""

    def __init__(self, texts: list[str], generator: random.Random) -> None:
        self.random = generator
        self.after: dict[str, list[str]] = defaultdict(list)
        for text in texts:
            for word, following in itertools.pairwise(["", *text.split(), ""]):
                self.after[word].append(following)

    def text(self, length: int) -> str:
        words = [""]
        while len(words) <= length:
            words.append(self.random.choice(self.after[words[-1]]))
        return " ".join(filter(None, words))


def catalogue(data: Path, rows: int) -> Corpus:
    """Titles and abstracts in the words of the real papers, with made-up authors and shelf marks."""
    generator, papers = random.Random(1), corpora.papers(data)
    titles, abstracts = (Writer([row[column] for row in papers.rows], generator) for column in (0, 2))
    syllables = [first + second for first in "bdfgklmnprstvw" for second in "aeiou"]
    surnames = ["".join(generator.choices(syllables, k=generator.randint(2, 4))).title() for _ in range(rows // 4)]

    def row() -> list[str]:
        author = f"{generator.choice(surnames)}, {generator.choice(string.ascii_uppercase)}."
        code = f"{''.join(generator.choices(string.ascii_uppercase, k=2))}-{generator.randrange(100_000):05}"
        return [titles.text(generator.randint(3, 10)), author, abstracts.text(generator.randint(10, 70)), code]

    return Corpus("catalogue", [*papers.columns, "code"], [row() for _ in range(rows)])


def add_plain_collection(rig: Rig) -> None:
    written = rig.settings.read_text()
    section = written[written.index("[collections.c]") : written.index("[collections.c.search]")]
    plain = section.replace("[collections.c]", f"[collections.{WITHOUT}]")
    rig.settings.write_text(f"{written}{SYNONYMS}\n{plain}")


def measure(rig: Rig, figures: Figures, data: Path, runs: int, rows: int) -> None:
    corpus = catalogue(data, rows)
    with corpora.initialised(rig, corpus) as own:
        add_plain_collection(own)
        measure_refresh(own, figures, runs)
        with serving(own, {}) as server, closing(HTTPConnection(server.address)) as connection:
            # The first round only warms the JVM.
            measure_searches(connection, Figures(), KnownRows(corpus, data, 0))
            for run in range(runs):
                measure_searches(connection, figures, KnownRows(corpus, data, run + 1))
            slowest = max(search(connection, WITH, case).seconds for case in worst_cases())
            figures.add("With a search table, the slowest of the worst queries, seconds", slowest, at_most=1)


def measure_refresh(rig: Rig, figures: Figures, runs: int) -> None:
    # The first only warms the JVM.
    rig.freshet(f"refresh {WITH}")
    for _ in range(runs):
        seconds: dict[str, float] = defaultdict(float)
        for name in (WITHOUT, WITH, WITH, WITHOUT):
            rig.settle()
            seconds[name] += rig.freshet(f"refresh {name}").seconds
        figures.add("With a search table, % of a refresh's speed", 100 * seconds[WITHOUT] / seconds[WITH], at_least=60)
    size = {}
    for name in (WITH, WITHOUT):
        # Otherwise the chance layout of the segments would decide.
        alias = f"{NAME}-catalogue-{name}"
        rig.engine("POST", f"{alias}/_forcemerge?max_num_segments=1")
        rig.engine("POST", f"{alias}/_refresh")
        rig.settle()
        size[name] = sum(int(each["size"]) for each in rig.engine("GET", f"_cat/segments/{alias}?format=json&bytes=b"))
    figures.add("With a search table, times the index's size", size[WITH] / size[WITHOUT], at_most=2)


def search(connection: HTTPConnection, collection: str, case: Case) -> Answer:
    answer = ask(connection, path_of(case).replace("/c/", f"/{collection}/", 1))
    require(answer.status < 500, f"the search for {case.query!r} got {answer.status}")
    return answer


def measure_searches(connection: HTTPConnection, figures: Figures, known: KnownRows) -> None:
    """The two collections take turns to go first."""
    exact = [*known.task(known.exact).cases, *known.task(known.two_fields).cases]
    exact += [replace(case, query=case.query.split()[0]) for case in known.task(known.exact).cases]
    cases = {"all": exact, "unfinished": known.task(known.unfinished).cases}
    times: dict[tuple[str, str], list[float]] = defaultdict(list)
    for kind, drawn in cases.items():
        for number, case in enumerate(drawn):
            for name in sorted((WITH, WITHOUT), reverse=number % 2 == 1):
                answer = search(connection, name, case)
                require(json.loads(answer.body)["result_count"] > 0 or name == WITHOUT, f"no row for {case.query!r}")
                times[name, kind].append(answer.seconds)
    for case in [*known.task(known.misspelt).cases, *known.task(known.stray_word).cases]:
        answer = search(connection, WITH, case)
        if (matched := json.loads(answer.body)["matched"]) != "all":
            times[WITH, matched].append(answer.seconds)

    slow = {key: percentile(values, 95) for key, values in times.items()}
    figures.add("Without a search table, a search, p95, ms", 1000 * slow[WITHOUT, "all"])
    label = "With a search table, times as long at p95"
    figures.add(f"{label}: all", slow[WITH, "all"] / slow[WITHOUT, "all"], at_most=2)
    figures.add(f"{label}: all, while typing", slow[WITH, "unfinished"] / slow[WITHOUT, "unfinished"], at_most=2)
    figures.add(f"{label}: corrected", slow[WITH, "corrected"] / slow[WITHOUT, "all"], at_most=5)
    figures.add(f"{label}: some", slow[WITH, "some"] / slow[WITHOUT, "all"])


def worst_cases() -> list[Case]:
    texts = [
        " ".join(string.ascii_lowercase[:-1]) + " ",
        " OR ".join(string.ascii_lowercase[:-1]) + " OR ",
        "libary sytsem infromation retreival reserch anaylsis sceince documnet ",
        "the of and in to a is for that are with as by on this be ",
        "information library system research use data study science paper new cheap ",
        "".join(chr(0x4E00 + number) for number in range(MAX_QUERY_CHARACTERS)),
        "z library ",
        "z ",
    ]
    full = [(text * MAX_QUERY_CHARACTERS)[:MAX_QUERY_CHARACTERS] for text in texts]
    return [Case(text, set(), is_unfinished) for text in full for is_unfinished in (False, True)]
