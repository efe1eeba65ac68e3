"""Raw CSV files, read in chunks in file order: accuracy, speed and memory."""

import warnings
from collections.abc import Iterator
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skohbk import TableRegressor

from ..common import (
    at_most,
    best_times,
    call_each,
    figure,
    peak_megabytes,
    print_table,
    sgd,
    split,
)
from ..data.raw import TABLES, chunks, table
from ..peers.raw import boosting, ridge, rivers, vowpal_wabbit


def ours(batches: list[Any], X_test: Any, curves: bool = False) -> Any:
    model = TableRegressor(curves=curves)
    call_each(model.partial_fit, batches)
    return model.predict(X_test)


# Each gets the best score of its variants, with hindsight, and that variant's time.
LEARNERS = {
    "`TableRegressor`": [ours],
    "With curves": [partial(ours, curves=True)],
    "skrub with `RidgeCV`": [ridge],
    "skrub with boosting": [boosting],
    "River": [partial(rivers, rate=rate) for rate in (1e-4, 1e-3, 0.003, 0.01)],
    "Vowpal Wabbit": [
        partial(vowpal_wabbit, rate=rate) for rate in (0.03, 0.1, 0.5, 2)
    ],
}


def last_fifth(n_rows: int) -> list[Any]:
    return np.split(np.arange(n_rows), [4 * n_rows // 5])


def results(name: str, cut: Any) -> Iterator[tuple[float, float]]:
    frame = table(name)
    train, test = (frame.iloc[rows].to_csv(index=False) for rows in cut(len(frame)))
    batches = chunks(train, 1000)
    [(X_test, y_test)] = chunks(test, len(frame))
    for variants in LEARNERS.values():
        found = []
        for learn in variants:
            started = perf_counter()
            predictions = np.nan_to_num(learn(batches, X_test)).clip(-1e100, 1e100)
            found.append(
                (max(0, r2_score(y_test, predictions)), perf_counter() - started)
            )
        yield max(found)


def learn(stream: Any, curves: bool = False) -> None:
    call_each(TableRegressor(curves=curves).partial_fit, stream)


def spelled_numbers() -> Iterator[list[str]]:
    x = np.random.default_rng(0).lognormal(10, 1, 10**6)
    X = pd.Series(x).map("${:,.2f}".format).to_frame("price")
    batches = [
        (X[k : k + 20_000], x[k : k + 20_000] + 1) for k in range(0, len(x), 20_000)
    ]
    own, whole, theirs = best_times(
        lambda: learn(batches),
        lambda: learn([(X, x + 1)]),
        lambda: X["price"].str.replace("[$,]", "", regex=True).astype(float),
        repeats=3,
    )
    yield [
        "In chunks of 20,000, over `str.replace` and `astype`",
        at_most(own / theirs, 5),
    ]
    yield ["In one call, likewise", at_most(whole / theirs, 5)]
    yield ["Peak MB in chunks", figure(peak_megabytes(partial(learn, batches)))]


def speed_and_memory() -> Iterator[list[str]]:
    frame = table("nycflights13 flights", None)
    batches = chunks(frame.to_csv(index=False), 20_000)
    X = frame.drop(columns="y")
    encoder = make_column_transformer(
        (OneHotEncoder(), ["carrier", "tailnum", "origin", "dest"]),
        (
            make_pipeline(SimpleImputer(), StandardScaler()),
            list(X.select_dtypes("number")),
        ),
    ).fit(X)

    def peer() -> None:
        model = sgd()
        for X, y in batches:
            model.partial_fit(encoder.transform(X), y)

    own, curved, with_read, theirs = best_times(
        lambda: learn(batches),
        lambda: learn(batches, curves=True),
        lambda: ours(batches, X[:9]),
        peer,
        repeats=5,
    )
    yield ["Seconds for one pass", figure(own)]
    yield ["Over `SGDRegressor` behind a fitted encoder", at_most(own / theirs, 2)]
    yield ["The same, with the first `predict`", at_most(with_read / theirs, 2)]
    yield ["With curves, over without", at_most(curved / own, 2)]

    def with_ids(n_chunks: int) -> Iterator[tuple[Any, Any]]:
        for k in range(n_chunks):
            X, y = batches[k % len(batches)]
            yield X.assign(id=[f"{k}-{row}" for row in range(len(y))]), y

    short, long = (peak_megabytes(partial(learn, with_ids(n))) for n in (5, 50))
    yield ["Peak MB for a million rows, with a column of IDs", figure(long)]
    yield ["Over that for a tenth of the rows", at_most(long / short, 1.25)]


def main() -> None:
    warnings.simplefilter("ignore")
    print_table(
        "flights, in chunks of 20,000", ["Measure", "Result"], speed_and_memory()
    )
    print_table("A million spelled numbers", ["Measure", "Result"], spelled_numbers())
    names = [name.split()[1] for name in TABLES]
    for title, cut in {"a random fifth": split, "the last fifth": last_fifth}.items():
        scores, seconds = np.moveaxis([list(results(one, cut)) for one in TABLES], 2, 0)
        rows = zip([*names, "Mean"], [*scores, scores.mean(axis=0)], strict=True)
        cells = [[name, *(f"{score:.3f}" for score in row)] for name, row in rows]
        print_table(
            f"R² on {title}, with a negative one counted as 0",
            ["Table", *LEARNERS],
            [*cells, ["Seconds in all", *seconds.sum(axis=0)]],
        )
