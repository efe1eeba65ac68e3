"""OHBKRecovery."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array
from sklearn.exceptions import ConvergenceWarning

from skohbk import DivergenceError, MomentumSearchCV, OHBKRecovery, convergence_curve

from ..support import (
    algorithm_1,
    assert_same,
    feed,
    gaussian,
    parameters_of,
    relative_error,
    snapshot,
    sparse,
    uniform,
    with_ones,
)

SWITCHES = {
    "none": {},
    "quantile": {"quantile": 0.7},
    "l1": {"l1": 0.5},
    "bounds": {"bounds": (-1, np.linspace(0.5, 2, 30))},
    "magnitudes": {"magnitudes": True},
    "all": {"quantile": 0.8, "l1": 0.1, "bounds": (None, 1), "magnitudes": True},
}
each_switch = pytest.mark.parametrize("switch", SWITCHES.values(), ids=SWITCHES)


def corrupted(y, share, seed):
    rng = np.random.default_rng(seed + 100)
    return y + (rng.random(len(y)) < share) * rng.normal(0, 100, len(y))


def few_of(n_features, count, seed):
    rng = np.random.default_rng(seed + 100)
    return rng.permutation(
        np.append(rng.normal(size=count), np.zeros(n_features - count))
    )


@pytest.mark.parametrize("form", [np.asarray, csr_array])
@pytest.mark.parametrize("beta", [0.0, 0.3])
def test_with_every_switch_off_it_is_algorithm_1(form, beta):
    X, y, _ = sparse(300, 20, 4, noise=1.0)
    X = X.toarray()
    X[7] = 0
    model = OHBKRecovery(beta, relaxation=0.8).partial_fit(form(X), y)
    assert_allclose(model.coef_, algorithm_1(X, y, beta, 0.8), atol=1e-12)
    model = OHBKRecovery(beta, fit_intercept=True).partial_fit(form(X), y)
    assert_allclose(
        parameters_of(model), algorithm_1(with_ones(X), y, beta), atol=1e-12
    )


def test_smoothed_momentum_follows_a_plain_loop_and_pays_on_correlated_columns():
    X, _, signal = gaussian(4000, 50)
    X = np.cumsum(X, axis=1)
    y, (x, drift) = X @ signal, np.zeros((2, 51))
    for a, target in zip(with_ones(X), y, strict=True):
        step = (target - a @ x) / (a @ a) * a + 0.7 * drift
        x, drift = x + step, 0.97 * drift + 0.03 * step
    model = OHBKRecovery(0.7, smoothing=0.97, fit_intercept=True).partial_fit(X, y)
    assert_allclose(parameters_of(model), x, atol=1e-10)
    smoothed, heavy_ball = (
        relative_error(one.partial_fit(X, y).coef_, signal)
        for one in (OHBKRecovery(0.7, smoothing=0.97), OHBKRecovery(0.5))
    )
    assert smoothed < heavy_ball / 10


def test_quantile_bounds_and_magnitudes_follow_a_plain_loop():
    X, y, _ = gaussian(700, 5, noise=0.3)
    x, v, distances = np.zeros(5), np.zeros(5), []
    for a, size in zip(X, abs(y), strict=True):
        r = (size if a @ x >= 0 else -size) - a @ x
        distance, recent = abs(r) / np.linalg.norm(a), np.array(distances[-512:])
        v = 0.3 * v + (np.sum(recent < distance) <= 0.7 * recent.size) * r / (a @ a) * a
        x, distances = np.clip(x + v, -0.5, 1), [*distances, distance]
    model = OHBKRecovery(quantile=0.7, bounds=(-0.5, 1), magnitudes=True)
    assert_allclose(model.partial_fit(X, abs(y)).coef_, x, atol=1e-10)
    assert_allclose(model.predict(X), abs(X @ x), atol=1e-10)


@pytest.mark.parametrize("rows", [gaussian, uniform])
@pytest.mark.parametrize("quantile", [0.5, 0.6])
def test_corrupted_targets(rows, quantile):
    errors = []
    for seed in range(5):
        X, y, signal = rows(30_000, 50, seed=seed)
        model = OHBKRecovery(quantile=quantile).partial_fit(X, corrupted(y, 0.35, seed))
        errors.append(relative_error(model.coef_, signal))
    assert np.median(errors) < 1e-8


@pytest.mark.parametrize(("method", "n_rows"), [("partial_fit", 3000), ("fit", 200)])
def test_sparse_signal(method, n_rows):
    errors = []
    for seed in range(3):
        X, signal = gaussian(n_rows, 1000, seed=seed)[0], few_of(1000, 10, seed)
        model = getattr(OHBKRecovery(l1=3.0, random_state=0), method)(X, X @ signal)
        errors.append(relative_error(model.coef_, signal))
        assert np.count_nonzero(model.coef_) < 100
    assert np.median(errors) < 1e-8


@pytest.mark.parametrize("l1", [1e-3, 0.3, 30, 1e5])
@pytest.mark.parametrize("rows", [gaussian, uniform])
def test_default_momentum_is_safe_for_any_l1(l1, rows):
    X, signal = rows(3000, 100)[0], few_of(100, 5, 0)
    assert (
        relative_error(OHBKRecovery(l1=l1).partial_fit(X, X @ signal).coef_, signal) < 1
    )


def test_l1_step_satisfies_its_row():
    X, y, _ = gaussian(50, 30)
    model = OHBKRecovery(0, l1=5.0)
    for k in range(50):
        miss = abs(y[k] - model.predict_then_fit(X[[k]], y[[k]]))
        assert abs(y[k] - model.predict(X[[k]])) <= 1e-3 * miss


def test_magnitudes_give_the_signal_up_to_sign():
    for seed in range(3):
        X, y, signal = gaussian(8000, 50, seed=seed)
        curve = convergence_curve(
            OHBKRecovery(magnitudes=True),
            [(X, abs(y))],
            signal=signal,
            every=4000,
            verbose=0,
        )
        assert curve[["residual", "error"]].iloc[-1].max() < 1e-4
        assert curve["error"].iloc[-1] < 1e-8


def test_bounds_recover_zeros_and_ones_from_too_few_rows():
    errors = []
    for seed in range(3):
        X, _, signal = gaussian(150, 200, seed=seed)
        model = OHBKRecovery(bounds=(0, 1), random_state=0).fit(X, X @ (signal > 0))
        errors.append(relative_error(model.coef_, 1.0 * (signal > 0)))
    assert np.median(errors) < 1e-8


def test_switches_combine_and_fit_stops_on_corrupted_rows():
    X, signal = gaussian(400, 100)[0], abs(few_of(100, 5, 0))
    y = corrupted(X @ signal, 0.1, 0)
    model = OHBKRecovery(quantile=0.8, l1=1.0, bounds=(0, None), random_state=0).fit(
        X, y
    )
    assert relative_error(model.coef_, signal) < 1e-8
    with pytest.warns(ConvergenceWarning, match="noisy"):
        OHBKRecovery(max_iter=5).fit(X, y)


def test_coefficients_are_always_within_the_bounds():
    X, y, _ = sparse(60, 10, 2)
    low = np.linspace(1, 2, 10)
    model = OHBKRecovery(l1=0.2, bounds=(low, 2.5))
    assert (
        model.partial_fit(X[:1], y[:1], coef_init=np.full(10, 9)).coef_ <= 2.5
    ).all()
    model.coef_ = np.zeros(10)
    assert_array_equal(model.coef_, low)
    assert (model.partial_fit(X, y).coef_ >= low).all()
    assert (
        model.set_params(bounds=(None, 0)).partial_fit(X[:1], y[:1]).coef_ <= 0
    ).all()


@each_switch
@pytest.mark.parametrize("beta", [0.0, 0.3])
def test_neither_form_nor_batch_boundaries_matter(switch, beta):
    X, y, _ = sparse(300, 30, 5)
    whole = OHBKRecovery(beta, **switch).partial_fit(X.toarray(), y)
    for size in (1, 7):
        pieces = feed(OHBKRecovery(beta, **switch), X.toarray(), y, size)
        assert_array_equal(pieces.coef_, whole.coef_)
    assert_same(feed(OHBKRecovery(beta, **switch), X, y, 37).coef_, whole.coef_)


@pytest.mark.parametrize("name", ["none", "quantile", "l1", "magnitudes"])
def test_divergence_and_bad_rows_are_reported_and_undone(name):
    X, y, _ = gaussian(5000, 30)
    model = OHBKRecovery(0.95, **SWITCHES[name]).partial_fit(X[:5], y[:5])
    before = snapshot(model)
    with pytest.raises(DivergenceError, match=r"beta=0\.95"):
        model.partial_fit(X, y)
    for size in (1, 3):
        with pytest.raises(ValueError, match="y contains NaN"):
            model.partial_fit(X[:size], np.append(y[1:size], np.nan))
    assert snapshot(model) == before


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_in_the_search(method):
    X, y, signal = uniform(4000, 50)
    search = MomentumSearchCV(
        OHBKRecovery(), param_grid={"bounds": [(0, 1), None]}, random_state=0
    )
    getattr(search, method)(X, y)
    assert 0.3 <= search.best_beta_ <= 0.5
    assert relative_error(search.best_estimator_.coef_, signal) < 1e-6


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("beta", ["adaptive", 1]),
        ("quantile", [0, 1.5, "median"]),
        ("smoothing", [1, -0.1]),
        ("l1", [-1, np.inf]),
        ("magnitudes", [1]),
        ("bounds", [0, (1, 0), (np.nan, 1), (0, 1, 2), ("a", 1), (np.zeros(2), 1)]),
    ],
)
def test_invalid_parameters(name, values):
    for value in values:
        with pytest.raises(ValueError, match=name):
            OHBKRecovery(**{name: value}).partial_fit(*uniform(9, 3)[:2])


def with_rare_level(coding, seed):
    """Return exact rows of which 2% have a rare level, and the true predictions."""
    rng = np.random.default_rng(seed)
    hot = np.eye(4)[rng.choice(4, 2500, p=[0.02, 0.3, 0.3, 0.38])]
    columns = {
        "dummy": hot[:, :1],
        "one-hot": hot,
        "first dropped": hot[:, 1:],
        "standardised": (hot[:, :1] - 0.02) / 0.14,
    }[coding]
    X = np.hstack([rng.normal(size=(2500, 3)), columns])
    return X, X @ np.arange(1.0, X.shape[1] + 1) + 2


@pytest.mark.parametrize(
    "coding", ["dummy", "one-hot", "first dropped", "standardised"]
)
@pytest.mark.parametrize("share", [0, 0.05])
@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_rare_level_is_learned_under_a_quantile(coding, share, form):
    for seed in range(3):
        X, y = with_rare_level(coding, seed)
        model = OHBKRecovery(quantile=0.85, fit_intercept=True, random_state=seed)
        model.fit(form(X), corrupted(y, share, seed))
        assert_allclose(model.predict(X), y, atol=1e-5)


def test_rare_column_is_learned_on_a_stream():
    X, y = with_rare_level("dummy", 0)
    X, y = np.tile(X, (2, 1)), np.tile(y - 2, 2)
    model = feed(OHBKRecovery(quantile=0.9), X, corrupted(y, 0.03, 0), 100)
    assert_allclose(model.coef_, [1, 2, 3, 4], atol=1e-8)


@pytest.mark.parametrize("fill", [1e20, -9999.0, 9.97e36, 0.0])
def test_fill_values_do_not_set_the_tolerance(fill):
    X, y, signal = uniform(600, 8)
    y[::6] = fill
    for seed in range(4):
        model = OHBKRecovery(quantile=0.75, random_state=seed).fit(X, y)
        assert_allclose(model.coef_, signal, atol=1e-8)


def test_fit_warns_unless_enough_rows_fit():
    X, y, _ = gaussian(3000, 5)
    burst = np.where(np.arange(3000) < 2900, y, 0.0)
    for targets, shuffle in ((burst, False), (corrupted(y, 0.3, 0), True)):
        model = OHBKRecovery(quantile=0.9, shuffle=shuffle, max_iter=30, random_state=0)
        with pytest.warns(ConvergenceWarning, match="too few rows fit"):
            model.fit(X, targets)


def test_fit_warns_of_a_column_whose_rows_disagree():
    X, y = with_rare_level("dummy", 0)
    y = y - 2 + X[:, 3] * np.random.default_rng(1).normal(size=len(y))
    with pytest.warns(ConvergenceWarning, match="in all or a column"):
        OHBKRecovery(quantile=0.9, max_iter=20, random_state=0).fit(X, y)
