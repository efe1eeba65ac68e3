"""One target's correctors: their memory, and how to save and restore it."""

from collections.abc import Iterable
from functools import partial
from math import inf, nan, prod, sqrt
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import norm

from .._base.types import Floats, Linear, Params
from .._base.undoing import Undo
from .._data.block import NO_VALUES
from .._learners.base import checked_array
from .._learners.state import Records, aligned_zeros, padded
from . import steps
from .layout import (
    ERROR,
    LONG_LOSS,
    LOSS,
    MEAN,
    MIXED_COEF,
    N_CORRECTORS,
    N_FEATURE_FIELDS,
    N_TABLE_FIELDS,
    SHARE,
    DriftState,
)
from .scoring import typical_error

_WINDOW = 1000  # errors, behind the intervals
_SNAPSHOTS = 16  # so the delay that is scored is within a fourteenth of the true one


class Piece(NamedTuple):
    """Consecutive rows, for one target."""

    X: Floats  # dense; it has no columns if the correctors have no features
    y: Floats
    weights: Floats
    long_run: Floats  # that model's predictions


class Snapshot(NamedTuple):
    """The correctors and their shares, as they were after so many rows."""

    rows: float
    shared: Records
    table: Floats
    features: Floats


class Correctors:
    """The arrays that `steps` works on, as views of one `memory`."""

    def __init__(self, n_features: int) -> None:
        by_feature = N_FEATURE_FIELDS, padded(n_features)
        by_corrector = N_TABLE_FIELDS, N_CORRECTORS
        sizes = prod(by_feature), prod(by_corrector), len(DriftState.names), _WINDOW
        ends = np.cumsum(sizes)
        self.memory = aligned_zeros(ends[-1])
        features, table, numbers, self.window = np.split(self.memory, ends[:-1])
        self.features = features.reshape(by_feature)
        self.table = table.reshape(by_corrector)
        self.state = DriftState(numbers)
        self.table[SHARE, 0] = 1.0
        self.snapshots: tuple[Snapshot, ...] = ()  # which never change
        self._arrays = self.state.shared, self.table, self.features

    def configure(self, delay: int, is_robust: bool) -> None:
        """Take on how far ahead to score, and whether by absolute or squared errors."""
        state = self.state
        state.delay = delay
        power = 1.0 if is_robust else 2.0
        if power != state.power:
            state.power = power
            self.table[LOSS] = self.table[LONG_LOSS] = self.table[ERROR] ** power

    def correct(self, X: Floats, predictions: Floats) -> None:
        """Turn the long-run model's predictions into those of the mix, in place."""
        steps.correct(X, predictions, self.state.shared, self.features)

    def learn_scales(self, pieces: Iterable[Piece]) -> None:
        """Take rows into the moments, while all corrections are still zero."""
        for X, _, weights, long_run in pieces:
            # Targets equal to the predictions leave nothing to correct.
            limits = np.zeros(len(X))
            steps.learn(X, long_run, weights, long_run, *self._arrays, limits)
        self._take_snapshot()

    @property
    def has_scored(self) -> bool:
        """Whether any batch has been scored."""
        return self.state.scored_rows > 0

    def begin_scoring(self, pieces: Iterable[Piece]) -> None:
        """Take the first limit for clipping from the first batch's median error."""
        errors = [NO_VALUES]
        for _, y, weights, long_run in pieces:
            error = abs(y - long_run)
            errors.append(error[weights > 0] if weights.size else error)
        if (found := np.concatenate(errors)).size:
            self.state.first_error = float(np.median(found))

    def learn(self, before: Iterable[Piece], after: Iterable[Piece]) -> None:
        """Score a whole batch, as the user had to predict it, and then learn it.

        The pieces have the long-run predictions from `before` and from `after` that
        model learned the batch. The correctors learn only the residuals that are left,
        or both would correct the same error.
        """
        past = self._as_predicted()
        all_limits = []
        for piece in before:
            all_limits.append(np.empty(piece.y.size))
            steps.score(*piece, *self._arrays, *past, self.window, all_limits[-1])
        for piece, limits in zip(after, all_limits, strict=True):
            steps.learn(*piece, *self._arrays, limits)
        self._take_snapshot()

    def predict_then_learn(self, pieces: Iterable[Piece]) -> Floats:
        """Learn each row as a batch of its own; return its prediction from before."""
        found = []
        for piece in pieces:
            found.append(np.empty(piece.y.size))
            steps.predict_then_learn(*piece, *self._arrays, self.window, found[-1])
        self.snapshots = ()  # there is no delay
        return found[0] if len(found) == 1 else np.concatenate(found)

    def _as_predicted(self) -> tuple[Records, Floats, Floats]:
        """Return the arrays as they were nearest to `delay` rows ago."""
        if not (self.snapshots and self.state.delay):
            return self._arrays
        then = self.state.rows - self.state.delay
        nearest = min(self.snapshots, key=lambda one: abs(one.rows - then))
        _, shared, table, features = nearest
        return shared, table, features

    def _take_snapshot(self) -> None:
        state = self.state
        if not state.delay:
            self.snapshots = ()
            return
        latest = self.snapshots[-1].rows if self.snapshots else -inf
        if state.rows - latest >= state.delay / (_SNAPSHOTS - 2):
            shared = DriftState(state.numbers.copy()).shared
            new = Snapshot(state.rows, shared, self.table.copy(), self.features.copy())
            self.snapshots = (*self.snapshots[1 - _SNAPSHOTS :], new)

    def corrected(self, long_run: Linear) -> Linear:
        """Return the long-run model with the mixed correction."""
        state = self.state
        coef = (1 + state.mixed_gain) * long_run.coef
        intercept = long_run.intercept + state.mixed_level
        intercept += state.mixed_gain * (long_run.intercept - state.mean)
        if self.features.size:
            coef += self.features[MIXED_COEF, : coef.size]
            intercept -= self.features[MIXED_COEF] @ self.features[MEAN]
        return Linear(coef, intercept)

    def recent_error(self) -> float:
        """Return the mix's recent mean absolute error, or NaN if it has had none."""
        return self.state.recent_error if self.has_scored else nan

    def _scaled_errors(self) -> Floats:
        return self.window[: int(self.state.n_errors)]

    def margins(self, confidence: float) -> Floats:
        """Return what to add to a prediction for the ends of a conformal interval.

        A new error is equally likely to fall in each gap between the recent ones.
        """
        errors = np.sort(self._scaled_errors())
        rank = int((errors.size + 1) * (1 - confidence) / 2 + 1e-9)
        if not rank:
            return np.array([-inf, inf])
        return typical_error(self.state) * errors[[rank - 1, -rank]]

    def standard_deviation(self) -> float:
        """Return the root mean square of the recent errors, at their present size."""
        errors = self._scaled_errors()
        if errors.size < 2:
            return inf
        return typical_error(self.state) * norm(errors) / sqrt(errors.size)

    def checkpoint(self) -> Undo:
        """Return how to undo learning."""
        return partial(self._restore, self.memory.copy(), self.snapshots)

    def _restore(self, memory: Floats, snapshots: tuple[Snapshot, ...]) -> None:
        self.memory[:] = memory
        self.snapshots = snapshots

    def widened(self, n_features: int) -> Self:
        """Return a copy with further features, so far always zero."""
        saved = self.save()
        for one in (saved, *saved["snapshots"]):
            count = padded(n_features) - one["features"].shape[1]
            one["features"] = np.pad(one["features"], [(0, 0), (0, count)])
        return self.load(saved, n_features)

    def save(self) -> Params:
        """Return built-in types and arrays, which later learning leaves alone."""
        return _saved(*self._arrays) | {
            "window": self._scaled_errors().copy(),
            "snapshots": [
                _saved(one.shared, one.table, one.features) for one in self.snapshots
            ],
        }

    @classmethod
    def load(cls, saved: Params, n_features: int) -> Self:
        """Undo `save`."""
        loaded = cls(n_features)
        snapshots = []
        for one in (*saved["snapshots"], saved):
            state = DriftState()
            state.load(one["state"])
            table = checked_array(one, "table", loaded.table.shape)
            features = checked_array(one, "features", loaded.features.shape)
            snapshots.append(Snapshot(state.rows, state.shared, table, features))
        loaded.snapshots = tuple(snapshots[:-1])
        loaded.state.numbers[:] = state.numbers
        loaded.table[:] = table
        loaded.features[:] = features
        errors = loaded._scaled_errors()
        errors[:] = checked_array(saved, "window", errors.shape)
        return loaded


def _saved(shared: Records, table: Floats, features: Floats) -> Params:
    state = DriftState(shared.view(float)).save()
    return {"state": state, "table": table.copy(), "features": features.copy()}
