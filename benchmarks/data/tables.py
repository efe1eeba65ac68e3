"""Real tables, raw as their packages ship them, and a one-pass wrapper."""

from functools import cache
from typing import Any, Self

import numpy as np
import statsmodels.datasets as sm
from sklearn import datasets
from sklearn.base import BaseEstimator, RegressorMixin, clone

from skohbk.datasets import load_wdbc

# The target of each statsmodels table, and any columns that give it away.
STATSMODELS_TARGETS = {
    "anes96": ["PID"],
    "engel": ["foodexp"],
    "fair": ["affairs"],
    "grunfeld": ["invest"],
    "macrodata": ["unemp"],
    "modechoice": ["gc"],
    "randhie": ["mdvis"],
    "star98": ["NABOVE", "NBELOW"],
}


@cache
def real_tables() -> dict[str, tuple[Any, Any]]:
    iris = datasets.load_iris().data
    wine = datasets.load_wine().data
    tables = {
        "diabetes": datasets.load_diabetes(return_X_y=True, scaled=False),
        "digits": datasets.load_digits(return_X_y=True),
        "iris": (iris[:, 1:], iris[:, 0]),
        "wine": (wine[:, 1:], wine[:, 0]),
        "wisconsin": load_wdbc(return_X_y=True),
        "wisconsin, diagnostic": load_wdbc(version="diagnostic", return_X_y=True),
    }
    for name, targets in STATSMODELS_TARGETS.items():
        frame = getattr(sm, name).load_pandas().data.select_dtypes("number")
        tables[name] = (frame.drop(columns=targets).to_numpy(float), frame[targets[0]])
    return {name: (X, np.asarray(y, float)) for name, (X, y) in sorted(tables.items())}


class OnePass(RegressorMixin, BaseEstimator):
    """Fit by one shuffled call of `partial_fit`."""

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def fit(self, X: Any, y: Any) -> Self:
        order = np.random.default_rng(0).permutation(len(y))
        self.model_ = clone(self.estimator).partial_fit(X[order], y[order])
        return self

    def predict(self, X: Any) -> Any:
        return self.model_.predict(X)
