"""Peers on raw tables. Each learns chunks, and predicts held-out rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import skrub
import vowpalwabbit
from river import compose, linear_model, optim, preprocessing
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV


def _in_memory(regressor: Any, batches: list[Any], X_test: Any) -> Any:
    X, y = map(pd.concat, zip(*batches, strict=True))
    return skrub.tabular_pipeline(regressor).fit(X, y).predict(X_test)


def ridge(batches: list[Any], X_test: Any) -> Any:
    return _in_memory(RidgeCV(np.logspace(-2, 4, 13)), batches, X_test)


def boosting(batches: list[Any], X_test: Any) -> Any:
    return _in_memory(HistGradientBoostingRegressor(random_state=0), batches, X_test)


def river_pipeline(labels: list[str], numbers: list[str]) -> Any:
    encoded = compose.Select(*labels) | preprocessing.OneHotEncoder(drop_zeros=True)
    scaled = compose.Select(*numbers) | preprocessing.StandardScaler()
    return (encoded + scaled) | linear_model.LinearRegression(optim.SGD(0.003))


def records(X: Any) -> Iterator[dict[str, float]]:
    """Yield each row's numbers and indicators, without its gaps."""
    for row in X.itertuples(index=False):
        yield {
            f"c{j}={cell}" if isinstance(cell, str) else f"n{j}": 1.0
            if isinstance(cell, str)
            else float(cell)
            for j, cell in enumerate(row)
            if not pd.isna(cell)
        }


def rivers(batches: list[Any], X_test: Any, rate: float) -> Any:
    scaler = preprocessing.StandardScaler()
    model = linear_model.LinearRegression(optim.SGD(rate))

    def scaled(row: dict[str, float], is_learned: bool) -> dict[str, float]:
        numbers = {name: value for name, value in row.items() if name[0] == "n"}
        if is_learned:
            scaler.learn_one(numbers)
        return row | scaler.transform_one(numbers)

    for X, y in batches:
        for row, target in zip(records(X), y.tolist(), strict=True):
            model.learn_one(scaled(row, True), target)
    return [model.predict_one(scaled(row, False)) for row in records(X_test)]


def vowpal_wabbit(batches: list[Any], X_test: Any, rate: float) -> Any:
    reserved = str.maketrans(" :|\n", "____")

    def lines(X: Any) -> Iterator[str]:
        for row in records(X):
            yield "| " + " ".join(
                f"{k.translate(reserved)}:{v}" for k, v in row.items()
            )

    # Its steps do not scale with the targets, so the first chunk standardises them.
    mean, deviation = batches[0][1].agg(["mean", "std"])
    workspace = vowpalwabbit.Workspace(quiet=True, learning_rate=rate)
    for X, y in batches:
        for target, line in zip((y - mean) / deviation, lines(X), strict=True):
            workspace.learn(f"{target} {line}")
    return [mean + deviation * workspace.predict(line) for line in lines(X_test)]
