"""A refresh of ten times the rows, beside one of the usual size."""

from figures import Figures
from refresh import counted
from rig import NAME, Rig, Usage


def measure(rig: Rig, figures: Figures, rows: int) -> None:
    (few, small), (many, large) = refresh(rig, rows), refresh(rig, 10 * rows)
    name = f"Refresh of {10 * rows:,} rows"
    figures.add(f"{name}, documents a second", many / large.seconds)
    figures.add(f"{name}, peak MB", large.peak_megabytes, at_most=128)
    figures.add(f"Refresh of {rows:,} rows just before, peak MB", small.peak_megabytes)
    share = 100 * (large.cpu_seconds / many) / (small.cpu_seconds / few)
    figures.add(f"{name}, CPU for each document, % of that for {rows:,}", share, at_most=120)


def refresh(rig: Rig, rows: int) -> tuple[int, Usage]:
    with rig.another("growth") as rig:
        rig.fill(rows)
        return counted(rig, f"{NAME}-growth-image")
