"""Independent truths and data for the tests."""

import contextlib
import io
import pickle
import runpy
import sys
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse

from skohbk import OHBKRegressor

ROOT = Path(__file__).parents[1]
PLAIN = {"solver": "ohbk", "fit_intercept": False}

# One set of parameters for each path through the solver.
MODES = {
    "paper": PLAIN,
    "defaults": {},
    "no intercept": {"fit_intercept": False},
    "no intercept or summary": {"fit_intercept": False, "exact": False},
    "scaled iterate": {"solver": "scaled", "average": False},
    "unscaled average": {"solver": "scaled", "precondition": False},
    "scaled": {"solver": "scaled"},
    "adaptive": {"beta": "adaptive"},
    "no summary": {"exact": False},
}
SPARSE_MODES = {name: mode for name, mode in MODES.items() if name != "adaptive"}

# "auto" with the summary, and without it, as on more than 256 features.
each_path = pytest.mark.parametrize("exact", ["auto", False])


def plain(beta=0.3, **parameters):
    return OHBKRegressor(beta, **PLAIN | parameters)


def algorithm_1(X, y, beta, relaxation=1.0, start=None):
    """The paper's loop, with two iterates and no velocity. `beta` may vary by row."""
    x = previous = np.zeros(X.shape[1]) if start is None else np.array(start, float)
    for row, target, momentum in zip(X, y, np.broadcast_to(beta, len(y)), strict=True):
        projection = (row @ x - target) / (row @ row) * row if row.any() else 0.0
        x, previous = x - relaxation * projection + momentum * (x - previous), x
    return x


def delay_line(sound, taps):
    return np.lib.stride_tricks.sliding_window_view(sound, taps)


def widened(X, n_features=5000):
    """The same rows as CSR with empty columns, too wide to be made dense."""
    X = scipy.sparse.csr_array(X)
    X.resize((X.shape[0], n_features))
    return X


def least_squares(X, y, weights=None):
    """Return the coefficients followed by the intercept."""
    root = np.sqrt(np.ones(len(y)) if weights is None else weights)
    return np.linalg.lstsq(with_ones(X) * root[:, None], y * root, rcond=None)[0]


def with_ones(X):
    return np.column_stack([X, np.ones(len(X))])


def parameters_of(model):
    return np.append(model.coef_, model.intercept_)


def relative_error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def uniform(n_rows, n_features, low=0.0, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    return _measure(rng.uniform(low, 1, (n_rows, n_features)), noise, rng)


def gaussian(n_rows, n_features, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    return _measure(rng.normal(size=(n_rows, n_features)), noise, rng)


def sparse(n_rows, n_features, per_row, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    rows = np.repeat(np.arange(n_rows), per_row)
    columns = rng.integers(n_features, size=rows.size)
    entries = (rng.uniform(0.5, 1.5, rows.size), (rows, columns))
    return _measure(scipy.sparse.csr_array(entries, (n_rows, n_features)), noise, rng)


def raw_table(n_rows, n_features=6, seed=0):
    """Noisy measurements whose columns differ widely in scale and offset."""
    X, y, _ = gaussian(n_rows, n_features, noise=1.0, seed=seed)
    scales = np.logspace(-2, 3, n_features)
    return (X + np.linspace(0, 30, n_features)) * scales, y + 100


GROUPS = np.random.default_rng(1).integers(25, size=400)
# Robust errors by statsmodels' name: the lags, and the groups of `panel`.
KINDS = {"HC1": (0, None), "cluster": (0, GROUPS), "HAC": (7, None)}


def panel():
    """Rows whose noise is unequal, shared in groups, and serially correlated."""
    X, y = raw_table(400, 3)
    noise = 300 * X[:, 0] * np.random.default_rng(2).normal(size=400)
    return X, y + noise + np.sin(GROUPS) + np.sin(np.arange(400) / 9)


def rare_words(n_rows, n_words, per_row, scales, seed):
    """Counts of words with Zipf's frequencies, in columns of many `scales`."""
    rng, chances = np.random.default_rng(seed), 1 / np.arange(1, n_words + 1)
    words = rng.choice(n_words, n_rows * per_row, p=chances / chances.sum())
    places = np.repeat(np.arange(n_rows), per_row), words
    counts = scipy.sparse.csr_array((np.ones(words.size), places), (n_rows, n_words))
    y = counts @ rng.normal(size=n_words) + rng.normal(size=n_rows)
    return scipy.sparse.csr_array(counts * scales ** rng.uniform(-1, 1, n_words)), y


def _measure(X, noise, rng):
    signal = rng.normal(size=X.shape[1])
    return X, X @ signal + noise * rng.normal(size=X.shape[0]), signal


def feed(model, X, y, cuts, weights=None):
    """Stream in batches of `cuts` rows, or cut at the given positions."""
    if isinstance(cuts, int):
        cuts = range(0, len(y), cuts)
    for start, stop in pairwise(sorted({0, *cuts, len(y)})):
        extra = {} if weights is None else {"sample_weight": weights[start:stop]}
        model.partial_fit(X[start:stop], y[start:stop], **extra)
    return model


def run_example(name, folder, *arguments):
    """Run a script of `examples` in a folder, and return what it prints."""
    script = str(ROOT / "examples" / f"{name}.py")
    with (
        patch("sys.argv", [script, *arguments]),
        contextlib.chdir(folder),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        runpy.run_path(script, run_name="__main__")
    return printed.getvalue()


def assert_same(first, second):
    """Assert that results differ by no more than rounding."""
    np.testing.assert_allclose(first, second, rtol=1e-9, atol=1e-11)


def snapshot(model):
    """Everything that a model remembers, in a form that compares with ==."""
    return pickle.dumps(model)


def interrupted(call, at):
    """Run `call`, raising KeyboardInterrupt at its `at`th line; tell whether it did."""
    lines = iter(range(at, -1, -1))

    def trace(frame, event, _):
        # Python never delivers an interrupt between a block and its lock's release.
        is_exit = event == "line" and frame.f_lineno in entered.get(frame, ())
        entered.setdefault(frame, set()).add(frame.f_lineno)
        if event == "line" and not is_exit and next(lines, 1) == 0:
            raise KeyboardInterrupt
        return trace if "skohbk" in frame.f_code.co_filename else None

    entered, previous = {}, sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(previous)
    return False
