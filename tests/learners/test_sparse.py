"""Sparse rows take the same steps as dense ones."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

from skohbk import OHBKRecovery, OHBKRegressor

from ..support import (
    SPARSE_MODES,
    algorithm_1,
    assert_same,
    each_path,
    feed,
    parameters_of,
    plain,
    relative_error,
    snapshot,
    sparse,
    widened,
    with_ones,
)

each_mode = pytest.mark.parametrize("mode", SPARSE_MODES.values(), ids=SPARSE_MODES)


@pytest.mark.parametrize("beta", [0.0, 1e-30, 1e-8, 0.05, 0.3, 0.45])
def test_is_algorithm_1(beta):
    # At the tiny betas, 6,000 rows pass through every epoch of the velocity.
    X, y, _ = sparse(6000, 400, 3, noise=1.0)
    model = plain(beta, fit_intercept=True).partial_fit(X, y)
    expected = algorithm_1(with_ones(X.toarray()), y, beta)
    assert_allclose(parameters_of(model), expected, atol=1e-9)


def test_long_absent_feature_has_no_stale_velocity():
    X, y, _ = sparse(130_000, 6, 2, noise=1.0)
    X = X.toarray()
    X[10:, 0] = 0
    X[119_000::100, 0] = 1
    model = plain().partial_fit(scipy.sparse.csr_array(X), y)
    assert_allclose(model.coef_, plain().partial_fit(X, y).coef_, atol=1e-9)


@pytest.mark.parametrize("kind", ["csr", "csc", "coo", "lil", "dok", "bsr"])
@pytest.mark.parametrize("container", ["array", "matrix"])
def test_formats(kind, container):
    X, y, _ = sparse(40, 30, 4)
    converted = getattr(scipy.sparse, f"{kind}_{container}")(X)
    model = plain().partial_fit(converted, y)
    assert_allclose(model.coef_, algorithm_1(X.toarray(), y, 0.3), atol=1e-12)
    assert_allclose(model.predict(converted), X @ model.coef_, atol=1e-12)


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("dtype", [np.float32, np.int16, bool])
def test_dtypes(index, dtype):
    X, y, _ = sparse(40, 30, 4)
    X = (3 * X).astype(dtype)
    X.indices, X.indptr = X.indices.astype(index), X.indptr.astype(index)
    expected = algorithm_1(X.toarray().astype(float), y, 0.3)
    assert_allclose(plain().partial_fit(X, y).coef_, expected, atol=1e-12)


def test_duplicate_unsorted_and_empty_rows():
    arrays = ([1.0, 2.0, 3.0, 4.0, 5.0, 0.0], [2, 0, 2, 1, 0, 1], [0, 3, 3, 5, 6])
    X, y = scipy.sparse.csr_array(arrays, shape=(4, 3)), np.arange(1.0, 5.0)
    assert_allclose(plain().partial_fit(X, y).coef_, algorithm_1(X.toarray(), y, 0.3))
    assert X.indices.tolist() == arrays[1]


@pytest.fixture(scope="module", params=[30, 100, 5000])
def cut_stream(request):
    """Rows, and the same in batches of two sizes. Slicing is slow."""
    X, y, _ = sparse(2000, request.param, 4, noise=1.0)
    cuts = [
        [(X[k : k + size], y[k : k + size]) for k in range(0, 2000, size)]
        for size in (1, 37)
    ]
    return X, y, cuts


@each_mode
def test_batch_boundaries_change_nothing(mode, cut_stream):
    X, y, cuts = cut_stream
    whole = OHBKRegressor(**mode).partial_fit(X, y)
    for batches in cuts:
        pieces = OHBKRegressor(**mode)
        for batch in batches:
            pieces.partial_fit(*batch)
        check = assert_same if whole.exact_ else assert_array_equal
        check(parameters_of(pieces), parameters_of(whole))


def test_dense_and_sparse_batches_can_alternate():
    X, y, _ = sparse(90, 20, 4)
    model, betas = plain(), np.repeat([0.0, 0.4, 0.2] * 3, 10)
    for start in range(0, 90, 10):
        rows = X[start : start + 10]
        model.set_params(beta=betas[start])
        model.partial_fit(rows.toarray() if start % 40 else rows, y[start : start + 10])
    assert_allclose(model.coef_, algorithm_1(X.toarray(), y, betas), atol=1e-10)


@each_mode
def test_solvers_survive_alternating_batches(mode):
    X, y, signal = sparse(12_000, 20, 5)
    X, signal = widened(X, 300), np.append(signal, np.zeros(280))
    model = OHBKRegressor(**mode)
    for start in range(0, 12_000, 500):
        rows = X[start : start + 500]
        rows = rows.toarray() if start % 1000 else rows
        model.partial_fit(rows, y[start : start + 500])
    assert relative_error(model.coef_, signal) < 1e-4


@pytest.mark.parametrize("fit_intercept", [True, False])
@each_path
def test_noisy_unscaled_columns(fit_intercept, exact):
    X, y, _ = sparse(20_000, 200, 8, noise=1.0)
    X, y = (X * np.logspace(-2, 2, 200)).tocsr(), y + 5 * fit_intercept
    direct = LinearRegression(fit_intercept=fit_intercept).fit(X.toarray(), y)
    best = direct.score(X.toarray(), y)
    model = OHBKRegressor(fit_intercept=fit_intercept, exact=exact, random_state=0)
    assert model.partial_fit(X, y).score(X, y) > best - 0.03
    assert model.fit(X, y).score(X, y) > best - 1e-6


@each_mode
@pytest.mark.parametrize("n_features", [20, 50_000])
@pytest.mark.parametrize("fault", ["NaN", "column index"])
def test_bad_last_row_changes_nothing(mode, n_features, fault):
    X, y, _ = sparse(320, n_features, 4)
    model = OHBKRegressor(**mode).partial_fit(X[:300], y[:300])
    before, bad = snapshot(model), X[300:]
    if fault == "NaN":
        bad.data[-1] = np.nan
    else:
        bad.indices[-1] = 10**9
    with pytest.raises(ValueError, match=fault):
        model.partial_fit(bad, y[300:])
    with pytest.raises(ValueError, match=fault):
        model.predict(bad)
    assert snapshot(model) == before


@pytest.mark.parametrize("estimator", [OHBKRegressor(), OHBKRecovery(0, l1=0.1)])
def test_small_batch_does_no_work_per_feature(estimator):
    X, y, _ = sparse(20, 10**6, 5)
    model, rest = clone(estimator).partial_fit(X[:10], y[:10]), X[10:]
    model.predict(rest)  # compiles
    tracemalloc.start()
    model.partial_fit(rest, y[10:]).predict(rest)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000


@each_mode
def test_few_rows_are_predicted_from_their_own_columns(mode):
    X, y, _ = sparse(3000, 30, 4, noise=1.0)
    X.resize((3000, 10_000))
    model = OHBKRegressor(**mode).partial_fit(X, y)
    assert_allclose(model.predict(X[:5]), X[:5] @ model.coef_ + model.intercept_)


def test_adaptive_momentum_refuses_sparse_rows():
    X, y, _ = sparse(20, 10, 3)
    with pytest.raises(ValueError, match=r"adaptive.*sparse"):
        OHBKRegressor("adaptive").fit(X, y)


@pytest.mark.parametrize("average", [True, False])
def test_features_too_rare_to_be_sampled_are_learned_and_saved(average):
    X, y, _ = sparse(12_000, 200, 4, noise=0.1)
    once = scipy.sparse.eye_array(12_000, format="csr")[:, 11_000:]
    effects = np.random.default_rng(0).choice([-5.0, 5.0], 1000)
    X, y = scipy.sparse.hstack([X, once], format="csr"), y + once @ effects
    X.resize((12_000, 40_000))
    model = OHBKRegressor(solver="scaled", average=average)
    whole, first = clone(model).partial_fit(X, y), model.partial_fit(X[:-300], y[:-300])
    assert np.mean(whole.coef_[200:1200] * effects > 0) > 0.9
    resumed = pickle.loads(pickle.dumps(first))
    expected = first.predict(X[-301:-300])
    assert_allclose(expected, X[-301:-300] @ first.coef_ + first.intercept_)
    assert_allclose(first.predict_then_fit(X[-301:-300], y[-301:-300]), expected)
    feed(resumed, X[-300:], y[-300:], 7)
    assert_array_equal(parameters_of(resumed), parameters_of(whole))
