"""Printing tables."""

import statistics
from collections.abc import Iterable, Sequence

from .runs import Run


def header(title: str, columns: str) -> None:
    print(f"\n{title}\n\n| {columns} |\n{'|---' * (columns.count('|') + 1)}|")


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |")


def health(runs: Sequence[Run]) -> str:
    return f"{sum(run.healthy for run in runs)} of {len(runs)}"


def spreads(results: Iterable[list[float]], digits: Sequence[int]) -> Iterable[str]:
    """The mean and standard deviation of each column of the runs' `results`."""
    for values, places in zip(zip(*results), digits):
        cell = f"{statistics.mean(values):.{places}f}"
        yield f"{cell} ± {statistics.stdev(values):.{places}f}" if values[1:] else cell
