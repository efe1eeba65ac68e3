"""One pass with the summary is least squares, and the paper's step keeps its place."""

import pickle
import tracemalloc
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import LinAlgWarning
from scipy.sparse import csr_array

from skohbk import OHBKRegressor

from ..support import (
    algorithm_1,
    feed,
    gaussian,
    least_squares,
    parameters_of,
    raw_table,
    relative_error,
    snapshot,
    uniform,
    with_ones,
)


@given(st.integers(1, 21), st.integers(1, 6), st.booleans(), st.booleans())
def test_is_weighted_least_squares_in_any_order(n, n_targets, intercept, sparse):
    rng = np.random.default_rng(100 + n)
    X, _ = raw_table(150, n, seed=n)
    Y, weights = rng.normal(size=(150, n_targets)) + X[:, :1], rng.integers(4, size=150)
    design, roots = with_ones(X) if intercept else X, np.sqrt(weights)[:, None]
    expected = design @ np.linalg.lstsq(design * roots, Y * roots, rcond=None)[0]
    order = np.argsort(Y[:, 0])
    rows = csr_array(X[order]) if sparse else X[order]
    model = feed(
        OHBKRegressor(fit_intercept=intercept), rows, Y[order], 40, weights[order]
    )
    assert model.exact_.all()
    assert_allclose(model.predict(X), expected, atol=1e-8)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_dependent_columns_get_the_least_norm_in_scaled_units(method, fit_intercept):
    X, y, _ = gaussian(3000, 3, noise=1.0)
    hot, time = np.eye(4)[np.arange(3000) // 750], 1.7e9 + np.arange(3000.0)
    y = y + hot @ [0, 2, 4, 6] + np.arange(3000) / 500
    jitter = np.where(np.arange(3000) % 2, 0.1 + 0.2, 0.3)
    table = np.column_stack([X, 10 * X[:, 0], hot, time, jitter, 0 * time])
    model = getattr(OHBKRegressor(fit_intercept=fit_intercept), method)(table, y)
    independent = np.column_stack([X, hot[:, 1:], time - time[0]])
    best = with_ones(independent) @ least_squares(independent, y)
    assert_allclose(model.predict(table), best, atol=1e-5)
    assert model.coef_[-1] == 0
    if fit_intercept:
        assert model.coef_[0] == pytest.approx(10 * model.coef_[3], rel=1e-4)
        assert_allclose([model.coef_[4:8].sum(), model.coef_[-2]], 0, atol=1e-4)


def test_fewer_rows_than_features():
    X, y, _ = gaussian(10, 30, noise=1.0)
    X *= np.logspace(-3, 3, 30)
    scaled = (X - X.mean(axis=0)) / X.std(axis=0)
    expected = np.linalg.pinv(scaled, 1e-10) @ (y - y.mean()) / X.std(axis=0)
    assert_allclose(OHBKRegressor(solver="exact").partial_fit(X, y).coef_, expected)


def test_mean_keeps_up_with_a_long_run_of_close_timestamps():
    ticks = np.arange(300_000.0)
    X, y = (2.0**52 + ticks // 1000)[:, None], ticks // 1000 + np.sin(ticks)
    slope = OHBKRegressor().partial_fit(X, y).coef_
    assert_allclose(slope, least_squares(X - 2.0**52, y)[0], rtol=1e-9)


def polynomial(degree):
    """Return an ill-conditioned problem, and its solution in rational arithmetic."""
    X = np.linspace(-9, -3, 60)[:, None] ** np.arange(1, degree + 1)
    y = np.tanh(X[:, 0] + 6) + 0.01 * np.random.default_rng(0).normal(size=60)
    table = np.vectorize(Fraction)(np.column_stack([with_ones(X), y]))
    system = table[:, :-1].T @ table
    for k in range(degree + 1):
        row = system[k] / system[k, k]
        system -= np.outer(system[:, k], row)
        system[k] = row
    return X, y, system[:, -1].astype(float)


def test_row_by_row_keeps_digits_and_fit_keeps_more():
    X, y, truth = polynomial(5)
    assert_allclose(parameters_of(feed(OHBKRegressor(), X, y, 1)), truth, rtol=1e-5)
    X, y, truth = polynomial(10)
    assert_allclose(parameters_of(OHBKRegressor().fit(X, y)), truth, rtol=1e-5)


@pytest.mark.parametrize(
    ("settings", "n_features", "is_kept"),
    [
        ({}, 256, True),
        ({}, 257, False),
        ({"exact": True, "average": False}, 300, True),
        ({"exact": False}, 3, False),
        ({"precondition": False}, 3, False),
        ({"average": False}, 3, False),
    ],
)
def test_when_it_is_kept(settings, n_features, is_kept):
    X, y, _ = gaussian(400, n_features, noise=1.0)
    assert OHBKRegressor(**settings).partial_fit(X, y).exact_ == is_kept


def test_too_wide_a_summary_is_refused():
    with pytest.raises(ValueError, match="up to 4096 features"):
        OHBKRegressor(solver="exact").partial_fit(csr_array((2, 10**6)), [1, 2])


@pytest.mark.parametrize("rows", [uniform, gaussian])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_papers_step_is_published_from_the_first_row(rows, fit_intercept):
    for seed in range(5):
        X, y, _ = rows(200, 10 if fit_intercept else 50, seed=seed)
        model = OHBKRegressor(fit_intercept=fit_intercept)
        assert not any(model.partial_fit(X[[k]], y[[k]]).exact_ for k in range(200))
        expected = algorithm_1(with_ones(X) if fit_intercept else X, y, 0.3)
        assert_allclose(model.coef_, expected[: X.shape[1]], atol=1e-12)
    assert_allclose(OHBKRegressor(solver="exact").partial_fit(X, y).predict(X), y)


def test_iterate_that_fits_only_the_latest_rows_is_not_published():
    X, _, signal = gaussian(3000, 4)
    X[20:] = X[20]
    model = OHBKRegressor().partial_fit(X, X @ signal)
    assert not model.averaged_
    assert_allclose(model.coef_, signal)


def test_constant_stretch_of_targets_is_not_a_new_signal():
    X, y, _ = gaussian(4000, 3, noise=1.0)
    order, labels = np.argsort(y), (np.sort(y) > 0).astype(float)
    labels[:300:2] = 1.0
    for exact in ("auto", False):
        model = OHBKRegressor(exact=exact).partial_fit(X[order], labels)
        assert model.averaged_
    model = OHBKRegressor().partial_fit(X[order], labels)
    assert_allclose(parameters_of(model), least_squares(X[order], labels))


@pytest.mark.parametrize("before", [2000, 2950, 100_000])
def test_noiseless_jump_is_followed(before):
    X, y, signal = gaussian(before + 1200, 10)
    y[before:] *= -1
    model = OHBKRegressor().partial_fit(X, y)
    assert not model.exact_
    assert relative_error(model.coef_, -signal) < 1e-9


def test_rows_that_were_noisy_at_first_get_least_squares_of_all():
    X, y, _ = gaussian(60_000, 5)
    y[:20_000] += np.random.default_rng(1).normal(size=20_000)
    assert_allclose(
        parameters_of(OHBKRegressor().partial_fit(X, y)), least_squares(X, y)
    )


def test_faint_noise_still_gives_least_squares():
    X, y, _ = gaussian(3000, 5, noise=3e-5)
    model = OHBKRegressor(precondition=True).partial_fit(X, y)
    assert_allclose(parameters_of(model), least_squares(X, y), atol=1e-12)


@pytest.mark.parametrize("how", ["set_params", "assignment", "coef_init"])
def test_summary_that_would_begin_late_replaces_nothing(how):
    X, y, _ = gaussian(3005, 6, noise=0.1)
    model = OHBKRegressor(exact=False).partial_fit(X[:3000], y[:3000])
    score, start = model.score(X, y), {}
    if how == "coef_init":
        start = {"coef_init": model.coef_, "intercept_init": model.intercept_}
        model = OHBKRegressor()
    elif how == "assignment":
        model = OHBKRegressor().partial_fit(X[:9], -y[:9])
        model.coef_, model.intercept_ = np.split(least_squares(X, y), [6])
    model.set_params(exact="auto").partial_fit(X[3000:3001], y[3000:3001], **start)
    assert not model.exact_
    assert model.score(X, y) > score - 0.02
    with pytest.warns(UserWarning, match="keeps what they taught"):
        model.set_params(exact=True).partial_fit(X[3001:3002], y[3001:3002])
    assert not model.exact_


def test_dropping_the_summary_keeps_its_answer():
    X, y = raw_table(2001)
    model = OHBKRegressor(exact=True).partial_fit(X[:2000], y[:2000])
    before = model.predict(X)
    model.set_params(exact=False).partial_fit(X[2000:], y[2000:])
    assert (model.exact_, model.n_samples_seen_) == (False, 2001)
    assert_allclose(model.predict(X), before, atol=0.01)


@pytest.mark.parametrize("settings", [{}, {"solver": "exact"}], ids=str)
@pytest.mark.parametrize("size", [1, 20])
def test_bad_rows_do_not_reach_an_old_summary(settings, size):
    X, y = raw_table(9000)
    model = OHBKRegressor(**settings).partial_fit(X, y)
    for k in range(3):
        model.partial_fit(X[k : k + size], y[k : k + size])
        before = snapshot(model)
        for rows, targets in (
            (X[:size] * np.nan, y[:size]),
            (X[:size], y[:size] * np.inf),
        ):
            with pytest.raises(ValueError, match=r"NaN|infinity"):
                model.partial_fit(rows, targets)
        assert snapshot(model) == before


def test_targets_share_one_summary():
    X, y, _ = gaussian(500, 200, noise=1.0)
    one, ten = (OHBKRegressor().partial_fit(X, np.tile(y, (k, 1)).T) for k in (1, 10))
    assert len(pickle.dumps(ten)) < 2 * len(pickle.dumps(one))


def test_one_lucky_row_is_not_a_change_of_signal():
    X, y, _ = gaussian(10, 3, noise=1.0)
    model = OHBKRegressor(fit_intercept=False).partial_fit(X, y)
    assert model.partial_fit(0 * X[:1], [0.0]).exact_


def test_rounding_is_not_taken_for_a_direction_in_a_short_table():
    for seed in range(30):
        X, y, _ = gaussian(20, 100, noise=1.0, seed=seed)
        X += 10 * X[::-1, :1]
        X[-1] = X[0]
        scaled = (X - X.mean(axis=0)) / X.std(axis=0)
        expected = np.linalg.lstsq(scaled, y - y.mean(), 1e-9)[0] / X.std(axis=0)
        model = OHBKRegressor(solver="exact").partial_fit(X, y)
        assert_allclose(model.coef_, expected, atol=1e-6)


def test_rounding_is_not_taken_for_a_direction_in_a_long_stream():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        levels = rng.integers(4, size=2_000_000)
        X, y = np.eye(4)[levels], levels + rng.normal(size=levels.size)
        assert abs(OHBKRegressor(solver="exact").partial_fit(X, y).coef_.sum()) < 0.01


def test_weak_pivot_is_passed_over():
    for seed in range(20):
        A, y, _ = gaussian(50, 3, noise=1.0, seed=seed)
        X = np.column_stack([A[:, 0], A[:, 0] + 1e-6 * A[:, 1], A[:, 1:]])
        expected = OHBKRegressor(solver="exact").partial_fit(A, y).predict(A)
        model = OHBKRegressor(solver="exact").partial_fit(X, y)
        assert_allclose(model.predict(X), expected, 0, 1e-11)


STEPS = {
    "differences": np.diff(0.1 * np.arange(1001)),
    "long differences": np.diff(0.1 * np.arange(10**5, 10**5 + 1001)),
    "single precision": np.float32(0.1)
    + np.spacing(np.float32(0.1)) * np.arange(1000) % 2e-8,
}


@pytest.mark.parametrize("name", STEPS)
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("n_rows", [6, 1000])
def test_column_that_is_constant_but_for_rounding_gets_no_coefficient(
    name, method, n_rows
):
    X, y, _ = gaussian(1000, 2, noise=1.0)
    table = np.column_stack([X, STEPS[name], 1.7e18 + 1e6 * X[::-1, 0]])
    y = y + 30 * X[::-1, 0]
    if name == "single precision":
        table = table[:, :3].astype(np.float32)
    model = getattr(OHBKRegressor(), method)(table[:n_rows], y[:n_rows])
    assert model.coef_[2] == 0
    if (
        n_rows > 6 and table.shape[1] == 4
    ):  # the timestamp varies as little, but matters
        assert model.coef_[3] == pytest.approx(3e-5, rel=0.01)


@pytest.mark.parametrize("shape", [(20, 40), (200, 12)])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_streamed_ridge_on_large_dependent_columns(shape, fit_intercept):
    X, y, _ = gaussian(*shape, noise=1.0)
    X = np.round(X * np.logspace(7, 9, shape[1]))
    X[:, -1] = X[:, -2] + X[:, -3]
    centred, targets = (X - X.mean(axis=0), y - y.mean()) if fit_intercept else (X, y)
    expected = np.linalg.pinv(centred, 1e-12) @ targets  # beside them, alpha is nothing
    model = feed(OHBKRegressor(alpha=1.0, fit_intercept=fit_intercept), X, y, 7)
    assert relative_error(model.coef_, expected) < 1e-6


def close_columns(kind):
    rng = np.random.default_rng(0)
    if kind == "powers":
        X, y, _ = polynomial(10)
        return pd.DataFrame(X).add_prefix("x"), y, "'x7'"
    sent, gap = 1.7e9 + 3e7 * rng.random(2000), rng.random(2000)
    X = pd.DataFrame(
        {"sent": sent, "size": rng.random(2000), "arrived": sent + kind * gap}
    )
    return X, gap + 0.03 * rng.normal(size=2000), r"\['sent', 'arrived'\]"


@pytest.mark.parametrize("kind", [1.0, 1e-3, "powers"])
def test_columns_that_one_pass_cannot_tell_apart_are_named_once(kind):
    X, y, names = close_columns(kind)
    model = OHBKRegressor().partial_fit(X, y)
    with pytest.warns(LinAlgWarning, match=names):
        model.predict(X)
    model.partial_fit(X, y).predict(X)  # a second warning would be an error
    assert OHBKRegressor().fit(X, y).score(X, y) > 0.98


@pytest.mark.parametrize("n_rows", [5, 30, 50_000])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.filterwarnings("error")
def test_exact_dependence_is_quiet(n_rows, dtype):
    X, y = raw_table(n_rows)
    hot, time = np.eye(5)[np.arange(n_rows) % 5], 1.7e9 + 1e5 * X[:, 2]
    table = np.column_stack([X, hot, X @ np.arange(6) / 7, time, time / 3600])
    model = feed(OHBKRegressor(solver="exact"), table.astype(dtype), y, 999)
    assert model.score(table.astype(dtype), y) > 0.5


@pytest.mark.parametrize("n_rows", range(3, 20))
def test_short_exact_table_on_raw_scales(n_rows):
    for seed in range(10):
        X = 40 * uniform(n_rows, 1, low=0.2, seed=seed)[0]
        model = OHBKRegressor().partial_fit(X, 1.8 * X[:, 0] + 32)
        assert_allclose(parameters_of(model), [1.8, 32])


@pytest.mark.parametrize("method", ["fit", "partial_fit", "predict_then_fit"])
def test_memory_is_linear_in_the_targets(method):
    X, peaks = gaussian(30, 3)[0], []
    for n_targets in (2, 300, 1200):
        Y = np.random.default_rng(0).normal(size=(30, n_targets))
        tracemalloc.start()
        getattr(OHBKRegressor(solver="exact"), method)(X, Y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 5 * peaks[1]
