"""Predict real streams in time order, 1, 10 and 100 rows at a time, and late."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import gmean

from skohbk import DriftRegressor, OHBKRegressor, backtest

from ..common import at_most, batches_of, best_times, print_table
from ..data.ordered import spiky_streams, streams
from ..data.synthetic import dense_problem
from ..peers.drifting import bayesian, rivers, scaled_linear

HALFLIVES = [3, 10, 30, 100, 300, 1000, None]
# By rows predicted at a time: the mean absolute error over the best half-life's.
TARGETS = {1: 0.95, 10: 1.02, 100: 1.1}
FIRST_SCORED = 100  # the row from which every horizon has a prediction
LONG_STREAM = 2000  # rows
HORIZONS = [(1, 0), (24, 0), (100, 0), (1, 12), (12, 12)]  # rows at a time, and delay


def ours(make: Callable[[], Any], X: Any, y: Any, size: int) -> Any:
    model = make()
    if size == 1:
        return model.predict_then_fit(X, y)
    predictions = np.zeros(len(y))
    for start in range(0, len(y), size):
        rows = slice(start, start + size)
        if start:
            predictions[rows] = model.predict(X[rows])
        model.partial_fit(X[rows], y[rows])
    return predictions


def last_target(X: Any, y: Any, size: int) -> Any:
    return y[np.arange(len(y)) // size * size - 1]


# Each gets the least error of its variants, with hindsight.
PREDICTORS = {
    "`DriftRegressor`": [partial(ours, DriftRegressor)],
    "Defaults": [partial(ours, OHBKRegressor)],
    "Best half-life": [
        partial(ours, partial(OHBKRegressor, halflife=one)) for one in HALFLIVES
    ],
    "River's best": [
        *(partial(rivers, partial(bayesian, s)) for s in (None, 0.9, 0.99, 0.999)),
        *(
            partial(rivers, partial(scaled_linear, rate, intercept_rate))
            for rate in (0.001, 0.01)
            for intercept_rate in (0.01, 0.1)
        ),
    ],
    "Last target": [last_target],
}


def least_errors(name: str, X: Any, y: Any, size: int) -> Any:
    """Return the least mean absolute error, and the least root mean squared one."""
    errors = np.array([y - predict(X, y, size) for predict in PREDICTORS[name]])
    errors = errors[:, FIRST_SCORED:]
    means = abs(errors).mean(axis=1), np.sqrt(np.square(errors).mean(axis=1))
    return np.nanmin(means, axis=1)


def accuracy(found: dict[str, Any], size: int) -> None:
    errors = np.array(
        [[least_errors(k, X, y, size) for k in PREDICTORS] for X, y in found.values()]
    )
    best = list(PREDICTORS).index("Best half-life")
    for k, kind in enumerate(["Mean absolute", "Root mean squared"]):
        table = errors[:, :, k]
        ratios = gmean(table / table[:, [best]])
        cells = [f"{ratio:.2f}" for ratio in ratios]
        if k == 0:
            cells[0] = at_most(ratios[0], TARGETS[size])
        rows = [
            [name, *(f"{error:.4g}" for error in row)]
            for name, row in zip(found, table, strict=True)
        ]
        rows.append(["Over the best half-life's, geometric mean", *cells])
        print_table(f"{kind} error, {size} at a time", ["Stream", *PREDICTORS], rows)


def shuffled(found: dict[str, Any], size: int) -> list[Any]:
    ratios = []
    for X, y in found.values():
        order = np.random.default_rng(0).permutation(len(y))
        own, defaults = (
            least_errors(name, X[order], y[order], size)[0]
            for name in ("`DriftRegressor`", "Defaults")
        )
        ratios.append(own / defaults)
    return [size, at_most(gmean(ratios), 1.02), f"{max(ratios):.3f}"]


def replayed(model: Any, X: Any, y: Any, size: int, delay: int, **options: Any) -> Any:
    results = backtest(model, X, y, batch_size=size, delay=delay, verbose=0, **options)
    return results[FIRST_SCORED + size + delay :]


def errors_of(results: Any) -> Any:
    """Return the root mean squared error, and the mean absolute one."""
    errors = results["prediction"] - results["target"]
    return np.array([np.sqrt(np.mean(errors**2)), np.mean(abs(errors))])


def in_production(found: dict[str, Any], size: int, delay: int) -> None:
    rows = []
    ratios = []
    for name, (X, y) in found.items():
        own = replayed(DriftRegressor(delay=delay), X, y, size, delay, confidence=0.9)
        others = [
            errors_of(replayed(OHBKRegressor(halflife=one), X, y, size, delay))
            for one in HALFLIVES
        ]
        ratios.append(errors_of(own) / np.min(others, axis=0))
        over_long_run = errors_of(own)[0] / others[-1][0]
        covered = own["target"].between(own["lower"], own["upper"]).mean()
        total = own["prediction"].sum() / own["target"].sum()
        cells = [f"{over_long_run:.2f}", f"{covered:.3f}"]
        if len(y) >= LONG_STREAM:
            cells[0] = at_most(over_long_run, 1.1)
            if size + delay <= 24 and not 0.85 <= covered <= 0.95:
                cells[1] += " (MISSES 0.85 to 0.95)"
        is_positive = y.mean() > y.std() / 10  # or else the total is mere chance
        shown = [
            f"{total:.2f}" if is_positive else "-",
            *(f"{r:.2f}" for r in ratios[-1]),
        ]
        rows.append([name, len(y), *cells, *shown])
    means = [at_most(one, 1.02) if delay else f"{one:.2f}" for one in gmean(ratios)]
    header = [
        "Stream",
        "Rows",
        "RMSE over the long-run model's",
        "Covered by 90% intervals",
        "Predicted total over the true one",
        "RMSE over the best half-life's",
        "Mean absolute error, likewise",
    ]
    rows.append(["Geometric mean", "", "", "", "", *means])
    print_table(f"{size} at a time, with a delay of {delay}", header, rows)


def speed() -> Iterator[list[Any]]:
    def loop(model: Any, batches: list[Any]) -> None:
        for X, y in batches:
            model.predict(X)
            model.partial_fit(X, y)

    for n_features in (10, 50):
        X, y, _ = dense_problem(30_000, n_features, noise=1.0)
        for size in (1, 32, 1000):
            batches = batches_of(X, y, size)
            models = (
                DriftRegressor().partial_fit(X, y),
                OHBKRegressor().partial_fit(X, y),
            )
            own, plain = best_times(*(partial(loop, one, batches) for one in models))
            yield [n_features, size, 1e6 * own / len(batches), at_most(own / plain, 3)]


def main() -> None:
    header = ["Features", "Rows", "µs a batch", "Over `OHBKRegressor`'s"]
    print_table("A loop of `predict` and `partial_fit`", header, speed())
    warnings.simplefilter("ignore")  # some of River's models overflow
    found = streams()
    header = ["Rows at a time", "Geometric mean", "Worst"]
    rows = (shuffled(found, size) for size in TARGETS)
    print_table("Shuffled: mean absolute error over the defaults'", header, rows)
    for size in TARGETS:
        accuracy(found, size)
    found |= spiky_streams()
    for size, delay in HORIZONS:
        in_production(found, size, delay)
