"""partial_fit against the paper's loop, and its independence of batch boundaries."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from skohbk import DivergenceError, OHBKRegressor

from ..support import (
    MODES,
    algorithm_1,
    assert_same,
    feed,
    gaussian,
    parameters_of,
    plain,
    raw_table,
    snapshot,
    uniform,
    with_ones,
)

each_mode = pytest.mark.parametrize("mode", MODES.values(), ids=MODES)


@given(
    st.integers(1, 300),
    st.integers(1, 23),
    st.floats(0, 0.4),
    st.floats(0.1, 1),
    st.sampled_from([0.0, 1.0]),
)
def test_is_algorithm_1(n_rows, n_features, beta, relaxation, noise):
    X, y, _ = uniform(n_rows, n_features, low=0.1, noise=noise, seed=n_rows)
    model = plain(beta, relaxation=relaxation).partial_fit(X, y)
    assert_allclose(model.coef_, algorithm_1(X, y, beta, relaxation), atol=1e-10)
    assert (model.intercept_, model.n_samples_seen_, model.n_iter_) == (0, n_rows, 1)


@each_mode
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("n_features", range(1, 6))
def test_nothing_beside_the_rows_is_read(mode, dtype, n_features):
    # Kernels read several values at a time, whatever the width.
    X, y, _ = gaussian(200, n_features, noise=1.0)
    X, results = X.astype(dtype), []
    for beside in (0.0, np.nan):
        rows, targets = (
            np.pad(a.ravel(), 4, constant_values=beside)[4:-4].reshape(a.shape)
            for a in (X, y)
        )
        model = OHBKRegressor(**mode).partial_fit(rows, targets)
        results.append(model.predict(rows))
    assert np.isfinite(results).all()
    assert_array_equal(*results)


def test_idle_velocity_does_not_linger_among_the_slow_subnormal_numbers():
    X, y, _ = uniform(9000, 2)
    X[5:, 0] = 0.0
    model = plain(0.9, relaxation=0.1).partial_fit(X, y)
    [lineup] = model.__getstate__()["_model"]["lineups"]
    (_, idle_velocity), _ = lineup["learners"]["ohbk"]["table"]
    assert idle_velocity == 0.0


def test_intercept_is_a_column_of_ones():
    X, y, _ = uniform(200, 7)
    model = plain(fit_intercept=True).partial_fit(X, y + 3)
    assert_allclose(parameters_of(model), algorithm_1(with_ones(X), y + 3, 0.3))


def test_starting_point():
    X, y, _ = uniform(20, 5)
    start = np.arange(6.0)
    model = plain(fit_intercept=True)
    model.partial_fit(X, y, coef_init=start[:5], intercept_init=start[5])
    expected = algorithm_1(with_ones(X), y, 0.3, start=start)
    assert_allclose(parameters_of(model), expected)
    with pytest.raises(ValueError, match="first partial_fit call only"):
        model.partial_fit(X, y, coef_init=start[:5])


def test_assigned_coefficients_restart_the_stream():
    X, y, _ = uniform(20, 5)
    model = plain().partial_fit(X, y)
    model.coef_ = np.ones(5)
    assert_allclose(model.predict(X), X.sum(axis=1))
    model.partial_fit(X, y)
    assert_allclose(model.coef_, algorithm_1(X, y, 0.3, start=np.ones(5)))


def test_zero_row_carries_momentum():
    X, y, _ = uniform(30, 5)
    X[[0, 10, 11, 29]] = 0
    assert_allclose(plain().partial_fit(X, y).coef_, algorithm_1(X, y, 0.3))


@each_mode
def test_all_zero_data(mode):
    model = OHBKRegressor(**mode).partial_fit(np.zeros((300, 3)), np.zeros(300))
    assert not parameters_of(model).any()


@each_mode
@pytest.mark.parametrize("data", ["clean", "noisy", "raw"])
def test_batch_boundaries_change_nothing(mode, data):
    X, y = uniform(1500, 6, noise=data == "noisy")[:2]
    if data == "raw":
        X, y = raw_table(1500)
        X[:700, 0] = 0
    whole = OHBKRegressor(**mode).partial_fit(X, y)
    for cuts in (1, 7, np.random.default_rng(0).integers(1500, size=20)):
        pieces = feed(OHBKRegressor(**mode), X, y, cuts)
        check = assert_same if whole.exact_ else assert_array_equal
        check(parameters_of(pieces), parameters_of(whole))


@each_mode
def test_reading_the_model_does_not_disturb_it(mode):
    X, y = raw_table(300)
    model = OHBKRegressor(**mode)
    for k in range(300):
        model.partial_fit(X[k : k + 1], y[k : k + 1])
        assert_allclose(model.predict(X[:1]), X[:1] @ model.coef_ + model.intercept_)
    assert_same(model.coef_, OHBKRegressor(**mode).partial_fit(X, y).coef_)


@pytest.mark.parametrize("batch_size", [1, 50])
def test_set_params_takes_effect_between_calls(batch_size):
    X, y, _ = uniform(100, 8)
    model = feed(plain(0.0), X[:50], y[:50], batch_size).set_params(beta=0.4)
    feed(model, X[50:], y[50:], batch_size)
    assert_allclose(model.coef_, algorithm_1(X, y, np.repeat([0.0, 0.4], 50)))


@each_mode
@pytest.mark.parametrize("later", [*MODES.values(), {"halflife": 200}, {"alpha": 1e-3}])
def test_any_mode_can_follow_any_other(mode, later):
    X, y, signal = uniform(6000, 5)
    model = OHBKRegressor(**mode).partial_fit(X[:100], y[:100])
    model.set_params(**OHBKRegressor(**later).get_params())
    assert_allclose(model.partial_fit(X[100:], y[100:]).coef_, signal, atol=1e-3)


@each_mode
def test_zero_weight_skips_a_row(mode):
    X, y = raw_table(600)
    weights = np.random.default_rng(0).integers(3, size=600).astype(float)
    kept = weights > 0
    skipping = feed(OHBKRegressor(**mode), X, y, 2, weights)
    without = OHBKRegressor(**mode).partial_fit(X[kept], y[kept], weights[kept])
    assert_same(parameters_of(skipping), parameters_of(without))
    assert skipping.n_samples_seen_ == kept.sum()


@each_mode
def test_targets_are_independent(mode):
    X, y, _ = uniform(800, 5)
    Y = np.column_stack([y, np.random.default_rng(1).normal(size=800)])
    model = feed(OHBKRegressor(**mode), X, Y, 300)
    assert model.predict(X[:3]).shape == (3, 2)
    for k in range(2):
        alone = OHBKRegressor(**mode).partial_fit(X, Y[:, k])
        assert_same(model.coef_[k], alone.coef_)
        assert_same(model.intercept_[k], alone.intercept_)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.parametrize("noise", [0.0, 0.5])
@each_mode
def test_scale_changes_nothing_without_an_intercept(mode, scale, noise):
    X, y, _ = uniform(600, 5, noise=noise)
    model = OHBKRegressor(**mode | {"fit_intercept": False})
    expected = OHBKRegressor(**model.get_params()).partial_fit(X, y).coef_
    assert_allclose(model.partial_fit(scale * X, scale * y).coef_, expected, atol=1e-8)


@pytest.mark.parametrize("x_exponent", [-300, -160, -130, 0, 130, 160, 300])
@pytest.mark.parametrize("y_exponent", [-300, -160, 0, 160, 300])
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_extreme_scales_are_right_within_the_stated_range_and_refused_beyond(
    x_exponent, y_exponent, method
):
    X, y, signal = uniform(2000, 3)
    X, y = X * 10.0**x_exponent, y * 10.0**y_exponent
    learn = getattr(OHBKRegressor(fit_intercept=False, random_state=0), method)
    if max(abs(x_exponent), abs(y_exponent - x_exponent)) > 140:
        with pytest.raises(ValueError, match="Rescale"):
            learn(X, y)
    else:
        expected = signal * 10.0 ** (y_exponent - x_exponent)
        assert_allclose(learn(X, y).coef_, expected, rtol=1e-4)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("mode", ["paper", "defaults"])
def test_divergence_is_reported_and_undone(mode, seed):
    X, y, _ = gaussian(1500, 20, seed=seed)
    model = OHBKRegressor(0.6, **MODES[mode]).partial_fit(X[:5], y[:5])
    before = snapshot(model)
    with pytest.raises(DivergenceError, match=r"beta=0\.6"):
        model.partial_fit(X[5:], y[5:])
    assert snapshot(model) == before
    with pytest.raises(DivergenceError):
        feed(model, X, y, 1)
    assert np.abs(model.coef_).max() < 1e6


@each_mode
@pytest.mark.parametrize("n_features", [1, 2, 30])
def test_wild_but_stable_runs_are_not_called_divergent(mode, n_features):
    rng = np.random.default_rng(n_features)
    X = rng.standard_cauchy((20_000, n_features)) * rng.lognormal(0, 3, (20_000, 1))
    y = rng.standard_cauchy(20_000) * np.repeat([1e-6, 1e6], 10_000)
    assert np.isfinite(OHBKRegressor(**mode).partial_fit(X, y).coef_).all()


def test_no_rows_are_kept():
    X, y, _ = uniform(50_000, 10, noise=1.0)
    short, long = (OHBKRegressor().partial_fit(X[:m], y[:m]) for m in (1000, 50_000))
    assert len(snapshot(long)) < len(snapshot(short)) + 50
