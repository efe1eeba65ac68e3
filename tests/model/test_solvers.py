"""Choosing a solver, whose answer "auto" publishes, and wide streams."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.sparse import csr_array
from sklearn.linear_model import Ridge

from skohbk import OHBKRegressor

from ..support import (
    algorithm_1,
    delay_line,
    feed,
    gaussian,
    least_squares,
    parameters_of,
    raw_table,
    relative_error,
    snapshot,
    sparse,
    uniform,
    with_ones,
)


def test_each_solver_gives_its_own_answer():
    X, y, _ = gaussian(3000, 4, noise=1.0)
    ball, exact, scaled = (
        parameters_of(OHBKRegressor(solver=solver).partial_fit(X, y))
        for solver in ("ohbk", "exact", "scaled")
    )
    assert_allclose(ball, algorithm_1(with_ones(X), y, 0.3))
    assert_allclose(exact, least_squares(X, y))
    assert_allclose(scaled, exact, atol=0.04)


def test_each_target_has_its_own_solver():
    X, y, _ = gaussian(300, 4)
    Y = np.column_stack([y, y + X[::-1, 0]])
    assert OHBKRegressor().partial_fit(X, Y).solver_.tolist() == ["ohbk", "exact"]
    model = OHBKRegressor(exact=False).partial_fit(X, Y)
    assert model.solver_.tolist() == ["ohbk", "scaled"]


@pytest.mark.parametrize("rows", [uniform, gaussian])
@pytest.mark.parametrize("n_features", [257, 1500])
def test_wide_noiseless_streams_get_the_papers_iterate(rows, n_features):
    X, y, _ = rows(3000, n_features)
    model = feed(OHBKRegressor(fit_intercept=False), X, y, 500)
    assert model.solver_ == "ohbk"
    assert_allclose(model.coef_, algorithm_1(X, y, 0.3), atol=1e-12)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("n_features", [1, 5, 40, 300])
@pytest.mark.parametrize("scales", ["unit", "large", "raw"])
@pytest.mark.parametrize("exact", ["auto", False])
def test_noiseless_jump_is_followed_at_any_scale(
    fit_intercept, n_features, scales, exact
):
    n_rows = 100 * n_features + 2000
    X, _, signal = gaussian(n_rows, n_features)
    units = {"unit": 1.0, "large": 1e4, "raw": np.logspace(-2, 3, n_features)}[scales]
    X = (X + 20 * (scales == "raw")) * units
    later = np.roll(signal, 1) - signal * (n_features == 1) * 2
    y = np.where(
        np.arange(n_rows) < 0.4 * n_rows, X @ (signal / units), X @ (later / units)
    )
    model = OHBKRegressor(fit_intercept=fit_intercept, exact=exact).partial_fit(X, y)
    assert relative_error(model.coef_ * units, later) < 1e-4


def test_wide_noisy_rows():
    X, y, _ = gaussian(4500, 400, noise=20.0)
    model = OHBKRegressor().partial_fit(X[:2500], y[:2500])
    ridge = Ridge(400).fit(X[:2500], y[:2500])
    assert model.score(X[2500:], y[2500:]) > ridge.score(X[2500:], y[2500:]) - 0.08


def test_long_delay_line_that_starts_in_silence():
    rng = np.random.default_rng(1)
    sound = lfilter([1], [1, -1.5, 0.75], rng.normal(size=50_000))
    X = delay_line(np.append(np.zeros(399), sound), 400)
    y = X @ (rng.normal(size=400) * np.exp(np.arange(400) / 100))
    y += 0.03 * y.std() * rng.normal(size=y.size)
    assert OHBKRegressor().partial_fit(X, y).score(X, y) > 0.99


def test_levels_of_a_category_that_the_rows_are_sorted_by():
    rng = np.random.default_rng(0)
    groups, others = np.arange(20_000) // 500, rng.integers(300, size=20_000)
    X = csr_array(np.hstack([np.eye(40)[groups], np.eye(300)[others]]))
    y = X @ np.append(3 * rng.normal(size=40), rng.normal(size=300))
    y += rng.normal(size=20_000)
    best = Ridge().fit(X, y).score(X, y)
    assert OHBKRegressor().partial_fit(X, y).score(X, y) > best - 0.08


@pytest.mark.parametrize(
    "problem", [gaussian(20_000, 300, 3.0), sparse(40_000, 300, 8, 1.0)]
)
def test_alpha_on_the_scaled_path_tends_to_ridge(problem):
    X, y, _ = problem
    alpha = (X**2).sum() / X.shape[1] / 4  # which takes a fifth off the coefficients
    model = OHBKRegressor(alpha=alpha, solver="scaled").partial_fit(X, y)
    ridge = Ridge(alpha).fit(X, y).coef_
    assert model.solver_ == "scaled"
    assert np.linalg.norm(model.coef_) < np.linalg.norm(ridge)
    assert relative_error(model.coef_, ridge) < 0.2


def test_no_row_is_skipped_after_dropping_the_summary():
    X, y = raw_table(30_000)
    model = OHBKRegressor().partial_fit(X, y).set_params(exact=False)
    for k in range(12):
        before = snapshot(model.partial_fit(X[[k]], y[[k]]))
        with pytest.raises(ValueError, match="NaN"):
            model.partial_fit(np.nan * X[:3], y[:3])
        assert snapshot(model) == before
        intercept = model.intercept_
        assert model.partial_fit(X[[k]], y[[k]]).intercept_ != intercept


@pytest.mark.parametrize("n_features", [20, 50, 300])
@pytest.mark.parametrize("seed", range(3))
def test_papers_step_stays_on_noiseless_rows_without_scaling(n_features, seed):
    X, y, _ = uniform(30 * n_features, n_features, seed=seed)
    model = OHBKRegressor(0.4, fit_intercept=False, precondition=False)
    assert_allclose(model.partial_fit(X, y).coef_, algorithm_1(X, y, 0.4))
