"""What the learners that take steps share: their memory, and how to save it."""

from abc import abstractmethod
from copy import copy
from functools import partial
from math import inf, prod
from typing import ClassVar, Self

import numpy as np

from .._base.errors import require_intact
from .._base.types import ALL, Columns, Floats, Indices, Params
from .._base.undoing import Undo
from .._data.block import Block
from .._data.checks import Schema
from .base import NO_LOGS, Learner, Logs, checked_array
from .residuals import Progress, following_error, window_for
from .state import aligned_zeros, padded

_NO_LOG = np.empty((0, 2))


class Stepper(Learner):
    """A learner of one target that holds its `state`, and a few numbers per feature.

    `memory` has those field by field for dense rows, so that loops vectorise, and
    feature by feature for sparse rows, so that each is one cache line.
    """

    n_fields: ClassVar[int]
    state: Progress

    def __init__(self, n_features: int, target: int, is_sparse: bool) -> None:
        self.n_features = n_features
        self.target = target
        self.targets = [target]
        self._allocate(is_sparse)

    def _allocate(self, is_sparse: bool) -> None:
        shape = (self.n_features, self.n_fields)
        if not is_sparse:
            shape = (self.n_fields, padded(self.n_features))
        self.memory = aligned_zeros(prod(shape)).reshape(shape)
        # The same, with a row for each feature.
        self.table = self.memory if is_sparse else self.memory.T[: self.n_features]
        self.is_sparse = is_sparse

    def _lay_out(self, table: Floats, is_sparse: bool) -> None:
        self._allocate(is_sparse)
        self.table[:] = table

    def learn(self, block: Block, predict: bool = False) -> Logs:
        """Take a step for each row."""
        if not predict:
            self._step(block, _NO_LOG)
            return NO_LOGS
        log = np.empty((len(block.targets), 2))
        self._step(block, log)
        return {self.target: log}

    @abstractmethod
    def _step(self, block: Block, log: Floats) -> None:
        """Take the steps, and fill a log that is not empty."""

    def error(self, target: int) -> float:
        """Return the recent error, or infinity if it does not fit the latest rows."""
        return following_error(self.state)

    @property
    def converged_at(self) -> float:
        """The step from which its residuals have stayed at rounding, or infinity."""
        state = self.state
        return state.unconverged_at if state.unconverged_at < state.rows else inf

    def _may_change_other_columns(self, n_rows: int) -> bool:
        return False

    def checkpoint(self, columns: Columns, n_rows: int) -> Undo:
        """Return how to undo learning so many rows, which store only `columns`."""
        layout = self.memory, self.table, self.is_sparse
        numbers = self.state.numbers.tobytes()  # three times as quick as a copy
        if isinstance(columns, slice) or self._may_change_other_columns(n_rows):
            return partial(self._restore, layout, numbers, ALL, self.memory.tobytes())
        some = self.memory.take(columns, 0 if self.is_sparse else 1)
        return partial(self._restore, layout, numbers, columns, some.tobytes())

    def _restore(
        self,
        layout: tuple[Floats, Floats, bool],
        numbers: bytes,
        columns: Columns,
        saved: bytes,
    ) -> None:
        self.memory, self.table, self.is_sparse = layout
        self.state.numbers[:] = np.frombuffer(numbers)
        if self.is_sparse:
            self.memory[columns] = np.frombuffer(saved).reshape(-1, self.n_fields)
        else:
            self.memory[:, columns] = np.frombuffer(saved).reshape(self.n_fields, -1)

    def copy(self) -> Self:
        """Return a learner that can go on without affecting this one."""
        other = copy(self)
        other.state = type(self.state)(self.state.numbers.copy())
        other._lay_out(self.table, self.is_sparse)
        return other

    def widened(self, schema: Schema) -> Self:
        """Return a copy with the further features of `schema`, so far always zero."""
        other = self.copy()
        other.n_features = schema.n_features
        other._allocate(self.is_sparse)
        other.table[: self.n_features] = self.table
        other.state.window = window_for(schema.n_features)
        return other

    def take_over(self, narrow: Self, columns: Indices) -> None:
        """Go on from a learner of only these columns, whose rows were sparse."""
        self.table[columns] = narrow.table
        self.state.numbers[:] = narrow.state.numbers

    def _features_in_use(self) -> Indices:
        return np.flatnonzero(self.table.any(axis=1))

    def save(self) -> Params:
        """Return the state by name, and the table for the features in use."""
        features = self._features_in_use()
        return {
            "state": self.state.save(),
            "is_sparse": self.is_sparse,
            "features": features,
            "table": self.table[features],
            "history": self.state.history.copy(),
        }

    def load(self, saved: Params) -> None:
        """Undo `save`, in a new learner of the same shape."""
        if saved["is_sparse"] != self.is_sparse:
            self._allocate(saved["is_sparse"])
        features = saved["features"]
        is_inside = (features >= 0) & (features < self.n_features)
        require_intact(is_inside.all(), "the list of features")
        shape = (features.size, self.n_fields)
        self.table[features] = checked_array(saved, "table", shape)
        history = self.state.history
        history[:] = checked_array(saved, "history", history.shape)
        self.state.load(saved["state"])
