"""`merge` and `coreset`, against fits of all the rows."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import ElasticNet, Lasso, LinearRegression, Ridge

from skohbk import OHBKRegressor

from ..support import gaussian, parameters_of, raw_table, snapshot


@pytest.mark.parametrize(
    "settings",
    [{}, {"alpha": "auto"}, {"halflife": 90}, {"alpha": 3, "fit_intercept": False}],
    ids=str,
)
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_merged_models_equal_one_stream(settings, method):
    X, y = raw_table(600)
    weights = 1.0 + np.arange(600) % 4
    model = OHBKRegressor(**settings)
    parts = [
        getattr(clone(model), method)(X[rows], y[rows], weights[rows])
        for rows in np.split(np.arange(500), [3, 200])
    ]
    before = list(map(snapshot, parts))
    whole = clone(model).partial_fit(X, y, weights)
    assert reduce(OHBKRegressor.merge, parts, model) is model
    model.partial_fit(X[500:], y[500:], weights[500:])
    assert_allclose(parameters_of(model), parameters_of(whole), 1e-7)
    assert_allclose(model.coef_std_, whole.coef_std_)
    assert (model.n_samples_seen_, list(map(snapshot, parts))) == (600, before)


def test_merging_noiseless_models_publishes_the_pooled_fit():
    X, y, _ = gaussian(400, 3)
    model = OHBKRegressor().partial_fit(X, y)
    model.merge(OHBKRegressor().partial_fit(X, 3 * y))
    assert_allclose(model.predict(X), 2 * y)


def others():
    X, y = raw_table(30, 3)
    X = pd.DataFrame(X, columns=list("abc"))
    Y = pd.DataFrame({"u": y, "v": -y})
    yield OHBKRegressor().fit(X, Y), None
    yield OHBKRegressor().fit(X[["a", "b"]], Y), "n_features is 3"
    yield OHBKRegressor().fit(X[["b", "a", "c"]], Y), "feature_names"
    yield OHBKRegressor().fit(X, y), "target_shape"
    yield OHBKRegressor().fit(X, Y[["v", "u"]]), "target columns"
    yield OHBKRegressor(halflife=9).fit(X, Y), "halflife is None in this one, and 9"
    yield OHBKRegressor(fit_intercept=False).fit(X, Y), "fit_intercept"
    yield OHBKRegressor(loss="huber").fit(X, Y), "loss"
    yield OHBKRegressor(solver="scaled").fit(X, Y), 'summary.*solver="exact"'


def test_mismatched_models_are_refused():
    (model, _), *mismatched = others()
    before = snapshot(model)
    for other, message in mismatched:
        with pytest.raises(ValueError, match=message):
            model.merge(other)
        with pytest.raises(ValueError, match=r"merge"):
            other.merge(model)
    with pytest.raises(NotFittedError):
        model.merge(OHBKRegressor())
    with pytest.raises(TypeError, match="takes an OHBKRegressor"):
        model.merge(Ridge())
    assert snapshot(model) == before


ESTIMATORS = [
    Lasso(0.3, tol=1e-12, max_iter=10**5),
    Lasso(0.3, fit_intercept=False, tol=1e-12, max_iter=10**5),
    ElasticNet(0.1, tol=1e-12, max_iter=10**5),
    Ridge(30.0),
]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
@pytest.mark.parametrize("n_rows", [5, 2000])
@pytest.mark.parametrize("n_targets", [1, 3])
def test_coreset_stands_for_the_stream(estimator, n_rows, n_targets):
    X, y, _ = gaussian(n_rows, 8, noise=1.0)
    X = np.column_stack([X + 1, X[:, 0] > 0, X[:, 0] <= 0, np.zeros(n_rows)])
    y = np.squeeze(y[:, None] ** np.arange(1, n_targets + 1))
    weights = 1.0 + np.arange(n_rows) % 4
    few = OHBKRegressor().partial_fit(X, y, weights).coreset()
    on_few, on_all = clone(estimator).fit(*few), clone(estimator).fit(X, y, weights)
    assert len(few[0]) <= 24
    assert_allclose(on_few.predict(X), on_all.predict(X), 1e-6, 1e-6)
    assert on_few.score(*few) == pytest.approx(on_all.score(X, y, weights))


def test_coreset_gives_the_non_negative_fit():
    X, y = raw_table(2000)
    few = OHBKRegressor().partial_fit(X, y).coreset()
    expected = LinearRegression(positive=True).fit(X, y).coef_
    assert (expected == 0).any()
    assert_allclose(LinearRegression(positive=True).fit(*few).coef_, expected)


def test_coreset_forgets_as_its_model_does():
    X, y = raw_table(500)
    model = OHBKRegressor(halflife=50).partial_fit(X, y)
    assert_allclose(LinearRegression().fit(*model.coreset()).coef_, model.coef_)
