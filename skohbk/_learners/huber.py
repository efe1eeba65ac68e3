"""Huber's loss, as a stage that clips the targets before a learner sees them.

Huber's fit is least squares on targets that lie no further from that same fit than
`epsilon` times the scale of the noise (Huber, 1981, section 7.8). A stream finds them a
block at a time, and so holds its latest rows back until they fill one.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._data.block import NO_VALUES
from .._data.rows import Batch, Rows
from .._settings import Settings
from .._types import ALL, Floats
from .base import Learner

# Predicts one target of a batch, by a model that has learned that batch on trial.
Trial = Callable[[Batch, int], Floats]

_LEAST_BLOCK = 256
_LONG_BLOCK = 4096  # blocks grow to this with the stream, which halves their cost
_MEDIAN_OF_NORMAL = 0.6745  # of its absolute value
_STREAM_TOL = 0.1  # of the limit on residuals: how far predictions may still be moving
_MOST_TRIALS = 50
# The scale is at least this share of a typical target, and a weight is no smaller.
_ROUNDING = 1e-10


class Clipper:
    """Clips one target. The absolute residuals of `earlier` rows steady the scale."""

    def __init__(
        self, batch: Batch, target: int, settings: Settings, earlier: Floats = NO_VALUES
    ) -> None:
        self.batch = batch
        self.target = target
        self.epsilon = settings.epsilon
        self.earlier = earlier
        # How far out a trial may see a target. A fill value such as 1e20 would round
        # the others away, and a chosen penalty would take any outlier for noise.
        self.most_limits = 1.0 if settings.alpha == "auto" else 1 / _ROUNDING
        self.weights = weights = batch.all_weights()
        self.votes = batch.weights_by_age(settings.halflife, earlier.size)
        self.y = y = np.where(weights, batch.targets[:, target], 0.0)
        self.least = _ROUNDING * (_median(abs(y), weights * (y != 0)) or 1.0)

    def clip(self, fitted: Floats) -> Floats:
        """Return the targets, moved to within the `limit` of a fit's own `scale`."""
        errors = np.append(self.earlier, abs(self.y - fitted))
        self.scale = max(self.least, _median(errors, self.votes))
        self.limit = self.epsilon * self.scale / _MEDIAN_OF_NORMAL
        return self.y.clip(fitted - self.limit, fitted + self.limit)

    def solve(self, fitted: Floats, trial: Trial, tol: float) -> Floats:
        """Do `clip` for Huber's fit, found from another by reweighted least squares."""
        targets = np.zeros(self.batch.targets.shape)
        clipped = self.clip(fitted)
        for _ in range(_MOST_TRIALS):
            reach = self.limit * self.most_limits
            targets[:, self.target] = self.y.clip(fitted - reach, fitted + reach)
            trust = self.limit / abs(self.y - fitted).clip(self.limit, reach)
            weighted = Batch(self.batch.rows, targets, self.weights * trust)
            before = fitted
            fitted = trial(weighted, self.target)
            clipped = self.clip(fitted)
            if abs(fitted - before).max() < tol * self.limit:
                break
        return clipped


def _median(values: Floats, weights: Floats) -> float:
    order = values.argsort()
    totals = weights[order].cumsum()
    return float(values[order[totals.searchsorted(totals[-1] / 2)]])


class Holdback(NamedTuple):
    """The rows that learners have not been taught yet. It never changes in place."""

    batch: Batch | None = None
    scales: Sequence[float] = ()  # of the last block, by target

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return self.batch.rows.n_rows if self.batch else 0

    def room(self, rows_seen: int, n_summarised: int) -> int:
        """Return how many more rows fill the block, for a summary of this width."""
        grown = min((rows_seen - self.n_rows) // 8, _LONG_BLOCK)
        return max(_LEAST_BLOCK, 4 * n_summarised, grown) - self.n_rows

    def joined(self, later: Batch) -> "Holdback":
        """Return these rows followed by a copy of those."""
        parts = [self.batch, later] if self.batch else [later]
        tables = [part.rows.source for part in parts]
        if any(part.rows.sparse for part in parts):
            X = scipy.sparse.vstack(list(map(scipy.sparse.csr_array, tables)), "csr")
        else:
            X = np.vstack(tables)
        targets = np.vstack([part.targets for part in parts])
        weights = np.concatenate([part.all_weights() for part in parts])
        return Holdback(Batch(Rows(X), targets, weights), self.scales)

    def taught(self, learners: list[Learner], settings: Settings) -> "Holdback":
        """Teach the rows to the learners, listed by target, and return no rows."""
        batch = self.batch
        if not batch:
            return self
        columns = batch.rows.columns()
        rows = batch.rows if columns is ALL else batch.rows.one_column_each()

        def predict(target: int) -> Floats:
            return rows.predict([learners[target].solution(target, columns)]).ravel()

        def trial(weighted: Batch, target: int) -> Floats:
            undo = learners[target].checkpoint(columns, self.n_rows)
            _teach([learners[target]], weighted)
            predictions = predict(target)
            undo()
            return predictions

        # A few rows cannot outvote an outlier, so the last block speaks for the rest.
        n_missing = max(0, _LEAST_BLOCK - self.n_rows)
        fits = {}
        for target in range(len(learners)):
            earlier = np.repeat(self.scales[target : target + 1], n_missing)
            fits[Clipper(batch, target, settings, earlier)] = predict(target)

        # Most blocks of a long stream hardly move the fit, and so need no trials.
        undos = [one.checkpoint(columns, self.n_rows) for one in set(learners)]
        clipped = [one.clip(fit) for one, fit in fits.items()]
        _teach(learners, batch.with_targets(clipped))
        if any(
            abs(predict(one.target) - fit).max() > _STREAM_TOL * one.limit
            for one, fit in fits.items()
        ):
            for undo in undos:
                undo()
            clipped = [one.solve(fit, trial, _STREAM_TOL) for one, fit in fits.items()]
            _teach(learners, batch.with_targets(clipped))
        return Holdback(None, [one.scale for one in fits])


def _teach(learners: list[Learner], batch: Batch) -> None:
    for block in batch.blocks(None, dense=False):
        for learner in set(learners):
            learner.learn(block)
