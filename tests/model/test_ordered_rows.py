"""Rows in the order in which they come, with outliers, pauses and new columns."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.sparse import csr_array

from skohbk import DivergenceError, OHBKRegressor

from ..support import (
    algorithm_1,
    delay_line,
    each_path,
    feed,
    gaussian,
    plain,
    rare_words,
    sparse,
    uniform,
    widened,
)

each_form = pytest.mark.parametrize("form", [np.asarray, csr_array, widened])
each_seed = pytest.mark.parametrize("seed", range(3))


@each_path
@each_form
@pytest.mark.parametrize("share", [0.5, 0.92])
def test_level_that_turns_up_late_is_learned(exact, form, share):
    X, y, _ = gaussian(15_000, 2, noise=0.5)
    is_new = np.arange(15_000) > share * 15_000
    model = OHBKRegressor(exact=exact).partial_fit(
        form(np.column_stack([is_new, X])), y - 8 * is_new
    )
    assert model.coef_[0] == pytest.approx(-8, abs=0.2)


@each_path
@each_form
@pytest.mark.parametrize(
    ("start", "n_rows"), [("2011", 25_000), ("2004-03-10", 18_000)]
)
def test_counter_beside_calendar_columns(exact, form, start, n_rows):
    X, y, signal = gaussian(n_rows, 2, noise=0.05)
    times = pd.date_range(start, periods=n_rows, freq="h")
    X = form(np.column_stack([X, np.arange(n_rows), times.month, times.day]))
    best = 1 - 0.05**2 / (signal @ signal)
    model = OHBKRegressor(exact=exact).partial_fit(X, y)
    # A sparse counter that starts at zero is not stored in every row, so not centred.
    is_centred = model.exact_ or form is np.asarray or start == "2011"
    assert model.score(X, y) > best - (0.05 if is_centred else 0.25)


@each_path
@pytest.mark.parametrize("n_rows", range(14, 20))
def test_few_rows_of_a_counter(exact, n_rows):
    X = 500.0 + np.arange(n_rows)[:, None]
    model = OHBKRegressor(exact=exact).partial_fit(X, -3 * X[:, 0])
    assert model.coef_[0] == pytest.approx(-3, abs=1e-9 if model.exact_ else 0.2)


def test_average_that_predicts_worse_than_a_constant_is_held_back():
    scores = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X, y = np.cumsum(rng.normal(size=(600, 6)), axis=0), rng.normal(size=600)
        y = lfilter([1], [1, -0.8], y)
        scores.append(OHBKRegressor(exact=False).partial_fit(X, y).score(X, y))
    assert np.mean(scores) > -0.02


@each_path
@each_form
@pytest.mark.parametrize("row", [0, 9, 700, 11_000])
@pytest.mark.parametrize("value", [-9999, 1e12])
def test_sentinel_spoils_no_other_column(exact, form, row, value):
    X, _, _ = gaussian(12_000, 4)
    y, X[row, 3] = X[:, 0] - X[:, 1] + 0.5 * X[:, 3][::-1], value
    model = OHBKRegressor(exact=exact).partial_fit(form(X), y)
    assert model.score(form(np.delete(X, row, 0)), np.delete(y, row)) > 0.87


@each_form
@pytest.mark.parametrize("rows", [[0], [2], [20], [2000], range(900, 920)], ids=str)
@pytest.mark.parametrize(
    "settings", [{"average": False, "relaxation": 0.2}, {"halflife": 50}], ids=str
)
def test_tracker_recovers_from_a_sentinel(form, rows, settings):
    X, _, _ = gaussian(12_000, 4)
    y = np.where(np.arange(12_000) < 9000, 2, -1) * X[:, 1] + 0.1 * X[::-1, 0]
    X[rows, 1] = 1e6 if len(rows) > 1 else 1e12
    model = OHBKRegressor(exact=False, **settings).partial_fit(form(X), y)
    assert model.coef_[1] == pytest.approx(-1, abs=0.1)


@pytest.mark.parametrize("loudness", [0, 1e-8, 1e-3, 0.02])
@pytest.mark.parametrize(
    "settings", [{"average": False, "relaxation": 0.3}, {"halflife": 300}], ids=str
)
def test_tracker_holds_through_near_silence(loudness, settings):
    rng = np.random.default_rng(0)
    sound, echo = rng.normal(size=12_000), (-0.7) ** np.arange(12)
    sound[8000:] *= loudness
    X = delay_line(sound, 12)
    model = OHBKRegressor(fit_intercept=False, exact=False, **settings)
    if loudness and "average" in settings:  # it remembers 100 rows, and relearns
        X = np.vstack([X, X[:500]])
    model.partial_fit(X, X @ echo + 0.01 * rng.normal(size=len(X)))
    assert_allclose(model.coef_, echo, atol=0.04)


def test_empty_columns_do_not_count():
    X, y, _ = sparse(8000, 100, 3, noise=0.5)
    narrow, wide = (
        OHBKRegressor(solver="scaled").partial_fit(widened(X, n), y)
        for n in (1000, 2**20)
    )
    assert_allclose(wide.coef_[:1000], narrow.coef_)
    assert (
        wide.score(widened(X, 2**20), y) > OHBKRegressor().fit(X, y).score(X, y) - 0.01
    )


def test_papers_rows_keep_the_papers_step_in_sparse_form():
    for seed in range(8):
        X, y, _ = uniform(1200, 1000, seed=seed)
        model = OHBKRegressor(fit_intercept=False).partial_fit(csr_array(X), y)
        assert_allclose(model.coef_, plain().partial_fit(X, y).coef_, atol=1e-9)


def test_one_outlier_does_not_discard_what_sparse_rows_taught():
    X, y, _ = sparse(500, 4000, 5)
    clean = X.copy()
    X.data[X.indptr[150] : X.indptr[151]] *= 1e9
    spoiled, scaled = (
        model.partial_fit(rows, y).score(clean, y)
        for model, rows in (
            (OHBKRegressor(), X),
            (OHBKRegressor(solver="scaled"), clean),
        )
    )
    assert spoiled > scaled - 0.05 > 0


def smooth_problem(n_rows, seed):
    rng = np.random.default_rng(seed)
    X = delay_line(lfilter([1], [1, -0.92], rng.normal(size=n_rows + 23)), 24)
    return X, X @ rng.normal(size=24)


@each_seed
@pytest.mark.parametrize("beta", [0.3, 0.5])
def test_momentum_backs_off_on_a_delay_line(seed, beta):
    X, y = smooth_problem(15_000, seed)
    assert OHBKRegressor(beta, average=False).partial_fit(X, y).score(X, y) > 0.9999


def test_sudden_resonance_is_met_by_backing_off():
    X, y = smooth_problem(15_000, 0)
    calm = np.random.default_rng(0).normal(size=(100_000, 24))
    model = OHBKRegressor(0.45, average=False).partial_fit(calm, 0 * calm[:, 0])
    assert model.partial_fit(X, y).score(X, y) > 0.9999


@pytest.mark.parametrize("n_rows", [400, 3000])
def test_papers_step_never_returns_a_model_far_worse_than_zero(n_rows):
    refusals = 0
    for seed in range(25):
        X, y = smooth_problem(n_rows, seed)
        try:
            model = plain(0.35).partial_fit(X, y)
        except DivergenceError:
            refusals += 1
        else:
            assert np.mean((model.predict(X) - y) ** 2) < 7 * np.mean(y**2)
        assert plain(0).partial_fit(X, y).score(X, y) > 0.5
    assert refusals


@pytest.mark.parametrize("size", [1, 20])
def test_resonance_between_short_batches_is_reported_soon(size):
    for seed in range(4):
        (X, y), model, losses = smooth_problem(4000, seed), plain(0.4), []
        with pytest.raises(DivergenceError):  # noqa: PT012
            for k in range(0, 4000, size):
                model.partial_fit(X[k : k + size], y[k : k + size])
                losses.append(np.mean((model.predict(X[::20]) - y[::20]) ** 2))
        assert max(losses) < 1000 * np.mean(y**2)


def test_noise_and_a_distant_start_are_not_taken_for_resonance():
    X, y, _ = gaussian(3000, 20, noise=30.0)
    coef = feed(plain(0.45, relaxation=0.9), X, y, 1).coef_
    assert_allclose(coef, algorithm_1(X, y, 0.45, 0.9))
    X, start = np.repeat(np.eye(4), 100, axis=0), [1e3, 0, 0, 0]
    y, model = X @ [1, 2, 3, 4], plain(0.1, relaxation=0.02)
    feed(model.partial_fit(X[:1], y[:1], coef_init=start), X[1:], y[1:], 1)
    assert_allclose(model.coef_, algorithm_1(X, y, 0.1, 0.02, start))


def test_divergence_after_a_long_calm_is_reported_soon():
    X, y, _ = gaussian(100_000, 24, noise=1.0)
    model = plain(0.45).partial_fit(X, y)
    with pytest.raises(DivergenceError):
        feed(model, *smooth_problem(3000, 0), 10)
    assert np.abs(model.coef_).max() < 40


@each_seed
@pytest.mark.parametrize("settings", [{}, {"solver": "scaled"}])
def test_badly_scaled_sparse_rows_do_as_well_as_dense_ones(seed, settings):
    X, y = rare_words(4000, 2000, 20, 100.0, seed)
    of_sparse, of_dense = (
        OHBKRegressor(**settings).partial_fit(rows, y[:3000]).score(X[3000:], y[3000:])
        for rows in (X[:3000], X[:3000].toarray())
    )
    assert of_sparse > max(0.5, of_dense - 0.02)


def test_large_newcomers_do_not_soak_up_residuals_until_the_next_refresh():
    for seed in range(3):
        X, y = rare_words(5000, 10_000, 30, 100.0, seed)
        model = OHBKRegressor(solver="scaled")
        assert model.partial_fit(X[:4000], y[:4000]).score(X[4000:], y[4000:]) > 0.5


def test_unlucky_start_is_forgiven_while_new_columns_keep_coming():
    for seed in range(12):
        X, y = rare_words(3000, 30_000, 20, 1.0, seed)
        model = OHBKRegressor(solver="scaled")
        assert model.partial_fit(X[:2000], y[:2000]).score(X[2000:], y[2000:]) > 0.2


def test_clean_sparse_rows_keep_the_papers_step():
    X, y, _ = sparse(3000, 4000, 5)
    expected = plain(fit_intercept=True).partial_fit(X, y).coef_
    assert_allclose(OHBKRegressor().partial_fit(X, y).coef_, expected, atol=1e-12)


def test_sparse_rows_sorted_by_the_target_do_no_worse_than_a_constant():
    X, y, _ = sparse(3000, 4000, 5)
    order = np.argsort(y)
    assert OHBKRegressor().partial_fit(X[order], y[order]).score(X, y) > -0.005


@pytest.mark.parametrize("size", [100, 12_000])
@pytest.mark.parametrize("taps", [100, 300])
def test_slow_resonance_on_a_delay_line_is_reported(taps, size):
    rng = np.random.default_rng(0)
    X = delay_line(lfilter([1], [1, -0.9], rng.normal(size=12_000)), taps)
    y = X @ rng.normal(size=taps)
    y += 0.05 * y.std() * rng.normal(size=len(y))
    with pytest.raises(DivergenceError):
        feed(OHBKRegressor(solver="ohbk"), X, y, size)
    assert feed(OHBKRegressor(0, solver="ohbk"), X, y, size).score(X, y) > 0.5


@pytest.mark.parametrize("size", [1, 100, 2000])
@pytest.mark.parametrize(
    ("settings", "is_sorted", "count"),
    [
        ({}, True, 1),
        ({}, False, 0),
        ({"solver": "scaled"}, True, 0),
        ({"halflife": 500}, True, 0),
    ],
)
def test_rows_sorted_by_the_target_draw_one_warning(settings, is_sorted, count, size):
    X, y, _ = sparse(2000, 300, 8, noise=2.0)
    X = widened(X)
    order = np.argsort(y) if is_sorted else np.arange(len(y))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        feed(OHBKRegressor(**settings), X[order], y[order], size)
    assert ["huffle" in str(one.message) for one in caught] == [True] * count
