"""Learn or predict one dense row with next to no Python."""

from typing import Any

import numpy as np

from .._data.rows import NO_ORDER, NO_VALUES
from .._data.values import REAL_KINDS
from .._kernels.products import dense_forward
from .._kernels.step import DONE, LARGEST_SQUARE, SMALLEST_SQUARE
from .._kernels.summary import gather
from .._types import Floats
from .model import Model
from .run import NO_LOG

_DOUBLE = np.dtype(np.float64)


def takes_bare_rows(model: Model) -> bool:
    """Tell whether a model has one target, and no column names to check."""
    return not model.schema.target_shape and model.schema.feature_names is None


def predict_one(model: Model, X: Any) -> Floats | None:
    """Return the prediction for a bare row; or None, for the long way round."""
    if type(X) is not np.ndarray or X.shape != (1, model.schema.n_features):
        return None
    X, out = _doubles(X), np.empty(1)
    if X.size and dense_forward(X, NO_VALUES, *model.estimate().models[0], out):
        return out
    return None


class OneRow:
    """A model's kernels, bound to its state until the model must decide something.

    A kernel checks a row before it changes anything, so there is nothing to undo.
    """

    def __init__(self, model: Model) -> None:
        self.model, run = model, model.runs[0]
        self._shape, self._monitor = (1, model.schema.n_features), run.monitor
        self._steps = model.paused_at is None
        self._last_step = run.monitor.steps + run.room(is_sparse=False) - 1
        if run.monitor.largest_reach < SMALLEST_SQUARE:
            self._last_step = 0  # underflow has yet to be ruled out
        self._kernel, state = run.binding()
        self._state = NO_VALUES, NO_LOG, run.monitor.record, *state, 0, 1
        if summary := model.summary:
            arrays = (
                summary.record,
                summary.moments,
                summary.products,
                summary.buffer(1),
            )
            self._summary_state = NO_VALUES, *arrays

    def learn(self, X: Any, y: Any) -> bool:
        """Learn in place; or change nothing and return False."""
        X, y, model = _doubles(X), _doubles(y), self.model
        if X.shape != self._shape or y.shape != (1,):
            return False
        summary, steps = model.summary, self._monitor.steps
        if self._steps and steps >= self._last_step:
            return False
        if summary:
            size, rows = y.item() * y.item(), summary.rows
            if not size + (0.0 if self._steps else np.vdot(X, X)) < LARGEST_SQUARE:
                return False
        with model.lock:
            model.cached = None
            try:
                if (
                    self._steps
                    and self._kernel(X, NO_ORDER, y, *self._state)[1] != DONE
                ):
                    return False
                if summary:
                    gather(X, y[:, None], *self._summary_state)
            except BaseException:  # Ctrl-C between the two calls must not part them
                if summary and summary.rows == rows and self._monitor.steps > steps:
                    gather(X, y[:, None], *self._summary_state)
                raise
        return True


def _doubles(values: Any) -> Any:
    """Convert an array, or a list of one row or number; all else comes out empty."""
    if type(values) is not np.ndarray:
        if type(values) is not list or len(values) != 1 or np.ma.isMA(values[0]):
            return NO_VALUES
        values = np.asarray(values)
    if values.dtype is _DOUBLE and values.flags.carray:
        return values
    is_usable = values.dtype.kind in REAL_KINDS and values.shape[:1] == (1,)
    return np.array(values, _DOUBLE, order="C") if is_usable else NO_VALUES
