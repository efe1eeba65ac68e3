"""Peers that make one pass over an array, and predict held-out rows."""

from collections.abc import Iterator
from typing import Any

import vowpalwabbit
from sklearn.linear_model import SGDRegressor
from sklearn.preprocessing import MaxAbsScaler

from ..peers.learners import as_dicts


def scaled_sgd(X: Any, y: Any, X_test: Any, eta0: float) -> Any:
    scaler = MaxAbsScaler().fit(X)  # with hindsight; raw numbers make it overflow
    model = SGDRegressor(shuffle=False, eta0=eta0).partial_fit(scaler.transform(X), y)
    return model.predict(scaler.transform(X_test))


def vowpal_wabbit(X: Any, y: Any, X_test: Any) -> Any:
    def lines(rows: Any) -> Iterator[str]:
        for row in as_dicts(rows):
            yield "| " + " ".join(f"{j}:{value:.9g}" for j, value in row.items())

    workspace = vowpalwabbit.Workspace(quiet=True, bit_precision=21)
    for target, line in zip(y, lines(X), strict=True):
        workspace.learn(f"{target:.9g} {line}")
    return [workspace.predict(line) for line in lines(X_test)]
