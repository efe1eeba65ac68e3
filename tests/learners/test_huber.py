"""Huber's loss, in `fit` and on a stream."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose

import skohbk.dask
from skohbk import MomentumSearchCV, OHBKRegressor

from ..support import (
    feed,
    gaussian,
    least_squares,
    parameters_of,
    raw_table,
    relative_error,
    snapshot,
    sparse,
    with_ones,
)

each_solver = pytest.mark.parametrize("solver", ["exact", "scaled"])


def huber(solver="auto", **parameters):
    return OHBKRegressor(solver=solver, loss="huber", random_state=0, **parameters)


def spoiled(y, by=500.0):
    return y + by * (np.arange(len(y)) % 25 == 0)


def rms(model, X, y):
    return np.sqrt(np.mean((model.predict(X) - y) ** 2))


@each_solver
@pytest.mark.parametrize("epsilon", [1.0, 1.35, 3.0])
def test_fit_equals_statsmodels(solver, epsilon):
    X, y = raw_table(1001)
    truth = sm.RLM(spoiled(y), with_ones(X), sm.robust.norms.HuberT(epsilon)).fit()
    model = huber(solver, epsilon=epsilon).fit(X, spoiled(y))
    assert_allclose(model.predict(X), truth.fittedvalues, atol=2e-3)


@each_solver
@pytest.mark.parametrize("n_rows", [100, 257, 3000])
@pytest.mark.parametrize("by", [500.0, -1e6, 1e20])
def test_one_pass_ignores_outliers(solver, n_rows, by):
    X, y = raw_table(n_rows)
    model = feed(huber(solver), X, spoiled(y, by), 100)
    clean = OHBKRegressor(solver=solver).partial_fit(X, y)
    assert rms(model, X, y) < 1.25 * rms(clean, X, y)
    assert (model.solver_, model.n_samples_seen_) == (solver, n_rows)


def test_clean_rows_cost_little_and_exact_ones_nothing():
    X, y, signal = gaussian(5000, 5, noise=1.0)
    found = parameters_of(huber().partial_fit(X, y))
    assert_allclose(found, least_squares(X, y), atol=0.015)
    model = huber().partial_fit(X, spoiled(X @ signal))
    assert_allclose(model.coef_, signal, atol=1e-8)


@each_solver
def test_is_free_of_scale_and_of_batch_cuts(solver):
    X, y = raw_table(3000)
    whole = huber(solver).partial_fit(X, spoiled(y))
    cut = feed(huber(solver), X, 1e-6 * spoiled(y), [1, 2, 3, 255, 256, 700, 2999])
    assert_allclose(cut.coef_, 1e-6 * whole.coef_, 1e-6)


@each_solver
def test_reading_changes_nothing_and_counts_every_row(solver):
    X, y = raw_table(270, 3)
    y = spoiled(y)
    model, expected = huber(solver).partial_fit(X[:1], y[:1]), [0.0]
    for k in range(1, len(y)):
        expected.append(model.predict(X[[k]])[0])
        model.partial_fit(X[[k]], y[[k]])
    unread = huber(solver)
    assert_allclose(unread.predict_then_fit(X, y), expected, 1e-7)
    assert_allclose(huber(solver).partial_fit(X, y).coef_, model.coef_, 1e-7)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_outliers_do_not_raise_a_chosen_penalty(method):
    X, y, signal = gaussian(1000, 3, noise=0.1)
    model = getattr(huber(alpha="auto"), method)(X, spoiled(y, 1e4))
    assert_allclose(model.coef_, signal, atol=0.02)
    assert_allclose(model.predict(X, return_std=True)[1], 0.1, 0.25)


def test_level_that_comes_late_is_no_outlier():
    X, y, _ = gaussian(3000, 3, noise=0.1)
    is_late = (np.arange(3000) > 2000) & (np.arange(3000) % 30 == 1)
    model = huber().partial_fit(
        np.column_stack([X, is_late]), spoiled(y) + 90 * is_late
    )
    assert model.coef_[3] == pytest.approx(90, abs=0.1)


@each_solver
def test_follows_a_jump_with_a_halflife(solver):
    X, y, signal = gaussian(4000, 4, noise=0.1)
    y[:2000] *= -1
    for method in ("fit", "partial_fit"):
        model = getattr(huber(solver, halflife=100), method)(X, spoiled(y))
        assert relative_error(model.coef_, signal) < 0.1


def test_wide_sparse_stream():
    X, y, _ = sparse(20_000, 400, 5, noise=0.5)
    X.resize((20_000, 100_000))
    model = feed(huber(), X, spoiled(y), 3001)
    assert model.solver_ == "scaled"
    assert model.score(X, y) > OHBKRegressor().partial_fit(X, y).score(X, y) - 0.03


@each_solver
def test_targets_and_weights(solver):
    X, y = raw_table(600)
    Y = np.column_stack([spoiled(y), spoiled(y[::-1], 1e4)[::-1]])
    weights = np.arange(600) % 3
    Y[weights == 0] = np.nan
    both = huber(solver).partial_fit(X, Y, weights)
    for k in range(2):
        alone = huber(solver).partial_fit(X, Y[:, k], weights)
        assert_allclose(both.predict(X)[:, k], alone.predict(X), atol=0.05)
    # Weights are inverse variances, so their roots make the noise equal.
    roots = np.sqrt(weights[weights > 0])
    design = roots[:, None] * with_ones(X[weights > 0])
    weighted = huber(solver).fit(X, Y, weights).predict(X)
    for k in range(2):
        rlm = sm.RLM(roots * Y[weights > 0, k], design, sm.robust.norms.HuberT(1.35))
        assert_allclose(weighted[:, k], with_ones(X) @ rlm.fit().params, atol=2e-3)


@each_solver
@pytest.mark.parametrize("n_rows", [5, 600])
@pytest.mark.parametrize(
    ("in_X", "in_y", "message"),
    [(np.nan, 0, "X contains NaN"), (0, np.inf, "y contains inf"), (1e200, 0, "large")],
)
def test_bad_row_is_refused_at_once(solver, n_rows, in_X, in_y, message):
    X, y = raw_table(n_rows)
    model = huber(solver).partial_fit(X, y)
    before = snapshot(model)
    X[-1, 0] += in_X
    y[-1] += in_y
    with pytest.raises(ValueError, match=message):
        model.partial_fit(X, y)
    assert snapshot(model) == before


def test_rows_held_back_are_copies_and_few():
    X, y = raw_table(100_000, 3)
    buffer = X[:50].copy()
    model = huber().partial_fit(buffer, y[:50])
    buffer[:] = 0
    assert_allclose(model.coef_, huber().partial_fit(X[:50], y[:50]).coef_)
    assert len(pickle.dumps(model.partial_fit(X, y))) < 4200 * 5 * 8


@each_solver
def test_loss_can_change_in_mid_stream(solver):
    X, y = raw_table(900)
    model = OHBKRegressor(solver=solver).partial_fit(X[:300], y[:300])
    model.set_params(loss="huber").partial_fit(X[300:600], spoiled(y[300:600]))
    model.partial_fit(scipy.sparse.csr_array(X[600:610]), y[600:610])
    model.set_params(loss="squared_error").partial_fit(X[610:], y[610:])
    assert (model.n_samples_seen_, rms(model, X, y) < 1.1) == (900, True)


def test_search_dask_and_merging():
    X, y = raw_table(600)
    bad = spoiled(y)
    grid = {"loss": ["squared_error", "huber"]}
    search = MomentumSearchCV(betas=[0, 0.3], param_grid=grid)
    assert feed(search, X, bad, 200).best_params_["loss"] == "huber"
    lazy = da.from_array(X, (300, -1)), da.from_array(bad, 300)
    pooled = [skohbk.dask.fit(huber(), *lazy, parallel=way) for way in (False, True)]
    merged = huber().partial_fit(X[:300], bad[:300])
    merged.merge(huber().partial_fit(X[300:], bad[300:]))
    for model in (search, merged, *pooled):
        assert rms(model, X, y) < 1.05
    with pytest.raises(ValueError, match="only with a summary"):
        skohbk.dask.fit(huber("scaled"), *lazy, parallel=True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"solver": "ohbk"}, "OHBKRecovery"),
        ({"precondition": False, "average": False}, "needs solver="),
        ({"epsilon": 0.5}, "'epsilon' parameter"),
        ({"loss": "absolute"}, "'loss' parameter"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ValueError, match=message):
        huber().set_params(**settings).fit(*raw_table(20))


@pytest.mark.parametrize("size", [100, 20_000])
def test_wrong_first_row_of_a_category_is_outvoted(size):
    dummy = np.zeros((20_000, 1))
    dummy[100] = dummy[5000::20] = 1
    y = 5 * dummy[:, 0] + np.random.default_rng(0).normal(size=20_000)
    y[100] = 9999
    assert feed(huber(), dummy, y, size).coef_[0] == pytest.approx(5, abs=0.15)


def test_many_small_sites_merge_robustly():
    X, y, signal = gaussian(2000, 3, noise=0.1)
    pooled = huber()
    for site in np.split(np.arange(2000), 400):
        pooled.merge(huber().partial_fit(X[site], spoiled(y)[site]))
    assert_allclose(pooled.coef_, signal, atol=0.02)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_large_offset_does_not_switch_the_loss_off(method):
    X, y, signal = gaussian(2000, 1, noise=1e-3)
    model = getattr(huber(), method)(X, 1.7e9 + spoiled(y, 0.2))
    assert model.intercept_ - 1.7e9 == pytest.approx(0, abs=3e-4)
    assert_allclose(model.coef_, signal, atol=1e-4)


def test_published_slope_of_the_belgian_phone_calls():
    """Rousseeuw and Leroy's table, as in R's MASS, whose `rlm` gives 2.041."""
    early = [4.4, 4.7, 4.7, 5.9, 6.6, 7.3, 8.1, 8.8, 10.6, 12, 13.5, 14.9, 16.1, 21.2]
    calls = [*early, 119, 124, 142, 159, 182, 212, 43, 24, 27, 29]
    model = huber(epsilon=1.345).fit(np.arange(50, 74)[:, None], calls)
    assert model.coef_[0] == pytest.approx(2.041, abs=0.003)


@each_solver
@pytest.mark.parametrize("value", [999.0, -1e20])
@pytest.mark.parametrize("start", [300, 1030, 7000])
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_sensor_that_sticks_for_most_of_a_block(solver, value, start, noise):
    X, y, signal = gaussian(20_000, 2, noise=noise)
    y[start : start + max(200, start // 10)] = value
    model = huber(solver).partial_fit(X[:start], y[:start])
    model = pickle.loads(pickle.dumps(model)).partial_fit(X[start:], y[start:])
    assert rms(model, X, X @ signal) < 0.25 * noise + 1e-6


def test_burst_after_fit_and_after_merging():
    X, y, signal = gaussian(4000, 2, noise=1.0)
    y[3000:3250] = 999
    merged = huber().merge(huber().partial_fit(X[:3000], y[:3000]))
    for model in (merged, huber().fit(X[:3000], y[:3000])):
        assert rms(model.partial_fit(X[3000:], y[3000:]), X, X @ signal) < 0.5


@each_solver
def test_start_in_silence_counts_for_no_more_than_its_rows(solver):
    X, y, _ = gaussian(10_000, 2, noise=0.1)
    y[:1000] = 0
    squares = OHBKRegressor(solver=solver).partial_fit(X, y)
    errors = [
        rms(m, X[1000:], y[1000:]) for m in (huber(solver).partial_fit(X, y), squares)
    ]
    assert errors[0] < 1.3 * errors[1]


def test_larger_noise_sets_the_scale_once_it_is_the_majority():
    X = gaussian(300_000, 2)[0]
    y = X[:, 0] + np.where(np.arange(300_000) < 3000, 0.01, 1) * X[::-1, 1]
    model = huber().partial_fit(X, y)
    assert model.predict(X[:1], return_std=True)[1] == pytest.approx(1, abs=0.1)
    assert len(pickle.dumps(model)) < 4200 * 4 * 8


@pytest.mark.parametrize("noise", [0.3, 5.0])
def test_intervals_cover_after_an_idle_start(noise):
    covered = []
    for seed in range(30):
        X, y, signal = gaussian(10_000, 3, noise, seed)
        X[:1500] *= 0.01
        y[:1500] *= 0.01
        model = huber().partial_fit(X, y)
        covered.append(abs(model.coef_ - signal) < 1.96 * model.coef_std_)
    assert np.mean(covered) > 0.83


@pytest.mark.parametrize("kind", ["offset", "one-sided", "two-sided", "stuck at zero"])
def test_bursts_are_not_taken_for_the_end_of_an_idle_time(kind):
    X, y, signal = gaussian(10_000, 3, noise=0.3)
    wild = 1e4 * X[:500, 0]
    burst = {"offset": y[3000:3500] + 9, "one-sided": abs(wild), "two-sided": wild}
    y[3000:3500] = burst.get(kind, 0.0)
    assert rms(huber().partial_fit(X, y), X, X @ signal) < 0.15


def test_scaled_solver_learns_dense_rare_categories_with_little_noise():
    rng = np.random.default_rng(1)
    X = np.eye(280)[rng.zipf(1.2, 9000) % 280]
    signal = X @ rng.normal(size=280)
    y = signal + 0.15 * rng.normal(size=9000)
    assert huber("scaled").partial_fit(X, y).score(X, signal) > 0.98
