"""The defaults on noisy narrow rows, where the summary gives exact least squares."""

import importlib.util
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import StandardScaler

from skohbk import OHBKRegressor

from ..common import against, best_times, print_table, sgd
from ..data.synthetic import dense_problem

# Beside bare SGD, scaled SGD, and Intel's incremental least squares.
TARGETS = {10: (None, 3, None), 50: (0.9, 3, None), 256: (None, 1.2, None)}


def scale_and_step(X: Any, y: Any) -> Any:
    return sgd().partial_fit(StandardScaler().partial_fit(X).transform(X), y).coef_


def intelex(X: Any, y: Any) -> Any:
    from sklearnex.linear_model import IncrementalLinearRegression

    return IncrementalLinearRegression(n_jobs=1).partial_fit(X, y).coef_


def stream_row(n: int) -> list[Any]:
    X, y, _ = dense_problem(20_000_000 // n, n, low=0.5, noise=1.0)
    runs = [
        lambda: OHBKRegressor().partial_fit(X, y).coef_,
        lambda: sgd().partial_fit(X, y).coef_,
        lambda: scale_and_step(X, y),
    ]
    if importlib.util.find_spec("sklearnex"):  # it exists for x86-64 only
        runs.append(lambda: intelex(X, y))
    ours, *theirs = best_times(*runs)
    return [n, 1e9 * ours / len(y), *map(against, np.divide(theirs, ours), TARGETS[n])]


def fit_rows() -> Iterator[list[Any]]:
    X, y, _ = dense_problem(200_000, 50, low=0.5, noise=1.0)
    twenty = y[:, None] + np.random.default_rng(1).normal(size=(len(y), 20))
    for name, targets, goal in (("One", y, 8), ("Twenty", twenty, 1)):
        ours, theirs = best_times(
            lambda Y=targets: OHBKRegressor().fit(X, Y).coef_,
            lambda Y=targets: LinearRegression().fit(X, Y),
            repeats=3,
        )
        yield [name, 1e3 * ours, 1e3 * theirs, against(theirs / ours, goal)]


def prequential_rows() -> Iterator[list[Any]]:
    X, y, _ = dense_problem(50_000, 50, noise=1.0)
    for settings in (
        {"solver": "scaled"},
        {},
        {"halflife": 999},
        {"halflife": 999, "alpha": 1},
    ):
        model = OHBKRegressor(**settings).partial_fit(X, y)

        def loop(model: Any = model) -> None:
            for k in range(1000):
                model.predict(X[k : k + 1])
                model.partial_fit(X[k : k + 1], y[k : k + 1])

        ours, looped = best_times(
            lambda m=model: m.predict_then_fit(X, y), loop, repeats=3
        )
        name = ", ".join(f"`{key}={value}`" for key, value in settings.items())
        yield [name or "Defaults", 1e6 * ours / len(y), 1e3 * looped]


def main() -> None:
    header = [
        "Features",
        "Nanoseconds a row",
        "SGDRegressor",
        "With StandardScaler",
        "intelex",
    ]
    print_table(
        "One `partial_fit`, then `coef_`: speed-ups", header, map(stream_row, TARGETS)
    )
    header = ["Targets", "skohbk", "LinearRegression", "Speed-up"]
    print_table("`fit`, 200,000 x 50, milliseconds", header, fit_rows())
    header = ["Settings", "`predict_then_fit`", "A loop of one-row calls"]
    print_table(
        "Test then train, 50 features, microseconds a row", header, prequential_rows()
    )
