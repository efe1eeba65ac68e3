"""The ridge penalty: chosen from the summary, or given for each target."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import BayesianRidge, Ridge, RidgeCV

from skohbk import OHBKRegressor

from ..support import feed, gaussian, parameters_of, raw_table, snapshot, widened


def two_targets(n_rows=300):
    X, y, _ = gaussian(n_rows, 20, noise=1.0)
    return X, np.column_stack([y, y + 8 * np.random.default_rng(1).normal(size=n_rows)])


@pytest.mark.parametrize("shape", [(500, 10), (900, 300), (100, 300)])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_chosen_penalty_gives_ridge(shape, fit_intercept, method):
    X, y, _ = gaussian(*shape, noise=5.0)
    weights = np.random.default_rng(1).uniform(0.5, 2, len(y))
    model = OHBKRegressor(alpha="auto", fit_intercept=fit_intercept)
    getattr(model, method)(X + 1, y, weights)
    ridge = Ridge(model.alpha_, fit_intercept=fit_intercept).fit(X + 1, y, weights)
    assert_allclose(parameters_of(model), parameters_of(ridge), 1e-6, 1e-8)
    assert model.solver_ == "exact"


def test_penalty_is_that_of_greatest_evidence():
    X, y, _ = gaussian(2000, 100, noise=10.0)
    bayes = BayesianRidge().fit(X, y)
    model = feed(OHBKRegressor(alpha="auto"), X, y, 77)
    assert model.alpha_ == pytest.approx(bayes.lambda_ / bayes.alpha_, rel=0.03)


@pytest.mark.parametrize("n_rows", [100, 300, 1000])
def test_penalty_predicts_as_well_as_cross_validation(n_rows):
    X, y, _ = gaussian(3000, 300, noise=10.0)
    X = X.cumsum(axis=1) / 10 + X
    tuned = RidgeCV(np.logspace(-2, 5, 15)).fit(X[:n_rows], y[:n_rows])
    model = OHBKRegressor(alpha="auto").partial_fit(X[:n_rows], y[:n_rows])
    assert model.score(X[1000:], y[1000:]) > tuned.score(X[1000:], y[1000:]) - 0.03


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_a_huge_column_does_not_set_the_penalty(noise):
    X, y, _ = gaussian(500, 4, noise=noise)
    X = np.column_stack([X, 1.7e12 + 1e7 * np.arange(500)])
    model = OHBKRegressor(alpha="auto").partial_fit(X, y)
    assert np.std(model.predict(X) - y) < 1.05 * noise + 1e-6


def test_penalty_follows_the_stream_from_its_first_row():
    X, y, _ = gaussian(30, 4, noise=1.0)
    model, expected = OHBKRegressor(alpha="auto").partial_fit(X[:1], y[:1]), [0.0]
    for k in range(1, 30):
        expected.append(model.predict(X[[k]])[0])
        model.partial_fit(X[[k]], y[[k]])
    assert_allclose(OHBKRegressor(alpha="auto").predict_then_fit(X, y), expected)


def test_forgotten_rows_are_no_evidence():
    X, y, _ = gaussian(6000, 20, noise=5.0)
    forgetful = OHBKRegressor(alpha="auto", halflife=200).partial_fit(X, y)
    assert 10 < forgetful.alpha_ < 80  # the noise's variance over the signal's is 25


def test_each_target_gets_its_own_penalty():
    X, Y = two_targets()
    model = OHBKRegressor(alpha="auto").partial_fit(X, Y)
    alone = [OHBKRegressor(alpha="auto").fit(X, y).alpha_ for y in Y.T]
    assert_allclose(model.alpha_, alone)
    assert model.alpha_[1] > 20 * model.alpha_[0]
    assert_allclose(model.coef_, Ridge(model.alpha_).fit(X, Y).coef_)


@pytest.mark.parametrize("form", [list, tuple, np.array, pd.Series])
@pytest.mark.parametrize("solver", ["auto", "scaled"])
def test_array_of_penalties(form, solver):
    X, Y = two_targets()
    expected = Ridge(np.array([0.0, 300.0])).fit(X, Y).predict(X)
    model = OHBKRegressor(solver=solver, alpha=form([0, 300]), tol=1e-10)
    assert_allclose(model.fit(X, Y).predict(X), expected, atol=1e-6)
    assert_allclose(model.alpha_, [0, 300])
    stream = OHBKRegressor(solver=solver, alpha=form([0, 300])).predict_then_fit(X, Y)
    alone = OHBKRegressor(solver=solver, alpha=300).predict_then_fit(X, Y[:, 1])
    assert_allclose(stream[:, 1], alone, atol=1e-8)


def test_setting_the_penalty_takes_effect_at_once():
    X, Y = two_targets()
    model = OHBKRegressor().partial_fit(X, Y)
    for alpha in ("auto", [3.0, 50.0], 7.0):
        model.set_params(alpha=alpha)
        assert_allclose(model.coef_, OHBKRegressor(alpha=alpha).fit(X, Y).coef_)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"alpha": "auto", "solver": "scaled"}, 'needs the summary.*solver="exact"'),
        ({"alpha": "auto", "solver": "ohbk"}, "needs the summary"),
        ({"alpha": "auto", "exact": False}, "needs the summary"),
        ({"alpha": [1, 2, 3]}, "3 penalties, but y has 1 targets"),
        ({"alpha": [1, -2]}, "'alpha' parameter"),
        ({"alpha": [[1]]}, "'alpha' parameter"),
        ({"alpha": "best"}, "'alpha' parameter"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ValueError, match=message):
        OHBKRegressor(**settings).partial_fit(*raw_table(20))


def test_penalty_is_not_chosen_without_a_summary():
    X, y = raw_table(50)
    with pytest.raises(ValueError, match="up to 4096 features"):
        OHBKRegressor(alpha="auto").partial_fit(widened(X), y)
    model = OHBKRegressor(solver="scaled").partial_fit(X, y)
    before = snapshot(model.set_params(solver="auto", alpha="auto"))
    with pytest.raises(ValueError, match='alpha="auto" needs the summary'):
        model.partial_fit(X, y)
    assert snapshot(model) == before
