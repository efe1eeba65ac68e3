"""Placeholders are labels; heavy tails, rising columns and lasting jumps are not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skohbk import DriftRegressor, OHBKRegressor, TableRegressor

from ..support import feed, gaussian, least_squares

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROW = np.arange(3000)
SIGNAL, NOISE = gaussian(3000, 2)[0].T


def column(cells):
    return pd.DataFrame({"a": cells})


def with_warnings(model, X, y, size):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        feed(model, X, y, size)
    return model, [str(one.message) for one in caught]


@pytest.mark.parametrize("size", [20, 1000])
@pytest.mark.parametrize("curves", [False, True])
@pytest.mark.parametrize("estimator", [None, DriftRegressor()], ids=str)
@pytest.mark.parametrize("placeholder", [-999, 99999, "1970-01-01"])
def test_placeholder_does_no_harm_and_draws_one_warning(
    placeholder, estimator, curves, size
):
    cells = 70 + 10 * SIGNAL
    if isinstance(placeholder, str):
        cells = (pd.Timestamp("2022") + pd.to_timedelta(10 * cells, "D")).astype(str)
    X = column(np.where(ROW % 100 == 7, placeholder, cells))
    y = SIGNAL + 0.3 * NOISE
    model, words = with_warnings(TableRegressor(estimator, curves=curves), X, y, size)
    assert len(words) == 1
    assert f"'a' holds {placeholder}," in words[0]
    assert model.score(X, y) > 0.87


@pytest.mark.parametrize("size", [100, 3000])
@pytest.mark.parametrize(
    "x",
    [
        np.exp(2 * SIGNAL),
        ROW,
        1.004**ROW,
        SIGNAL + 1000 * (ROW > 1520),
        SIGNAL - 1000 * (ROW > 2950),
        np.where(ROW < 2000, 0, SIGNAL),
    ],
    ids=["tail", "rising", "exponential", "jump", "late jump", "waking"],
)
def test_real_values_are_believed(x, size):
    y = x / x.std() + 0.3 * NOISE
    model, words = with_warnings(TableRegressor(), column(x), y, size)
    assert not [one for one in words if "The column" in one]
    assert model.coef_table().index.tolist() == ["a", "intercept"]


def test_jump_is_believed_after_ten_events():
    x = SIGNAL + 1000 * (ROW > 1500)
    model = TableRegressor()
    with pytest.warns(UserWarning, match="far from all"):
        [model.learn_one({"a": value}, 2 * value) for value in x]
    assert model.encoding_.loc["a", "levels"] == 9
    assert_allclose(model.predict(column(x)), 2 * x, atol=0.5)


def test_unknown_far_value_is_held_and_predictions_are_continuous():
    x = ROW % 100 / 99
    model = TableRegressor().fit(column(x), 2 * x)
    asked = column([0.5] * 5 + [5.9, 6.0, 6.1, 1e9, -1e9])
    assert_allclose(model.predict(asked)[5:], [11.8, 12, 12, 12, -10], 1e-5)


def test_classical_table_only_warns():
    x = np.where(ROW == 700, -999, SIGNAL)
    model, words = with_warnings(TableRegressor(OHBKRegressor()), column(x), NOISE, 500)
    assert len(words) == 1
    assert "holds -999" in words[0]
    assert_allclose(model.coef_table()["estimate"], least_squares(x[:, None], NOISE))
    assert model.encoding_.loc["a", "least"] == -999


def test_far_target_is_learned_with_a_warning_unless_the_loss_is_hubers():
    y = np.append(10 + NOISE[1:], 30_000)
    model, words = with_warnings(TableRegressor(), column(SIGNAL), y, 1000)
    assert len(words) == 1
    assert "holds 30000" in words[0]
    assert "Huber" in words[0]
    assert model.predict(column(SIGNAL)).mean() == pytest.approx(y.mean())
    feed(TableRegressor(OHBKRegressor(loss="huber")), column(SIGNAL), y, 1000)
