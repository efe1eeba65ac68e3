"""What a model needs of a learner."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from .._base.errors import require_intact
from .._base.settings import Loss, Settings
from .._base.types import ALL, Columns, Floats, Linear, Moments, Params, Solver
from .._base.undoing import Undo
from .._data.block import Block
from .._data.checks import Schema

# By target, a line for each row: the prediction and the `error` just before that row.
Logs = dict[int, Floats]
NO_LOGS: Logs = {}
PREDICTION, ERROR = range(2)

# A checkpoint for fewer rows may end an earlier one that has been followed by learning.
# A checkpoint for so many lasts.
MANY_ROWS = 256


class Learner(ABC):
    """A way to learn linear models for some targets, a block of rows at a time.

    It declares what the choice of solver needs to know, which tests no name or class.
    """

    targets: Sequence[int]
    uses_beta = False  # whether it takes the paper's step
    summarises = False  # whether it is `Summarising`, and so serves all targets
    loss: Loss = "squared_error"  # for any other, it must be wrapped

    @property
    @abstractmethod
    def solver(self) -> Solver:
        """The name under which it answers."""

    @abstractmethod
    def configure(self, settings: Settings) -> None:
        """Take on settings, keeping what has been learned."""

    @abstractmethod
    def learn(self, block: Block, predict: bool = False) -> Logs:
        """Learn in place; the logs are filled if asked to `predict`.

        After a `RangeError` or a `DivergenceError`, it must be undone or dropped.
        """

    @abstractmethod
    def solution(self, target: int, columns: Columns = ALL) -> Linear:
        """Return a target's model, or some of its coefficients, in a new array."""

    @abstractmethod
    def error(self, target: int) -> float:
        """Return the size of the residuals by which it is compared with others."""

    def with_all_rows(self) -> "Learner":
        """Return the innermost learner, with any held rows learned. Only read it."""
        return self

    def noisy_moments(self, target: int) -> Moments | None:
        """Return the rows' moments, if it knows them and has averaged noise out."""
        return None

    def is_averaging(self) -> bool:
        """Tell whether its solution is an average of iterates."""
        return False

    def has_harmful_order(self) -> bool:
        """Tell whether the rows have come in an order that harms its accuracy."""
        return False

    @abstractmethod
    def checkpoint(self, columns: Columns, n_rows: int) -> Undo:
        """Return how to undo learning so many rows, which store only `columns`."""

    @abstractmethod
    def copy(self) -> Self:
        """Return a learner that can go on without affecting this one."""

    @abstractmethod
    def widened(self, schema: Schema) -> Self:
        """Return a copy with the further features of `schema`, so far always zero."""

    @abstractmethod
    def save(self) -> Params:
        """Return built-in types and arrays, which later learning leaves alone."""

    @abstractmethod
    def load(self, saved: Params) -> None:
        """Undo `save`, in a new learner of the same shape."""


def checked_array(saved: Params, name: str, shape: tuple[int, ...]) -> Floats:
    """Return a copy of a saved array, which may be a read-only map, of this shape."""
    require_intact(np.shape(saved[name]) == shape, f"the shape of {name}")
    return np.array(saved[name], float, order="C")
