"""Dask: one worker against two, and what the partitioning does to a parallel fit."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster, wait
from sklearn.linear_model import LinearRegression

import skohbk.dask
from skohbk import OHBKRegressor

from ..common import against, best_times, print_table
from ..data.tables import real_tables

CASES = [
    "In order, persisted",
    "Parallel, persisted",
    'Parallel, `solver="scaled"`, two rounds, persisted',
    "Parallel, generated on demand",
    "Dask's own `(X @ w).sum()`, persisted",
]


def seconds_with(n_workers: int) -> list[float]:
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=n_workers, **options) as cluster, Client(cluster):
        rng = da.random.default_rng(0)
        X = rng.random((8_000_000, 50), chunks=(500_000, 50))
        y = X.sum(axis=1) + rng.normal(size=len(X), chunks=500_000)
        fit = partial(skohbk.dask.fit, OHBKRegressor(random_state=0))
        in_parallel = partial(fit, parallel=True)
        in_rounds = partial(
            skohbk.dask.fit, OHBKRegressor(solver="scaled"), parallel=True
        )
        on_demand = best_times(partial(in_parallel, X, y), repeats=2)
        held = dask.persist(X, y, optimize_graph=False)
        wait(held)
        runs = (
            partial(fit, *held),
            partial(in_parallel, *held),
            partial(in_rounds, *held, n_rounds=2),
        )
        own = best_times((held[0] @ np.ones(50)).sum().compute)
        return [*best_times(*runs, repeats=3), *on_demand, *own]


def partitionings() -> Iterator[list[str]]:
    tables = [(X, y) for X, y in real_tables().values() if len(X) >= 40 * X.shape[1]]
    for name, key, shares in (
        ("Shuffled", None, [1, 1, 1, 1]),
        ("Shuffled, sizes 1 : 3 : 9 : 27", None, [1, 3, 9, 27]),
        ("Sorted by the first feature", lambda X, y: X[:, 0], [1, 1, 1, 1]),
        ("Sorted by the target", lambda X, y: y, [1, 1, 1, 1]),
    ):
        gaps = []
        for X, y in tables:
            order = np.random.default_rng(0).permutation(len(y))
            order = order if key is None else np.argsort(key(X, y), kind="stable")
            gaps.append(gaps_by_round(X[order], y[order], shares))
        yield [name, *(f"{gap:.3f}" for gap in np.max(gaps, axis=0))]


def gaps_by_round(X: Any, y: Any, shares: list[int]) -> list[float]:
    sizes = tuple(np.diff(len(y) * np.cumsum([0, *shares]) // sum(shares)).tolist())
    lazy = da.from_array(X, (sizes, -1)), da.from_array(y, (sizes,))
    fit = partial(
        skohbk.dask.fit,
        OHBKRegressor(solver="scaled", random_state=0),
        *lazy,
        parallel=True,
    )
    best = LinearRegression().fit(X, y).score(X, y)
    return [best - fit(n_rounds=n_rounds).score(X, y) for n_rounds in (1, 3, 5)]


def main() -> None:
    one, two = seconds_with(1), seconds_with(2)
    speedups = map(against, np.divide(one, two), [None, 1.6, 1.6, 1.6, None])
    title = "8,000,000 x 50 noisy rows in 16 partitions, seconds"
    header = ["Mode", "One worker", "Two workers", "Speed-up"]
    print_table(title, header, zip(CASES, one, two, speedups, strict=True))
    with dask.config.set(scheduler="sync"):
        title = 'Worst R² below least squares, `solver="scaled"`, four partitions'
        print_table(title, ["Rows", "1 round", "3 rounds", "5 rounds"], partitionings())
