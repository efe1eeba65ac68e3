"""One raw event at a time, beside River; and the ridge's cost a row by batch size."""

import gc
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import padasip
from sklearn.base import clone

from skohbk import DriftRegressor, OHBKRegressor, TableRegressor

from ..common import (
    at_most,
    best_times,
    call_each,
    figure,
    plain,
    print_table,
)
from ..data.raw import flight_events
from ..data.synthetic import dense_problem, sparse_problem
from ..peers.raw import river_pipeline

N_EVENTS = 40_000
NUMBERS = ["dep_delay", "distance"]
CATEGORIES = ["carrier", "origin", "dest"]
SIZES = 1, 10, 50, 100, 250, 1000
Events = list[tuple[dict[str, Any], float]]


class Run(NamedTuple):
    microseconds: float
    slowest: float  # seconds
    error: float


def serve(model: Any, events: Events) -> Run:
    errors = []
    times = []
    for x, y in events:
        started = perf_counter()
        errors.append(model.predict_one(x) - y)
        model.learn_one(x, y)
        times.append(perf_counter() - started)
    return Run(1e6 * np.mean(times).item(), max(times), np.abs(errors).mean().item())


def raw_events(
    name: str, categories: list[str], template: Any, most: float | None
) -> list[Any]:
    events = flight_events(["time_hour", *categories, *NUMBERS], N_EVENTS)
    # River reads no dates, so it gets the hour as a label.
    with_hours = [(x | {"hour": x["time_hour"][11:13]}, y) for x, y in events]
    ours = []
    theirs = []
    for _ in range(5):
        model = clone(template)
        with warnings.catch_warnings(action="ignore"):  # the dates jump to October
            ours.append(serve(model, events))
        theirs.append(serve(river_pipeline(["hour", *categories], NUMBERS), with_hours))
    own = min(ours)
    peer = min(theirs)
    ratio = own.microseconds / peer.microseconds
    return [
        name,
        model.estimator_.n_features_in_,
        own.microseconds,
        peer.microseconds,
        at_most(ratio, most) if most else ratio,
        1e3 * own.slowest,
        f"{own.error:.2f}",
        f"{peer.error:.2f}",
    ]


def in_steps(
    name: str, model: Any, noise: float, predicts: bool, most: float
) -> list[Any]:
    X, y, _ = dense_problem(25_000, 50, noise=noise)
    model.partial_fit(X[:5000], y[:5000])
    batches = iter(np.split(np.arange(5000, 25_000), 40))
    events = iter(
        [list(zip(X[rows], y[rows].tolist(), strict=True)) for rows in batches]
    )

    def run() -> None:
        for x, target in next(events):
            if predicts:
                model.predict_one(x)
            model.learn_one(x, target)

    nlms = padasip.filters.FilterNLMS(50, mu=1.0, w="zeros")
    step = partial(call_each, nlms.adapt, list(zip(y[:500], X[:500], strict=True)))
    own, unit = best_times(run, step, repeats=40)
    return [name, 1e6 * own / 500, at_most(own / unit, most)]


def by_batch_size(n_features: int) -> list[Any]:
    """Predict and learn between two renewals, which are at 6,293 and 7,866 rows."""
    X, y, _ = dense_problem(7800, n_features, noise=9.0)

    def microseconds(size: int) -> float:
        model = OHBKRegressor(solver="ridge").partial_fit(X[:6700], y[:6700])
        model.predict(X[:1])
        started = perf_counter()
        for start in range(6700, 7700, size):
            rows = slice(start, start + size)
            model.predict(X[rows])
            model.partial_fit(X[rows], y[rows])
        return 1e3 * (perf_counter() - started)

    return [n_features, *(min(microseconds(size) for _ in range(3)) for size in SIZES)]


def with_new_columns() -> float:
    X, y, _ = sparse_problem(3000, 1000, 5, noise=1.0)
    [seconds] = best_times(
        lambda: OHBKRegressor(solver="ridge").predict_then_fit(X, y), repeats=2
    )
    return seconds


def objects_with_ids() -> Iterator[int]:
    """Count the live objects after every 100,000 events; tracing is too slow here."""
    model = TableRegressor()
    for k in range(1, 1_000_001):
        time = str(np.datetime64("2020") + np.timedelta64(7 * k, "s"))
        model.learn_one({"id": f"u{k}", "time": time, "size": k % 97}, float(k % 13))
        if k % 100_000 == 0:
            gc.collect()
            yield sys.getallocatedblocks()


def others() -> Iterator[list[str]]:
    yield [
        "Seconds for 3,000 rows of 1,000 new sparse columns",
        figure(with_new_columns()),
    ]
    first, *later = objects_with_ids()
    yield [
        "Live objects over a million unique IDs and times, over those after a tenth",
        at_most(max(later) / first, 1.05),
    ]


def main() -> None:
    header = [
        "Event",
        "Features",
        "µs",
        "River's µs",
        "Ratio",
        "Slowest, ms",
        "Error",
        "River's",
    ]
    ridge = OHBKRegressor(solver="ridge")
    cases = [
        ("Time, three categories, two numbers", CATEGORIES, TableRegressor(), 3),
        ("With curves", CATEGORIES, TableRegressor(curves=True), 5),
        ("With tail numbers", [*CATEGORIES, "tailnum"], TableRegressor(), 15),
        (
            "With `DriftRegressor`",
            CATEGORIES,
            TableRegressor(DriftRegressor(ridge)),
            None,
        ),
    ]
    print_table(
        "Predict and learn 40,000 flights", header, (raw_events(*one) for one in cases)
    )
    rows = [
        in_steps("Predict and learn, noisy", OHBKRegressor(), 1.0, True, 3.5),
        in_steps("Learn by the paper's step", plain(), 0.0, False, 1.3),
    ]
    print_table("An array of 50 features", ["Call", "µs", "padasip steps"], rows)
    header = ["Features", *(f"{size} at a time" for size in SIZES)]
    print_table(
        "The ridge predicts and learns, µs a row",
        header,
        map(by_batch_size, (256, 1000)),
    )
    print_table("New columns and IDs", ["Measure", "Result"], others())
