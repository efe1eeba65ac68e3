"""DriftRegressor on spiky and late targets, its intervals, and `backtest`."""

import pickle
import time

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import coo_matrix
from sklearn.linear_model import Ridge, SGDRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from skohbk import (
    DriftRegressor,
    MomentumSearchCV,
    OHBKRegressor,
    StreamingPipeline,
    backtest,
)

from ..support import feed, gaussian, snapshot, with_ones


def replay(model, X, y, size, delay=0, **options):
    return backtest(model, X, y, batch_size=size, delay=delay, verbose=0, **options)


def predictions(model, X, y, size, delay=0):
    return replay(model, X, y, size, delay)["prediction"].to_numpy()


def robust():
    return DriftRegressor(OHBKRegressor(loss="huber"))


@pytest.mark.parametrize("kind", ["events", "spikes"])
def test_aims_at_the_mean_of_spiky_targets(kind):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(12_000, 2))
    y = 1.0 * (rng.random(12_000) < 0.03 * np.exp(X[:, 0] / 2))
    if kind == "spikes":
        y = y * rng.exponential(100, 12_000) + rng.random(12_000)
    own, plain = (
        predictions(model, X, y, 25)[500:]
        for model in (DriftRegressor(), OHBKRegressor())
    )
    assert own.sum() / y[500:].sum() == pytest.approx(1, abs=0.15)
    assert np.std(own - y[500:]) < 1.03 * np.std(plain - y[500:])


def test_large_jump_is_followed_within_three_batches():
    X, y, _ = gaussian(3000, 3, noise=0.3)
    y[2000:] += 500
    errors = abs(predictions(DriftRegressor(), X, y, 20) - y)
    assert errors[2060:].max() < 50


def test_one_wrong_feature_harms_no_more_than_the_long_run_model():
    X, y, _ = gaussian(4000, 3, noise=0.3)
    X[2000, 1] = 9999
    own, plain = (
        abs(predictions(model, X, y, 10) - y)[2010:].max()
        for model in (DriftRegressor(), OHBKRegressor())
    )
    assert own < 2 * plain


def test_hubers_loss_resists_recurring_fill_values_and_a_stuck_sensor():
    X, y, _ = gaussian(8000, 3, noise=0.3)
    scattered = np.where(np.arange(8000) % 47 == 0, -999, y)
    assert abs(predictions(robust(), X, scattered, 500) - y)[500:].max() < 3
    stuck = np.where(np.arange(8000) // 200 == 25, 999, y)
    assert abs(predictions(robust(), X, stuck, 10) - y)[5210:5300].mean() < 5


@pytest.mark.parametrize(("size", "delay"), [(1, 10), (5, 100)])
def test_late_targets_of_a_cycle_do_no_harm(size, delay):
    X, y, _ = gaussian(4000, 3, noise=0.3)
    y += 2 * np.sin(np.pi * np.arange(4000) / (delay + size))
    own, unaware, plain = (
        abs(predictions(model, X, y, size, delay) - y)[1000:].mean()
        for model in (DriftRegressor(delay=delay), DriftRegressor(), OHBKRegressor())
    )
    assert own < 1.05 * plain
    assert unaware > 1.3 * plain


def test_memory_does_not_grow_with_the_delay():
    X, y, _ = gaussian(6000, 3, noise=1.0)
    short, long = (
        len(pickle.dumps(feed(DriftRegressor(delay=delay), X, y, 5)))
        for delay in (20, 4000)
    )
    assert long < 1.05 * short


def test_refusals_with_a_delay():
    X, y, _ = gaussian(300, 3, noise=1.0)
    model = feed(DriftRegressor(delay=5), X, y, 3)
    before = snapshot(model)
    with pytest.raises(ValueError, match="backtest"):
        model.predict_then_fit(X, y)
    with pytest.raises(ValueError, match="NaN"):
        model.partial_fit(X, np.append(y[1:], np.nan))
    with pytest.raises(ValueError, match="confidence"):
        model.predict_interval(X, 95)
    assert snapshot(model) == before
    for delay in (-1, 2.0, True):
        with pytest.raises(ValueError, match="'delay' parameter"):
            DriftRegressor(delay=delay).fit(X, y)


@pytest.mark.parametrize(("size", "delay"), [(1, 0), (24, 0), (6, 12)])
def test_intervals_cover_and_widen_with_the_noise(size, delay):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5000, 2))
    noise = rng.exponential(size=5000) * np.where(np.arange(5000) < 3000, 1, 5)
    y = X[:, 0] * np.sin(np.arange(5000) / 400) + noise
    found = replay(DriftRegressor(delay=delay), X, y, size, delay, confidence=0.9)
    is_covered = found["target"].between(found["lower"], found["upper"])
    widths = found["upper"] - found["lower"]
    assert 0.87 < is_covered[300:].mean() < 0.93
    assert 4 < widths[4500:].mean() / widths[2000:3000].mean() < 6


def test_deviations_and_recent_error_by_target():
    X, y, _ = gaussian(4000, 3)
    Y = y[:, None] + [1, 10] * gaussian(4000, 2, seed=1)[0]
    model = feed(DriftRegressor(), X, Y, 50)
    mean, deviation = model.predict(X[:5], return_std=True)
    assert_array_equal(mean, model.predict(X[:5]))
    assert_allclose(deviation, [[1, 10]] * 5, 0.15)
    assert_allclose(model.recent_error_, [0.8, 8], 0.1)
    margins = model.predict_interval(X[:5]) - mean[..., None]
    assert_allclose(margins, [[[-1.96, 1.96], [-19.6, 19.6]]] * 5, 0.2)


def test_interval_is_infinite_until_there_are_enough_errors():
    X, y, _ = gaussian(60, 2, noise=1.0)
    model = DriftRegressor().partial_fit(X[:32], y[:32])
    assert np.isnan(model.recent_error_)
    assert np.isinf(model.predict(X, return_std=True)[1]).all()
    feed(model, X[32:51], y[32:51], 1)  # the first error only gives the scale
    assert_array_equal(model.predict_interval(X[:1], 0.9), [[-np.inf, np.inf]])
    assert np.isfinite(
        model.partial_fit(X[51:52], y[51:52]).predict_interval(X, 0.9)
    ).all()


def test_parameters_of_the_default_estimator():
    X, y, _ = gaussian(400, 3, noise=0.1)
    model = DriftRegressor().fit(X, y).set_params(estimator__alpha=9.0)
    assert_allclose(model.estimator_.coef_, Ridge(9).fit(X, y).coef_)
    assert DriftRegressor().get_params()["estimator__alpha"] == 0
    grid = {"estimator__alpha": [1e5, 0.0]}
    for search in (
        GridSearchCV(DriftRegressor(), grid).fit(X, y),
        MomentumSearchCV(DriftRegressor(), [0.3], param_grid=grid).fit(X, y),
        MomentumSearchCV(DriftRegressor(), [0.3], param_grid=grid).partial_fit(X, y),
    ):
        assert search.best_params_["estimator__alpha"] == 0


@pytest.mark.parametrize(
    "form", [np.asarray, list, coo_matrix, pd.DataFrame, pl.DataFrame]
)
@pytest.mark.parametrize(("size", "delay"), [(1, 0), (7, 0), (7, 3), (4, 9), (99, 0)])
def test_backtest_uses_only_the_rows_known_by_then(form, size, delay):
    X, y, _ = gaussian(40, 2, noise=1.0)
    template = OHBKRegressor(alpha=1.0)
    found = replay(template, form(X), y, size, delay)
    expected = np.full(40, np.nan)
    for row in range(40):
        if (known := row // size * size - delay) > 0:
            expected[row] = Ridge().fit(X[:known], y[:known]).predict(X[[row]])[0]
    assert_allclose(found["prediction"], expected, atol=1e-9)
    assert_array_equal(found["target"], y)
    assert not hasattr(template, "coef_")


def test_backtest_with_an_index_several_targets_and_other_estimators():
    X, y, _ = gaussian(600, 2, noise=1.0)
    X = pd.DataFrame(X, pd.date_range("2020", periods=600))
    Y = pd.DataFrame({"up": y, "down": -y})
    steps = [("scale", StandardScaler()), ("follow", DriftRegressor())]
    for model in (OHBKRegressor(), StreamingPipeline(steps)):
        found = backtest(model, X, Y, batch_size=40, confidence=0.8)[200:]
        assert found.index.equals(X.index[200:])
        is_covered = (found["lower"] < found["target"]) & (
            found["target"] < found["upper"]
        )
        assert is_covered.mean().to_dict() == pytest.approx(
            {"up": 0.8, "down": 0.8}, 0.1
        )
    assert replay(SGDRegressor(), X, y, 50)["prediction"].count() == 550
    for model, options, message in [
        (Ridge(), {}, "no partial_fit"),
        (SGDRegressor(), {"confidence": 0.9}, "has neither"),
        (SGDRegressor(), {"delay": -1}, "delay must"),
        (SGDRegressor(), {"batch_size": 0}, "batch_size must"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            backtest(model, X, y, **options)


def wandering(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, 3))
    level = np.cumsum(0.05 * rng.normal(size=n_rows))
    return X, X.sum(axis=1) + level + 0.1 * rng.normal(size=n_rows)


@pytest.mark.parametrize("size", [20, 150])
@pytest.mark.parametrize("glitch", ["target", "waking", "jump", "idle"])
def test_error_is_back_to_normal_long_after_a_glitch(glitch, size):
    X, y = wandering(8000)
    usual = abs(predictions(DriftRegressor(), X, y, size) - y)[6000:].mean()
    if glitch == "target":
        y[2000] = 1e6
    elif glitch == "waking":
        y[:2000] -= X[:2000, 0]
        X[:2000, 0] *= 1e-4
    elif glitch == "jump":
        y[2000:] += 300
    else:
        y[:2000] = 5
    errors = abs(predictions(DriftRegressor(), X, y, size) - y)
    assert errors[6000:].mean() < 1.3 * usual


def test_short_delay_does_not_harm_long_batches():
    ratios = []
    for seed in range(8):
        X, y = wandering(6000, seed)
        told, untold = (
            abs(predictions(DriftRegressor(delay=delay), X, y, 300, 5) - y)[
                2500:
            ].mean()
            for delay in (5, 0)
        )
        ratios.append(told / untold)
    assert np.mean(ratios) < 1.03


def test_intervals_cover_after_a_long_delay():
    shares = []
    for seed in range(3):
        X, y = wandering(14_000, seed)
        found = replay(DriftRegressor(delay=200), X, y, 25, 200, confidence=0.9)[4000:]
        shares.append(found["target"].between(found["lower"], found["upper"]).mean())
    assert 0.85 < np.mean(shares) < 0.95


@pytest.mark.parametrize("is_searched", [False, True])
def test_backtest_keeps_a_step_that_was_fitted_beforehand(is_searched):
    X = pd.DataFrame({"level": list("aabcabcabc")})
    y = X["level"].map({"a": 1.0, "b": 2.0, "c": 7.0})
    encoder = OneHotEncoder().fit(X)
    model = StreamingPipeline(
        [("hot", encoder), ("fit", OHBKRegressor(solver="exact"))]
    )
    if is_searched:
        model = MomentumSearchCV(model, [0.3])
    assert_allclose(predictions(model, X, y, 1)[4:], y[4:])


def test_backtest_forgets_what_a_fitted_pipeline_knows():
    X, y = wandering(200)
    model = StreamingPipeline([("scale", StandardScaler()), ("fit", SGDRegressor())])
    expected = predictions(model.set_params(fit__shuffle=False), X, y, 40)
    assert_array_equal(predictions(model.fit(X, y), X, y, 40), expected)


def test_backtest_of_few_rows_has_students_intervals():
    X, y, _ = gaussian(7, 2, noise=1.0)
    found = replay(OHBKRegressor(), X, y, 1, confidence=0.9)
    truth = sm.OLS(y[:6], with_ones(X[:6])).fit().get_prediction(with_ones(X[6:]))
    assert_allclose(found[["lower", "upper"]][6:], truth.conf_int(True, 0.1))
    assert found["upper"][3] == np.inf


def test_backtest_shows_its_bar_only_on_a_long_run(capsys):
    class Slow(SGDRegressor):
        def predict(self, X):
            time.sleep(1.1)
            return super().predict(X)

    X, y = wandering(3)
    backtest(SGDRegressor(), X, y)
    assert not capsys.readouterr().err
    backtest(Slow(), X, y)
    assert "backtest" in capsys.readouterr().err
