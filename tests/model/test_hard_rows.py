"""Coherent, noisy, raw and awkward rows; and adaptive momentum."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.data.tables import OnePass, real_tables
from skohbk import OHBKRegressor

from ..support import (
    algorithm_1,
    each_path,
    gaussian,
    least_squares,
    parameters_of,
    plain,
    raw_table,
    relative_error,
    sparse,
    uniform,
    widened,
)

each_seed = pytest.mark.parametrize("seed", range(3))


@each_seed
@pytest.mark.parametrize("low", [0, 0.5, 0.9])
@pytest.mark.parametrize("fit_intercept", [False, True])
@each_path
def test_defaults_handle_coherence(low, fit_intercept, seed, exact):
    X, y, signal = uniform(8000, 50, low, seed=seed)
    model = OHBKRegressor(fit_intercept=fit_intercept, exact=exact).partial_fit(X, y)
    assert relative_error(model.coef_, signal) < 1e-10
    assert not model.averaged_


@each_seed
@pytest.mark.parametrize("rows", [uniform, gaussian])
@pytest.mark.parametrize("n_features", [1, 3, 10, 50, 200])
def test_defaults_keep_the_papers_step_while_it_works(rows, n_features, seed):
    X, y, _ = rows(200 * n_features, n_features, seed=seed)
    model = OHBKRegressor(fit_intercept=False)
    early = 20 * n_features
    model.partial_fit(X[:early], y[:early])
    assert_allclose(model.coef_, algorithm_1(X[:early], y[:early], 0.3), atol=1e-12)
    model.partial_fit(X[early:], y[early:])
    assert not model.exact_
    assert not model.preconditioned_
    assert not model.averaged_


@pytest.mark.parametrize("precondition", ["auto", False])
@pytest.mark.parametrize("weighted", [False, True])
def test_average_tends_to_least_squares(precondition, weighted):
    # The truth is curved, so any other weighting of the rows gives another line.
    rng = np.random.default_rng(0)
    X = rng.exponential(size=(400_000, 1))
    y = np.sqrt(X[:, 0]) + rng.normal(size=len(X))
    weights = np.where(X[:, 0] < 1, 10.0, 1.0) if weighted else None
    model = OHBKRegressor(precondition=precondition, exact=False).partial_fit(
        X, y, weights
    )
    assert model.averaged_
    assert_allclose(parameters_of(model), least_squares(X, y, weights), atol=0.025)


def test_noise_is_noticed_within_ten_rows_per_feature():
    X, y, _ = sparse(100_000, 10_000, 30, noise=3.0)
    assert OHBKRegressor(0).partial_fit(X, y).averaged_


@each_path
def test_early_noise_fades_from_the_answer(exact):
    X, y, signal = gaussian(20_000, 5)
    y[:500] += X[:500, 0] * X[:500, 1]
    model = OHBKRegressor(exact=exact).partial_fit(X[:500], y[:500])
    assert model.averaged_
    assert relative_error(model.partial_fit(X[500:], y[500:]).coef_, signal) < 3e-3


@each_seed
def test_adaptive_momentum_is_fast_without_tuning(seed):
    X, y, signal = uniform(4700, 50, seed=seed)
    assert relative_error(plain("adaptive").partial_fit(X, y).coef_, signal) < 1e-10
    X, y, signal = gaussian(1500, 50, seed=seed)
    adaptive, still = (plain(beta).partial_fit(X, y).coef_ for beta in ("adaptive", 0))
    assert relative_error(adaptive, signal) < 2 * relative_error(still, signal)


def test_adaptive_step_is_the_best_in_the_plane_of_row_and_last_step():
    X, y, signal = uniform(30, 8)
    x = step = np.zeros(8)
    for row in X:
        plane = np.column_stack([row, step])
        step = plane @ np.linalg.lstsq(plane, signal - x, rcond=None)[0]
        x = x + step
    assert_allclose(plain("adaptive").partial_fit(X, y).coef_, x)


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_adaptive_momentum_is_safe_on_parallel_rows(noise):
    X, _, signal = uniform(1500, 10)
    rng = np.random.default_rng(1)
    X = np.repeat(X, 4, axis=0) * (1 + 1e-9 * rng.normal(size=(6000, 10)))
    y = X @ signal + noise * rng.normal(size=6000)
    model = plain("adaptive").partial_fit(X, y)
    assert relative_error(model.coef_, signal) < 1e-9 + 5 * noise


@pytest.mark.parametrize("name", real_tables())
def test_real_tables(name):
    X, y = real_tables()[name]
    folds = KFold(5, shuffle=True, random_state=0)
    exact, swept, streamed, stepped = (
        cross_val_score(model, X, y, cv=folds, error_score="raise").mean()
        for model in (
            # Unscaled, it would drop small singular values: not quite least squares.
            make_pipeline(StandardScaler(), LinearRegression()),
            OHBKRegressor(random_state=0),
            OnePass(OHBKRegressor()),
            OnePass(OHBKRegressor(exact=False)),
        )
    )
    assert swept > exact - 0.01
    assert streamed > exact - 0.005
    if 0.8 * len(X) >= 100 * X.shape[1]:
        assert stepped > exact - 0.03
    best = make_pipeline(StandardScaler(), LinearRegression()).fit(X, y).score(X, y)
    assert (
        OHBKRegressor(exact=False, random_state=0).fit(X, y).score(X, y) > best - 0.01
    )
    for order in (np.arange(len(y)), np.argsort(y)):
        assert OHBKRegressor().partial_fit(X[order], y[order]).score(X, y) > best - 1e-6
        assert OHBKRegressor(exact=False).partial_fit(X[order], y[order]).score(
            X, y
        ) > (-0.25 if name == "macrodata" else -0.05)


def awkward_tables():
    X, y = raw_table(4000)
    rng = np.random.default_rng(1)
    hot = np.eye(4)[rng.integers(4, size=4000)]
    late = np.where(np.arange(4000) < 1000, 0.0, 50 * rng.normal(size=4000))
    time = 1e9 + 60.0 * np.arange(4000)
    heavy = rng.lognormal(0, 2, 4000)
    by_feature, by_target = np.argsort(X[:, 3]), np.argsort(y)

    def plus(columns, effect):
        return np.column_stack([X, columns]), y + effect

    return {
        "one feature": (X[:, 5:], y + X[:, 5] / 500),
        "constant column": plus(np.full(4000, 7.3), 0),
        "duplicate columns": plus(X, 0),
        "one-hot columns": plus(hot, hot @ [0, 2, 4, 6]),
        "late column": plus(late, late / 20),
        "timestamps": plus(time, (time - 1e9) / 3e4),
        "heavy-tailed column": plus(heavy, heavy / 20),
        "heavy-tailed noise": (X, y + rng.standard_t(2.5, 4000)),
        "sorted by a feature": (X[by_feature], y[by_feature]),
        "sorted by the target": (X[by_target], y[by_target]),
    }


@pytest.mark.parametrize("name", awkward_tables())
@pytest.mark.parametrize("beta", [0.3, "adaptive"])
@each_path
def test_awkward_tables(name, beta, exact):
    X, y = awkward_tables()[name]
    scaled = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-6)
    best = LinearRegression().fit(scaled, y).score(scaled, y)
    model = OHBKRegressor(beta, exact=exact, random_state=0)
    assert clone(model).fit(X, y).score(X, y) > best - 1e-6
    assert model.partial_fit(X, y).score(X, y) > best - (
        0.05 if name == "sorted by the target" else 0.03
    )


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@each_path
def test_constant_target(method, exact):
    X, _ = raw_table(2000)
    model = getattr(OHBKRegressor(exact=exact, random_state=0), method)(
        X, np.full(2000, 4.2)
    )
    assert_allclose(model.predict(X), 4.2, rtol=1e-6)


def test_more_features_than_rows():
    X, y, _ = gaussian(30, 100, noise=1.0)
    X = X * np.logspace(-1, 2, 100) + 10
    model = OHBKRegressor(random_state=0).fit(X, y)
    assert_allclose(model.predict(X), y, atol=1e-3)


@pytest.mark.parametrize("convert", [np.asarray, widened])
@pytest.mark.parametrize("first_event", [3, 300, 400])
def test_rare_events_are_not_mistaken_for_divergence(convert, first_event):
    # While the targets are zero, only the mean that anchors the fit moves the iterate.
    X, _ = raw_table(5000, 3)
    for seed in range(20):
        y = np.zeros(5000)
        y[first_event + seed] = 1.0
        X[first_event + seed] = X.mean(axis=0)
        model = OHBKRegressor(solver="scaled")
        assert np.abs(model.partial_fit(convert(X), y).predict(convert(X))).max() < 0.05
