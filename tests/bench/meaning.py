"""How well each `mode` finds what was meant, with a real model, beside plain BM25 on the same rows."""

import json
import os
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

import corpora
import tasks
from corpora import Corpus
from figures import Figures
from relevance import by_bm25, by_freshet
from rig import Rig
from serve import serving
from tasks import Task

MODES = ["words", "meaning", "both"]


def scores_of(task: Task, address: str, modes: list[str]) -> dict[str, float]:
    with closing(HTTPConnection(address)) as connection:
        return {mode: task.score(by_freshet(connection, mode)) for mode in modes}


def measure_questions(rig: Rig, figures: Figures, corpus: Corpus, questions: Task, address: str) -> None:
    scores = scores_of(questions, address, MODES) | {"BM25": questions.score(by_bm25(rig, corpus))}
    for name, score in scores.items():
        figures.add(f"By meaning, questions: {name}", score)
    figures.add("By meaning, questions: both, times BM25", scores["both"] / scores["BM25"], at_least=1.08)
    lead = scores["both"] - max(scores["words"], scores["meaning"])
    figures.add("By meaning, questions: the lead of both over either alone", lead, at_least=0)


def measure(rig: Rig, figures: Figures, corpus: Corpus, data: Path, seed: int) -> None:
    with corpora.initialised(rig, corpus) as own:
        model = os.environ["FRESHET_TEST_MODEL"]
        table = f"\n[collections.c.embedding]\nfields = {json.dumps(corpus.columns)}\nmodel = '{model}'\n"
        own.settings.write_text(own.settings.read_text() + table)
        figures.add(f"By meaning, the refresh of {corpus.name}, seconds", own.freshet("refresh c").seconds)
        with serving(own, {}) as server:
            if corpus.name == "papers":
                measure_questions(rig, figures, corpus, tasks.questions(data), server.address)
            for task in tasks.KnownRows(corpus, data, seed).tasks():
                scores = scores_of(task, server.address, ["words", "both"])
                name = f"By meaning, {corpus.name}, {task.name}"
                figures.add(f"{name}: both", scores["both"])
                figures.add(f"{name}: both less words", scores["both"] - scores["words"], at_least=-0.02)
