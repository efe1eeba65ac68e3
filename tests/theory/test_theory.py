"""The theory against closed forms, the moment map written out, and simulation."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from skohbk import theory
from skohbk.datasets import load_wdbc

SOURCES = {
    "uniform": lambda rng: rng.random((3000, 20)),
    "gaussian": lambda rng: rng.normal(size=(3000, 20)),
    "skewed": lambda rng: rng.exponential(size=(3000, 15)) * np.linspace(1, 2, 15),
    "wisconsin": lambda rng: load_wdbc(return_X_y=True)[0],
}
each_source = pytest.mark.parametrize("source", SOURCES)


def sample(source):
    return SOURCES[source](np.random.default_rng(0))


def simulate(X, beta, n_rows, n_trials):
    """Return the mean squared error after each row, from a start of length 1."""
    rng = np.random.default_rng(1)
    units = X / np.linalg.norm(X, axis=1, keepdims=True)
    error = rng.normal(size=(n_trials, X.shape[1]))
    previous = error = error / np.linalg.norm(error, axis=1, keepdims=True)
    means = []
    for _ in range(n_rows):
        u = units[rng.integers(len(X), size=n_trials)]
        projection = (u * error).sum(axis=1, keepdims=True) * u
        error, previous = error - projection + beta * (error - previous), error
        means.append((error**2).sum() / n_trials)
    return np.array(means)


def written_out_rate(X, beta):
    """Return the spectral radius of E[A (x) A], where A takes one step."""
    n, total = X.shape[1], 0.0
    eye = np.eye(n)
    for row in X:
        projection = np.outer(row, row) / (row @ row or 1.0)
        A = np.block([[(1 + beta) * eye - projection, -beta * eye], [eye, 0 * eye]])
        total += np.kron(A, A) / len(X)
    return np.abs(np.linalg.eigvals(total)).max()


@pytest.mark.parametrize("n", [2, 10, 50])
def test_closed_forms_on_the_sphere(n):
    X = np.random.default_rng(0).normal(size=(200 * n, n))
    assert_allclose(theory.expected_projection(X), np.eye(n) / n, atol=0.15 / n)
    basis = np.linalg.qr(X[:n])[0]  # its W is the sphere's, exactly
    beta = theory.certified_beta(basis)
    assert beta + beta**2 == pytest.approx(1 / (4 * n))
    assert theory.theorem_condition(basis, 0.99 * beta)
    assert not theory.theorem_condition(basis, 1.01 * beta)
    assert theory.mean_square_rate(basis, 0) == pytest.approx(1 - 1 / n)


@each_source
def test_bound_holds_in_simulation(source):
    X = sample(source)
    limit = theory.certified_beta(X)
    bound = theory.theorem_bound(X, limit / 2)
    assert theory.mean_square_rate(X, limit / 2) < bound.q < 1
    assert (simulate(X, limit / 2, 300, 500) < bound.at(np.arange(1, 301))).all()
    assert theory.theorem_bound(X, limit * (1 - 1e-9)).q == pytest.approx(1, abs=1e-9)
    with pytest.raises(ValueError, match="no guarantee"):
        theory.theorem_bound(X, 0.3)


@pytest.mark.parametrize("beta", [0, 0.1, 0.4, 0.7, 0.99])
@pytest.mark.parametrize("n", [1, 2, 3, 6])
@pytest.mark.parametrize("kind", ["coherent", "zero rows", "blocks"])
def test_rate_is_the_leading_eigenvalue(kind, n, beta):
    X = np.random.default_rng(n).random((30, n))
    if kind == "zero rows":
        X[::3] = 0
    elif kind == "blocks":
        X[:10, : n // 2] = X[10:, n // 2 :] = 0
    rate = theory.mean_square_rate(X, beta)
    assert rate == pytest.approx(written_out_rate(X, beta), abs=1e-6)
    assert theory.mean_square_rate(X, beta, method="diagonal") <= rate + 1e-6


@each_source
@pytest.mark.parametrize("beta", [0.0, 0.3])
def test_rate_agrees_with_simulation(source, beta):
    X = sample(source)
    gap = 1 - theory.mean_square_rate(X, beta)
    span = int(5 / gap)
    means = simulate(X, beta, 2 * span, 2000)
    assert 1 - (means[-1] / means[span - 1]) ** (1 / span) == pytest.approx(
        gap, rel=0.1
    )


def test_optimum_and_stability_limit():
    X = np.random.default_rng(0).random((4000, 50))
    best, limit = theory.optimal_beta(X), theory.max_stable_beta(X)
    assert best == pytest.approx(0.43, abs=0.04)
    rates = [theory.mean_square_rate(X, best + step) for step in (-0.01, 0, 0.01)]
    assert np.argmin(rates) == 1
    assert theory.mean_square_rate(X, limit) == pytest.approx(1, abs=1e-6)
    assert theory.optimal_beta(np.eye(20)) == 0


@each_source
def test_diagonal_method_is_close(source):
    X = sample(source)
    exact, rough = (theory.optimal_beta(X, method=m) for m in ("exact", "diagonal"))
    assert rough == pytest.approx(exact, abs=0.02)


def test_rows_needed():
    X = sample("uniform")
    rows = theory.rows_needed(X, 0.3, 1e-4)
    assert 3e-5 < np.sqrt(simulate(X, 0.3, rows, 300)[-1]) < 1.5e-4
    with pytest.raises(ValueError, match="No number of rows"):
        theory.rows_needed(X, 0.9, 1e-4)


def test_rank_deficient_rows_are_judged_within_their_span():
    X = sample("uniform")[:200, :5]
    embedded = X @ np.linalg.qr(np.random.default_rng(0).normal(size=(9, 5)))[0].T
    expected = theory.mean_square_rate(X, 0.3)
    assert theory.mean_square_rate(embedded, 0.3) == pytest.approx(expected)
    assert theory.certified_beta(embedded) == 0
    with pytest.raises(ValueError, match="span all features"):
        theory.theorem_bound(embedded, 0)
    assert theory.optimal_beta([[1, 2], [2, 4]]) == 0


def test_very_slow_direction_is_not_mistaken_for_a_null_one():
    X = np.array([[1, 1e-9], [1, -1e-9]])
    assert theory.rows_needed(X, 0, np.exp(-1)) == pytest.approx(1e18, rel=0.01)


def test_scale_and_form_of_the_rows_do_not_matter():
    X = sample("wisconsin")
    for other in (1e200 * X, 1e-200 * X, scipy.sparse.csr_array(X)):
        assert_allclose(
            theory.expected_projection(other), theory.expected_projection(X)
        )


@pytest.mark.parametrize(
    ("X", "beta", "message"),
    [
        (np.zeros((3, 2)), 0.3, "Every row"),
        ([[1, np.nan]], 0.3, "NaN"),
        (np.eye(2), 1.0, "beta"),
        (np.eye(2), "adaptive", "beta"),
        (scipy.sparse.eye(10**6), 0.3, "stops at 4000"),
    ],
)
def test_bad_input(X, beta, message):
    with pytest.raises(ValueError, match=message):
        theory.mean_square_rate(X, beta)
