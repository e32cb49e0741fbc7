"""This build beside the last release, in turns, on copies of one database."""

import statistics
import subprocess
from dataclasses import dataclass

import follower
import refresh
import triggers
from figures import Figures
from rig import NAME, ROOT, Rig


@dataclass
class Contender:
    name: str
    rig: Rig
    alias: str


@dataclass
class Refreshed:
    seconds: float
    cpu_microseconds_a_document: float


def measure(rig: Rig, figures: Figures, runs: int, rows: int) -> None:
    released_command = subprocess.check_output([ROOT / "infra/local/released", "optimised"], text=True).strip()
    with rig.another("released") as old:
        old.command = released_command
        old.fill(rows)
        triggers.prepare_upsert(old, rows)
        with old.another("current", is_copy=True) as new:
            new.command = rig.command
            new.freshet("migrate")
            released = Contender("the release", old, f"{NAME}-released-image")
            current = Contender("this build", new, f"{NAME}-current-image")
            for contender in (released, current):
                contender.rig.freshet("triggers install image")
                # Not timed: it warms the engine, and gives every later refresh an index to replace.
                refreshed(contender)
            for run in range(runs):
                compare(figures, released, current, run)


def compare(figures: Figures, released: Contender, current: Contender, run: int) -> None:
    pair = [released, current] if run % 2 == 0 else [current, released]
    # The later of two refreshes is slower by about a tenth, so each contender goes first once and last once.
    there_and_back = pair + pair[::-1]

    def report(what: str, unit: str, turns: list[Contender], values: list[float], at_most: float) -> None:
        means = {}
        for contender in pair:
            own = [value for turn, value in zip(turns, values, strict=True) if turn is contender]
            means[contender.name] = statistics.mean(own)
            figures.add(f"{what}, {contender.name}, {unit}", means[contender.name])
        figures.add(f"{what}, % of the release's", 100 * means[current.name] / means[released.name], at_most=at_most)

    refreshes = [refreshed(contender) for contender in there_and_back]
    report("Refresh", "seconds", there_and_back, [done.seconds for done in refreshes], 110)
    cpu = [done.cpu_microseconds_a_document for done in refreshes]
    report("Refresh's CPU for each document", "microseconds", there_and_back, cpu, 105)
    report("Verify", "seconds", there_and_back, [verify_seconds(contender) for contender in there_and_back], 110)
    upserts = [triggers.upsert(contender.rig, "ours") for contender in there_and_back]
    report("A bulk upsert with the triggers", "seconds", there_and_back, upserts, 100)
    report("An edit until its search", "seconds", pair, [edit_seconds(contender) for contender in pair], 110)


def refreshed(contender: Contender) -> Refreshed:
    documents, usage = refresh.counted(contender.rig, contender.alias)
    return Refreshed(usage.seconds, 1e6 * usage.cpu_seconds / documents)


def verify_seconds(contender: Contender) -> float:
    """A difference would make the command fail."""
    contender.rig.settle()
    return contender.rig.freshet("verify image").seconds


def edit_seconds(contender: Contender) -> float:
    contender.rig.settle()
    with follower.following(contender.rig):
        return statistics.median(follower.edit_seconds(contender.rig, contender.alias))
