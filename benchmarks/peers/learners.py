"""Streaming learners behind one interface. Converting the input is never timed."""

from collections.abc import Callable
from typing import Any

import numpy as np
import padasip
import scipy.sparse
import vowpalwabbit
from river.linear_model import PARegressor
from river.optim.losses import Absolute
from scipy.linalg.blas import dsymv, dsyr
from sklearn.linear_model import SGDRegressor
from sklearn.preprocessing import StandardScaler

from skohbk import OHBKRegressor

from ..common import call_each, plain


class Learner:
    """Takes arrays as they are. A subclass sets up a model for `n_features`."""

    takes_sparse = True

    def convert(self, X: Any, y: Any) -> Any:
        return X, y

    def stage(self, converted: Any) -> Any:
        """Finish a conversion whose result is too large to keep."""
        return converted

    def learn(self, batch: Any) -> None:
        raise NotImplementedError

    def model(self) -> tuple[Any, float]:
        """Return the coefficients and the intercept."""
        raise NotImplementedError

    def single_calls(self, X: Any, y: Any) -> tuple[Callable[..., Any], list[Any]]:
        """Return the method that learns one row, and its arguments for each row."""
        raise NotImplementedError


class Sklearn(Learner):
    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def learn(self, batch: Any) -> None:
        self.estimator.partial_fit(*batch)

    def model(self) -> tuple[Any, float]:
        return self.estimator.coef_, np.sum(self.estimator.intercept_)

    def single_calls(self, X: Any, y: Any) -> tuple[Callable[..., Any], list[Any]]:
        calls = [(X[k : k + 1], y[k : k + 1]) for k in range(len(y))]
        return self.estimator.partial_fit, calls


class ScaledSGD(Sklearn):
    """SGDRegressor behind a scaler that learns from the same stream."""

    takes_sparse = False

    def __init__(self, n_features: int, intercept: bool) -> None:
        super().__init__(SGDRegressor(shuffle=False, penalty=None, average=True))
        self.scaler = StandardScaler()

    def learn(self, batch: Any) -> None:
        X, y = batch
        self.estimator.partial_fit(self.scaler.partial_fit(X).transform(X), y)

    def model(self) -> tuple[Any, float]:
        coef = self.estimator.coef_ / self.scaler.scale_
        return coef, self.estimator.intercept_[0] - self.scaler.mean_ @ coef


def as_dicts(X: Any) -> list[dict[int, float]]:
    X = scipy.sparse.csr_array(X)
    columns, values = (np.split(part, X.indptr[1:-1]) for part in (X.indices, X.data))
    pairs = zip(columns, values, strict=True)
    return [dict(zip(c.tolist(), v.tolist(), strict=True)) for c, v in pairs]


class River(Learner):
    def __init__(self, n_features: int, intercept: bool) -> None:
        self.regressor = PARegressor(mode=0, eps=0.0, learn_intercept=intercept)
        # Its own loss maps y to 2y - 1, as for classes, and then never converges.
        self.regressor.loss = Absolute()
        self.n_features = n_features

    def convert(self, X: Any, y: Any) -> Any:
        return list(zip(as_dicts(X), y.tolist(), strict=True))

    def learn(self, batch: Any) -> None:
        call_each(self.regressor.learn_one, batch)

    def model(self) -> tuple[Any, float]:
        weights = self.regressor.weights
        coef = np.array([weights.get(j, 0.0) for j in range(self.n_features)])
        return coef, self.regressor.intercept

    def single_calls(self, X: Any, y: Any) -> tuple[Callable[..., Any], list[Any]]:
        return self.regressor.learn_one, self.convert(X, y)


class VowpalWabbit(Learner):
    def __init__(self, n_features: int, intercept: bool) -> None:
        self.workspace = vowpalwabbit.Workspace(quiet=True, noconstant=True)
        self.n_features, self.intercept = n_features, intercept
        self.examples: list[Any] = []

    def convert(self, X: Any, y: Any) -> list[str]:
        ones = f" {self.n_features}:1" if self.intercept else ""
        return [
            f"{target:.9g} | {' '.join(f'{j}:{v:.9g}' for j, v in row.items())}{ones}"
            for row, target in zip(as_dicts(X), y, strict=True)
        ]

    def stage(self, converted: Any) -> Any:
        # A parsed example takes tens of kilobytes until it is handed back.
        call_each(self.workspace.finish_example, self.examples)
        self.examples = [(self.workspace.parse(line),) for line in converted]
        return self.examples

    def learn(self, batch: Any) -> None:
        call_each(self.workspace.learn, batch)

    def model(self) -> tuple[Any, float]:
        weights = [self.workspace.get_weight(j) for j in range(self.n_features + 1)]
        return np.array(weights[:-1]), weights[-1]

    def single_calls(self, X: Any, y: Any) -> tuple[Callable[..., Any], list[Any]]:
        return self.workspace.learn, self.stage(self.convert(X, y))


class DenseFilter(Learner):
    """A filter with weights `w`, whose intercept is a column of ones."""

    takes_sparse = False
    intercept: bool
    w: Any

    def convert(self, X: Any, y: Any) -> Any:
        return y, np.column_stack([X, np.ones(len(y))]) if self.intercept else X

    def model(self) -> tuple[Any, float]:
        return (self.w[:-1], self.w[-1]) if self.intercept else (self.w, 0.0)


class Padasip(DenseFilter):
    def __init__(self, n_features: int, intercept: bool) -> None:
        self.filter = padasip.filters.FilterNLMS(
            n_features + intercept, mu=1.0, w="zeros"
        )
        self.intercept = intercept

    def learn(self, batch: Any) -> None:
        self.filter.run(*batch)
        self.w = self.filter.w

    def single_calls(self, X: Any, y: Any) -> tuple[Callable[..., Any], list[Any]]:
        return self.filter.adapt, list(zip(*self.convert(X, y), strict=True))


class RecursiveLeastSquares(DenseFilter):
    """The O(n^2) update on BLAS. padasip's multiplies whole matrices, at O(n^3)."""

    def __init__(self, n_features: int, intercept: bool) -> None:
        self.w, self.intercept = np.zeros(n_features + intercept), intercept
        self.inverse = 1e6 * np.eye(self.w.size, order="F")

    def learn(self, batch: Any) -> None:
        for target, row in zip(*batch, strict=True):
            gain = dsymv(1.0, self.inverse, row)
            share = 1 / (1 + row @ gain)
            self.w += share * (target - row @ self.w) * gain
            self.inverse = dsyr(-share, gain, a=self.inverse, overwrite_a=True)


def _sgd(intercept: bool, **parameters: Any) -> Learner:
    return Sklearn(
        SGDRegressor(shuffle=False, penalty=None, fit_intercept=intercept, **parameters)
    )


KACZMARZ = {
    "learning_rate": "pa1",
    "loss": "epsilon_insensitive",
    "epsilon": 0,
    "eta0": 1e9,
}

# Each takes the number of features, and whether to learn an intercept.
LEARNERS: dict[str, Callable[[int, bool], Learner]] = {
    "skohbk, defaults": lambda n, one: Sklearn(OHBKRegressor(fit_intercept=one)),
    "skohbk, the paper's step": lambda n, one: Sklearn(plain(fit_intercept=one)),
    "SGDRegressor": lambda n, one: _sgd(one),
    'SGDRegressor, "pa1"': lambda n, one: _sgd(one, **KACZMARZ),
    "River PARegressor": River,
    "padasip NLMS": Padasip,
    "Vowpal Wabbit": VowpalWabbit,
}
