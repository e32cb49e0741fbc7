"""Collects each run's value of each figure, and reports their medians."""

import json
import statistics
import sys
from collections import defaultdict
from pathlib import Path


class Figures:
    def __init__(self) -> None:
        self.values: dict[str, list[float]] = defaultdict(list)

    def add(self, name: str, value: float) -> None:
        print(f"{name}: {show(value)}", file=sys.stderr, flush=True)
        self.values[name].append(value)

    def median(self, name: str) -> float:
        return statistics.median(self.values[name])

    def report(self, path: Path) -> None:
        print("| Figure | Median | Lowest to highest | Runs |\n|---|---|---|---|")
        for name, values in self.values.items():
            print(
                f"| {name} | {show(self.median(name))} | {show(min(values))} to {show(max(values))} | {len(values)} |"
            )
        path.write_text(json.dumps(self.values, indent=2) + "\n")


def show(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
