"""What people search for: judged questions, and five kinds of search for one known row."""

import math
import random
import re
import statistics
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from corpora import Corpus, read_csv

CASES = 120
DEPTH = 10
MAX_QUERY_CHARACTERS = 200
STRAY_WORDS = ["cheap", "best", "online", "review", "download", "latest", "near", "free"]


@dataclass
class Case:
    query: str
    relevant: set[int]
    is_unfinished: bool = False


@dataclass
class Task:
    name: str
    cases: list[Case]
    measure: Callable[[list[int], set[int]], float]

    def score(self, search: Callable[[Case], list[int]]) -> float:
        return statistics.mean(self.measure(search(case)[:DEPTH], case.relevant) for case in self.cases)


def ndcg(found: list[int], relevant: set[int]) -> float:
    gain = sum(1 / math.log2(rank + 2) for rank, row in enumerate(found) if row in relevant)
    return gain / sum(1 / math.log2(rank + 2) for rank in range(min(DEPTH, len(relevant))))


def reciprocal_rank(found: list[int], relevant: set[int]) -> float:
    return next((1 / rank for rank, row in enumerate(found, 1) if row in relevant), 0)


def questions(data: Path) -> Task:
    cases = []
    for row in read_csv(data / "relevance/questions.csv"):
        words = " ".join(re.findall(r"\w+", row["question"].lower()))
        query = (words + " ")[: MAX_QUERY_CHARACTERS + 1].rsplit(" ", 1)[0]
        cases.append(Case(query, {int(paper) for paper in row["relevant_papers"].split()}))
    return Task("questions", cases, ndcg)


def long_words(text: str) -> list[str]:
    return [word for word in re.findall(r"\w+", text.lower()) if len(word) >= 4 and word.isalpha()]


class KnownRows:
    """Draws searches for one row each. A draw that the row does not allow gives None."""

    def __init__(self, corpus: Corpus, data: Path, seed: int) -> None:
        self.corpus = corpus
        self.random = random.Random(seed)
        self.misspellings: dict[str, list[str]] = defaultdict(list)
        for row in read_csv(data / "relevance/misspellings.csv"):
            self.misspellings[row["word"]].append(row["misspelling"])

    def tasks(self) -> list[Task]:
        kinds = [self.exact, self.unfinished, self.two_fields, self.stray_word, self.misspelt]
        return [self.task(kind) for kind in kinds]

    def task(self, draw: Callable[[list[str]], list[str] | None]) -> Task:
        cases: list[Case] = []
        while len(cases) < CASES:
            position = self.random.randrange(len(self.corpus.rows))
            if words := draw(self.corpus.rows[position]):
                cases.append(Case(" ".join(words), {position + 1}, is_unfinished=draw == self.unfinished))
        return Task(draw.__name__.replace("_", " "), cases, reciprocal_rank)

    def exact(self, row: list[str]) -> list[str] | None:
        words = long_words(row[0])
        if len(words) < 2:
            return None
        length = min(len(words), self.random.randint(2, 3))
        return [words[position] for position in sorted(self.random.sample(range(len(words)), length))]

    def unfinished(self, row: list[str]) -> list[str] | None:
        words = self.exact(row)
        return words and [*words[:-1], words[-1][: max(3, len(words[-1]) * 2 // 3)]]

    def two_fields(self, row: list[str]) -> list[str] | None:
        title, maker = long_words(row[0]), long_words(row[1])
        return [self.random.choice(maker), self.random.choice(title)] if title and maker else None

    def stray_word(self, row: list[str]) -> list[str] | None:
        words, stray = self.exact(row), self.random.choice(STRAY_WORDS)
        if not words or stray in " ".join(row).lower():
            return None
        return self.random.sample([*words, stray], len(words) + 1)

    def misspelt(self, row: list[str]) -> list[str] | None:
        words = self.exact(row) or []
        misspelt = [self.random.choice(self.misspellings.get(word, [word])) for word in words]
        return misspelt if misspelt != words else None
