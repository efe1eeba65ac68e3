"""One target's correctors: their memory, and how to save and restore it."""

from collections.abc import Iterable
from functools import partial
from math import prod

import numpy as np

from .._learners.base import Undo, checked_array
from .._learners.state import aligned_zeros, padded
from .._types import Floats, Linear, Params
from . import steps
from .steps import MEAN, MIXED_COEF, SHARE, DriftState

# Consecutive rows, for one target: X, y, the weights and the long-run predictions. X is
# dense, and has no columns if the correctors have no features.
Piece = tuple[Floats, Floats, Floats, Floats]


class Correctors:
    """The arrays that `steps` works on, as views of one `memory`."""

    def __init__(self, n_features: int) -> None:
        by_feature = steps.N_FEATURE_FIELDS, padded(n_features)
        by_corrector = steps.N_CORRECTOR_FIELDS, steps.N_CORRECTORS
        ends = np.cumsum([prod(by_feature), prod(by_corrector), len(DriftState.names)])
        self.memory = aligned_zeros(ends[-1])
        features, table, numbers = np.split(self.memory, ends[:-1])
        self.features = features.reshape(by_feature)
        self.table = table.reshape(by_corrector)
        self.state = DriftState(numbers)
        self.table[SHARE, 0] = 1.0
        self._arrays = self.state.shared, self.table, self.features

    def correct(self, X: Floats, predictions: Floats) -> None:
        """Turn the long-run model's predictions into those of the mix, in place."""
        steps.correct(X, predictions, self.state.shared, self.features)

    def learn_scales(self, pieces: Iterable[Piece]) -> None:
        """Take rows into the moments, while all corrections are still zero."""
        for X, _, weights, long_run in pieces:
            # Targets equal to the predictions leave nothing to correct.
            steps.learn(X, long_run, weights, long_run, *self._arrays)

    def learn(self, before: Iterable[Piece], after: Iterable[Piece]) -> None:
        """Score a whole batch, as the user had to predict it, and then learn it.

        The pieces have the long-run predictions from `before` and from `after` that
        model learned the batch. The correctors learn only the residuals that are left,
        or both would correct the same error.
        """
        clipped = []
        for X, y, weights, long_run in before:
            clipped.append(np.empty(y.size))
            steps.score(X, y, weights, long_run, *self._arrays, clipped[-1])
        for (X, _, weights, long_run), y in zip(after, clipped, strict=True):
            steps.learn(X, y, weights, long_run, *self._arrays)

    def predict_then_learn(self, pieces: Iterable[Piece]) -> Floats:
        """Learn each row as a batch of its own; return its prediction from before."""
        found = []
        for X, y, weights, long_run in pieces:
            found.append(np.empty(y.size))
            steps.predict_then_learn(X, y, weights, long_run, *self._arrays, found[-1])
        return found[0] if len(found) == 1 else np.concatenate(found)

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

    def checkpoint(self) -> Undo:
        """Return how to undo learning."""
        return partial(np.copyto, self.memory, self.memory.copy())

    def save(self) -> Params:
        """Return built-in types and arrays, which later learning leaves alone."""
        return {
            "state": self.state.save(),
            "table": self.table.copy(),
            "features": self.features.copy(),
        }

    def load(self, saved: Params) -> None:
        """Undo `save`, in new correctors of the same width."""
        self.state.load(saved["state"])
        self.table[:] = checked_array(saved, "table", self.table.shape)
        self.features[:] = checked_array(saved, "features", self.features.shape)
