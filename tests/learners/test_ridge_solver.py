"""The solver "ridge", and what "auto" does from 257 to 1,024 features."""

import copy
import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.sparse import csr_array
from sklearn.linear_model import BayesianRidge, Ridge

import skohbk.dask
from skohbk import MomentumSearchCV, OHBKRegressor, RobustErrors

from ..support import (
    algorithm_1,
    delay_line,
    feed,
    gaussian,
    least_squares,
    parameters_of,
    relative_error,
    snapshot,
    sparse,
    uniform,
)


def ridge(**parameters):
    return OHBKRegressor(solver="ridge", **parameters)


def mixed_rows(n_rows=150, seed=0):
    """Numbers in raw units, levels, and columns that begin to vary late."""
    rng = np.random.default_rng(seed)
    numbers = rng.gamma(2, size=(n_rows, 12))
    levels = np.eye(20)[rng.zipf(1.5, n_rows) % 20]
    late = rng.normal(size=(n_rows, 2)) * (np.arange(n_rows)[:, None] > [50, 143])
    X = np.hstack([numbers, levels, late])
    y = X @ rng.normal(size=34) + 3 * rng.normal(size=n_rows)
    return X * np.r_[np.logspace(-3, 4, 12), np.ones(20), 50, 0.02], y + 100


def scales_of(X):
    low, high, mean = X.min(axis=0), X.max(axis=0), X.mean(axis=0)
    return (high - low) * np.sqrt(X.var(axis=0) / ((mean - low) * (high - mean)))


def test_fit_is_the_bayesian_ridge_of_scaled_columns():
    X, y = mixed_rows(400)
    X = X[:, X.std(axis=0) > 0]
    model = ridge().fit(X, y)
    Z = X / scales_of(X)
    assert_allclose(model.predict(X), Ridge(model.alpha_).fit(Z, y).predict(Z))
    flat = dict.fromkeys(["alpha_1", "alpha_2", "lambda_1", "lambda_2"], 0.0)
    truth = BayesianRidge(**flat).fit(Z, y)
    assert model.alpha_ == pytest.approx(truth.lambda_ / truth.alpha_, rel=0.05)
    assert_allclose(
        model.coef_std_ * scales_of(X), truth.sigma_.diagonal() ** 0.5, 0.25
    )
    assert (model.solver_, model.exact_) == ("ridge", False)


def test_stream_has_the_penalty_of_the_last_renewal():
    X, y, _ = gaussian(130, 30, noise=5.0)
    model = ridge().partial_fit(X, y)
    assert model.alpha_ == pytest.approx(ridge().fit(X[:112], y[:112]).alpha_)
    Z = X / scales_of(X[:112])
    assert_allclose(model.predict(X), Ridge(model.alpha_).fit(Z, y).predict(Z))


@pytest.mark.parametrize(
    "settings",
    [{}, {"fit_intercept": False}, {"halflife": 60}, {"loss": "huber"}],
    ids=str,
)
def test_depends_on_neither_batch_ends_nor_reads_nor_units(settings):
    X, y = mixed_rows()
    Y = np.c_[y, y[::-1] + X[:, 5]]
    weights = 1 + np.arange(150) % 3
    whole = ridge(**settings)
    found = whole.predict_then_fit(X, Y, weights)
    looped = ridge(**settings).partial_fit(X[:1], Y[:1], weights[:1])
    for k in range(1, 150):
        unread = ridge(**settings).partial_fit(X[:k], Y[:k], weights[:k])
        for model in (looped, unread):
            assert_allclose(model.predict(X[[k]])[0], found[k], 1e-5, 1e-5)
        looped.partial_fit(X[[k]], Y[[k]], weights[[k]])
    units = np.logspace(5, -5, 34)
    for form in (np.asarray, csr_array):
        other = feed(ridge(**settings), form(X * units), Y, [7, 90], 1e3 * weights)
        assert_allclose(other.predict(X * units), whole.predict(X), 1e-5)


def test_constant_column_stands_for_the_intercept():
    X, y = mixed_rows()
    ones = np.c_[X, np.full(150, 3.0)]
    found = ridge(fit_intercept=False).partial_fit(ones, y).predict(ones)
    assert_allclose(found, ridge().partial_fit(X, y).predict(X), 1e-6)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_penalty_vanishes_without_noise(method):
    X, _ = mixed_rows(400)
    y = X @ (1 / (1 + X.std(axis=0)))
    assert_allclose(getattr(ridge(), method)(X, y).predict(X), y, 1e-7)


def test_repeated_rows_do_not_switch_the_penalty_off():
    X, y, _ = gaussian(1090, 100, noise=10.0)
    rows = np.r_[:90, :10]
    scores = [ridge().fit(X[r], y[r]).score(X[90:], y[90:]) for r in (rows, rows[:90])]
    assert scores[0] > scores[1] - 0.1 > 0


def test_given_alpha_and_switching_need_no_new_pass():
    X, y = mixed_rows(400)
    model = OHBKRegressor(solver="exact").partial_fit(X, y)
    squares = model.predict(X)
    assert_allclose(model.set_params(solver="ridge").coef_, ridge().fit(X, y).coef_)
    with pytest.raises(ValueError, match="ridge solver"):
        RobustErrors(model).fit(X, y)
    assert_allclose(
        model.set_params(alpha=2.0).predict(X), Ridge(2).fit(X, y).predict(X)
    )
    assert (model.solver_, model.alpha_) == ("exact", 2)
    assert_allclose(model.set_params(alpha=0, solver="exact").predict(X), squares)


def test_merge_and_dask_choose_from_all_rows():
    X, y = mixed_rows(400)
    expected = ridge().fit(X, y)
    merged = ridge().partial_fit(X[:90], y[:90]).merge(ridge().fit(X[90:], y[90:]))
    lazy = da.from_array(X, (100, -1))
    for model in (merged, skohbk.dask.fit(ridge(), lazy, y, parallel=True)):
        assert_allclose(model.predict(X), expected.predict(X))
    assert skohbk.dask.fit(ridge(), lazy, y, n_rounds=3).n_samples_seen_ == 400


def test_outliers_do_not_raise_the_penalty():
    X, y, signal = gaussian(1000, 3, noise=0.1)
    y[::25] += 1e4
    assert_allclose(ridge(loss="huber").partial_fit(X, y).coef_, signal, atol=0.02)


def test_search_over_solvers_on_a_stream():
    X, y, _ = gaussian(120, 60, noise=8.0)
    search = MomentumSearchCV(betas=[0, 0.3], param_grid={"solver": ["exact", "ridge"]})
    assert feed(search, X, y, 50).best_params_["solver"] == "ridge"
    assert_allclose(search.predict(X), ridge().partial_fit(X, y).predict(X))


@pytest.mark.parametrize("n_rows", [3, 40, 400])
def test_refused_batch_changes_nothing(n_rows):
    X, y, _ = gaussian(700, 40, noise=1.0)
    model = feed(ridge(), X[:300], y[:300], 33)
    twin = feed(ridge(), X[:300], y[:300], 33)
    with pytest.raises(ValueError, match="NaN"):
        model.partial_fit(X[:n_rows], np.append(y[1:n_rows], np.nan))
    assert snapshot(model) == snapshot(twin)


@pytest.mark.parametrize("halflife", [None, 500])
def test_small_wide_batches_between_refusals_and_copies(halflife):
    X, y, _ = gaussian(700, 260, noise=1.0)
    model = OHBKRegressor(solver="exact", halflife=halflife)
    model.partial_fit(X[:400], y[:400])
    rng = np.random.default_rng(0)
    copies = {}
    end = 400
    for size in rng.choice([1, 1, 1, 1, 2, 3, 9], 100):
        rows = slice(end, end + size)
        if rng.random() < 0.3:
            with pytest.raises(ValueError, match="NaN"):
                model.partial_fit(X[rows], np.append(y[rows][1:], np.nan))
        if rng.random() < 0.1:
            copies[end] = copy.copy(model)
        model.partial_fit(X[rows], y[rows])
        end += size
    for n, one in (copies | {end: model}).items():
        weights = 0.5 ** (np.arange(n)[::-1] / (halflife or np.inf))
        expected = least_squares(X[:n], y[:n], weights)
        assert relative_error(parameters_of(one), expected) < 1e-9


@pytest.mark.parametrize(
    ("n_features", "settings", "solver"),
    [
        (256, {}, "exact"),
        (257, {}, "ridge"),
        (1024, {}, "ridge"),
        (1025, {}, "scaled"),
        (300, {"alpha": 1.0}, "exact"),
        (300, {"halflife": 999}, "scaled"),
        (300, {"loss": "huber"}, "scaled"),
        (300, {"precondition": True}, "scaled"),
    ],
)
def test_what_auto_picks_for_noisy_rows(n_features, settings, solver):
    X, y, _ = sparse(4 * n_features, n_features, 9, noise=9.0)
    assert OHBKRegressor(**settings).partial_fit(X, y).solver_ == solver


@pytest.mark.parametrize("form", [np.asarray, csr_array])
@pytest.mark.parametrize("size", [7, 1000])
def test_ridge_answers_as_soon_as_there_is_noise(form, size):
    X, y, _ = gaussian(302, 300, noise=0.05)
    model = feed(OHBKRegressor(), form(X), y, size)
    assert_allclose(model.coef_, ridge().partial_fit(X, y).coef_, 1e-6)


def test_lags_in_time_order_after_a_silent_start():
    rng = np.random.default_rng(0)
    sound = lfilter([1], [1, -1.9, 0.92], rng.normal(size=3000))
    X = delay_line(np.append(np.zeros(900), sound), 300)
    y = X @ rng.normal(size=300)
    y += 0.1 * y.std() * rng.normal(size=len(y)) * X.any(axis=1)
    model = feed(OHBKRegressor(), X, y, 100)
    assert model.solver_ == "ridge"
    assert model.score(X, y) > 0.985


@pytest.mark.parametrize("rows", [uniform, gaussian, lambda *shape: sparse(*shape, 9)])
def test_summary_is_dropped_without_noise(rows):
    X, y, _ = rows(2000, 300)
    model = feed(OHBKRegressor(fit_intercept=False), X, y, 170)
    expected = algorithm_1(csr_array(X).toarray(), y, 0.3)
    assert_allclose(model.coef_, expected, atol=1e-10)
    assert len(pickle.dumps(model)) < 8 * 300**2 / 10


def test_noiseless_rows_that_steps_cannot_solve_keep_the_summary():
    X, y, signal = gaussian(700, 300)
    units = np.logspace(-3, 3, 300)
    model = OHBKRegressor().partial_fit(X * units, y)
    assert relative_error(model.coef_ * units, signal) < 1e-7


@pytest.mark.parametrize(("n_rows", "solver"), [(1204, "auto"), (900, "exact")])
def test_fit_is_still_least_squares(n_rows, solver):
    X, y, _ = gaussian(n_rows, 300, noise=9.0)
    found = parameters_of(OHBKRegressor(solver=solver, random_state=0).fit(X, y))
    assert relative_error(found, least_squares(X, y)) < 1e-4


@pytest.mark.parametrize("form", [np.asarray, csr_array])
@pytest.mark.parametrize("n_rows", [320, 1203])
def test_fit_on_few_noisy_rows_is_the_ridge(form, n_rows):
    X, y, _ = gaussian(n_rows, 300, noise=9.0)
    model = OHBKRegressor().fit(form(X), y)
    assert model.solver_ == "ridge"
    assert_allclose(model.coef_, ridge().fit(X, y).coef_)
    assert model.partial_fit(X, y).solver_ == "ridge"


def test_fit_on_few_noiseless_rows_is_the_papers_step():
    X, y, signal = gaussian(900, 300)
    model = OHBKRegressor(random_state=0).fit(X, y)
    assert model.solver_ == "ohbk"
    assert relative_error(model.coef_, signal) < 1e-5


@pytest.mark.parametrize("seed", range(8))
def test_faint_noise_keeps_the_summary(seed):
    X, y, _ = gaussian(600, 260, noise=0.001, seed=seed)
    assert OHBKRegressor().partial_fit(X, y).solver_ == "ridge"


@pytest.mark.parametrize("column", ["empty", "constant", "repeated"])
def test_dependent_column_does_not_keep_the_summary(column):
    X, _, signal = gaussian(1000, 300)
    X[:, 5] = {"empty": 0.0, "constant": 1.0, "repeated": X[:, 6]}[column]
    model = feed(OHBKRegressor(), X, X @ signal, 50)
    assert len(pickle.dumps(model)) < 8 * 300**2 / 10


@pytest.mark.parametrize("solver", ["exact", "ridge"])
def test_refusal_of_too_many_features_names_the_solver(solver):
    with pytest.raises(ValueError, match=f"The {solver} solver takes up to 4096"):
        OHBKRegressor(solver=solver).fit(np.ones((2, 4097)), [1, 2])


def test_predict_then_fit_equals_a_loop_across_the_change_of_solver():
    X, y, _ = sparse(330, 260, 30, noise=0.01)
    model = OHBKRegressor().partial_fit(X[:250], y[:250])
    expected = []
    for k in range(250, 330):
        expected.append(model.predict(X[[k]])[0])
        model.partial_fit(X[[k]], y[[k]])
    other = OHBKRegressor().partial_fit(X[:250], y[:250])
    assert_allclose(other.predict_then_fit(X[250:], y[250:]), expected, 1e-6)
    assert model.solver_ == "ridge"


def wide_rows(kind, n_features):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(700, n_features))
    return {
        "independent": lambda: 5 + X * np.logspace(-3, 3, n_features),
        "heavy tails": lambda: np.exp(2 * X),
        "mostly zero": lambda: 1.0 * (X > 3.2),
        "factors": lambda: X + X[:, :5] @ rng.normal(size=(5, n_features)) / 2,
        "serial": lambda: lfilter([1], [1, -0.8], X, axis=0),
    }[kind]()


@pytest.mark.parametrize("size", [1, 700])
@pytest.mark.parametrize("n_features", [1100, 4200])
@pytest.mark.parametrize(
    "kind", ["independent", "heavy tails", "mostly zero", "factors", "serial"]
)
def test_one_warning_beyond_1024_features(kind, n_features, size):
    X = wide_rows(kind, n_features)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for solver in ("auto", "scaled"):
            feed(OHBKRegressor(solver=solver), X, gaussian(700, 1)[1], size)
    names_ridge = ['solver="ridge"' in str(one.message) for one in caught]
    assert names_ridge == [n_features < 4096] * (kind in ("factors", "serial"))


@pytest.mark.parametrize("settings", [{}, {"halflife": 90}, {"fit_intercept": False}])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_sparse_rows_give_the_summary_of_dense_ones(settings, dtype):
    X, y, _ = sparse(3000, 60, 3, noise=1.0)
    X = X.toarray()
    X[:, 0] = 1.7e9 + np.arange(3000) if dtype is np.float64 else 3 + X[:, 0]
    X[:, 1] = 0.1
    X[:, 2] = (np.arange(3000) % 9 > 0) * (50 + X[:, 2])
    X[:, 3] = 0
    X = X.astype(dtype)
    Y = np.c_[y + 1e-3 * np.arange(3000), 1e6 - y]
    weights = np.arange(3000) % 4 / 3
    for solver in ("exact", "ridge"):
        dense = OHBKRegressor(solver=solver, **settings).partial_fit(X, Y, weights)
        model = OHBKRegressor(solver=solver, **settings)
        feed(model, csr_array(X), Y, [500, 510, 1500], weights)
        assert_allclose(model.predict(X) - Y, dense.predict(X) - Y, atol=1e-5)
    with pytest.raises(ValueError, match="NaN in row 7"):
        model.partial_fit(
            csr_array(np.where(np.arange(3000)[:, None] == 7, np.nan, X)), Y
        )


def test_sparse_levels_with_equal_weights_are_found_dependent():
    rng = np.random.default_rng(0)
    levels = rng.zipf(2, 200_000) % 20
    X = csr_array((np.ones(levels.size), (np.arange(levels.size), levels)))
    model = OHBKRegressor(solver="exact").partial_fit(X, rng.normal(size=200_000), 0.1)
    assert np.isinf(model.coef_std_).all()


@pytest.mark.parametrize("seed", range(4))
def test_fewer_noisy_rows_than_correlated_columns(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(350, 20)) @ rng.normal(size=(20, 400))
    X += rng.normal(size=X.shape)
    y = X[:, :40].sum(axis=1) + 3 * rng.normal(size=350)
    assert OHBKRegressor().partial_fit(X, y).solver_ == "ridge"


@pytest.mark.parametrize("settings", [{"solver": "ridge"}, {"alpha": 2.0}], ids=str)
@pytest.mark.parametrize("size", [1, 10])
def test_predictions_between_solves_follow_new_columns(settings, size):
    X, y, _ = sparse(600, 150, 3, noise=1.0)
    X = X.toarray() * np.logspace(-2, 2, 150)
    widths = np.minimum(150, 120 + np.arange(600) // size * size // 9)
    X[np.arange(150) >= widths[:, None]] = 0
    model = OHBKRegressor(**settings).partial_fit(X[:100, : widths[99]], y[:100])
    for start in range(100, 600, size):
        rows = X[start : start + size, : widths[start]]
        model.add_features(widths[start] - model.n_features_in_)
        if start % 50 < size:
            unread = OHBKRegressor(**settings).partial_fit(X[:start], y[:start])
            assert_allclose(model.predict(rows), unread.predict(X)[start:][:size], 1e-6)
        model.predict(rows)
        model.partial_fit(rows, y[start : start + size])
