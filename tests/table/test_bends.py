"""Curves, the effects of columns, and their display."""

import pickle

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV

import skohbk.dask
from skohbk import (
    DriftRegressor,
    MomentumSearchCV,
    OHBKRegressor,
    TableRegressor,
    backtest,
)
from skohbk.plotting import EffectDisplay

from ..support import feed, gaussian, snapshot

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def curved(estimator=None, **parameters):
    return TableRegressor(estimator, curves=True, **parameters)


def bent(n_rows=3000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"heat": rng.uniform(0, 40, n_rows)})
    X["city"] = rng.choice(["Oslo", "Rome"], n_rows)
    y = (
        (X["heat"] - 18) ** 2 / 100
        + (X["city"] == "Rome")
        + 0.1 * rng.normal(size=n_rows)
    )
    return X, y


@pytest.mark.parametrize("size", [7, 3000])
@pytest.mark.parametrize(
    "estimator",
    [
        None,
        DriftRegressor(),
        OHBKRegressor(alpha=0.1),
        OHBKRegressor(alpha="auto"),
        OHBKRegressor(solver="ridge", loss="huber"),
        OHBKRegressor(solver="ridge", fit_intercept=False),
    ],
    ids=str,
)
def test_curve_finds_a_bend(estimator, size):
    X, y = bent()
    X.loc[::50, "heat"] = np.nan
    model = feed(curved(estimator), X, y, size)
    assert model.score(X.dropna(), y[X["heat"].notna()]) > 0.96


def test_knots_follow_sorted_rows_outward_and_the_curve_is_level_beyond():
    x = np.linspace(0, 10, 3000)
    X = pd.DataFrame({"x": x})
    y = np.log1p(3 * x) + 0.02 * gaussian(3000, 1)[1]
    model = feed(curved(), X, y, 100)
    assert model.score(X, y) > 0.97
    assert model.estimator_.n_features_in_ < 25
    beyond = model.predict(pd.DataFrame({"x": [10, 11, 12]}))
    assert_allclose(np.diff(beyond), model.coef_table().loc["x", "estimate"])


def test_knot_that_is_barely_reached_gives_no_wild_prediction():
    X = pd.DataFrame({"day": pd.date_range("2021-01-01", "2021-04-03", freq="6h")})
    y = 0.1 * gaussian(len(X), 1)[1] + np.sin(np.arange(len(X)) / 30)
    y[-3:] += 2
    later = pd.DataFrame({"day": pd.date_range("2021-04-03", periods=60)})
    assert abs(curved().fit(X, y).predict(later)).max() < 5


def test_year_is_smooth_and_closed_and_the_weekend_has_its_own_hours():
    time = pd.Series(pd.date_range("2019", "2022", freq="5h"))
    is_weekend = time.dt.day_of_week > 4
    y = np.cos(2 * np.pi * time.dt.day_of_year / 365.25)
    y += 2 * (time.dt.hour == np.where(is_weekend, 11, 8))
    model = feed(curved(), time.to_frame("time"), y, 1000)
    assert abs(model.predict(time.to_frame("time")) - y).max() < 0.06
    noons = pd.DataFrame({"time": pd.date_range("2020-06-01 12:00", periods=400)})
    assert abs(np.diff(model.predict(noons))).max() < 0.03


def test_gaps_far_values_and_flags_have_no_part_in_a_curve():
    X, y = bent()
    X.loc[:5, "heat"] = [np.nan, -999] * 3
    X["flag"] = np.arange(3000) % 2
    with pytest.warns(UserWarning, match="far from all"):
        model = curved().fit(X, y)
    names = model.get_feature_names_out()
    is_knot = np.array(["~" in name for name in names])
    assert all(name.startswith("heat~") and "-" not in name for name in names[is_knot])
    assert_allclose(model.encode(X[:9])[:, is_knot].sum(axis=1), [0] * 6 + [1] * 3)


def test_curves_take_half_of_the_room_at_most():
    X, y, _ = gaussian(2000, 20, noise=1.0)
    names = feed(curved(max_columns=200), X, y, 300).get_feature_names_out()
    assert 80 < sum("~" in name for name in names) <= 100


def test_short_table_gets_its_curve_in_fit():
    X, y = bent(120)
    assert curved().fit(X, y).score(X, y) > 0.96


@pytest.mark.parametrize(
    "estimator", [OHBKRegressor(), DriftRegressor(OHBKRegressor())]
)
def test_curves_need_a_penalty(estimator):
    with pytest.raises(ValueError, match=r'needs a penalty.*solver="ridge"'):
        curved(estimator).fit(*bent())


def test_saving_at_any_point_changes_nothing():
    X, y = bent(600)
    model = curved()
    for start in range(0, 600, 50):
        model.partial_fit(X[start : start + 50], y[start : start + 50])
        model = pickle.loads(snapshot(model))
    assert_array_equal(model.predict(X), feed(curved(), X, y, 50).predict(X))


def test_searches_backtest_bands_and_dask():
    X, y = bent()
    grid = {"curves": [False, True]}
    plain_drift = TableRegressor(DriftRegressor())
    for search in (
        GridSearchCV(TableRegressor(), grid).fit(X, y),
        feed(MomentumSearchCV(TableRegressor(), [0.3], param_grid=grid), X, y, 500),
        MomentumSearchCV(plain_drift, [0.3], param_grid=grid, cv=2).fit(X, y),
    ):
        assert search.best_params_["curves"]
    model = feed(curved(DriftRegressor()), X, y, 500).set_params(estimator__delay=2)
    assert model.partial_fit(X, y).estimator_.estimator_.solver_ == "ridge"
    found = backtest(curved(), X, y, batch_size=500, confidence=0.9)[500:]
    is_covered = found["target"].between(found["lower"], found["upper"])
    assert is_covered.mean() == pytest.approx(0.9, abs=0.03)
    lazy = dd.from_pandas(X.assign(y=y), npartitions=3)
    expected = feed(curved(), X, y, 1000).predict(X)
    assert_allclose(skohbk.dask.fit(curved(), lazy, "y").predict(X), expected)


@pytest.mark.parametrize(
    "model",
    [
        TableRegressor(),
        TableRegressor(OHBKRegressor()),
        curved(),
        curved(DriftRegressor()),
    ],
    ids=str,
)
def test_effects_sum_to_the_prediction_and_average_zero(model):
    X, y = bent()
    X["rest"] = pd.date_range("2020", periods=3000, freq="7h")
    X.loc[::40] = None
    X.index += 5
    effects = model.fit(X, y).effects(X)
    assert effects.columns.tolist() == ["heat", "city", "rest", "rest_"]
    assert effects.index.equals(X.index)
    assert_allclose(effects.sum(axis=1), model.predict(X))
    assert_allclose(effects.mean()[:3], 0, atol=1e-8)
    assert effects["rest_"].std() < 1e-8
    assert_allclose(model.effects(X[7:8]), effects[7:8])


def test_effects_of_several_targets_are_the_true_ones():
    X, y = bent()
    effects = feed(curved(), X, pd.DataFrame({"up": y, "down": -y}), 500).effects(X)
    truth = (X["heat"] - 18) ** 2 / 100
    assert_allclose(effects["up", "heat"], truth - truth.mean(), atol=0.15)
    assert_allclose(effects["down"], -effects["up"], atol=1e-9)


def test_display_draws_each_kind():
    X, y = bent()
    X["time"] = pd.date_range("2020", periods=3000, freq="5h").astype(str)
    X["id"] = [f"${k}$" for k in range(3000)]
    X["heat"] = X["heat"].map("{:.1f} °C".format)
    Y = pd.DataFrame({"up": y + (np.arange(3000) * 5 % 24 == 9), "down": -y})
    model = curved().fit(X, Y)
    display = EffectDisplay.from_estimator(model, X, target="up", columns=list(X))
    display.figure_.canvas.draw()
    axes = {ax.get_title(): ax for ax in display.axes_}
    assert list(axes) == ["heat", "city", "time: year", "time: week", "time: day", "id"]
    heat, effect = axes["heat"].lines[0].get_data()
    assert heat[effect.argmin()] == pytest.approx(18, abs=2.5)
    widths = [bar.get_width() for bar in axes["city"].patches]
    assert widths == pytest.approx([-0.5, 0.5], abs=0.05)
    assert np.argmax(axes["time: day"].lines[0].get_ydata()) == 9
    assert [text.get_text() for text in axes["id"].get_yticklabels()] == ["<other>"]
    plt.close("all")
    with pytest.raises(ValueError, match="target must be one of"):
        EffectDisplay.from_estimator(model, X)
    with pytest.raises(TypeError, match="TableRegressor"):
        EffectDisplay.from_estimator(OHBKRegressor(), X)
