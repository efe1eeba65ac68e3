"""Learn a few dense rows with next to no Python, as one-row streams need."""

from typing import Any

import numpy as np

from . import layout as at
from .rows import NO_ORDER, NO_VALUES
from .state import State
from .stream import dense_kernel, steps_to_decision

_DOUBLE = np.dtype(np.float64)
_MOST_ENTRIES = (
    1 << 20
)  # a longer batch gains nothing here, and Ctrl-C must get through


class Shortcut:
    """The kernel for rows like `last_rows`, bound to a state until it must decide."""

    __slots__ = ("_dtype", "_end", "_kernel", "_n_features", "_state")

    def __init__(self, state: State, last_rows: Any) -> None:
        self._state, self._n_features = state, state.n_features
        single = type(last_rows) is np.ndarray and last_rows.dtype == np.float32
        self._dtype = np.dtype(np.float32) if single else _DOUBLE
        self._kernel = dense_kernel(state.guarded, self._dtype)
        self._end = state.steps
        if state.tally[at.BOUND] >= at.SMALLEST_SQUARE:  # or underflow needs checking
            self._end += steps_to_decision(state, sparse=False)

    def learn(self, X: Any, y: Any) -> bool:
        """Step in place; or change nothing and return False, for the long way round."""
        if type(X) is not np.ndarray:
            X = _doubles(X)
        if type(y) is not np.ndarray or y.dtype is not _DOUBLE:
            y = _doubles(y)
        state, size = self._state, y.size
        steps = state.steps
        if not (
            X.shape == (size, self._n_features)
            and 0 < size < self._end - steps
            and X.size < _MOST_ENTRIES
            and X.dtype == self._dtype
            and y.ndim == 1
            and X.flags.c_contiguous
            and y.flags.c_contiguous
        ):
            return False
        table, tally = state.table, state.tally
        if size > 1:  # a kernel checks each row first, so one row needs no undoing
            table, tally = table.copy(), tally.copy()
        _, status = self._kernel(
            X, NO_ORDER, y, NO_VALUES, NO_VALUES, table, tally, 0, size, steps
        )
        if status != at.DONE:
            return False
        state.table, state.tally, state.steps = table, tally, steps + size
        state.forget_estimate()
        return True


def _doubles(values: Any) -> Any:
    """Convert an array or a short list of reals; anything else comes out empty."""
    if not (type(values) is np.ndarray or (type(values) is list and len(values) < 100)):
        return NO_VALUES
    array = np.asarray(values)
    return (
        array.astype(_DOUBLE, copy=False) if array.dtype.kind in "fiub" else NO_VALUES
    )
