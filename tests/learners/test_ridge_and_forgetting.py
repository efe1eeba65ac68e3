"""alpha against Ridge, and halflife against weighted least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array, issparse
from sklearn.linear_model import Ridge

from skohbk import OHBKRegressor

from ..support import (
    each_path,
    feed,
    gaussian,
    least_squares,
    parameters_of,
    plain,
    raw_table,
    relative_error,
    sparse,
)

PROBLEMS = {
    "raw": raw_table(500),
    "wide": gaussian(60, 300, noise=1.0)[:2],
    "short": gaussian(10, 30, noise=1.0)[:2],
    "noiseless": gaussian(300, 5)[:2],
    "sparse": sparse(600, 400, 8, noise=1.0)[:2],
}


def ridge(X, y, alpha, weights=None, fit_intercept=True):
    model = Ridge(alpha, fit_intercept=fit_intercept, solver="svd")
    return parameters_of(model.fit(X.toarray() if issparse(X) else X, y, weights))


def by_age(n_rows, halflife):
    return 0.5 ** (np.arange(n_rows)[::-1] / halflife)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("halflife", [None, 200])
@each_path
def test_fit_is_ridge(name, fit_intercept, halflife, exact):
    X, y = PROBLEMS[name]
    weights = 1.0 + np.arange(len(y)) % 3
    model = OHBKRegressor(
        alpha=3.0, halflife=halflife, exact=exact, fit_intercept=fit_intercept
    )
    model.fit(X, y, weights)
    weights *= by_age(len(y), halflife or np.inf)
    assert (
        relative_error(parameters_of(model), ridge(X, y, 3.0, weights, fit_intercept))
        < 1e-4
    )


@pytest.mark.parametrize("name", ["raw", "short", "noiseless"])
def test_one_pass_is_ridge_for_any_alpha_set_later(name):
    X, y = PROBLEMS[name]
    model = feed(OHBKRegressor(alpha=1.0), X, y, 7)
    for alpha in (1.0, 0.01, 100.0):
        model.set_params(alpha=alpha)
        assert_allclose(parameters_of(model), ridge(X, y, alpha), rtol=1e-7)


def test_sweeps_enter_the_summary_once():
    X, y = raw_table(100)
    model = OHBKRegressor(tol=None, max_iter=7).fit(X, y).set_params(alpha=5.0)
    assert_allclose(parameters_of(model), ridge(X, y, 5.0), rtol=1e-7)


@pytest.mark.parametrize("name", ["wide", "sparse"])
def test_alpha_is_the_epsilon_of_nlms(name):
    (X, y), x = PROBLEMS[name], 0.0
    for row, target in zip(X.toarray() if issparse(X) else X, y, strict=True):
        x += 0.5 * (target - np.sum(row * x)) / (row @ row + 4.0) * row
    assert_allclose(plain(0, relaxation=0.5, alpha=4.0).partial_fit(X, y).coef_, x)


@pytest.mark.parametrize("average", [True, False])
def test_alpha_shrinks_the_scaled_step_in_the_units_of_the_rows(average):
    X, y, _ = gaussian(2000, 5, noise=1.0)
    small, large = (
        OHBKRegressor(solver="scaled", alpha=2000 * scale**2, average=average)
        .partial_fit(scale * X, y)
        .coef_
        * scale
        for scale in (1e3, 1e4)
    )
    assert_allclose(small, large)
    assert np.linalg.norm(small) < 0.7 * np.linalg.norm(least_squares(X, y))


@pytest.mark.parametrize("halflife", [1.5, 10, 300])
@pytest.mark.parametrize("size", [1, 2000])
def test_halflife_is_weighted_least_squares(halflife, size):
    X, y = raw_table(2000, 3)
    model = feed(OHBKRegressor(halflife=halflife), X, y, size)
    expected = least_squares(X, y, by_age(2000, halflife))
    assert_allclose(parameters_of(model), expected, rtol=1e-7)


def test_halflife_can_change_in_mid_stream():
    X, y = raw_table(900, 3)
    model = OHBKRegressor().partial_fit(X[:300], y[:300])
    model.set_params(halflife=100).partial_fit(X[300:600], y[300:600])
    model.set_params(halflife=None).partial_fit(X[600:], y[600:])
    weights = np.concatenate([np.full(300, 1 / 8), by_age(300, 100), np.ones(300)])
    assert_allclose(parameters_of(model), least_squares(X, y, weights), rtol=1e-7)


@pytest.mark.parametrize("fit_intercept", [True, False])
@each_path
def test_model_outlasts_silence_and_a_column_that_stops(fit_intercept, exact):
    X, y, signal = gaussian(300_000, 3, noise=0.1)
    model = OHBKRegressor(halflife=100, exact=exact, fit_intercept=fit_intercept)
    model.partial_fit(X[:3000], y[:3000]).partial_fit(0 * X, 0 * y)
    assert_allclose(model.coef_, signal, atol=0.05)
    assert_allclose(model.partial_fit(X[:3000], -y[:3000]).coef_, -signal, atol=0.05)
    y, X[:, 0] = y + (0.3 - X[:, 0]) * signal[0], 0.3
    assert_allclose(model.partial_fit(X, y).predict(X[:99]), X[:99] @ signal, atol=0.1)


@pytest.mark.parametrize(("n_features", "halflife"), [(2, 50), (20, 100), (20, 1000)])
@pytest.mark.parametrize("drift", [0, 0.5])
def test_steps_remember_about_as_much_as_the_summary(n_features, halflife, drift):
    errors = []
    for seed in range(12):
        X, noise, _ = gaussian(15 * halflife, n_features, seed=seed)
        rng = np.random.default_rng(100 + seed)
        path = 1 + np.cumsum(rng.normal(size=X.shape), axis=0) * drift / halflife
        y = (X * path).sum(axis=1) + 0.1 * rng.normal(size=noise.size)
        models = (OHBKRegressor(halflife=halflife, exact=e) for e in (False, True))
        errors.append(
            [np.sum((m.partial_fit(X, y).coef_ - path[-1]) ** 2) for m in models]
        )
    stepped, summarised = np.sqrt(np.mean(errors, axis=0))
    is_short_and_steady = halflife <= 100 and not drift  # where steps are noisier
    assert 0.85 < stepped / summarised < (1.5 if is_short_and_steady else 1.15)


def test_steps_forget_an_old_signal_at_about_the_half_life():
    X, y, signal = gaussian(21_000, 10, noise=1.0)
    y[20_000:] -= X[20_000:] @ signal
    model = OHBKRegressor(halflife=1000, exact=False).partial_fit(X, y)
    assert model.coef_ @ signal / (signal @ signal) == pytest.approx(0.5, abs=0.15)


def test_scales_are_forgotten_too():
    X, _, signal = gaussian(200_000, 3)
    X[:3000, 0] *= 1000
    y = X @ signal * np.where(np.arange(200_000) < 199_000, 1, -1) + 0.1 * np.roll(
        X[:, 1], 9
    )
    model = OHBKRegressor(halflife=100, exact=False).partial_fit(X, y)
    assert_allclose(model.coef_, -signal, atol=0.05)


@pytest.mark.parametrize("noise", [0.0, 0.003])
@pytest.mark.parametrize("form", [np.asarray, csr_array])
@pytest.mark.parametrize(
    "settings", [{}, {"halflife": 5000}, {"average": False}, {"loss": "huber"}], ids=str
)
def test_steps_tend_to_ridge_on_rows_with_little_noise(noise, form, settings):
    X, y, _ = gaussian(30_000, 8, noise=noise)
    weights = by_age(30_000, settings.get("halflife", np.inf))
    model = OHBKRegressor(solver="scaled", alpha=1.0, **settings)
    found = parameters_of(model.partial_fit(form(X), y))
    assert relative_error(found, ridge(X, y, 1.0, weights)) < 0.002


def test_penalty_is_set_against_the_rows_of_fit_too():
    X, y, _ = gaussian(20_000, 8, noise=0.001)
    model = OHBKRegressor(solver="scaled", alpha=5.0, random_state=0)
    model.fit(X[:19_800], y[:19_800]).partial_fit(X[19_800:], y[19_800:])
    assert relative_error(parameters_of(model), ridge(X, y, 5.0)) < 0.001
