"""The O(features) path, on rows that are hard for it."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array, hstack
from sklearn.preprocessing import normalize

from skohbk import DivergenceError, OHBKRecovery, OHBKRegressor

from ..support import (
    gaussian,
    least_squares,
    parameters_of,
    rare_words,
    raw_table,
    relative_error,
    sparse,
    uniform,
    widened,
)


def stepped(**settings):
    return OHBKRegressor(exact=False, **settings)


@pytest.mark.parametrize("n_features", [1, 2, 3, 5, 10])
def test_chance_is_seldom_taken_for_a_stall(n_features):
    problems = (uniform(200 * n_features, n_features, seed=seed) for seed in range(100))
    models = (stepped(fit_intercept=False).partial_fit(X, y) for X, y, _ in problems)
    assert sum(model.preconditioned_ for model in models) <= (
        3 if n_features == 1 else 1
    )


def test_chance_offsets_of_many_centred_columns_are_not_hopeless():
    X, y, _ = gaussian(20, 2000)
    assert not stepped().partial_fit(X, y).preconditioned_


def test_finding_the_mean_is_no_progress():
    X, y, _ = gaussian(56, 4, noise=5.0)
    assert stepped().partial_fit(X, y + 100).averaged_


def test_reckless_momentum_is_reported_and_not_hidden():
    with pytest.raises(DivergenceError):
        [
            stepped(beta=0.55).partial_fit(*gaussian(6000, 20, seed=s)[:2])
            for s in range(5)
        ]


def test_faint_noise_is_averaged_for_good():
    for seed in range(5):
        X, y, _ = gaussian(20_000, 5, noise=0.01, seed=seed)
        model = stepped().partial_fit(X, y)
        assert np.abs(parameters_of(model) - least_squares(X, y)).max() < 1e-3


def test_tracking_a_constant_target_is_not_the_end_of_the_noise():
    X, y, _ = gaussian(6000, 3, noise=3.0)
    is_late = np.arange(6000) >= 2000
    X, y = np.column_stack([X, is_late]), np.where(is_late, 9.0, y)
    assert stepped().partial_fit(X, y).averaged_


def test_short_table_stalls_in_the_time_of_its_rows_and_not_its_columns():
    X, y, _ = gaussian(30, 2000, noise=1.0)
    X, y = np.vstack([X, X]), np.append(y, y + 1)
    assert stepped(precondition=False, random_state=0).fit(X, y).n_iter_ < 60


def test_average_keeps_up_with_a_converging_iterate():
    X, y, signal = gaussian(3000, 20)
    assert relative_error(stepped(average=True).partial_fit(X, y).coef_, signal) < 1e-9


def test_column_that_varies_by_rounding_is_not_blown_up():
    X, y, _ = gaussian(3000, 3, noise=1.0)
    X = np.column_stack([X, np.where(X[:, 0] > 0, 0.1 + 0.2, 0.3)])
    assert abs(stepped().partial_fit(X, y).coef_).max() < 10


def test_unaveraged_scaled_step_converges_on_correlated_columns_whatever_beta():
    X, _, signal = gaussian(1500, 10)
    X = np.cumsum(X, axis=1)
    still, moving = (
        stepped(beta=beta, precondition=True, average=False).partial_fit(X, X @ signal)
        for beta in (0, 0.3)
    )
    assert (still.coef_ == moving.coef_).all()
    assert relative_error(still.coef_, signal) < 1e-3


def test_error_along_the_mean_is_removed_before_scaling():
    errors = []
    for seed in range(20):
        X, y, signal = uniform(200, 30, 0.999, seed=seed)
        model = stepped(fit_intercept=False, precondition=True, beta=0.7)
        errors.append(relative_error(model.partial_fit(X, y).coef_, signal))
    assert np.median(errors) < 1


def test_norms_from_before_a_refresh_do_not_hold_a_new_column_back():
    errors = []
    for seed in range(10):
        X, y, _ = gaussian(10_000, 1, noise=1.0, seed=seed)
        is_new = np.arange(10_000) >= 9000
        model = stepped().partial_fit(np.column_stack([X, is_new]), y + 10 * is_new)
        errors.append(abs(model.coef_[1] - 10))
    assert np.mean(errors) < 0.2


def test_anchor_keeps_the_intercept_from_absorbing_a_trend():
    X, y, _ = gaussian(5000, 3, noise=1.0)
    X, y = X[np.argsort(y)], np.sort(y)
    assert stepped().partial_fit(X, y).score(X, y) > 0.9 - 1 / y.var()


def test_old_signal_does_not_hold_the_anchor_of_a_new_average():
    X, y, _ = gaussian(40_000, 3)
    y[30_000:] += 5 + np.random.default_rng(1).normal(size=10_000)
    assert stepped(precondition=True).partial_fit(X, y).intercept_ > 4.3


def test_tracker_drops_what_it_learned_from_a_silent_start():
    X, _, signal = gaussian(1500, 10)
    X = np.cumsum(X, axis=1)
    X[:1000] *= 1e-6
    y = X @ signal + 0.01 * np.random.default_rng(1).normal(size=1500)
    model = stepped(fit_intercept=False, halflife=50).partial_fit(X, y)
    assert relative_error(model.coef_, signal) < 1


@pytest.mark.parametrize("value", [0.0, 0.7])
@pytest.mark.parametrize("form", [np.asarray, widened])
def test_tracker_survives_columns_that_stand_still_after_the_first_rows(value, form):
    X, _, signal = gaussian(4000, 20)
    X[np.random.default_rng(1).random(X.shape) < 0.9] = value
    model = OHBKRegressor(solver="scaled", average=False).partial_fit(
        form(X), X @ signal
    )
    assert relative_error(model.coef_[:20], signal) < 1e-6


def test_narrow_sparse_rows_do_as_well_as_dense_ones():
    X, y, _ = gaussian(100, 5, noise=1.0)
    X += 1000 * np.arange(5)
    sparsely, densely = (stepped().partial_fit(rows, y) for rows in (csr_array(X), X))
    assert sparsely.score(X, y) > densely.score(X, y) - 0.01


def test_sparse_timestamps_survive_implicit_centring():
    X, y, _ = gaussian(5000, 3, noise=0.5)
    X = widened(np.column_stack([X, 1.7e9 + 1000 * X[::-1, 0]]))
    assert stepped().partial_fit(X, y).score(X, y) > 1 - 0.3 / y.var()


def test_constant_sparse_column_costs_no_precision():
    X, y, _ = gaussian(3000, 3, noise=1.0)
    X = widened(np.column_stack([X, np.full(3000, 7.3)]))
    model = stepped(average=False).partial_fit(X, y)
    expected = model.predict(X[:1])
    assert abs(model.predict_then_fit(X[:1], y[:1]) - expected) < 1e-9


def zipf(n_rows):
    rng = np.random.default_rng(0)
    columns = np.minimum(rng.zipf(1.3, (n_rows, 8)), 3000) - 1
    places = np.repeat(np.arange(n_rows), 8), columns.ravel()
    X = csr_array((rng.normal(size=8 * n_rows), places), (n_rows, 3000))
    return X, X @ rng.normal(size=3000) + rng.normal(size=n_rows)


def test_rare_sparse_columns_neither_soak_up_noise_nor_go_unlearned():
    X, y = zipf(9000)
    y += 2 * np.random.default_rng(3).normal(size=9000)
    assert stepped().partial_fit(X[:4000], y[:4000]).score(X[4000:], y[4000:]) > 0.2


def test_zero_row_is_not_lost_in_centring():
    for seed in range(20):
        X, y, signal = uniform(1500, 4, 0.5, seed=seed)
        model = stepped(fit_intercept=False, precondition=True, average=False)
        model.partial_fit(X, y).partial_fit(0 * X[:1], [0.0])
        assert relative_error(model.coef_, signal) < 1e-6


def test_sampled_rows_do_not_keep_step_with_a_period():
    X, y, _ = gaussian(100_000, 2, noise=0.1)
    y += 3 * (-1) ** np.arange(100_000)
    assert abs(stepped().partial_fit(widened(X), y).intercept_) < 0.2


def test_average_lives_down_an_early_outlier():
    for seed in range(5):
        X, y, _ = gaussian(6000, 3, noise=0.5, seed=seed)
        y[100] = 1e3
        assert stepped().partial_fit(X, y).score(X[300:], y[300:]) > 0.85


@pytest.mark.parametrize("halflife", [None, 2000, 1e12])
def test_long_documents_do_not_depend_on_their_first_rows(halflife):
    X, y = rare_words(2500, 5000, 200, 1.0, 0)
    X = normalize(X)
    scores = []
    for seed in range(6):
        order = np.random.default_rng(seed).permutation(2000)
        model = OHBKRegressor(halflife=halflife).partial_fit(X[order], y[order])
        scores.append(model.score(X[2000:], y[2000:]))
    assert min(scores) > max(0.3, max(scores) - 0.05)


@pytest.mark.parametrize("value", [1.0, -7.0])
@pytest.mark.parametrize("form", [csr_array, csr_array.toarray])
def test_own_constant_column_serves_as_the_intercept(value, form):
    X, y, _ = sparse(3000, 300, 8, noise=1.0)
    y += 100
    with_constant = form(csr_array(hstack([X, np.full((3000, 1), value)])))
    own = OHBKRegressor(fit_intercept=False).partial_fit(with_constant, y)
    usual = OHBKRegressor().partial_fit(form(X), y)
    assert own.intercept_ == 0
    assert own.score(with_constant, y) > usual.score(X, y) - 0.01


def test_good_start_survives_the_first_noisy_rows():
    X, y = raw_table(2000)
    *coef, intercept = least_squares(X, y)
    best = OHBKRegressor().fit(X, y).score(X, y)
    start = {"coef_init": coef, "intercept_init": intercept}
    models = (
        OHBKRegressor().partial_fit(X[k : k + 10], y[k : k + 10], **start)
        for k in range(0, 200, 10)
    )
    assert np.median([model.score(X, y) for model in models]) > best - 0.1


@pytest.mark.parametrize("solver", ["auto", "scaled"])
def test_assignment_that_changes_nothing_costs_nothing(solver):
    X, y = raw_table(700)
    model = OHBKRegressor(solver=solver).partial_fit(X[:690], y[:690])
    before = model.score(X, y)
    model.intercept_ += 0
    assert model.partial_fit(X[690:], y[690:]).score(X, y) > before - 0.005


@pytest.mark.parametrize(
    "model",
    [
        OHBKRegressor(alpha=0.1, random_state=0),
        OHBKRecovery(0, max_iter=3, tol=None, random_state=0),
    ],
)
def test_empty_columns_change_neither_the_fit_nor_the_saved_size(model):
    X, y, _ = sparse(1000, 300, 8, noise=1.0)
    coef = model.fit(X, y).coef_
    size = len(pickle.dumps(model))
    assert_allclose(model.fit(widened(X, 2**20), y).coef_[:300], coef, atol=1e-6)
    assert len(pickle.dumps(model)) < 1.1 * size


def test_duration_is_no_halflife():
    with pytest.raises(ValueError, match="counts rows"):
        OHBKRegressor(halflife=np.timedelta64(3, "ns")).fit(*raw_table(9))


@pytest.mark.parametrize(
    "settings",
    [{}, {"alpha": 1.0}, {"halflife": 3000}, {"loss": "huber"}, {"exact": False}],
    ids=str,
)
def test_rare_categories_are_learned_as_well_from_dense_rows(settings):
    rng = np.random.default_rng(0)
    levels = [np.eye(250)[rng.zipf(1.4, 4000) % 250] for _ in range(2)]
    X = np.column_stack([rng.gamma(2, size=4000), *levels])
    y = X[:, 0] + 0.3 * X[:, 1:] @ rng.normal(size=500) + rng.normal(size=4000)
    densely, sparsely = (
        OHBKRegressor(**settings).partial_fit(rows, y[:1500]).score(X[1500:], y[1500:])
        for rows in (X[:1500], csr_array(X[:1500]))
    )
    assert densely > sparsely - 0.012
