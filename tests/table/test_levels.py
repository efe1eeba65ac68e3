"""Which levels get features, and what a level that has none is worth."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from skohbk import OHBKRegressor, RobustErrors, TableRegressor

from ..support import feed

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def panel():
    rng = np.random.default_rng(0)
    firm = np.tile(np.arange(150), 6)
    effect = rng.normal(0, 5, 150)[firm]
    X = pd.DataFrame(
        {"firm": [f"f{k}" for k in firm], "x": effect + rng.normal(size=900)}
    )
    return X, X["x"] - 2 * effect + rng.normal(size=900)


@pytest.mark.parametrize("by_type", [False, True])
def test_declared_levels_get_features_at_first_sight(by_type):
    X, y = panel()
    model = TableRegressor(
        OHBKRegressor(solver="exact"), categorical=["firm"][by_type:]
    )
    feed(model, X.astype({"firm": "category"}) if by_type else X, y, 120)
    truth = smf.ols("y ~ firm + x", X.assign(y=y)).fit(cov_type="HC1")
    found = RobustErrors(model).fit(X, y).coef_table().loc["x"]
    assert found["estimate"] == pytest.approx(truth.params["x"])
    assert found["std_error"] == pytest.approx(truth.bse["x"])


def test_warning_and_refusal_of_pooled_rows_name_the_remedy():
    X, y = panel()
    model = feed(TableRegressor(OHBKRegressor(solver="exact")), X, y, 120)
    with (
        pytest.warns(UserWarning, match="Name such columns in categorical"),
        pytest.raises(ValueError, match="Name such columns in categorical"),
    ):
        RobustErrors(model).fit(X, y)


def letters(n_rows, n_columns, n_levels):
    level = np.random.default_rng(0).integers(n_levels, size=(n_rows, n_columns))
    return pd.DataFrame(np.char.add("l", level.astype(str))), level.sum(axis=1)


@pytest.mark.parametrize("size", [30, 3000])
@pytest.mark.parametrize(("n_columns", "n_levels"), [(40, 5), (5, 40), (1, 200)])
def test_levels_that_fit_all_get_features(n_columns, n_levels, size):
    X, y = letters(6000, n_columns, n_levels)
    model = feed(TableRegressor(max_columns=206), X, y, size)
    assert model.encoding_["levels"].sum() == 200


def test_frequent_levels_without_room_draw_one_warning():
    X, y = letters(2000, 30, 5)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        feed(TableRegressor(max_columns=100), X, y, 200)
    assert ["no room in max_columns=100" in str(one.message) for one in caught] == [
        True
    ]


def test_ids_in_short_chunks_leave_room_for_a_late_level():
    X = pd.DataFrame({k: [f"{k}-{row}x" for row in range(300)] for k in "abcdef"})
    X["late"] = np.where(np.arange(300) < 250, "old", "new")
    model = feed(TableRegressor(max_columns=200), X, np.arange(300) % 7, 5)
    assert "late=new" in model.get_feature_names_out()


@pytest.mark.parametrize("estimator", [None, OHBKRegressor()], ids=str)
def test_band_widens_for_a_level_that_was_never_seen(estimator):
    rng = np.random.default_rng(0)
    site = np.r_[np.arange(80).repeat(20), np.arange(80, 880)]
    X = pd.DataFrame({"site": np.char.add("s", site.astype(str))})
    Y = (rng.normal(0, 5, 880)[site] + rng.normal(size=2400))[:, None] * [1, 10]
    model = feed(TableRegressor(estimator), X[:1600], Y[:1600], 400)
    found, std = model.predict(X, return_std=True)
    is_covered = abs(found - Y) < 1.96 * std
    for rows in (slice(1600), slice(1600, None)):
        assert is_covered[rows].mean(axis=0) == pytest.approx([0.95] * 2, abs=0.035)


@pytest.mark.parametrize("size", [3, 100])
def test_ids_that_repeat_leave_room_for_late_levels(size):
    row = np.arange(1200)
    X = pd.DataFrame({"visit": np.char.add("v", (row // 4).astype(str))})
    X["late"] = np.char.add("l", (row % 9 * (row > 1000)).astype(str))
    model = feed(TableRegressor(max_columns=100), X, row % 7, size)
    assert model.encoding_.loc["late", "levels"] == 9
