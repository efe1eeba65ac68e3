"""Readers see a whole model, writers take turns, and an interrupt parts nothing."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

from skohbk import DriftRegressor, MomentumSearchCV, OHBKRecovery, OHBKRegressor

from ..support import interrupted, raw_table, sparse, uniform

CASES = {
    "summary": (OHBKRegressor(), *raw_table(1500)),
    "wide summary": (OHBKRegressor(solver="exact"), *uniform(320, 260, noise=1.0)[:2]),
    "steps": (OHBKRegressor(exact=False), *raw_table(1500)),
    "sparse": (OHBKRegressor(solver="scaled"), *sparse(600, 10_000, 30, noise=1.0)[:2]),
    "huber": (OHBKRegressor(loss="huber"), *raw_table(320, 2)),
    "recovery": (OHBKRecovery(l1=0.1), *uniform(1500, 6, noise=1.0)[:2]),
    "drift": (DriftRegressor(), *raw_table(600)),
    "search": (MomentumSearchCV(betas=[0.1, 0.3]), *raw_table(150)),
}
each_case = pytest.mark.parametrize(("estimator", "X", "y"), CASES.values(), ids=CASES)


@pytest.fixture(autouse=True)
def switch_threads_often():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def stream(model, X, y, size=1, probe=None):
    seen = set()
    for k in range(0, len(y), size):
        model.partial_fit(X[k : k + size], y[k : k + size])
        if probe is not None:
            seen.add(model.predict(probe).round(9).tobytes())
    return seen


@each_case
@pytest.mark.parametrize("size", [1, 5])
def test_readers_see_only_models_that_existed(estimator, X, y, size):
    alone, shared = (clone(estimator).partial_fit(X[:50], y[:50]) for _ in range(2))
    existed = {alone.predict(X[:2]).round(9).tobytes()} | stream(
        alone, X, y, size, X[:2]
    )
    with ThreadPoolExecutor(1) as pool:
        writer, seen = pool.submit(stream, shared, X, y, size), set()
        seen.add(shared.predict(X[:2]).round(9).tobytes())
        while not writer.done():
            seen.add(shared.predict(X[:2]).round(9).tobytes())
            seen.add(
                pickle.loads(pickle.dumps(shared)).predict(X[:2]).round(9).tobytes()
            )
        writer.result()
    assert seen <= existed
    assert_array_equal(shared.predict(X), alone.predict(X))


@each_case
def test_writers_lose_no_rows(estimator, X, y):
    model = clone(estimator)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda size: stream(model, X, y, size), [1, 2, 40]))
    assert getattr(model, "best_estimator_", model).n_samples_seen_ == 3 * len(y)


@pytest.mark.parametrize("name", [name for name in CASES if name != "search"])
@pytest.mark.parametrize("size", [1, 3])
def test_interrupt_at_any_line_leaves_the_model_before_or_after(name, size):
    estimator, X, y = CASES[name]
    rows = X[301 : 301 + size], y[301 : 301 + size]
    saved = pickle.dumps(clone(estimator).partial_fit(X[:300], y[:300]))

    def ready():
        model = pickle.loads(saved).partial_fit(X[300:301], y[300:301])
        model.predict(X[:1])
        return model

    def future(model):
        coef = model.coef_
        assert_array_equal(pickle.loads(pickle.dumps(model)).coef_, coef)
        return (
            coef.tobytes(),
            model.partial_fit(X[:40], y[:40]).coef_.tobytes(),
            model.n_samples_seen_,
        )

    allowed = {future(ready()), future(ready().partial_fit(*rows))}
    for at in np.arange(10_000):
        model = ready()
        was_interrupted = interrupted(lambda m=model: m.partial_fit(*rows), at)
        assert future(model) in allowed
        if not was_interrupted:
            break
    assert at > 10


def test_interrupted_drift_regressor_silences_no_other_model():
    estimator, X, y = CASES["drift"]
    model = clone(estimator).partial_fit(X, y)
    at = 0
    while interrupted(lambda: model.partial_fit(X[:1], y[:1]), at):
        at += 1
    walk = np.random.default_rng(0).normal(size=(200, 1100)).cumsum(axis=0)
    with pytest.warns(UserWarning, match="much like the last"):
        OHBKRegressor().partial_fit(walk, walk[:, 0])
