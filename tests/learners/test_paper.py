"""The paper's claims, and the limits of them, at small size. See docs/paper.md."""

import numpy as np
import pytest

from skohbk.datasets import load_wdbc, stream_wdbc

from ..support import gaussian, plain, relative_error, uniform


def median_errors(betas, problem, *arguments, trials=7):
    problems = [problem(*arguments, seed=seed) for seed in range(trials)]
    errors = [
        [relative_error(plain(beta).partial_fit(X, y).coef_, signal) for beta in betas]
        for X, y, signal in problems
    ]
    return np.median(errors, axis=0)


def test_momentum_reaches_machine_precision_sooner():
    still, moving = median_errors([0, 0.4], uniform, 7000, 50)
    assert moving < 2e-15 < 1e-13 < still


def test_some_momentum_helps_early_and_too_much_hurts():
    still, moderate, heavy = median_errors([0, 0.4, 0.6], uniform, 100, 50, trials=100)
    assert moderate < 0.95 * min(still, heavy)


def test_momentum_helps_coherent_rows_until_nothing_does():
    still, moving = median_errors([0, 0.6], uniform, 4000, 50, 0.5)
    assert moving < still / 10
    assert median_errors([0, 0.6], uniform, 4000, 50, 0.99).min() > 0.9


@pytest.mark.parametrize("n", [50, 100, 250])
def test_best_momentum_hardly_depends_on_length(n):
    betas = np.linspace(0, 0.6, 13)
    assert (
        0.35 < betas[median_errors(betas, uniform, 4000, n, trials=41).argmin()] < 0.5
    )


def test_momentum_hurts_incoherent_rows():
    errors = median_errors([0, 0.2, 0.4], gaussian, 1000, 50)
    assert errors[0] < errors[1] < errors[2]


def test_wisconsin_one_row_at_a_time():
    errors = []
    for signal in np.random.default_rng(0).normal(size=(11, 9)):
        models = plain(0), plain(0.5)
        for batch in stream_wdbc(signal=signal):
            for model in models:
                model.partial_fit(*batch)
        errors.append([relative_error(model.coef_, signal) for model in models])
    assert np.log10(np.median(errors, axis=0) / [3e-3, 6e-5]) == pytest.approx(
        0, abs=0.3
    )


def test_an_id_column_stops_all_progress():
    X, _ = load_wdbc(return_X_y=True)
    X = np.column_stack([1e6 + 100 * np.arange(699), X])
    for beta in (0, 0.5):
        assert (
            relative_error(plain(beta).partial_fit(X, X.sum(axis=1)).coef_, np.ones(10))
            > 0.9
        )
