"""Does something over and over beside the work under measurement."""

import re
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import psycopg2

from figures import Figures
from rig import Rig

Sample = TypeVar("Sample")


@contextmanager
def repeatedly(take: Callable[[], Sample], pause: float) -> Iterator[list[Sample]]:
    """Gives a list that fills while the block runs. It has at least one sample afterwards."""
    samples: list[Sample] = []
    ended = threading.Event()

    def repeat() -> None:
        samples.append(take())
        while not ended.wait(pause):
            samples.append(take())

    with ThreadPoolExecutor(1) as thread:
        repeating = thread.submit(repeat)
        try:
            yield samples
        finally:
            ended.set()
        repeating.result()


@contextmanager
def connected(rig: Rig, notices: deque[str] | None = None) -> Iterator[Callable[[str], Any]]:
    """Gives a function that runs a statement on one open connection, and returns its first value."""
    with closing(psycopg2.connect(rig.url)) as connection:
        connection.autocommit = True
        if notices is not None:
            connection.notices = notices
        cursor = connection.cursor()

        def run(statement: str) -> Any:
            cursor.execute(statement)
            return cursor.fetchone()[0] if cursor.description else None

        yield run


@contextmanager
def timing_locks(rig: Rig) -> Iterator[Callable[[str], float]]:
    """Gives a function that runs a statement, and returns the seconds that Postgres says it waited for locks."""
    notices: deque[str] = deque()
    with connected(rig, notices) as sql:
        # Postgres reports each wait that outlasts `deadlock_timeout`.
        sql("SET log_lock_waits = on; SET deadlock_timeout = '1ms'; SET client_min_messages = log")
        sql("SET lc_messages = 'C'")

        def run(statement: str) -> float:
            notices.clear()
            sql(statement)
            return sum(map(float, re.findall(r"acquired .* after ([\d.]+) ms", "".join(notices)))) / 1000

        yield run


@contextmanager
def stolen_time(figures: Figures) -> Iterator[None]:
    """A host that takes much of a virtual machine's CPU time makes every other figure noisy."""

    def ticks() -> list[int]:
        return [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]

    before = ticks()
    yield
    spent = [now - then for then, now in zip(before, ticks(), strict=True)]
    figures.add("CPU time that the host took from this machine, %", 100 * spent[-1] / sum(spent))
