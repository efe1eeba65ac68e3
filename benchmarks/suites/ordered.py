"""One pass over the tables of R's data sets, in file order, sorted and shuffled."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning
from sklearn.linear_model import SGDRegressor
from sklearn.metrics import r2_score
from sklearn.preprocessing import StandardScaler

from skohbk import OHBKRegressor

from ..common import STEP_SIZES, print_table
from ..data.narrow import tables

ORDERS = {
    "file order": lambda y: np.arange(len(y)),
    "sorted by the target": lambda y: np.argsort(y, kind="stable"),
    "shuffled": lambda y: np.random.default_rng(0).permutation(len(y)),
}


def least_squares(X: Any, y: Any) -> Any:
    scaled = StandardScaler().fit_transform(X)
    return y.mean() + scaled @ np.linalg.lstsq(scaled, y - y.mean(), rcond=1e-10)[0]


def best_sgd_fit(X: Any, y: Any) -> Any:
    scaled = StandardScaler().fit_transform(X)  # with hindsight
    models = (SGDRegressor(shuffle=False, eta0=eta0) for eta0 in STEP_SIZES)
    fits = (model.partial_fit(scaled, y).predict(scaled) for model in models)
    return max(fits, key=lambda fit: r2_score(y, fit))  # likewise


LEARNERS = {
    "Defaults": lambda X, y: OHBKRegressor().partial_fit(X, y).predict(X),
    '`solver="scaled"`': lambda X, y: (
        OHBKRegressor(solver="scaled").partial_fit(X, y).predict(X)
    ),
    "Scaled SGDRegressor": best_sgd_fit,
}


def rows() -> Iterator[list[str]]:
    everything = [(X, y, r2_score(y, least_squares(X, y))) for X, y in tables()]
    long = [t for t in everything if len(t[0]) >= max(100, 10 * t[0].shape[1])]
    for name, learn in LEARNERS.items():
        chosen = everything if name == "Defaults" else long
        for order, arrange in ORDERS.items():
            pairs = [(X[k := arrange(y)], y[k]) for X, y, _ in chosen]
            scores = np.array([r2_score(y, learn(X, y)) for X, y in pairs])
            gaps = [best for *_, best in chosen] - scores
            counts = [(gaps > 0.005).sum(), (gaps > 0.1).sum(), (scores < -0.005).sum()]
            yield [
                f"{name}, {order}",
                f"{len(chosen):,}",
                *counts,
                f"{np.median(gaps):.4f}",
            ]


def main() -> None:
    warnings.simplefilter("ignore", LinAlgWarning)  # some tables hold rounded sums
    header = [
        "One pass",
        "Tables",
        "0.005 short",
        "0.1 short",
        "Below zero",
        "Median gap",
    ]
    print_table("R² beside that of least squares", header, rows())
