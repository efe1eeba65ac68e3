"""Learn or predict a few dense rows with next to no Python."""

from functools import cache
from typing import Any

import numpy as np

from .._data.rows import NO_ORDER, NO_VALUES, Batch
from .._data.values import REAL_KINDS, has_masked
from .._kernels.products import LARGEST, are_moderate, dense_forward
from .._kernels.step import DONE, SMALLEST_SQUARE
from .._kernels.summary import gather
from .._types import Floats
from .model import Model
from .run import NO_LOG

_DOUBLE = np.dtype(np.float64)
_MOST_ENTRIES = 1 << 16  # a longer batch gains nothing here, and would hold readers up
_SHORT_LIST = 100


@cache
def _forward() -> Any:
    X = np.empty((1, 1))
    return dense_forward.unchecked((X,), NO_VALUES, NO_VALUES, 0.0, NO_VALUES)


def predict_one(model: Model, X: Any) -> Floats | None:
    """Return the prediction for a bare row; or None, for the long way round."""
    if type(X) is not np.ndarray or X.shape != model.bare_row:
        return None
    if X.dtype is not _DOUBLE or not X.flags.carray:
        X = _doubles(X)
    out, (coef, intercept) = np.empty(1), model.estimate().models[0]
    is_readable = X.size and coef.flags.contiguous
    if is_readable and _forward()((X,), NO_VALUES, coef, intercept, out):
        return model.settings.as_measured(out)
    return None


class Shortcut:
    """The kernels of a model with one target, bound until it must decide something."""

    def __init__(self, model: Model) -> None:
        self._model, run, n = model, model.runs[0], model.schema.n_features
        self._width, self._monitor, self._summary = n, run.monitor, model.summary
        self._step, self._room = None, np.inf
        state: tuple[Any, ...] = ()
        self.is_bare = bool(model.bare_row)
        X, y = np.empty((1, n)), np.empty(1)
        if model.is_stepping:
            state = self._state = run.state
            feed = NO_ORDER, y, NO_VALUES
            self._step = run.step.kernel.unchecked((X,), feed, NO_LOG, state, 0, 1)
            may_underflow = run.monitor.largest_reach < SMALLEST_SQUARE
            self._room = 0 if may_underflow else run.room(False)
        if summary := model.summary:
            state += summary.state
            self._sums = summary.state, summary.buffer(_MOST_ENTRIES)
            self._room = min(self._room, summary.room)
            self._lead = summary.rows - run.monitor.steps
            self._are_moderate = are_moderate.unchecked(X, y)
            self._gather = gather.unchecked((X,), (y, NO_VALUES), *self._sums)
        # `restorer` would take a seventh as long as learning a hundred rows does.
        self._bytes = [array.view(np.uint8).data.cast("B") for array in state]

    @staticmethod
    def suits(model: Model, batch: Batch) -> bool:
        """Tell whether further batches like this one could take a shortcut."""
        rows = batch.rows
        is_small = rows.n_rows * rows.n_features <= _MOST_ENTRIES and not rows.sparse
        return is_small and len(model.runs) == 1 and batch.weights is None

    def learn(self, X: Any, y: Any) -> bool:
        """Learn in place; or change nothing, and return False."""
        if type(X) is not np.ndarray or X.dtype is not _DOUBLE or not X.flags.carray:
            X = _doubles(X)
        if type(y) is not np.ndarray or y.dtype is not _DOUBLE or not y.flags.carray:
            y = _doubles(y)
        size, model, step, summary = y.size, self._model, self._step, self._summary
        if not 0 < size < self._room or y.ndim != 1 or X.shape != (size, self._width):
            return False
        if size == 1 and step:  # which checks X
            if summary and not -LARGEST < y.item() < LARGEST:
                return False
        elif X.size > _MOST_ENTRIES or (summary and not self._are_moderate(X, y)):
            return False
        matrix, feed = (X,), (NO_ORDER, y, NO_VALUES)
        with model.lock:
            # A kernel checks a row before it changes anything, so one needs no undoing.
            before = size > 1 and [*map(memoryview.tobytes, self._bytes)]
            model.cached, self._room = None, self._room - size
            try:
                if step and step(matrix, feed, NO_LOG, self._state, 0, size)[1] != DONE:
                    self._restore(before)
                    return False
                if summary:
                    self._gather(matrix, (y, NO_VALUES), *self._sums)
            except BaseException:  # Ctrl-C between the two calls must not part them
                self._restore(before)
                if summary and summary.rows - self._monitor.steps < self._lead:
                    self._gather(matrix, (y, NO_VALUES), *self._sums)
                raise
        return True

    def _restore(self, before: Any) -> None:
        for memory, content in zip(self._bytes, before or (), strict=False):
            memory[:] = content


def _doubles(values: Any) -> Any:
    """Convert a small array or a short list of reals; all else comes out empty."""
    if type(values) is not np.ndarray:
        if type(values) is not list or len(values) > _SHORT_LIST or has_masked(values):
            return NO_VALUES
        values = np.asarray(values)
    is_usable = values.dtype.kind in REAL_KINDS and values.size <= _MOST_ENTRIES
    return np.array(values, _DOUBLE, order="C") if is_usable else NO_VALUES
