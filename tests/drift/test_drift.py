"""DriftRegressor, against a plain loop and on signals that change."""

import copy
import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import coo_matrix, csr_array
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

import skohbk.dask
from skohbk import DriftRegressor, OHBKRegressor, StreamingPipeline, convergence_curve

from ..support import feed, gaussian, raw_table, snapshot, sparse, widened

# A relaxation, and the shares of the level, the prediction and the features.
CORRECTORS = np.array(
    [[0, 1, 0, 0], [1, 1, 0, 0], [0.25, 1, 0, 0]]
    + [[r, 0.25, 0.75, 0] for r in (1, 0.25, 0.05, 0.01)]
    + [[r, 0.2, 0, 0.8] for r in (1, 0.3, 0.1, 0.03, 0.01, 0.003)]
)


def drifting(n_rows=2000, n_features=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_rows, n_features))
    path = 1 + np.cumsum(0.03 * rng.normal(size=X.shape), axis=0)
    y = (X * path).sum(axis=1) + 0.1 * rng.normal(size=n_rows)
    return (X + 2) * np.logspace(0, 3, n_features), y + 50


def ahead(model, X, y, size=1, weights=None):
    """Return the predictions of each batch from before it is learned."""
    found = np.zeros(np.shape(y))
    for start in range(0, len(y), size):
        rows = slice(start, start + size)
        if start:
            found[rows] = model.predict(X[rows])
        model.partial_fit(X[rows], y[rows], None if weights is None else weights[rows])
    return found


def by_the_manual(X, y, size, delay=0, loss="squared_error"):
    """The method as docs/drift.md states it, with correctors in raw coordinates."""
    relaxation, a, b, c = CORRECTORS.T
    long_run = OHBKRegressor(loss=loss)
    power = 1 if loss == "huber" else 2
    W, offset = np.zeros((13, X.shape[1] + 1)), np.zeros(13)
    mean, second, fourth = np.zeros((3, X.shape[1] + 1))
    error, short, long = np.zeros((3, 13))
    mix = np.eye(13)[0]
    n = scored = typical = peak = 0
    past = []
    found = np.zeros(len(y))

    def believed(residual, correction, limit):
        low, high = sorted([0, correction])
        return np.clip(residual, low - limit, high + limit)

    for start in range(0, len(y), size):
        rows = slice(start, start + size)
        p = long_run.predict(X[rows]) if start else np.zeros(size)
        found[rows] = p + (np.c_[X[rows], p] @ W.T + offset) @ mix
        long_run.partial_fit(X[rows], y[rows])
        limits = np.zeros(p.size)
        if start >= 32:
            then = [one for one in past if one[0] <= n - delay] or past[:1]
            _, old_W, old_offset, old_mix = then[-1]
            guesses = np.c_[X[rows], p] @ old_W.T + old_offset
            residuals = y[rows] - p
            usual = error.min() if scored else np.median(abs(residuals))
            for i, correction in enumerate(guesses @ old_mix):
                limits[i] = max(10 * usual + second[-1] ** 0.5, 2 * peak * (power - 1))
                residuals[i] = believed(residuals[i], correction, limits[i])
                peak = max(peak * (1 - 1 / n), abs(residuals[i] - correction))
            scored += p.size
            memory = max(200, 10 * (p.size + delay))
            recent, slow = p.size / np.minimum(
                (scored + p.size) / 2, [memory, 10 * memory]
            )
            misses = abs(guesses - residuals[:, None])
            error += recent * (misses.mean(axis=0) - error)
            losses = (misses**power).mean(axis=0) if scored > p.size else 1e-300
            if long.max() > 1e-200:
                losses *= min(1, (10 * memory * long / (p.size * losses)).min())
            short += recent * (losses - short)
            long += slow * (losses - long)
            sharpness = 30 / power * np.sqrt(min(1, scored / memory))
            mix = ((short + long).min() / (short + long)) ** sharpness
            mix[0] *= 13
            mix /= mix.sum()
        if start < 32 or p.size > 1:
            p = long_run.predict(X[rows])
        for z, gap, limit in zip(np.c_[X[rows], p], y[rows] - p, limits, strict=True):
            residual = believed(gap, mix @ (W @ z + offset), limit)
            n += 1
            before, mean = mean, mean + (z - mean) / n
            second += ((z - before) * (z - mean) - second) / n
            fourth += ((z - mean) ** 4 - fourth) / n
            v = (z - mean) * second / np.where(fourth, fourth, 1)
            typical += (v[:-1] @ (z - mean)[:-1] - typical) / n
            directions = np.c_[np.outer(c, v[:-1] / (typical or 1)), b * v[-1]]
            step = (
                relaxation * (residual - W @ z - offset) / (a + directions @ (z - mean))
            )
            W += step[:, None] * directions
            offset += step * (a - directions @ mean)
        past.append((n, W.copy(), offset.copy(), mix))
    return found


@pytest.mark.parametrize("size", [1, 7, 100])
def test_equals_a_plain_loop(size):
    X, y = drifting(900)
    y[600] = 1e4
    model = DriftRegressor()
    assert_allclose(ahead(model, X, y, size), by_the_manual(X, y, size), 1e-8)
    assert_allclose(model.predict(X), X @ model.coef_ + model.intercept_, 1e-10)
    assert_allclose(model.estimator_.coef_, OHBKRegressor().fit(X, y).coef_)


@pytest.mark.parametrize("size", [1, 7])
@pytest.mark.parametrize(("delay", "loss"), [(12, "squared_error"), (0, "huber")])
def test_delay_and_hubers_loss_equal_the_plain_loop(size, delay, loss):
    X, y = drifting(500)
    y[300] = 1e4
    model = DriftRegressor(OHBKRegressor(loss=loss), delay=delay)
    expected = by_the_manual(X, y, size, delay, loss)
    assert_allclose(ahead(model, X, y, size), expected, 1e-8)


def test_is_about_as_good_as_the_best_half_life():
    X, y = drifting(4000)
    own, *others = (
        abs(y - model.predict_then_fit(X, y))[100:].mean()
        for model in (
            DriftRegressor(),
            *(OHBKRegressor(halflife=h) for h in (3, 9, 30)),
        )
    )
    assert own < 1.15 * min(others)


def test_does_not_correct_what_the_long_run_model_has_learned():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 2))
    y = X.sum(axis=1) + 10 * (np.arange(600) >= 100) + 0.1 * rng.normal(size=600)
    errors = y - ahead(DriftRegressor(), X, y, 100)
    # The jump is in the second batch, and the correctors earn their share in the third.
    assert abs(errors[300:]).mean() < 0.25


@pytest.mark.parametrize("size", [1, 50])
def test_costs_nothing_without_drift(size):
    X, y = raw_table(3000)
    own, plain = (
        abs(y - ahead(model, X, y, size))[100:].mean()
        for model in (DriftRegressor(), OHBKRegressor())
    )
    assert own < 1.02 * plain


ESTIMATORS = [
    None,
    OHBKRegressor(solver="scaled"),
    OHBKRegressor(solver="ohbk", beta=0),
    OHBKRegressor(loss="huber"),
    OHBKRegressor(alpha="auto", fit_intercept=False),
]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
@pytest.mark.parametrize("form", [np.asarray, csr_array, lambda X: widened(X, 300)])
def test_predict_then_fit_equals_a_loop(estimator, form):
    X, y = drifting(70 if getattr(estimator, "alpha", 0) else 120)
    X, Y = form(X), np.column_stack([y, y[::-1]])
    weights = np.arange(len(y)) % 4
    Y[weights == 0] = np.nan
    looped, model = DriftRegressor(estimator), DriftRegressor(estimator)
    found = [
        model.predict_then_fit(X[rows], Y[rows], weights[rows])
        for rows in (
            slice(1),
            slice(1, 9),
            slice(9, 61),
            slice(61, 63),
            slice(63, None),
        )
    ]
    assert_allclose(np.vstack(found), ahead(looped, X, Y, 1, weights), 1e-6)
    assert_allclose(model.predict(X), X @ looped.coef_.T + looped.intercept_, 1e-6)
    assert model.n_samples_seen_ == np.count_nonzero(weights)


def test_fit_starts_afresh_and_learns_twenty_batches():
    X, y = drifting()
    model = DriftRegressor().partial_fit(X[:99, :2], -y[:99]).fit(X, y)
    assert_array_equal(model.coef_, feed(DriftRegressor(), X, y, 100).coef_)
    assert model.fit(X[:3], y[:3]).n_samples_seen_ == 3


def test_long_batch_is_scored_whole():
    X, y = drifting(70_100, 4)
    cuts = [50, 100]
    found = feed(DriftRegressor(), pd.DataFrame(X), y, cuts).predict(X[-9:])
    expected = feed(DriftRegressor(), X, y, cuts)
    assert_allclose(found, expected.predict(X[-9:]))
    assert not np.allclose(
        found, feed(DriftRegressor(), X, y, [*cuts, 65_636]).predict(X[-9:])
    )


def names(X):
    return {f"x{j}": column for j, column in enumerate(X.T)}


@pytest.mark.parametrize("method", ["fit", "partial_fit", "predict_then_fit"])
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table, None])
def test_form_of_the_rows_does_not_matter(method, frame):
    X, y = drifting(200)
    expected = DriftRegressor()
    forms = [frame(names(X))] if frame else [X.tolist(), coo_matrix(X), X.copy("F")]
    for model, rows in [(expected, X), *((DriftRegressor(), one) for one in forms)]:
        for _ in range(2):
            getattr(model, method)(rows, pd.Series(y) if frame else y.tolist())
        assert_allclose(model.predict(rows), expected.predict(X))
    if frame:
        assert model.feature_names_in_.tolist() == ["x0", "x1", "x2"]
        with pytest.raises(ValueError, match="same order"):
            model.partial_fit(pd.DataFrame(names(X)).iloc[:, ::-1], y)


def test_weights():
    X, y = drifting(600)
    weights = np.arange(600) % 3
    expected = DriftRegressor().fit(
        X[weights > 0], y[weights > 0], weights[weights > 0]
    )
    assert_allclose(DriftRegressor().fit(X, y, 1e3 * weights).coef_, expected.coef_)
    before = expected.predict(X[:5])
    expected.partial_fit(X[:1], [1e3], [1e-9])
    assert_allclose(expected.predict(X[:5]), before, 1e-6)


@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_units_of_the_columns_and_targets_do_not_matter(unit):
    X, y = drifting(300)
    model = DriftRegressor(OHBKRegressor(solver="exact"))
    expected = clone(model).predict_then_fit(X, y)
    assert_allclose(model.predict_then_fit(unit * X, unit * y) / unit, expected, 1e-6)


def test_column_that_varies_by_rounding_gets_no_coefficient():
    X, y = drifting(500)
    X = np.column_stack([X, np.where(X[:, 0] > 2, 0.1 + 0.2, 0.3), np.zeros(500)])
    assert_array_equal(DriftRegressor().fit(X, y).coef_[3:], 0)


def test_one_fill_value_does_not_throw_the_correctors():
    X, y = drifting()
    errors = []
    for value in (y[1000], 1e9):
        spoiled = np.where(np.arange(2000) == 1000, value, y)
        model = DriftRegressor(OHBKRegressor(loss="huber"))
        errors.append(abs(y - ahead(model, X, spoiled, 10))[1010:].mean())
    assert errors[1] < 1.1 * errors[0]


def test_hashed_rows_cost_their_entries():
    X, y, _ = sparse(100, 2**20, 5, noise=1.0)
    model = DriftRegressor(OHBKRegressor(solver="scaled"))
    model.predict_then_fit(X, y)
    rows = X[:3]
    ahead(model, rows, y[:3], 2)  # which may compile
    tracemalloc.start()
    ahead(model, rows, y[:3], 2)
    model.predict_then_fit(rows, y[:3])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**20


@pytest.mark.parametrize("estimator", ESTIMATORS[:4], ids=str)
@pytest.mark.parametrize("method", ["fit", "partial_fit", "predict_then_fit"])
@pytest.mark.parametrize("n_seen", [0, 5, 300])
@pytest.mark.parametrize("n_rows", [4, 300])
def test_refused_call_changes_nothing(estimator, method, n_seen, n_rows):
    X, y = drifting(300)
    model = feed(DriftRegressor(estimator), X[:n_seen], y[:n_seen], 3)
    before = snapshot(model)
    X, y = X[:n_rows], y[:n_rows]
    bad = np.append(np.zeros(n_rows - 1), np.nan)
    for rows, targets in ((X, y + bad), (X + bad[:, None], y)):
        with pytest.raises(ValueError, match=f"NaN in row {n_rows - 1}"):
            getattr(model, method)(rows, targets)
        assert snapshot(model) == before


def test_overflow_in_the_correctors_undoes_the_long_run_model():
    X, y, _ = gaussian(100, 3)
    model = feed(DriftRegressor(OHBKRegressor(solver="ohbk")), 1e100 * X, y, 10)
    before = snapshot(model)
    with pytest.raises(ValueError, match="too large"):
        model.predict_then_fit(1e100 * X, 1e200 * y)
    assert snapshot(model) == before


def test_refusals():
    X, y = drifting(50)
    with pytest.raises(ValueError, match="must be an OHBKRegressor"):
        DriftRegressor(Ridge()).fit(X, y)
    with pytest.raises(ValueError, match="'beta' parameter"):
        DriftRegressor(OHBKRegressor(2)).partial_fit(X, y)
    with pytest.raises(ValueError, match="all zero"):
        DriftRegressor().fit(X, y, 0)
    with pytest.raises(NotFittedError, match="DriftRegressor"):
        DriftRegressor().predict(X)
    model = DriftRegressor().fit(X, y)
    with pytest.raises(ValueError, match="2 targets, but DriftRegressor"):
        model.partial_fit(X, X[:, :2])
    saved = model.__getstate__()
    saved["_correctors"][0]["features"] = np.zeros((2, 2))
    with pytest.raises(ValueError, match="damaged"):
        DriftRegressor().__setstate__(saved)


def test_parameters_reach_the_long_run_model_in_mid_stream():
    X, y = drifting(300)
    template = OHBKRegressor()
    model = DriftRegressor(template).fit(X, y)
    frozen = copy.copy(model)
    model.set_params(estimator__alpha=50.0)
    assert_allclose(model.estimator_.coef_, Ridge(50).fit(X, y).coef_)
    assert frozen.estimator_.alpha_ == 0
    assert not hasattr(template, "coef_")


def test_in_a_pipeline_a_curve_and_dask():
    X, y = drifting(600)
    steps = [("scale", StandardScaler()), ("follow", DriftRegressor())]
    expected = DriftRegressor().predict_then_fit(X, y)
    piped = StreamingPipeline(steps).predict_then_fit(X, y)
    assert_allclose(piped[99:], expected[99:], 1e-3)
    curve = convergence_curve(DriftRegressor(), [(X, y)], signal=np.ones(3), verbose=0)
    last = np.sqrt(np.mean((y - expected)[-100:] ** 2))
    assert curve["residual"].iloc[-1] == pytest.approx(last)
    lazy = da.from_array(X, (50, -1))
    model = pickle.loads(pickle.dumps(skohbk.dask.fit(DriftRegressor(), lazy, y)))
    in_memory = feed(DriftRegressor(), X, y, 50)
    assert_allclose(skohbk.dask.predict(model, lazy).compute(), in_memory.predict(X))


@pytest.mark.filterwarnings("error")
def test_warning_of_ordered_rows_names_it_and_is_silent_inside_it():
    X, y, _ = sparse(2000, 400, 5, noise=1.0)
    X = widened(X)
    y = 0.01 * y + np.sin(np.arange(2000) / 100)
    feed(DriftRegressor(), X, y, 10)
    DriftRegressor().predict_then_fit(X, y)
    with pytest.warns(UserWarning, match="use DriftRegressor"):
        OHBKRegressor().partial_fit(X, y)
