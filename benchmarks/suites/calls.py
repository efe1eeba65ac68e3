"""The cost of a one-row call, in steps of padasip's NLMS on 50 taps."""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import padasip
import pandas as pd
import polars as pl
import vowpalwabbit
from river.linear_model import LinearRegression
from river.optim import SGD

from skohbk import MomentumSearchCV, OHBKRecovery, OHBKRegressor

from ..common import at_most, best_times, call_each, plain, print_table, sgd
from ..data.synthetic import dense_problem, sparse_problem
from ..peers.learners import as_dicts

HEAD = 5000  # rows that are learned first
CALLS = 200
REPEATS = 9
N_ROWS = HEAD + CALLS * REPEATS
Form = Callable[[Any, Any], tuple[Any, ...]]


class Case(NamedTuple):
    name: str
    model: Any
    X: Any
    y: Any
    form: Form = lambda X, y: (X, y)
    predicts: bool = False


def as_pandas(X: Any, y: Any) -> tuple[Any, Any]:
    return pd.DataFrame(X).add_prefix("x"), pd.Series(y)


def as_polars(X: Any, y: Any) -> tuple[Any, Any]:
    return pl.DataFrame(X, orient="row"), pl.Series(y)


FORMS: dict[str, Form] = {
    "float64": lambda X, y: (X, y),
    "float32": lambda X, y: (X.astype(np.float32), y.astype(np.float32)),
    "integer targets": lambda X, y: (X, y.astype(int)),
    "lists": lambda X, y: (X.tolist(), y.tolist()),
    "a weight": lambda X, y: (X, y, np.full(len(y), 2.0)),
    "two targets": lambda X, y: (X, np.column_stack([y, -y])),
}


def cases() -> Iterator[Case]:
    clean = dense_problem(N_ROWS, 50)[:2]
    noisy = dense_problem(N_ROWS, 50, noise=1.0)[:2]
    yield Case("The paper's step", plain(), *clean)
    yield Case("`OHBKRecovery`", OHBKRecovery(quantile=0.8), *clean)
    yield Case("Defaults, noiseless", OHBKRegressor(), *clean)
    for name, form in FORMS.items():
        yield Case(f"Defaults, noisy: {name}", OHBKRegressor(), *noisy, form)
    yield Case("A pandas row", OHBKRegressor(), *noisy, as_pandas)
    yield Case("A Polars row", OHBKRegressor(), *noisy, as_polars)
    hashed = sparse_problem(N_ROWS, 2**20, 20, noise=1.0)[:2]
    yield Case("A sparse row, 20 of 2²⁰", OHBKRegressor(), *hashed)
    search = MomentumSearchCV(plain(), np.linspace(0, 0.4, 9))
    yield Case("A search of nine betas", search, *clean)
    search = MomentumSearchCV(plain(), np.linspace(0, 0.4, 9))
    yield Case("The same, on the sparse row", search, *hashed)
    for n in (50, 256):
        X, y, _ = dense_problem(N_ROWS, n, noise=1.0)
        name = f"`predict`, then learn, {n} features"
        yield Case(name, OHBKRegressor(), X, y, predicts=True)
        levels = np.eye(10)[np.random.default_rng(1).integers(10, size=N_ROWS)]
        X = np.hstack([X[:, 10:], levels])
        yield Case("The same, one-hot", OHBKRegressor(), X, y, predicts=True)
    for key, value in (("alpha", "auto"), ("loss", "huber")):
        name = f'`predict`, then learn, `{key}="{value}"`'
        yield Case(name, OHBKRegressor(**{key: value}), *noisy, predicts=True)


def runner(
    learn: Any, predict: Any, calls: list[tuple[Any, ...]], case: Case
) -> Callable[[], None]:
    """Return a function that makes the next calls, each on a row not seen before."""
    stream = iter(calls)

    def run() -> None:
        if not case.predicts:
            call_each(learn, islice(stream, CALLS))
            return
        for call in islice(stream, CALLS):
            predict(call[0])
            learn(*call)

    return run


def of_estimator(model: Any, case: Case) -> Callable[[], None]:
    model.partial_fit(*case.form(case.X[:HEAD], case.y[:HEAD]))
    rows = [slice(k, k + 1) for k in range(HEAD, N_ROWS)]
    calls = [case.form(case.X[row], case.y[row]) for row in rows]
    return runner(model.partial_fit, model.predict, calls, case)


def peers(case: Case) -> Iterator[Callable[[], None]]:
    """SGDRegressor gets our input, River a dict, and Vowpal Wabbit a line of text."""
    if np.ndim(case.form(case.X[:1], case.y[:1])[1]) > 1:  # each takes one target
        case = case._replace(form=FORMS["float64"])
    yield of_estimator(sgd(), case)
    pairs = list(zip(as_dicts(case.X[HEAD:]), case.y[HEAD:].tolist(), strict=True))
    river = LinearRegression(SGD(1e-4))
    yield runner(river.learn_one, river.predict_one, pairs, case)
    lines = [
        (f"{y:.9g} | {' '.join(f'{j}:{v:.9g}' for j, v in row.items())}",)
        for row, y in pairs
    ]
    workspace = vowpalwabbit.Workspace(quiet=True, bit_precision=20)
    yield runner(workspace.learn, workspace.predict, lines, case)


def costs(case: Case) -> list[Any]:
    X, y, _ = dense_problem(CALLS, 50)
    nlms = padasip.filters.FilterNLMS(50, mu=1.0, w="zeros")
    step = partial(call_each, nlms.adapt, list(zip(y, X, strict=True)))
    runs = step, of_estimator(case.model, case), *peers(case)
    unit, *times = best_times(*runs, repeats=REPEATS)
    return [case.name, *(time / unit for time in times), 1e6 * unit / CALLS]


def predict_then_fit_row(name: str, X: Any, y: Any) -> list[Any]:
    case = Case(name, None, X, y)
    model = OHBKRegressor().partial_fit(X[:HEAD], y[:HEAD])
    calls = [(X[k : k + 1], y[k : k + 1]) for k in range(HEAD, N_ROWS)]
    one, two = best_times(
        runner(model.predict_then_fit, None, calls, case),
        of_estimator(OHBKRegressor(), case._replace(predicts=True)),
        repeats=REPEATS,
    )
    return [name, 1e6 * one / CALLS, at_most(one / two, 1)]


def wide_summary_row(halflife: float | None) -> list[Any]:
    """Compare with a sweep, which reads and writes an array as large as X'X."""
    X, y, _ = dense_problem(N_ROWS, 1000, noise=1.0)
    model = OHBKRegressor(solver="exact", halflife=halflife)
    products = np.zeros((1000, 1000))
    own, sweeps = best_times(
        of_estimator(model, Case("", model, X, y)),
        partial(call_each, np.add, [(products, 1.0, products)] * CALLS),
        repeats=REPEATS,
    )
    return [str(halflife), 1e6 * own / CALLS, at_most(own / sweeps, 2)]


def first_call(noise: float) -> list[Any]:
    """Time 100 one-row calls in a new process: with an empty cache, and again."""
    code = f"""
import time, numpy as np, skohbk
X = np.random.default_rng(0).normal(size=(100, 1, 5))
y = X.sum(axis=2) + {noise} * X[::-1, :, 0]
model = skohbk.OHBKRegressor()
started = time.perf_counter()
for row, target in zip(X, y):
    model.partial_fit(row, target).predict(row)
print(time.perf_counter() - started)"""
    with tempfile.TemporaryDirectory() as cache:
        run = partial(
            subprocess.check_output,
            [sys.executable, "-c", code],
            env=os.environ | {"NUMBA_CACHE_DIR": cache},
            stderr=subprocess.DEVNULL,
        )
        return ["Noisy" if noise else "Noiseless", float(run()), float(run())]


def main() -> None:
    warnings.simplefilter("ignore")  # the search's remarks on beta
    header = ["Call", "skohbk", "SGDRegressor", "River", "Vowpal Wabbit", "µs a step"]
    print_table("One row a call, in steps of NLMS", header, map(costs, cases()))
    problems = {
        "10 features": dense_problem(N_ROWS, 10, noise=1.0),
        "50 features": dense_problem(N_ROWS, 50, noise=1.0),
        "400 features": dense_problem(N_ROWS, 400, noise=9.0),
        "Sparse, 20 of 2²⁰": sparse_problem(N_ROWS, 2**20, 20, noise=1.0),
    }
    header = ["Rows", "µs a row", "Over `predict` and `partial_fit`"]
    rows = (predict_then_fit_row(name, X, y) for name, (X, y, _) in problems.items())
    print_table("`predict_then_fit`, one row a call", header, rows)
    header = ["`halflife`", "µs a row", "Sweeps over XᵀX"]
    rows = map(wide_summary_row, (None, 5000))
    print_table("One row for a summary of 1,000 features", header, rows)
    header = ["Rows", "Compiling", "From the cache"]
    print_table("The first 100 calls, seconds", header, map(first_call, (0.0, 1.0)))
