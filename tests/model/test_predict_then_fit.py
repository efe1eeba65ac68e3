"""predict_then_fit equals a loop of one-row calls."""

import copy
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skohbk import OHBKRecovery, OHBKRegressor

from ..support import (
    PLAIN,
    gaussian,
    parameters_of,
    raw_table,
    snapshot,
    sparse,
    uniform,
)


def streams():
    X, y = raw_table(300, 3)
    hot = np.eye(3)[np.arange(300) // 100]
    jumping, jumps, _ = gaussian(500, 2)
    jumps[150:] *= -1
    stuck, _, signal = gaussian(300, 3)
    stuck[20:] = stuck[20] * np.linspace(1, 2, 280)[:, None]
    return {
        "noiseless": uniform(300, 6)[:2],
        "raw": (X, y),
        "two targets": (stuck, np.column_stack([y, stuck @ signal])),
        "dependent": (np.column_stack([X, hot, X[:, 0], 0 * y + 7]), y + hot[:, 1]),
        "jump": (jumping, jumps),
        "sparse": sparse(300, 400, 5, noise=1.0)[:2],
    }


MODELS = {
    "defaults": OHBKRegressor,
    "paper": lambda: OHBKRegressor(**PLAIN),
    "no intercept": lambda: OHBKRegressor(fit_intercept=False),
    "stepped": lambda: OHBKRegressor(solver="scaled"),
    "ridge": lambda: OHBKRegressor(alpha=2.0),
    "forgetting": lambda: OHBKRegressor(halflife=6),
    "both": lambda: OHBKRegressor(halflife=30, alpha=0.1),
    "recovery": lambda: OHBKRecovery(0.1, quantile=0.8, magnitudes=True),
}


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("name", streams())
def test_equals_a_loop(make, name):
    X, y = streams()[name]
    weights = np.arange(1.0, len(y) + 1) % 7 if name in ("raw", "sparse") else None
    looped, expected = make(), [0 * y[0]]
    for k in range(len(y)):
        row = slice(k, k + 1)
        expected += [looped.predict(X[row])[0]] if k else []
        looped.partial_fit(X[row], y[row], None if weights is None else weights[row])
    model = make()
    parts = [
        model.predict_then_fit(
            X[rows], y[rows], None if weights is None else weights[rows]
        )
        for rows in (slice(10), slice(10, None))
    ]
    assert_allclose(np.concatenate(parts), expected, rtol=1e-7, atol=1e-7)
    assert_allclose(model.predict(X[-9:]), looped.predict(X[-9:]), 1e-7, 1e-7)


@pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)
def test_one_row_at_a_time_equals_a_batch(make):
    (X, y), model = raw_table(150, 3), make()
    singly = [model.predict_then_fit(X[k : k + 1], y[k : k + 1]) for k in range(150)]
    assert_allclose(np.ravel(singly), make().predict_then_fit(X, y), 1e-7, 1e-7)


def test_goes_on_from_fit_and_fails_whole():
    X, y = raw_table(300)
    model = OHBKRegressor().fit(X[:200], y[:200])
    before, first = snapshot(model), model.predict(X[200:201])
    with pytest.raises(ValueError, match="NaN in row 99"):
        model.predict_then_fit(X[200:], np.append(y[201:], np.nan))
    assert snapshot(model) == before
    assert_allclose(model.predict_then_fit(X[200:], y[200:])[0], first)
    assert_allclose(parameters_of(model), parameters_of(OHBKRegressor().fit(X, y)))


@pytest.mark.parametrize("halflife", [None, 40])
def test_predictions_between_rows_are_those_of_the_coefficients(halflife):
    X, y = raw_table(900, 3)
    levels = np.random.default_rng(0).integers(1 + np.arange(900) // 150)
    X, y = np.hstack([X, np.eye(6)[levels]]), y + levels  # new levels keep turning up
    model, solved = (
        OHBKRegressor(halflife=halflife).partial_fit(X[:20], y[:20]) for _ in "ab"
    )
    for k in range(20, 900):
        assert_allclose(
            model.predict(X[[k]]), X[k] @ solved.coef_ + solved.intercept_, 1e-8
        )
        if k % 100 == 0:  # the first row is good, and must be unlearned
            with pytest.raises(ValueError, match="NaN"):
                model.predict_then_fit(X[:2], [1e3, np.nan])
        model.partial_fit(X[[k]], y[[k]])
        solved.partial_fit(X[[k]], y[[k]])


def barely_varying(kind, rng):
    """Return rows with a column that a solve may drop, or may come to drop."""
    X = rng.normal(size=(300, 2))
    y = X @ [0.3, 1] + rng.normal(size=300)
    if kind == "double":
        return X + np.array([2e9, 0]), y
    if kind == "falls silent":
        X[30:, 0] = 0
        return X + np.array([1e5, 0]), y
    if kind == "merges":
        X[30:, 0] = X[30:, 1]
        return X, y
    return (X + np.array([1e6, 0])).astype("f4"), y


@pytest.mark.filterwarnings("ignore:The columns")
@pytest.mark.parametrize(
    "kind", ["single", "double", "falls silent", "merges", "mixed"]
)
@pytest.mark.parametrize("halflife", [None, 5])
@pytest.mark.parametrize("seed", range(4))
def test_reading_the_coefficients_changes_no_prediction(kind, halflife, seed):
    X, y = barely_varying(kind, np.random.default_rng(seed))
    models = [OHBKRegressor(solver="exact", halflife=halflife) for _ in range(3)]
    unread, read, logged = models
    for k in range(300):
        row = X[[k]].astype(float) if kind == "mixed" and k < 20 else X[[k]]
        found = logged.predict_then_fit(row, y[[k]])
        if k > 5:
            expected = row @ read.coef_ + read.intercept_
            assert_allclose([unread.predict(row), found], [expected] * 2, atol=1e-4)
        unread.partial_fit(row, y[[k]])
        read.partial_fit(row, y[[k]])


def peak_bytes(call, *arguments):
    call(*arguments)  # which may compile
    tracemalloc.start()
    call(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_rows_without_weight_do_not_read_all_the_columns():
    X, y, _ = sparse(40, 2**20, 5, noise=1.0)
    model = OHBKRegressor(solver="scaled").partial_fit(X, y)
    assert peak_bytes(model.predict_then_fit, X, y, np.arange(40) % 2) < 2**20


@pytest.mark.parametrize(
    "settings", [{}, {"halflife": 999}, {"loss": "huber"}], ids=str
)
@pytest.mark.parametrize("n_rows", [1, 5])
def test_a_few_rows_do_not_copy_the_summary(settings, n_rows):
    X, y, _ = gaussian(600, 400, noise=1.0)
    model = OHBKRegressor(solver="exact", **settings).partial_fit(X, y)
    assert peak_bytes(model.partial_fit, X[:n_rows], y[:n_rows]) < 400**2


@pytest.mark.parametrize("method", ["partial_fit", "predict_then_fit"])
def test_refused_rows_leave_earlier_rows_and_copies_alone(method):
    X, y = raw_table(60, 3)
    model = OHBKRegressor(halflife=50).partial_fit(X[:20], y[:20])
    copies = {}
    for k in range(20, 60):
        getattr(model, method)(X[[k]], y[[k]])
        if k % 3 == 0:
            copies[k + 1] = copy.copy(model)
        with pytest.raises(ValueError, match="NaN in row 2"):
            getattr(model, method)(X[:3], [1e3, 1e3, np.nan])
    for n_rows, one in (copies | {60: model}).items():
        expected = OHBKRegressor(halflife=50).fit(X[:n_rows], y[:n_rows])
        assert_allclose(parameters_of(one), parameters_of(expected))
