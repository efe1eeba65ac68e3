"""Timing and tables for the benchmarks."""

import tracemalloc
from collections.abc import Callable, Iterable, Sequence
from time import perf_counter
from typing import Any

import numpy as np
from sklearn.linear_model import SGDRegressor

from skohbk import OHBKRegressor

MOST_BATCHES = 300
STEP_SIZES = 0.001, 0.01, 0.03, 0.1, 0.3, 1.0  # for SGDRegressor, whose default is 0.01


def plain(**parameters: Any) -> OHBKRegressor:
    return OHBKRegressor(solver="ohbk", **parameters)


def sgd(**parameters: Any) -> SGDRegressor:
    # The default rate overflows on long rows. It has no bearing on the time of a step.
    return SGDRegressor(
        **{"shuffle": False, "penalty": None, "eta0": 1e-4} | parameters
    )


def best_times(*runs: Callable[[], object], repeats: int = 7) -> list[float]:
    """Time each run in turn, so that all suffer the same drift, and keep its best."""
    best = [float("inf")] * len(runs)
    for _ in range(repeats):
        for k, run in enumerate(runs):
            started = perf_counter()
            run()
            best[k] = min(best[k], perf_counter() - started)
    return best


def call_each(function: Callable[..., object], calls: Iterable[Sequence[Any]]) -> None:
    for arguments in calls:
        function(*arguments)


def peak_megabytes(run: Callable[[], object]) -> float:
    """Return the most memory that `run` holds at once in Python objects and arrays."""
    tracemalloc.start()
    try:
        run()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def figure(value: float) -> str:
    """Format to the two or three digits that a timing deserves."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 10 else f"{value:.2g}"


def against(ratio: float, target: float | None = None) -> str:
    if target is None:
        return f"{figure(ratio)}x"
    return f"{figure(ratio)}x ({'target' if ratio >= target else 'MISSES'} {target}x)"


def at_most(ratio: float, most: float) -> str:
    return f"{ratio:.2f} ({'at most' if ratio <= most else 'MISSES'} {most})"


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        cells = (figure(cell) if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def split(n_rows: int) -> tuple[Any, Any]:
    """Hold a random fifth out, and leave the rest in file order."""
    is_held_out = np.random.default_rng(0).random(n_rows) < 0.2
    return np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out)


def batches_of(X: Any, y: Any, size: int) -> list[tuple[Any, Any]]:
    starts = range(0, len(y), size)[:MOST_BATCHES]
    return [(X[k : k + size], y[k : k + size]) for k in starts]
