"""Streams as they are usually fed: in batches of 32 or 1,000 rows."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.feature_extraction.text import HashingVectorizer

from skohbk import OHBKRegressor

from ..common import against, batches_of, best_times, call_each, plain, print_table, sgd
from ..data.synthetic import dense_problem, sparse_problem
from ..data.wide import WIDE_SETS

SIZES = 32, 1000
WIDTHS = 10, 50, 256


def feed(make: Callable[[], Any], batches: list[tuple[Any, Any]]) -> Any:
    model = make()
    for X, y in batches:
        model.partial_fit(X, y)
    return model.coef_


def speed_ups(name: str, make: Callable[[], Any], X: Any, y: Any) -> list[Any]:
    # At this rate SGDRegressor cannot overflow, and a step takes as long as ever.
    peer = partial(sgd, eta0=1e-12)
    cells = []
    for size in SIZES:
        batches = batches_of(X, y, size)
        runs = (partial(feed, one, batches) for one in (make, peer))
        own, theirs = best_times(*runs, repeats=5)
        n_rows = sum(len(y) for _, y in batches)
        cells += [1e9 * own / n_rows, against(theirs / own)]
    return [name, *cells]


def streams() -> Iterator[list[Any]]:
    for n in WIDTHS:
        clean = dense_problem(100_000, n)[:2]
        noisy = dense_problem(100_000, n, noise=1.0)[:2]
        yield speed_ups(f"{n} features, the paper's step", plain, *clean)
        yield speed_ups("Defaults, noiseless", OHBKRegressor, *clean)
        yield speed_ups("Defaults, noisy", OHBKRegressor, *noisy)
    documents = sparse_problem(20_000, 50_000, 200, noise=10.0)[:2]
    yield speed_ups("Long sparse rows, 200 of 50,000", OHBKRegressor, *documents)
    for name, load in WIDE_SETS.items():
        yield speed_ups(name, OHBKRegressor, *load())


def limits(n: int) -> list[Any]:
    """Compare with the products that each solver cannot do without."""
    X, y, w = dense_problem(100_000, n)
    batches = batches_of(X, y, 1000)
    paper, exact, defaults, forward, gram = best_times(
        partial(feed, plain, batches),
        partial(feed, partial(OHBKRegressor, solver="exact"), batches),
        partial(feed, OHBKRegressor, batches),
        lambda: [X @ w for X, _ in batches],
        lambda: [np.dot(X.T, X) for X, _ in batches],
    )
    return [n, paper / forward, exact / gram, defaults / (paper + exact)]


def hashing() -> list[float]:
    """Time documents of 1,000 words, each made of 20,000 possible ones."""
    rng = np.random.default_rng(0)
    words = rng.zipf(1.2, (2000, 1000)) % 20_000
    documents = [" ".join(f"w{k}" for k in row) for row in words]
    y = rng.normal(size=len(documents))
    vectorizer = HashingVectorizer()
    batches = batches_of(vectorizer.transform(documents), y, 1000)
    model = OHBKRegressor()
    times = best_times(
        partial(vectorizer.transform, documents),
        partial(call_each, model.partial_fit, batches),
        repeats=3,
    )
    return [*(1e6 * time / len(y) for time in times), times[0] / times[1]]


def main() -> None:
    warnings.simplefilter("ignore")  # of the rows' order
    header = ["Stream", "32 rows: ns a row", "Speed-up", "1,000 rows: ns", "Speed-up"]
    print_table("A stream from its start, beside SGDRegressor", header, streams())
    header = [
        "Features",
        "The paper's step / `X @ w`",
        "The summary / `X.T @ X`",
        "Noiseless defaults / both",
    ]
    print_table("Batches of 1,000, as multiples of time", header, map(limits, WIDTHS))
    header = ["`HashingVectorizer`", "`partial_fit`", "Ratio"]
    print_table("A document of 1,000 words, µs", header, [hashing()])
