"""Drains a long queue of changes and a short one. The table is narrow, so that the queue's own cost shows."""

from dataclasses import dataclass

from figures import Figures
from rig import NAME, Rig, require

SETTINGS = f"""
prefix = "{NAME}-"
collections.things = {{ table = "things", key = "id", index.replicas = 0, quiet_columns = ["pass"] }}
"""
TIMES_AS_LONG = 100
SHORT_RUNS = 5


@dataclass
class Cost:
    """Seconds for each change."""

    in_all: float
    our_cpu: float
    merging: float


def measure(rig: Rig, figures: Figures, many: int) -> None:
    """The control never has a long queue. Its drains come before and after, since a machine's speed drifts."""
    rows = many // TIMES_AS_LONG
    with rig.another("backlog", SETTINGS) as busy, rig.another("control", SETTINGS) as control:
        for each in (busy, control):
            prepare(each, rows)
        before = middle([drain(control, rows, 1) for _ in range(SHORT_RUNS)])
        long = drain(busy, rows, TIMES_AS_LONG)
        turns = [(drain(busy, rows, 1), drain(control, rows, 1)) for _ in range(SHORT_RUNS)]
        size = int(busy.sql("SELECT pg_total_relation_size('freshet.changes')")[0])
    figures.add(f"Drain of {many:,} changes, changes a second", 1 / long.in_all)
    for short in (before, middle([untouched for _, untouched in turns])):
        figures.add(f"Drain, % of the time for each of {rows:,}", 100 * long.in_all / short.in_all, at_most=100)
        figures.add(f"Drain of {rows:,}, % of its time with a merge running", 100 * short.merging / short.in_all)
    figures.add(f"Drain of {many:,}, % of its time with a merge running", 100 * long.merging / long.in_all)
    figures.add("Drain, freshet's CPU as % of its time", 100 * long.our_cpu / long.in_all)
    for after, untouched in turns:
        share = 100 * after.in_all / untouched.in_all
        figures.add(f"Drain of {rows:,} right afterwards, % of the control's time", share, at_most=110)
    figures.add("Drain, MB that the queue's table takes afterwards", size / 2**20)


def prepare(rig: Rig, rows: int) -> None:
    rig.sql(f"""CREATE TABLE things (id int8 PRIMARY KEY, pass int);
                INSERT INTO things SELECT generate_series(1, {rows}), 0""")
    for command in ("migrate", "triggers install things", "refresh things"):
        rig.freshet(command)
    # This only warms the JVM.
    drain(rig, rows, 5)


def middle(costs: list[Cost]) -> Cost:
    return sorted(costs, key=lambda cost: cost.in_all)[len(costs) // 2]


def alias(rig: Rig) -> str:
    return f"{rig.database.replace('_', '-')}-things"


def merge_seconds(rig: Rig) -> float:
    merges = rig.engine("GET", f"{alias(rig)}/_stats/merge")["_all"]["total"]["merges"]
    return float(merges["total_time_in_millis"]) / 1000


def drain(rig: Rig, rows: int, times: int) -> Cost:
    """Edits every row, and repeats what the triggers queued for it."""
    rig.sql("UPDATE things SET pass = pass + 1")
    columns = "collection, lane, purge, source, keys, identifiers"
    rig.sql(f"""INSERT INTO freshet.changes ({columns})
                SELECT {columns} FROM freshet.changes, generate_series(2, {times}) copy ORDER BY copy, id""")
    queued = "SELECT coalesce(sum(size), 0) FROM freshet.changes"
    require(rig.sql(queued) == [str(rows * times)], "the changes were not queued")
    merged_before = merge_seconds(rig)
    usage = rig.freshet("sync")
    merging = merge_seconds(rig) - merged_before
    current = {"query": {"term": {"pass": int(rig.sql("SELECT max(pass) FROM things")[0])}}}
    require(rig.engine("POST", f"{alias(rig)}/_count", current)["count"] == rows, "the drain lost changes")
    require(rig.sql(queued) == ["0"], "the drain left changes")
    # Less the command's start-up, which would count against the short queue.
    seconds = usage.seconds - rig.freshet("sync").seconds
    return Cost(*(total / (rows * times) for total in (seconds, usage.cpu_seconds, merging)))
