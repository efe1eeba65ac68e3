"""MomentumSearchCV.partial_fit."""

import copy
import tracemalloc
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline, make_pipeline

from skohbk import DivergenceError, MomentumSearchCV, OHBKRecovery, OHBKRegressor
from skohbk.datasets import stream_wdbc

from ..support import (
    SPARSE_MODES,
    feed,
    gaussian,
    plain,
    raw_table,
    relative_error,
    snapshot,
    sparse,
    uniform,
)


@pytest.mark.parametrize("n_rows", [4000, 40_000])
@pytest.mark.parametrize("seed", range(3))
def test_picks_the_fastest_momentum(n_rows, seed):
    X, y, _ = uniform(n_rows, 50, seed=seed)
    search = feed(MomentumSearchCV(plain()), X, y, n_rows // 40)
    assert 0.3 <= search.best_beta_ <= 0.5
    alone = plain(search.best_beta_).partial_fit(X, y)
    assert_array_equal(search.predict(X), alone.predict(X))
    X, y, _ = gaussian(n_rows, 50, seed=seed)
    search = feed(MomentumSearchCV(plain()), X, y, n_rows // 40)
    assert search.best_beta_ <= 0.2
    assert search.cv_results_["diverged"][6:].all()


def test_wisconsin_one_row_at_a_time():
    signal = np.random.default_rng(0).normal(size=9)
    search, still = MomentumSearchCV(plain()), plain(0)
    for X, y in stream_wdbc(signal=signal):
        search.partial_fit(X, y)
        still.partial_fit(X, y)
    best = search.best_estimator_.coef_
    assert relative_error(best, signal) < relative_error(still.coef_, signal) / 10


@pytest.mark.parametrize("weighted", [False, True])
def test_batch_boundaries_change_nothing(weighted):
    X, y = raw_table(600)
    weights = np.arange(600.0) % 3 if weighted else None
    searches = [feed(MomentumSearchCV(), X, y, size, weights) for size in (1, 77, 600)]
    for search in searches[1:]:
        for name, column in search.cv_results_.items():
            assert_array_equal(column, searches[0].cv_results_[name])


@pytest.mark.parametrize("mode", SPARSE_MODES.values(), ids=SPARSE_MODES)
@pytest.mark.parametrize("dense", [True, False])
def test_rows_are_scored_before_they_are_learned(mode, dense):
    # MultiOutputRegressor is scored through predict, a bare regressor in its kernel.
    X, y, _ = sparse(150, 4, 3, noise=0.5)
    X, y = X.toarray() if dense else X, y[:, None]
    scores = [
        MomentumSearchCV(model, [0.2]).partial_fit(X, y).best_score_
        for model in (
            OHBKRegressor(**mode),
            MultiOutputRegressor(OHBKRegressor(**mode)),
        )
    ]
    assert_allclose(*scores, rtol=0.02)


def test_leader_follows_the_stream():
    X, y, _ = uniform(3000, 50)
    search = MomentumSearchCV(plain(), [0.0, 0.4]).partial_fit(X, y)
    assert search.best_beta_ == 0.4
    assert search.partial_fit(*gaussian(1500, 50, seed=1)[:2]).best_beta_ == 0


def test_bad_batch_leaves_every_candidate():
    X, y, _ = gaussian(2000, 20)
    search = MomentumSearchCV(plain(), [0.7, 0.8]).partial_fit(X[:5], y[:5])
    before = snapshot(search)
    with pytest.raises(DivergenceError, match="Every candidate"):
        search.partial_fit(X, y)
    X[9, 0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        search.partial_fit(X[:10], y[:10])
    assert snapshot(search) == before


def test_goes_on_from_fit_and_from_changed_parameters():
    X, y, signal = uniform(3000, 20)
    search = MomentumSearchCV(plain(), random_state=0).fit(X, y)
    search.partial_fit(X[:1], y[:1])
    search.set_params(betas=[0.15, 0.25], estimator__relaxation=0.5)
    leader = search.partial_fit(X[:1], y[:1]).best_estimator_
    assert (leader.beta, leader.relaxation) in [(0.15, 0.5), (0.25, 0.5)]
    assert relative_error(leader.coef_, signal) < 1e-5


def test_upper_edge_is_pointed_out_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        feed(MomentumSearchCV(plain(), [0.0, 0.2]), *uniform(4000, 50)[:2], 100)
    assert ["upper edge" in str(warning.message) for warning in caught] == [True]


def test_available_only_if_the_estimator_streams():
    assert hasattr(MomentumSearchCV(), "partial_fit")
    assert not hasattr(MomentumSearchCV(make_pipeline(plain())), "partial_fit")


def test_errors_that_hover_at_rounding_level_stay_converged():
    X, y, _ = uniform(6000, 10, seed=2)
    y += 6e-13 * abs(y).mean() * np.random.default_rng(2).normal(size=6000)
    search = MomentumSearchCV(plain(), [0, 0.3]).partial_fit(X, y)
    assert search.cv_results_["rows_to_converge"].max() < 2000


def test_rows_that_any_model_fits_do_not_swamp_the_score():
    X, y, _ = gaussian(2000, 5, noise=1.0)
    X[::2], y[::2] = 0.0, 0.0
    assert MomentumSearchCV(plain(), [0, 0.3]).partial_fit(X, y).best_score_ < -0.3


@pytest.mark.parametrize(
    "change",
    [
        {"bounds": (0, 1)},
        {"bounds": [None, np.ones(4)]},
        {"bounds": np.array([0.0, 1.0])},
    ],
    ids=str,
)
def test_changed_parameter_of_any_type_is_noticed(change):
    X = gaussian(300, 4)[0]
    y = X @ [1, 2, 3, 4]
    search = MomentumSearchCV(OHBKRecovery(), [0.0]).partial_fit(X, y)
    search.estimator.set_params(**change)
    assert search.partial_fit(X, y).best_estimator_.coef_.max() <= 1
    search.set_params(estimator__relaxation=np.float32(0.5)).partial_fit(X, y)
    assert search.best_estimator_.relaxation == 0.5


def test_bounds_changed_in_place_are_noticed():
    X, upper = gaussian(300, 4)[0], np.full(4, 9.0)
    search = MomentumSearchCV(OHBKRecovery(bounds=(None, upper)), [0.0])
    search.partial_fit(X, X @ [1, 2, 3, 4])
    upper[:] = 1
    assert search.partial_fit(X, X @ [1, 2, 3, 4]).best_estimator_.coef_.max() <= 1


def test_memory_is_linear_in_the_betas():
    (X, y), peaks = raw_table(10, 2), []
    for count in (2, 500, 2000):
        tracemalloc.start()
        MomentumSearchCV(betas=np.linspace(0, 0.4, count)).partial_fit(X, y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 5 * peaks[1]


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_huge_grid_is_refused_at_once(method):
    names = ["alpha", "halflife", "max_iter", "tol", "random_state"]
    search = MomentumSearchCV(param_grid=dict.fromkeys(names, range(1, 10**4)))
    with pytest.raises(ValueError, match="candidates, but the limit is"):
        getattr(search, method)(*raw_table(50))


def test_what_has_been_handed_out_stays_as_it_was():
    X, y, _ = uniform(200, 10)
    search = MomentumSearchCV(plain(), [0.0, 0.3]).partial_fit(X[:20], y[:20])
    held = search.best_estimator_, copy.copy(search)
    expected = search.predict(X)
    feed(search, X[20:], y[20:], 1)
    for one in held:
        assert_array_equal(one.predict(X), expected)
    assert search.best_estimator_.n_samples_seen_ == 200


def test_sparse_row_costs_no_copy_of_the_candidates():
    X, y, _ = sparse(60, 2**18, 20)
    search = MomentumSearchCV(plain(), [0.0, 0.2, 0.4])
    feed(search, X[:10], y[:10], 1)
    tracemalloc.start()
    for k in range(10, 60):
        search.predict(X[[k]])
        search.partial_fit(X[[k]], y[[k]])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**18  # an eighth of one candidate's coefficients


@pytest.mark.parametrize("bad", [np.nan, 1e200])
def test_bad_row_leaves_every_candidate(bad):
    X, y = raw_table(50)
    search = feed(MomentumSearchCV(betas=[0.0, 0.3]), X, y, 1)
    before = snapshot(search)
    with pytest.raises(ValueError, match=r"NaN|too large"):
        search.partial_fit(X[:2] * [[1], [bad]], y[:2])
    assert snapshot(search) == before


def test_search_over_a_plain_pipeline_names_the_streaming_one():
    search = MomentumSearchCV(Pipeline([("fit", OHBKRegressor())]))
    with pytest.raises(AttributeError, match="StreamingPipeline"):
        search.partial_fit([[0.0]], [0.0])
