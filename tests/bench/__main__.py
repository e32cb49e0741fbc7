"""`make bench`. It prints a table, and writes every run's values to target/bench.json."""

import argparse

import moderation
import refresh
import upkeep
from figures import Figures
from rig import ROOT, Rig


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    if arguments.rows < 5000 or arguments.runs < 1:
        parser.error("use at least 5000 rows and 1 run")

    rig, figures = Rig(), Figures()
    try:
        rig.freshet("migrate")
        figures.add("Sample, seconds", rig.freshet(f"sample --rows {arguments.rows}").seconds)
        upkeep.plant_rare_term(rig, arguments.rows)
        rig.sql("VACUUM image")
        refresh.measure(rig, figures, arguments.runs)
        upkeep.measure(rig, figures, arguments.runs, arguments.rows)
        moderation.measure(rig, figures)
        figures.add("Largest function zip, MB", max(path.stat().st_size for path in ROOT.glob("dist/*.zip")) / 2**20)
    finally:
        figures.report(ROOT / "target/bench.json")
        rig.clear()


main()
