"""One pass over real wide streams, beside SGD, Vowpal Wabbit and a tuned ridge."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from sklearn.preprocessing import MaxAbsScaler

from skohbk import OHBKRegressor

from ..common import STEP_SIZES, print_table, split
from ..data.wide import WIDE_SETS
from ..peers.one_pass import scaled_sgd, vowpal_wabbit

GAP_TARGETS = {"file order": 0.08, "shuffled": 0.025}


def tuned_ridge(X: Any, y: Any, train: Any, test: Any) -> float:
    """Return the best held-out score, so that the ridge has hindsight."""
    if scipy.sparse.issparse(X):
        X = X[:, np.unique(X.indices)]
    X = MaxAbsScaler().fit_transform(X)
    models = (Ridge(alpha, tol=1e-6) for alpha in np.logspace(-2, 2, 9))
    return max(m.fit(X[train], y[train]).score(X[test], y[test]) for m in models)


def ours(X: Any, y: Any, X_test: Any) -> Any:
    return OHBKRegressor().partial_fit(X, y).predict(X_test)


def forgetting(X: Any, y: Any, X_test: Any) -> Any:
    return OHBKRegressor(halflife=len(y) / 2).partial_fit(X, y).predict(X_test)


# Each gets the best score of its variants, with hindsight.
LEARNERS = {
    "skohbk": [ours],
    "`halflife` of half the stream": [forgetting],
    "SGDRegressor": [partial(scaled_sgd, eta0=eta0) for eta0 in STEP_SIZES],
    "Vowpal Wabbit": [vowpal_wabbit],
}


def scores(X: Any, y: Any, order: str) -> list[float]:
    train, test = split(len(y))
    if order == "shuffled":
        train = np.random.default_rng(1).permutation(train)
    return [
        max(r2_score(y[test], learn(X[train], y[train], X[test])) for learn in variants)
        for variants in LEARNERS.values()
    ]


def accuracy(sets: dict[str, Any], ridges: list[float], order: str) -> Iterator[Any]:
    gaps = []
    for (name, (X, y)), ridge in zip(sets.items(), ridges, strict=True):
        found = scores(X, y, order)
        gaps.append(np.minimum(1.0, ridge - np.array(found)))
        yield [name, *(f"{score:.3f}" for score in (ridge, *found))]
    own, *others = np.mean(gaps, axis=0)
    verdict = "target" if own <= GAP_TARGETS[order] else "MISSES"
    own_cell = f"{own:.3f} ({verdict} {GAP_TARGETS[order]})"
    yield ["Mean gap, each capped at 1", "", own_cell, *(f"{g:.3f}" for g in others)]


def main() -> None:
    sets = {name: load() for name, load in WIDE_SETS.items()}
    ridges = [tuned_ridge(X, y, *split(len(y))) for X, y in sets.values()]
    for order in GAP_TARGETS:
        header = ["Stream", "Tuned Ridge", *LEARNERS]
        print_table(f"Held-out R², {order}", header, accuracy(sets, ridges, order))
