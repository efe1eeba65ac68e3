"""One pass over real wide streams, beside SGD, Vowpal Wabbit and a tuned ridge."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import vowpalwabbit
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.metrics import r2_score
from sklearn.preprocessing import MaxAbsScaler

from skohbk import OHBKRegressor

from .common import against, best_times, print_table, sgd
from .learners import as_dicts
from .wide_sets import WIDE_SETS

GAP_TARGETS = {"file order": 0.08, "shuffled": 0.025}
SPEED_TARGETS = {"movielens": 0.3, "flights": 0.3, "calls": 1.2}


def split(n_rows: int) -> tuple[Any, Any]:
    """Hold a random fifth out, and leave the rest in file order."""
    is_held_out = np.random.default_rng(0).random(n_rows) < 0.2
    return np.flatnonzero(~is_held_out), np.flatnonzero(is_held_out)


def tuned_ridge(X: Any, y: Any, train: Any, test: Any) -> float:
    """Return the best held-out score, so that the ridge has hindsight."""
    if scipy.sparse.issparse(X):
        X = X[:, np.unique(X.indices)]
    X = MaxAbsScaler().fit_transform(X)
    models = (Ridge(alpha, tol=1e-6) for alpha in np.logspace(-2, 2, 9))
    return max(m.fit(X[train], y[train]).score(X[test], y[test]) for m in models)


def ours(X: Any, y: Any, X_test: Any) -> Any:
    return OHBKRegressor().partial_fit(X, y).predict(X_test)


def scaled_sgd(X: Any, y: Any, X_test: Any) -> Any:
    scaler = MaxAbsScaler().fit(X)  # with hindsight; raw numbers make it overflow
    model = SGDRegressor(shuffle=False).partial_fit(scaler.transform(X), y)
    return model.predict(scaler.transform(X_test))


def vowpal_wabbit(X: Any, y: Any, X_test: Any) -> Any:
    def lines(rows: Any) -> Iterator[str]:
        for row in as_dicts(rows):
            yield "| " + " ".join(f"{j}:{value:.9g}" for j, value in row.items())

    workspace = vowpalwabbit.Workspace(quiet=True, bit_precision=21)
    for target, line in zip(y, lines(X), strict=True):
        workspace.learn(f"{target:.9g} {line}")
    return [workspace.predict(line) for line in lines(X_test)]


LEARNERS = {"skohbk": ours, "SGDRegressor": scaled_sgd, "Vowpal Wabbit": vowpal_wabbit}


def scores(X: Any, y: Any, order: str) -> list[float]:
    train, test = split(len(y))
    if order == "shuffled":
        train = np.random.default_rng(1).permutation(train)
    learners = LEARNERS.values()
    return [r2_score(y[test], learn(X[train], y[train], X[test])) for learn in learners]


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


def speed(name: str, X: Any, y: Any) -> list[Any]:
    def learn(make: Any) -> None:
        make().partial_fit(X, y)

    # At this rate SGDRegressor cannot overflow, and a step takes as long as ever.
    peer = partial(sgd, eta0=1e-12)
    own, theirs = best_times(partial(learn, OHBKRegressor), partial(learn, peer))
    target = SPEED_TARGETS.get(name.split(",")[0])
    shape = f"{X.shape[0]:,} x {X.shape[1]:,}"
    return [name, shape, 1e9 * own / len(y), against(theirs / own, target)]


def main() -> None:
    sets = {name: load() for name, load in WIDE_SETS.items()}
    header = ["Stream", "Shape", "Nanoseconds a row", "Beside SGDRegressor"]
    rows = (speed(name, X, y) for name, (X, y) in sets.items())
    print_table("One `partial_fit` with the defaults", header, rows)
    ridges = [tuned_ridge(X, y, *split(len(y))) for X, y in sets.values()]
    for order in GAP_TARGETS:
        header = ["Stream", "Tuned Ridge", *LEARNERS]
        print_table(f"Held-out R², {order}", header, accuracy(sets, ridges, order))
