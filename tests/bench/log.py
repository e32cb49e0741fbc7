"""Capture from the write-ahead log beside triggers: what each costs the application, and how the log copes."""

import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edits import Edit, seconds_until_found
from figures import Figures, percentile
from follower import START_UP_SECONDS, following, idle_transactions
from rig import NAME, SETTINGS, Rig, require
from single_rows import TABLE
from watch import connected, repeatedly

ROWS = 5000
WAYS = ["none", "triggers", "log"]
ROUNDS = 12
EDITS = 48
WRITES = {
    "inserts": "INSERT INTO goods (name, description, price, stock) VALUES ('Jug', 'It pours.', 9.90, {number})",
    "updates": "UPDATE goods SET stock = stock + 1, updated_at = now() WHERE id = {number}",
}
UNREAD = """
    SELECT pg_current_wal_flush_lsn() - confirmed_flush_lsn FROM pg_replication_slots
    WHERE database = current_database()"""
MEGABYTE = 1 << 20


@dataclass
class Contender:
    sql: Callable[[str], Any]
    backend: int
    # None where there is no freshet.
    follower: "subprocess.Popen[bytes] | None"


def measure(rig: Rig, figures: Figures, runs: int, rows: int) -> None:
    with ExitStack() as stack:
        hosts = {way: stack.enter_context(rig.another(way, settings_for(way))) for way in WAYS}
        for way, host in hosts.items():
            prepare(host, way)
        measure_writes(hosts, figures, runs, min(rows // 50, 1000))
        for way in ("triggers", "log"):
            measure_follower(hosts[way], hosts["none"], way, figures, min(rows / 2000, 120))
        measure_other_table(hosts["log"], figures, rows)
        measure_large_transaction(hosts["log"], figures, rows)
        hosts["log"].freshet("capture stop goods")


def settings_for(way: str) -> str:
    capture = "log" if way == "log" else "triggers"
    return f"{SETTINGS}[collections.goods]\ntable = 'goods'\ntext_fields = ['name']\ncapture = '{capture}'"


def prepare(host: Rig, way: str) -> None:
    host.sql(TABLE.format(table="goods", rows=ROWS))
    if way != "none":
        for command in ("migrate", "capture start goods", "refresh goods"):
            host.freshet(command)


def measure_writes(hosts: dict[str, Rig], figures: Figures, runs: int, statements: int) -> None:
    """The three take short turns, so the machine's drift meets all alike. A follower runs only in its own."""
    with ExitStack() as stack:
        contenders = {}
        for way, host in hosts.items():
            sql = stack.enter_context(connected(host))
            follower = None if way == "none" else stack.enter_context(following(host))
            contenders[way] = Contender(sql, sql("SELECT pg_backend_pid()"), follower)
        time.sleep(2)
        for contender in contenders.values():
            tell(contender, signal.SIGSTOP)
        try:
            for _ in range(runs):
                for kind, statement in WRITES.items():
                    add_costs(contenders, figures, kind, [statement.format(number=n + 1) for n in range(statements)])
        finally:
            for contender in contenders.values():
                tell(contender, signal.SIGCONT)


def add_costs(contenders: dict[str, Contender], figures: Figures, kind: str, statements: list[str]) -> None:
    nanoseconds = dict.fromkeys(contenders, 0)
    for _ in range(ROUNDS):
        for way, contender in contenders.items():
            nanoseconds[way] += cpu_of_turn(contender, statements)
    more = {way: 100 * spent / nanoseconds["none"] - 100 for way, spent in nanoseconds.items()}
    figures.add(f"Single-row {kind}, % more CPU in the application's backend with triggers", more["triggers"])
    figures.add(f"Single-row {kind}, % more CPU in the application's backend with the log", more["log"], at_most=5)


def cpu_of_turn(contender: Contender, statements: list[str]) -> int:
    def so_far() -> int:
        return int(Path(f"/proc/{contender.backend}/schedstat").read_text().split()[0])

    tell(contender, signal.SIGCONT)
    time.sleep(0.3)
    before = so_far()
    for statement in statements:
        contender.sql(statement)
    spent = so_far() - before
    # The follower finishes, so that the next turn does not pay for it.
    time.sleep(0.3)
    while contender.follower and contender.sql("SELECT count(*) FROM freshet.changes"):
        time.sleep(0.05)
    tell(contender, signal.SIGSTOP)
    return spent


def tell(contender: Contender, number: signal.Signals) -> None:
    if contender.follower:
        contender.follower.send_signal(number)


def measure_follower(host: Rig, neighbour: Rig, way: str, figures: Figures, idle_seconds: float) -> None:
    host.freshet("sync")
    with following(host), connected(host) as sql:
        transactions = idle_transactions(host, idle_seconds / 4)
        figures.add(f"An idle follower with {way}, transactions a second", transactions)
        times = []
        for position in range(EDITS):
            time.sleep(0.2 + 0.15 * position / EDITS)
            edit = Edit("goods", "name", position + 1, f"{NAME}-{way}-goods")
            times.append(seconds_until_found(host, sql, edit))
        figures.add(f"An edit until its search with {way}, p95 in seconds", percentile(times, 95), at_most=0.5)
        if way == "log":
            figures.add(
                "Rows written by an idle follower of the log", idle_rows(host, neighbour, idle_seconds), at_most=0
            )


def idle_rows(host: Rig, neighbour: Rig, seconds: float) -> int:
    """Another database is written meanwhile, so that every look at the slot leads to a pass."""
    counted = "SELECT sum(n_tup_ins + n_tup_upd + n_tup_del) FROM pg_stat_user_tables"
    with connected(neighbour) as sql, repeatedly(lambda: sql(WRITES["updates"].format(number=1)), 0.05):
        time.sleep(START_UP_SECONDS)
        before = int(host.sql(counted)[0])
        time.sleep(seconds)
        require(int(host.sql(UNREAD)[0]) < MEGABYTE, "the slot did not advance")
        return int(host.sql(counted)[0]) - before


def measure_other_table(host: Rig, figures: Figures, rows: int) -> None:
    host.sql(TABLE.format(table="other", rows=0))
    fill = f"INSERT INTO other (name, stock) SELECT 'Row ' || n, n FROM generate_series(1, {rows}) n"
    host.freshet("sync")
    host.sql(fill)
    seconds = host.freshet("sync").seconds
    figures.add("Changes to another table, passed over in a second", rows / seconds, at_least=100_000)

    host.sql(fill)
    with following(host):
        time.sleep(0.3)
        deindex = host.freshet("moderate goods deindex 1").seconds
        unread = int(host.sql(UNREAD)[0])
    figures.add("A deindex beside those, seconds", deindex)
    figures.add("The log that was still unread after that deindex, MB", unread / MEGABYTE)


def measure_large_transaction(host: Rig, figures: Figures, rows: int) -> None:
    host.freshet("sync")
    before = host.engine("GET", f"{NAME}-log-goods/_count")["count"]
    host.sql(f"INSERT INTO goods (name, stock) SELECT 'Pan ' || n, n FROM generate_series(1, {rows}) n")
    usage = host.freshet("sync")
    require(host.engine("GET", f"{NAME}-log-goods/_count")["count"] == before + rows, "rows are missing")
    require(host.sql("SELECT count(*) FROM freshet.runs") == ["1"], "a run has covered for the log")
    figures.add(f"One transaction of {rows:,} rows, peak MB", usage.peak_megabytes, at_most=128)
    figures.add(f"One transaction of {rows:,} rows, seconds until all are searchable", usage.seconds)
