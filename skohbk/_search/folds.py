"""Run every candidate on a fold for the same budget, and score it."""

from collections.abc import Sequence
from math import inf, nan
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import norm

from .._base.errors import IS_CANDIDATE, DivergenceError, context_with
from .._base.parameters import draw_seed
from .._base.types import Estimator, Indices, Params, Table
from .._cells.targets import with_gaps
from .._data.selecting import rows_of, rows_of_each
from .._estimator import settings_of
from .metadata import Metadata, score
from .wrapped import Wrapped, fallback_of, is_bare, models_in


class Data(NamedTuple):
    """What was passed to `fit`."""

    X: Table
    y: Table
    metadata: Metadata

    def subset(self, rows: Indices) -> "Data":
        """Select rows, also of each parameter that has a value for every row."""
        n_rows = np.shape(self.y)[0]
        metadata = Metadata(*(rows_of_each(one, rows, n_rows) for one in self.metadata))
        return Data(rows_of(self.X, rows), rows_of(self.y, rows), metadata)

    def fit(self, model: Estimator) -> Any:
        """Fit `model`, a copy of the wrapped estimator."""
        context = context_with(IS_CANDIDATE)
        return context.run(model.fit, self.X, self.y, **self.metadata.fit)


class FoldResult(NamedTuple):
    """One candidate's result on one fold."""

    diverged: bool
    fit_time: float
    score_time: float = 0.0
    score: float = nan
    error: float = nan  # held-out root mean square
    rows_to_converge: float = inf
    fallback: str = ""  # what answered in place of the paper's step


class FoldSetup(NamedTuple):
    """What all folds have in common."""

    wrapped: Wrapped
    data: Data
    scoring: Any
    budget: int
    seed: int


def run_fold(
    setup: FoldSetup, candidates: Sequence[Params], split: tuple[Indices, Indices]
) -> list[FoldResult]:
    """Slice the fold once, and try each candidate on it in the same row order."""
    wrapped, data, _, budget, seed = setup
    train, test = map(np.asarray, split)
    settings = {"max_iter": budget, "tol": None, "verbose": 0}
    has_grid = max(map(len, candidates)) > 1
    model = wrapped.build(candidates[0], seed)
    is_plain = is_bare(model) and not (data.metadata.fit or has_grid)
    is_one_shuffle = is_plain and budget == 1 and model.shuffle is True
    if is_one_shuffle and train.dtype != bool and not settings_of(model).halflife:
        # Shuffling as we slice lets every candidate read memory in order.
        train = np.random.default_rng(draw_seed(model.random_state)).permutation(train)
        settings["shuffle"] = False
    fold = data.subset(train), data.subset(test)
    fold_results = []
    solved: dict[Any, FoldResult] = {}
    for params in candidates:
        point = tuple((k, id(v)) for k, v in params.items() if k != wrapped.beta_param)
        result = _try(setup, params, settings, *fold)
        if has_grid and result.fallback:
            # The budget is for momentum. What alpha is worth shows only in a whole fit.
            if point not in solved:
                solved[point] = _try(setup, params, {"verbose": 0}, *fold)
            result = solved[point]._replace(fallback=result.fallback)
        fold_results.append(result)
    return fold_results


def _try(
    setup: FoldSetup, params: Params, settings: Params, training: Data, held_out: Data
) -> FoldResult:
    wrapped = setup.wrapped
    scoring = setup.scoring
    model = wrapped.build(params, setup.seed, **settings)
    started = perf_counter()
    try:
        training.fit(model)
    except DivergenceError:
        return FoldResult(True, perf_counter() - started)
    fitted = perf_counter()
    error = _root_mean_square_error(model, held_out)
    value = -error
    if scoring is not None:
        value = score(model, held_out.X, held_out.y, scoring, held_out.metadata.score)
    times = (fitted - started, perf_counter() - fitted)
    inner = list(models_in(model, params[wrapped.beta_param]))
    fallback = max(map(fallback_of, inner), default="")
    if not fallback and any(one.settings.changes_objective for one in inner):
        fallback = "the direct solve that alpha calls for"
    converged_at = max(
        (one.converged_at() for one in inner if not fallback), default=inf
    )
    return FoldResult(False, *times, value, error, converged_at, fallback)


def _root_mean_square_error(model: Estimator, data: Data) -> float:
    n_rows = np.shape(data.y)[0]
    weights = data.metadata.error.get("sample_weight")
    predictions = np.asarray(model.predict(data.X)).reshape(n_rows, -1)
    errors = predictions - with_gaps(data.y).reshape(n_rows, -1)
    shares = np.ones(n_rows) if weights is None else weights
    shares = np.where(
        np.isnan(errors).any(axis=1), 0.0, shares
    )  # as a table skips them
    if not shares.any():
        raise ValueError(
            "A test fold has only zero sample weights or gaps, so it has no score."
        )
    errors[shares == 0] = 0.0  # whose targets may be missing
    roots = np.sqrt(shares / shares.sum())
    lengths = [norm(roots * column) for column in errors.T]  # scaled by BLAS
    return float(np.mean(lengths))
