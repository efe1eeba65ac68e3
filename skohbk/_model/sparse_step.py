"""The safeguarded step laid out for sparse rows, so that empty columns cost nothing."""

from typing import Any, Self

import numpy as np

from .._kernels import sparse_guarded
from .._kernels.guarded import COEF, METRIC, SNAPSHOT_PACE, TABLE_ROWS, YOUNG_SHARE
from .._kernels.part import Pieces, require_intact
from .._kernels.sparse_guarded import HOT_WIDTH, PLACE, PULL
from .._types import Floats, Indices, Linear
from .guarded_step import GuardedStep


class SparseStep(GuardedStep):
    """Its arrays are packed: they hold only the `columns` that have turned up.

    All have room for every feature, and take memory only where they are written.
    """

    kernel, is_sparse, _n_rows = sparse_guarded.project, True, TABLE_ROWS + HOT_WIDTH

    def __init__(self, n_features: int, columns: Indices) -> None:
        super().__init__(n_features, columns.size)
        self._hot = self._memory[TABLE_ROWS:].reshape(-1, HOT_WIDTH)
        self._columns = np.empty(n_features, np.int32)
        self._columns[: columns.size] = columns

    @property
    def columns(self) -> Any:
        """The features that the arrays hold."""
        return self._columns[: self.used]

    @property
    def state(self) -> tuple[Any, ...]:
        """What the kernel takes."""
        return *super().state, self._hot, self._columns

    def _places(self, columns: Any) -> Any:
        """Return the places of features in the arrays; -1 for those not in them."""
        return self._hot[columns, PLACE].astype(np.int64) - 1

    def unpacked(self, values: Floats) -> Floats:
        """Return a value for each feature: zero for those that have not turned up."""
        spread = np.zeros(self.coef.size)
        spread[self.columns] = values
        return spread

    def _iterate(self, columns: Any) -> Linear:
        rows = self._hot.take(columns, axis=0)
        return Linear(rows[:, COEF] + self.aside * rows[:, PULL], self.offset)

    def estimate(self, columns: Any = None) -> Linear:
        """Return the average if there is one, or else the iterate; or some columns."""
        if columns is not None:  # if one has not turned up, the last place is empty too
            return self.averager.publish(self._iterate(columns), self._places(columns))
        packed = self.averager.publish(self._iterate(self.columns), slice(self.used))
        return Linear(self.unpacked(packed.coef), packed.intercept)

    def _take_effect(self) -> None:
        used, scaler = self.used, self.scaler
        rows = np.empty((used, HOT_WIDTH))
        rows[:, COEF], rows[:, METRIC] = self.coef[:used], scaler.metric[:used]
        rows[:, PULL] = scaler.metric[:used] * scaler.centre[:used]
        rows[:, PLACE] = np.arange(1, used + 1)
        _as_records(self._hot).put(self.columns, _as_records(rows))

    def reach(self, columns: Indices, n_rows: int) -> Pieces | None:
        """Return the places that sparse rows can change, if only their `columns`."""
        averager, used = self.averager, self.used
        pace = min(SNAPSHOT_PACE, YOUNG_SHARE * averager.age)
        if averager.is_on and averager.work + columns.size >= pace * used:
            return None
        newcomers = np.arange(used, min(used + columns.size, self.coef.size))
        places = np.append(self._places(columns), newcomers)
        numbers = [(part.numbers, ...) for part in self._parts]
        return [(self._hot, columns), (self._table.T, places), *numbers]

    def copy(self) -> Self:
        """Return a copy, in the time of the columns in use."""
        twin, columns = type(self)(self.coef.size, self.columns), self.columns
        _as_records(twin._hot).put(columns, _as_records(self._hot).take(columns))
        return self._copy_into(twin)

    def save(self, live: int | None = None) -> dict[str, Any]:
        """Return plain values and arrays, for the columns in use."""
        coef = self._hot[self.columns, COEF]
        return super().save() | {"columns": self.columns, "coef": coef}

    @classmethod
    def restore(cls, saved: dict[str, Any], n_features: int) -> Self:
        """Undo `save`."""
        columns = saved["columns"]
        distinct = np.unique(columns[(columns >= 0) & (columns < n_features)])
        require_intact(distinct.shape == columns.shape, "the list of columns")
        step = cls(n_features, columns).load(saved)
        require_intact(step.scaler.metric[: step.used].all(), "the scales")
        step._take_effect()
        return step


def _as_records(rows: Any) -> Any:
    """Return a view with one element for each row, which NumPy moves much faster."""
    return rows.view(f"V{rows.itemsize * HOT_WIDTH}").ravel()
