"""Rows of 257 to 1,024 columns in file order: accuracy, and the summary's speed."""

import warnings
from collections.abc import Iterator
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from sklearn.preprocessing import MaxAbsScaler, StandardScaler

from skohbk import OHBKRegressor

from ..common import (
    STEP_SIZES,
    against,
    at_most,
    best_times,
    call_each,
    figure,
    print_table,
    sgd,
    split,
)
from ..data.ridge import RIDGE_SETS
from ..data.synthetic import dense_problem, sparse_problem
from ..data.wide import flights
from ..peers.one_pass import scaled_sgd, vowpal_wabbit


def batches(X: Any, y: Any, size: int) -> list[tuple[Any, Any]]:
    return [(X[k : k + size], y[k : k + size]) for k in range(0, len(y), size)]


def ours(X: Any, y: Any, X_test: Any, solver: str) -> Any:
    model = OHBKRegressor(solver=solver)
    call_each(model.partial_fit, batches(X, y, 1000))
    return model.predict(X_test)


def scaled_peer(X: Any, y: Any, X_test: Any, learn: Any) -> Any:
    scaler = MaxAbsScaler() if scipy.sparse.issparse(X) else StandardScaler()
    return learn(scaler.fit_transform(X), y).predict(scaler.transform(X_test))


def sgd_pass(eta0: float, X: Any, y: Any) -> Any:
    return sgd(eta0=eta0).partial_fit(X, y)


# Each gets the best score of its variants, with hindsight, and that variant's time.
LEARNERS = {
    "Tuned `Ridge`": [
        partial(scaled_peer, learn=Ridge(alpha, tol=1e-6).fit)
        for alpha in np.logspace(-3, 4, 15)
    ],
    "Defaults": [partial(ours, solver="auto")],
    '`solver="scaled"`': [partial(ours, solver="scaled")],
    "`SGDRegressor`": [
        *(partial(scaled_sgd, eta0=eta0) for eta0 in (1e-4, *STEP_SIZES)),
        *(partial(scaled_peer, learn=partial(sgd_pass, 10.0**-k)) for k in range(2, 6)),
    ],
    "Vowpal Wabbit": [vowpal_wabbit],
}


def results(X: Any, y: Any) -> Iterator[tuple[float, float]]:
    train, test = split(len(y))
    arguments = X[train], y[train], X[test]
    for variants in LEARNERS.values():
        found = []
        for learn in variants:
            started = perf_counter()
            predictions = learn(*arguments)
            found.append((r2_score(y[test], predictions), perf_counter() - started))
        yield max(found)


def accuracy() -> None:
    labels = []
    found = []
    for name, load in RIDGE_SETS.items():
        X, y = load()
        ours(X[:2000], y[:2000], X[:9], "auto")  # which may compile
        labels.append(
            [name, "sparse" if scipy.sparse.issparse(X) else "dense", *X.shape]
        )
        found.append(list(results(X, y)))
    scores, seconds = np.moveaxis(found, 2, 0)
    header = ["Stream", "Form", "Rows", "Columns", *LEARNERS]
    gaps = (scores[:, :1] - scores).clip(max=1)
    rows = [
        [*label, *(f"{max(one, -9):.3f}" for one in row)]
        for label, row in zip(labels, scores, strict=True)
    ]
    for name, gap, most in (("Mean", gaps.mean(0), 0.02), ("Worst", gaps.max(0), 0.05)):
        cells = [f"{one:.3f}" for one in gap]
        cells[1] += f" ({'at most' if gap[1] <= most else 'MISSES'} {most})"
        rows.append([f"{name} gap, each capped at 1", "", "", "", *cells])
    print_table("Held-out R² after one pass in file order", header, rows)
    rows = [[*a, *map(figure, b)] for a, b in zip(labels, seconds, strict=True)]
    print_table("Seconds to learn and predict", header, rows)


def dense_speed(n_features: int) -> list[Any]:
    X, y, _ = dense_problem(8000, n_features, noise=1.0)
    model = OHBKRegressor(solver="ridge")
    call_each(model.partial_fit, 3 * [(X, y)])
    gram, large, small = best_times(
        lambda: X.T @ X,
        *(partial(call_each, model.partial_fit, batches(X, y, k)) for k in (1000, 32)),
        repeats=5,
    )
    rows = batches(X[:500], y[:500], 1)
    products = X.T @ X

    def predict_and_learn() -> None:
        for row, target in rows:
            model.predict(row)
            model.partial_fit(row, target)

    loop, product = best_times(
        predict_and_learn, lambda: [products @ X[0] for _ in rows], repeats=5
    )
    ratios = (large / gram, 1.5), (small / gram, 2.5), (loop / product, 8)
    return [n_features, 1e6 * large / len(y), *(at_most(*one) for one in ratios)]


def sparse_speed() -> Iterator[list[Any]]:
    X, y, _ = sparse_problem(10_000, 1024, 20, noise=1.0)
    model = OHBKRegressor(solver="exact").partial_fit(X, y)
    own, dense = best_times(
        lambda: model.partial_fit(X, y), lambda: model.partial_fit(X.toarray(), y)
    )
    yield ["10,000 rows, 20 of 1,024 columns", own, against(dense / own, 20)]
    X, y = flights()
    X = X[:, np.flatnonzero(X.getnnz(axis=0) > 0)[-4096:]]
    model = OHBKRegressor(solver="ridge")
    started = perf_counter()
    call_each(model.partial_fit, batches(X, y, 10_000))
    learned = perf_counter()
    yield ["flights, 4,096 columns: one pass", learned - started, ""]
    model.predict(X[:1])
    yield ["The same: choosing the penalty, and solving", perf_counter() - learned, ""]


def main() -> None:
    header = [
        "Features",
        "µs a row",
        "Batches of 1,000, over `X.T @ X`",
        "Batches of 32, likewise",
        "Predict and learn a row, over XᵀX times a vector",
    ]
    print_table("Dense rows", header, map(dense_speed, (256, 512, 1024)))
    print_table("Sparse rows", ["Case", "Seconds", "Over dense rows"], sparse_speed())
    warnings.simplefilter("ignore")
    accuracy()
