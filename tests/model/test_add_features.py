"""Features that are appended in mid-stream."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skohbk import DriftRegressor, OHBKRegressor

from ..support import gaussian, snapshot

EQUAL = [
    OHBKRegressor(solver="ohbk"),
    OHBKRegressor(),
    OHBKRegressor(solver="ridge"),
    OHBKRegressor(solver="exact", halflife=200, fit_intercept=False),
    OHBKRegressor(alpha="auto"),
    DriftRegressor(),
]
CLOSE = [
    OHBKRegressor(solver="scaled"),
    OHBKRegressor(loss="huber"),
    OHBKRegressor(solver="scaled", loss="huber"),
    DriftRegressor(OHBKRegressor(solver="scaled")),
]


@pytest.mark.parametrize("estimator", EQUAL + CLOSE, ids=str)
@pytest.mark.parametrize("form", [np.asarray, csr_array])
@pytest.mark.parametrize("cut", [20, 300])
def test_equals_a_model_that_had_them_from_the_start(estimator, form, cut):
    X, _, signal = gaussian(1000, 11)
    X[:cut, 6:] = 0
    Y = (X @ signal)[:, None] + gaussian(1000, 2, seed=1)[0]
    whole = clone(estimator).partial_fit(form(X[:cut]), Y[:cut])
    grown = clone(estimator).partial_fit(form(X[:cut, :6]), Y[:cut])
    before = grown.predict(X[:, :6])
    grown = pickle.loads(pickle.dumps(grown.add_features(2).add_features(3)))
    tolerance = 1e-6 if estimator in EQUAL else 0.5
    assert_allclose(grown.predict(X), before, atol=tolerance / 10)
    for rows in (slice(cut, cut + 5), slice(cut + 5, 600), slice(600, None)):
        for model in (whole, grown):
            model.partial_fit(form(X[rows]), Y[rows])
        assert_allclose(grown.coef_, whole.coef_, atol=tolerance)
    assert_allclose(grown.coef_, whole.coef_, atol=0.05)
    assert grown.n_features_in_ == 11


@pytest.mark.parametrize("make", [OHBKRegressor, DriftRegressor])
def test_names_and_refusals(make):
    X, y, _ = gaussian(100, 3, noise=1.0)
    frame = pd.DataFrame(X, columns=list("abc"))
    with pytest.raises(NotFittedError):
        make().add_features(1)
    named = make().fit(frame[["a", "b"]], y)
    unnamed = make().fit(X, y)
    for model, new, message in [
        (named, 1, "list of strings"),
        (named, "c", "list of strings"),
        (named, ["a"], "twice"),
        (unnamed, ["c"], "their count"),
        (unnamed, -1, "their count"),
        (unnamed, 4094, "up to 4096"),
    ]:
        before = snapshot(model)
        with pytest.raises(ValueError, match=message):
            model.add_features(new)
        assert snapshot(model) == before
    named.add_features(["c"]).partial_fit(frame, y)
    assert named.feature_names_in_.tolist() == list("abc")


@pytest.mark.parametrize(("width", "solver"), [(5, "exact"), (260, "ridge")])
def test_model_keeps_its_solvers(width, solver):
    X, y, _ = gaussian(400, width, noise=1.0)
    model = OHBKRegressor().partial_fit(X, y).add_features(1100 - width)
    model = pickle.loads(pickle.dumps(model)).set_params(beta=0.1)
    assert model.partial_fit(np.ones((1, 1100)), [0]).solver_ == solver
