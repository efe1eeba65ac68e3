"""Whole calls, validation included, beside SGDRegressor."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from skohbk import OHBKRegressor

from ..common import against, best_times, plain, print_table, sgd
from ..data.synthetic import dense_problem, sparse_problem

Row = list[Any]


def stepped() -> OHBKRegressor:
    return OHBKRegressor(solver="scaled")


def batch_row(name: str, make: Callable[[], Any], X: Any, y: Any) -> Row:
    w = np.ones(X.shape[1])
    times = best_times(
        lambda: make().partial_fit(X, y), lambda: sgd().partial_fit(X, y), lambda: X @ w
    )
    return [name, *(1e9 * t / len(y) for t in times), against(times[1] / times[0])]


def batches() -> Iterator[Row]:
    for n in (10, 50, 1000):
        X, y, _ = dense_problem(20_000_000 // n, n)
        yield batch_row(f'Dense, {n:,} features, `solver="ohbk"`', plain, X, y)
        X, y, _ = dense_problem(20_000_000 // n, n, low=0.5, noise=1.0)
        assert stepped().partial_fit(X, y).averaged_
        name = "The same, noisy: scaled step"
        yield batch_row(name, stepped, X, y)
    for n in (10**4, 10**6):
        X, y, _ = sparse_problem(200_000, n, 50)
        yield batch_row(f'CSR, 50 of {n:,} features, `solver="ohbk"`', plain, X, y)
        X, y, _ = sparse_problem(200_000, n, 50, noise=5.0)
        name = "The same, noisy: scaled step"
        yield batch_row(name, stepped, X, y)


def layout_row(name: str, X: Any, y: Any) -> Row:
    once = {"max_iter": 1, "tol": None, "shuffle": True}
    ours, theirs, ours_shuffled, theirs_shuffled = best_times(
        lambda: plain().partial_fit(X, y),
        lambda: sgd().partial_fit(X, y),
        lambda: plain(**once).fit(X, y),
        lambda: sgd(**once).fit(X, y),
        repeats=4,
    )
    in_order = [1e9 * ours / len(y), against(theirs / ours)]
    shuffled = [1e9 * ours_shuffled / len(y), against(theirs_shuffled / ours_shuffled)]
    return [name, *in_order, *shuffled]


def layouts() -> Iterator[Row]:
    X, y, _ = dense_problem(400_000, 50)
    columns = {f"x{j}": column.copy() for j, column in enumerate(X.T)}
    yield layout_row("C order", X, y)
    yield layout_row("C order, float32", X.astype(np.float32), y)
    yield layout_row("Fortran order", np.asfortranarray(X), y)
    yield layout_row("pandas, one block", pd.DataFrame(columns), y)
    yield layout_row("pandas, a block per column", pd.DataFrame(columns, copy=False), y)
    yield layout_row("Polars", pl.DataFrame(columns), y)


def main() -> None:
    header = ["Rows", "skohbk", "SGDRegressor", "`X @ w`", "Speed-up"]
    print_table("One large `partial_fit`, nanoseconds per row", header, batches())
    header = ["Layout", "`partial_fit`", "Speed-up", "Shuffled sweep", "Speed-up"]
    print_table(
        "Layouts, 400,000 x 50, the paper's step, nanoseconds per row",
        header,
        layouts(),
    )
