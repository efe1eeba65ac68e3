"""fit: row orders, stopping, and the solution that it ends at."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skohbk import OHBKRegressor

from ..support import (
    MODES,
    algorithm_1,
    each_path,
    gaussian,
    least_squares,
    parameters_of,
    plain,
    raw_table,
    relative_error,
    snapshot,
    uniform,
)

each_mode = pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
each_order = pytest.mark.parametrize("shuffle", [False, True, "norm"])


@each_mode
def test_one_unshuffled_sweep_is_partial_fit(mode):
    X, y = raw_table(500)
    mode = mode | {"exact": False}
    swept = OHBKRegressor(**mode, shuffle=False, max_iter=1)
    with pytest.warns(ConvergenceWarning):
        swept.fit(X, y)
    streamed = OHBKRegressor(**mode).partial_fit(X, y)
    assert_array_equal(parameters_of(swept), parameters_of(streamed))


def test_unshuffled_sweeps_are_cyclic_and_a_stream_can_follow():
    X, y, _ = uniform(15, 10)
    model = plain(shuffle=False, max_iter=3, tol=None).fit(X, y)
    assert (model.n_iter_, model.n_samples_seen_) == (3, 45)
    expected = algorithm_1(np.tile(X, (4, 1)), np.tile(y, 4), 0.3)
    assert_allclose(model.partial_fit(X, y).coef_, expected)


def test_shuffle_visits_each_row_once_and_mixes_them():
    # A column that each row has to itself shows which rows came, and in what order.
    ones = np.ones(300)
    model = plain(0, relaxation=0.5, max_iter=1, tol=None, random_state=0)
    assert_array_equal(model.fit(np.eye(300), ones).coef_, 0.5)
    earliness = (
        model.set_params(beta=0.99, relaxation=0.01).fit(np.eye(300), ones).coef_
    )
    assert abs(np.corrcoef(earliness, np.arange(300))[0, 1]) < 0.15


def test_norm_order_follows_the_squared_norms():
    # With one feature and no momentum, the estimate tells which row came last.
    X, y = np.array([[1.0], [2.0]]), np.array([0.0, 2.0])
    models = (plain(0, shuffle="norm", max_iter=1, tol=None) for _ in range(500))
    ends = [m.set_params(random_state=k).fit(X, y).coef_ for k, m in enumerate(models)]
    assert np.mean(ends) == pytest.approx(4 / 5, abs=0.06)


@pytest.mark.parametrize("shuffle", [True, "norm"])
def test_seed_fixes_the_order(shuffle):
    X, y, _ = uniform(50, 10)
    first, again, other = (
        plain(shuffle=shuffle, max_iter=2, tol=None, random_state=seed).fit(X, y).coef_
        for seed in (0, 0, 1)
    )
    assert_array_equal(first, again)
    assert not np.allclose(first, other)


@each_mode
@each_order
def test_consistent_system_reaches_machine_precision(mode, shuffle):
    X, y, signal = uniform(200, 15)
    model = OHBKRegressor(**mode, shuffle=shuffle, tol=1e-15, random_state=0).fit(X, y)
    assert relative_error(model.coef_, signal) < 1e-12


@each_order
@pytest.mark.parametrize("mode", ["paper", "no intercept"])
@pytest.mark.parametrize("spread", [0, 1])
def test_wide_system_gets_the_minimum_norm_solution(mode, shuffle, spread):
    X, y, _ = uniform(15, 60)
    X *= np.logspace(0, spread, 60)
    beta = 0.3 if shuffle else 0.0  # momentum can resonate with a short cycle
    model = OHBKRegressor(beta, **MODES[mode], shuffle=shuffle, tol=1e-12)
    model.set_params(random_state=0)
    assert_allclose(model.fit(X, y).coef_, np.linalg.pinv(X) @ y, atol=1e-9)


@each_order
@pytest.mark.parametrize("weighted", [False, True])
@each_path
def test_noisy_fit_ends_at_least_squares(shuffle, weighted, exact):
    X, y = raw_table(400)
    weights = np.random.default_rng(0).integers(5, size=400) if weighted else None
    model = OHBKRegressor(exact=exact, shuffle=shuffle, random_state=0).fit(
        X, y, weights
    )
    assert_allclose(parameters_of(model), least_squares(X, y, weights), rtol=1e-4)
    assert model.n_iter_ < 30


@each_path
def test_stream_after_a_noisy_fit_stays_near_least_squares(exact):
    X, y = raw_table(2100)
    model = OHBKRegressor(exact=exact, random_state=0).fit(X[:2000], y[:2000])
    score = model.score(X, y)
    assert model.partial_fit(X[2000:], y[2000:]).score(X, y) > score - 0.005


def test_stream_after_a_fit_keeps_large_coefficients_of_collinear_columns():
    X, noise, _ = gaussian(4000, 2)
    X = 100 * np.column_stack([X[:, 0], X[:, 0] + 0.01 * X[:, 1]])
    y = X[:, 0] - X[:, 1] + 0.1 * noise[::-1]
    model = OHBKRegressor(exact=False, random_state=0).fit(X, y)
    score = model.score(X, y)
    assert model.partial_fit(X, y).score(X, y) > score - 0.01


def test_warning_says_what_to_try():
    X, y, _ = gaussian(100, 5, noise=1.0)
    with pytest.warns(ConvergenceWarning, match='Try solver="auto".*alpha.*max_iter'):
        model = plain(max_iter=20).fit(X, y)
    assert model.n_iter_ == 20


def test_warm_start_and_starting_point():
    X, y, signal = uniform(60, 20)
    model = plain(random_state=0)
    assert model.fit(X, y).n_iter_ > 10
    assert model.fit(X, y).n_iter_ > 10
    assert model.fit(X, y, coef_init=signal).n_iter_ == 1
    assert model.set_params(warm_start=True).fit(X, y).n_iter_ == 1


def test_progress_bar(capsys):
    X, y, _ = uniform(60, 5)
    OHBKRegressor().fit(X, y)
    assert capsys.readouterr().err == ""
    OHBKRegressor(verbose=1).fit(X, y)
    assert "fit" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_interrupt_between_kernel_calls_loses_nothing(method, monkeypatch):
    X, y, _ = uniform(200_000, 2, noise=1.0)
    model = OHBKRegressor(solver="scaled", tol=None, verbose=1)
    model.partial_fit(X[:100], y[:100])
    before, done = snapshot(model), []

    def interrupt(bar, n_rows):
        done.append(n_rows)
        if sum(done) > 100_000:
            raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.tqdm.update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        getattr(model, method)(X, y)
    assert snapshot(model) == before
