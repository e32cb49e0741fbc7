"""`freshet terms check`, beside one Python regex for each term and beside Hyperscan, on the works' own texts."""

import json
import re
import tempfile
import time

import hyperscan

from figures import Figures
from rig import COMMAND, Rig, made_up_terms, require, timed

# The regexes would take hours over all of it.
REGEX_TEXTS = 3000


def measure(rig: Rig, figures: Figures, runs: int, documents: list[bytes]) -> None:
    texts = [text for line in documents for text in texts_of(line)]
    corpus, few = "".join(f"{text}\n" for text in texts).encode(), texts[:REGEX_TEXTS]
    patterns = [rf"(\A|\b|\s){re.escape(term)}(\Z|\b|\s)" for term in made_up_terms()]
    regexes = [re.compile(pattern, re.IGNORECASE) for pattern in patterns]
    databases = [compiled(patterns), compiled([re.escape(term) for term in made_up_terms()])]

    for _ in range(runs):
        with tempfile.TemporaryFile() as lines:
            lines.write(corpus)
            lines.seek(0)
            usage = timed([COMMAND, "terms", "check"], rig.variables, stdin=lines)
        verdicts = [verdict == b"true" for verdict in usage.output.split()]
        ours = len(corpus) / max(usage.cpu_seconds, 0.01)

        began = time.process_time()
        expected = [any(regex.search(text) for regex in regexes) for text in few]
        by_regex = len("\n".join(few).encode()) / (time.process_time() - began)
        require(verdicts[:REGEX_TEXTS] == expected, "the regexes and freshet differ")

        seconds, matches = min(scan(database, corpus) for database in databases)
        # Hyperscan has no boundaries or only ASCII ones, so each of its matches is confirmed, off the clock.
        flagged = {text for term, end in matches if regexes[term].search(text := text_at(corpus, end))}
        require(verdicts == [text in flagged for text in texts], "Hyperscan and freshet differ")

        figures.add("Matcher, MB per CPU second", ours / 1e6)
        figures.add("Matcher, times as fast as a Python regex for each term", ours / by_regex, at_least=1000)
        figures.add("Matcher, % of Hyperscan's speed", 100 * ours * seconds / len(corpus), at_least=50)


def texts_of(line: bytes) -> list[str]:
    document = json.loads(line)
    texts = [document.get("title"), document.get("description"), *(tag["name"] for tag in document.get("tags") or [])]
    return [text for text in texts if text]


def compiled(patterns: list[str]) -> hyperscan.Database:
    database = hyperscan.Database()
    expressions = [pattern.encode() for pattern in patterns]
    database.compile(expressions=expressions, flags=hyperscan.HS_FLAG_CASELESS, ids=list(range(len(patterns))))
    return database


def scan(database: hyperscan.Database, corpus: bytes) -> tuple[float, list[tuple[int, int]]]:
    """One call for all texts, which spares Hyperscan the cost of being called from Python."""
    matches: list[tuple[int, int]] = []
    began = time.process_time()
    database.scan(corpus, match_event_handler=lambda term, _start, end, *_: matches.append((term, end)))
    return time.process_time() - began, matches


def text_at(corpus: bytes, end: int) -> str:
    """The line that a match ends in. The match may take in the line's end."""
    return corpus[corpus.rfind(b"\n", 0, end - 1) + 1 : corpus.index(b"\n", end - 1)].decode()
