"""Run every candidate on a fold for the same budget, and score it."""

from collections.abc import Sequence
from inspect import signature
from math import inf, nan
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import check_scoring
from sklearn.utils import _safe_indexing

from .._parameters import draw_seed
from .._regressor import OHBKRegressor
from .._solver.errors import DivergenceError
from .._solver.layout import Indices
from .._solver.state import Beta
from .._solver.sweeps import shuffled
from .wrapped import Wrapped, rows_to_converge


class Data(NamedTuple):
    """What was passed to `fit`."""

    X: Any
    y: Any
    weights: Any
    fit_params: dict[str, Any]

    @property
    def n_rows(self) -> int:
        """Number of samples."""
        return int(np.shape(self.y)[0])

    def subset(self, rows: Indices) -> "Data":
        """Select rows, also of each fit parameter that has a value for every row."""
        fit_params = {
            name: _take(value, rows)
            if np.shape(value)[:1] == (self.n_rows,) and not name.endswith("_init")
            else value
            for name, value in self.fit_params.items()
        }
        weights = None if self.weights is None else self.weights[rows]
        return Data(_take(self.X, rows), _take(self.y, rows), weights, fit_params)

    def fit(self, model: Any, wrapped: Wrapped) -> Any:
        """Fit `model`, a copy of the wrapped estimator."""
        weights = {} if self.weights is None else {wrapped.weight_param(): self.weights}
        return model.fit(self.X, self.y, **self.fit_params, **weights)


def _take(values: Any, rows: Indices) -> Any:
    if type(values) is np.ndarray and values.flags.c_contiguous:
        return values.take(rows, axis=0)  # quicker than indexing
    return _safe_indexing(values, rows)


class Trial(NamedTuple):
    """One candidate's result on one fold."""

    diverged: bool
    fit_time: float
    score_time: float = 0.0
    score: float = nan
    error: float = nan  # held-out root mean square
    rows_to_converge: float = inf


def run_fold(
    wrapped: Wrapped,
    betas: Sequence[Beta],
    data: Data,
    split: tuple[Indices, Indices],
    scoring: Any,
    budget: int,
    seed: int,
) -> list[Trial]:
    """Slice the fold once, and try each of `betas` on it in the same row order."""
    train, test = map(np.asarray, split)
    settings = {"max_iter": budget, "tol": None, "verbose": 0}
    model = wrapped.with_beta(betas[0], seed)
    if (
        type(model) is OHBKRegressor
        and model.shuffle is True
        and budget == 1
        and data.weights is None
        and train.dtype != bool
    ):
        # Shuffling as we slice lets every candidate read memory in order.
        train = train[shuffled(train.size, draw_seed(model.random_state))]
        settings["shuffle"] = False
    training, held_out = data.subset(train), data.subset(test)
    trials = []
    for beta in betas:
        model, started = wrapped.with_beta(beta, seed, **settings), perf_counter()
        try:
            training.fit(model, wrapped)
        except DivergenceError:
            trials.append(Trial(True, perf_counter() - started))
            continue
        fitted = perf_counter()
        error = _root_mean_square_error(model, held_out)
        value = -error if scoring is None else score(model, held_out, scoring)
        times = (fitted - started, perf_counter() - fitted)
        trials.append(Trial(False, *times, value, error, rows_to_converge(model, beta)))
    return trials


def _root_mean_square_error(model: Any, data: Data) -> float:
    predictions = np.asarray(model.predict(data.X)).reshape(data.n_rows, -1)
    errors = predictions - np.asarray(data.y, float).reshape(data.n_rows, -1)
    peak = float(np.abs(errors).max()) or 1.0  # keeps the squares in range
    if data.weights is not None and not data.weights.any():
        raise ValueError(
            "A test fold has only zero sample weights, so it has no score."
        )
    squares = np.average((errors / peak) ** 2, axis=0, weights=data.weights)
    return peak * float(np.sqrt(squares).mean())


def score(model: Any, data: Data, scoring: Any) -> float:
    """Apply a scorer, with the weights if it takes any."""
    scorer = check_scoring(model, scoring)
    metric = getattr(scorer, "_score_func", scorer)
    if data.weights is not None and "sample_weight" in signature(metric).parameters:
        return float(scorer(model, data.X, data.y, sample_weight=data.weights))
    return float(scorer(model, data.X, data.y))
