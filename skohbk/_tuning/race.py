"""Advance all candidates over a stream, scoring each row before it is learned."""

from collections.abc import Callable
from copy import deepcopy
from math import inf, log
from typing import Any, NamedTuple

import numpy as np
from numba import float64
from sklearn.utils import _safe_indexing, indexable

from .._input import as_weights
from .._regressor import OHBKRegressor
from .._solver.errors import DivergenceError
from .._solver.jit import INPUT, VECTOR, compiled
from .._solver.layout import Floats
from .._solver.rows import NO_VALUES
from .._solver.state import Beta
from .results import Results, tabulate

# A candidate's running record. Errors fall exponentially, so a plain average of them
# would remember only the first rows; the record averages their logarithms.
_RECENT_ERROR, _TARGET_SIZE, _LOG_SUM, _WEIGHT, _ROWS, _SETTLED_AT = range(6)
_FRESH_RECORD = (0.0, 0.0, 0.0, 0.0, 0.0, inf)
_ROUNDING = 1e-12


class Race(NamedTuple):
    """A stream's candidates. Advancing makes a new race, so a failure loses nothing."""

    betas: list[Beta]
    settings: dict[str, Any]  # of the wrapped estimator, to notice a change
    candidates: list[Any]  # None once diverged
    records: Floats
    favourite: int  # wins ties

    @classmethod
    def start(
        cls,
        betas: list[Beta],
        settings: dict[str, Any],
        candidates: list[Any],
        favourite: int,
    ) -> "Race":
        """Line up candidates with clean records."""
        records = np.tile(_FRESH_RECORD, (len(betas), 1))
        return cls(betas, settings, candidates, records, favourite)

    @property
    def rows(self) -> float:
        """Rows scored so far."""
        return float(self.records[:, _ROWS].max())

    def advance(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        halflife_of: Callable[[Any], float],
        on_candidate: Callable[[int], object],
    ) -> "Race":
        """Return the race after a batch."""
        candidates, records, sizes = [], np.array(self.records), None
        for model, record in zip(self.candidates, records, strict=True):
            try:
                if model is not None:
                    model, errors = _score_and_learn(model, X, y, sample_weight)
                    # Only now are the targets and weights known to be valid.
                    sizes = sizes or _sizes_and_weights(y, sample_weight)
                    keep = 0.5 ** (1 / halflife_of(model))
                    _compiled_record()(record, errors, *sizes, keep)
            except DivergenceError:
                model = None
            candidates.append(model)
            on_candidate(1)
        return self._replace(candidates=candidates, records=records)

    def results(self, beta_param: str) -> Results:
        """Return the standings; a score is minus the typical recent absolute error."""
        with np.errstate(invalid="ignore"):  # no row of positive weight yet
            scores = -np.exp(self.records[:, _LOG_SUM] / self.records[:, _WEIGHT])
        outsiders = np.arange(len(self.betas)) != self.favourite
        diverged = np.array([model is None for model in self.candidates])
        settled_at = self.records[:, _SETTLED_AT]
        return tabulate(beta_param, self.betas, scores, outsiders, settled_at, diverged)


def _score_and_learn(model: Any, X: Any, y: Any, weights: Any) -> tuple[Any, Floats]:
    """Return an updated copy of `model`, and its absolute error on each counted row."""
    if type(model) is OHBKRegressor:
        model = model._fork()
        residuals = model._score_and_learn(X, y, weights)
        return model, np.abs(residuals).mean(axis=0)
    # Any other estimator has to be asked row by row.
    model, errors = deepcopy(model), []
    X, y = indexable(X, y)
    if y is None or len(y) == 0:
        raise ValueError("partial_fit requires y, with at least one sample.")
    counts = np.ones(len(y)) if weights is None else as_weights(weights, len(y))
    for row in np.flatnonzero(counts):
        one_X, one_y = _safe_indexing(X, [row]), _safe_indexing(y, [row])
        guess = model.predict(one_X) if hasattr(model, "n_features_in_") else 0.0
        extra = {} if weights is None else {"sample_weight": counts[[row]]}
        model.partial_fit(one_X, one_y, **extra)
        errors.append(np.abs(np.ravel(one_y) - np.ravel(guess)).mean())
    return model, np.array(errors, float)


def _sizes_and_weights(y: Any, sample_weight: Any) -> tuple[Floats, Floats]:
    sizes = np.abs(np.asarray(y, float))
    sizes = sizes.reshape(len(sizes), -1).mean(axis=1)
    if sample_weight is None:
        return sizes, NO_VALUES
    weights = as_weights(sample_weight, len(sizes))
    return sizes[weights > 0], weights[weights > 0]


def _record(
    record: Floats, errors: Floats, sizes: Floats, weights: Floats, keep: float
) -> None:
    for row in range(errors.size):
        record[_ROWS] += 1.0
        size = record[_TARGET_SIZE]
        size += max(1.0 / record[_ROWS], 1.0 - keep) * (sizes[row] - size)
        floor = _ROUNDING * size + 1e-300
        # Smoothed over a few rows, since the logarithm of a lucky one is an outlier.
        recent = 0.8 * record[_RECENT_ERROR] + 0.2 * errors[row] + 1e-305
        if recent > 100.0 * floor:
            record[_SETTLED_AT] = inf
        elif recent <= floor:
            record[_SETTLED_AT] = min(record[_SETTLED_AT], record[_ROWS])
        weight = weights[row] if weights.size else 1.0
        record[_LOG_SUM] = keep * record[_LOG_SUM] + weight * log(max(recent, floor))
        record[_WEIGHT] = keep * record[_WEIGHT] + weight
        record[_RECENT_ERROR], record[_TARGET_SIZE] = recent, size


def _compiled_record() -> Callable[..., None]:
    return compiled(_record, VECTOR, INPUT, INPUT, INPUT, float64)
