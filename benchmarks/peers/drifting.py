"""River's models for a signal that changes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from river import linear_model, optim, preprocessing


def bayesian(smoothing: float | None) -> Any:
    return linear_model.BayesianLinearRegression(smoothing=smoothing)


def scaled_linear(rate: float, intercept_rate: float) -> Any:
    model = linear_model.LinearRegression(optim.SGD(rate), intercept_lr=intercept_rate)
    return preprocessing.StandardScaler() | model


def rivers(make: Callable[[], Any], X: Any, y: Any, size: int) -> Any:
    model = make()
    rows = [dict(enumerate([*row, 1.0])) for row in X.tolist()]
    predictions = []
    for start in range(0, len(y), size):
        batch = rows[start : start + size]
        predictions += map(model.predict_one, batch)
        for row, target in zip(batch, y[start : start + size].tolist(), strict=True):
            try:
                model.learn_one(row, target)
            except np.linalg.LinAlgError:  # it has forgotten a column
                return np.full(len(y), np.nan)
    return np.array(predictions, float)
