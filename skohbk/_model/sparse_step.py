"""The safeguarded step laid out for sparse rows: a step costs O(non-zeros)."""

from typing import Any, Self

import numpy as np

from .._kernels import hot, sparse_guarded
from .._kernels.guarded import CENTRE, COEF, SNAPSHOT_PACE, TABLE_ROWS, YOUNG_SHARE
from .._kernels.part import Pieces, require_intact
from .._types import Floats, Indices, Linear
from .guarded_step import GuardedStep


class SparseStep(GuardedStep):
    """Its arrays are packed: they hold only the `columns` that the kernel has listed.

    All have room for every feature, and take memory only where they are written.
    """

    kernel, is_sparse = sparse_guarded.project, True
    _n_rows = TABLE_ROWS + 3  # two for `_hot`, and one for both lists

    def __init__(self, n_features: int, columns: Indices, coef: Any = 0.0) -> None:
        """Start at `coef`, which must then be placed for the `columns`."""
        super().__init__(n_features, columns.size)
        self._hot = self._memory[TABLE_ROWS:-1].reshape(-1, 2)[:n_features]
        self._columns, self._slots = self._memory[-1].view(np.int32).reshape(2, -1)
        self._columns[: columns.size] = columns
        self._slots[columns] = np.arange(1, columns.size + 1)
        if np.any(coef):
            self._hot[:, 0] = coef

    @property
    def columns(self) -> Any:
        """The features that the arrays hold."""
        return self._columns[: self.used]

    @property
    def state(self) -> tuple[Any, ...]:
        """What the kernel takes."""
        return *super().state, self._hot, self._columns, self._slots

    def _places(self, columns: Any) -> Any:
        """Return the places of features in the arrays; -1 for those not in them."""
        return self._slots[columns] - 1

    def unpacked(self, values: Floats) -> Floats:
        """Return a value for each feature: zero for those not in the arrays."""
        spread = np.zeros(self.coef.size)
        spread[self.columns] = values
        return spread

    def iterate(self, columns: Any = slice(None)) -> Linear:
        """Return the iterate, or some of its coefficients."""
        is_all = isinstance(columns, slice)
        coef, words = (self._hot if is_all else self._hot.take(columns, axis=0)).T
        return Linear(coef + self.aside * hot.pull_of(words), self.offset)

    def estimate(self, columns: Any = slice(None)) -> Linear:
        """Return the average if there is one, or else the iterate; or some columns."""
        if isinstance(columns, slice):  # in one pass, but for those in the arrays
            coef = self.averager.trust * self._hot[:, 0]
            coef[self.columns], intercept = self.estimate(self.columns)
            return Linear(coef, intercept)
        iterate, places = self.iterate(columns), self._places(columns)
        average = np.where(places >= 0, self.averager.coef[places], iterate.coef)
        return self.averager.publish(average, iterate)

    def _take_effect(self) -> None:
        scaler, used = self.scaler, self.used
        coef, metric, centre = self._table[COEF : CENTRE + 1, :used]
        scaler.newcomer_metric = float(hot.short_metric(scaler.newcomer_metric))
        short = hot.short_metric(metric)
        words = hot.encode(short * centre, short, scaler.newcomer_metric)
        pull = hot.pull_of(words)
        if (short != metric).any() or (pull / short != centre).any():
            # The table must have the very scales that the kernel will use.
            coef += self.aside * (metric * centre - pull)
            metric[:], centre[:] = short, pull / short
            scaler.centre_norm = float(centre @ pull)
        rows = np.stack([coef, words], axis=1)  # which move faster as one number each
        self._hot.view(complex).put(self.columns, rows.view(complex))

    def reach(self, columns: Indices, n_rows: int) -> Pieces | None:
        """Return the places that sparse rows can change, if only their `columns`."""
        averager, used = self.averager, self.used
        pace = min(SNAPSHOT_PACE, YOUNG_SHARE * averager.age)
        if averager.is_on and averager.work + columns.size >= pace * used:
            return None
        newcomers = np.arange(used, min(used + columns.size, self.coef.size))
        places = np.append(self._places(columns), newcomers)
        numbers = [(part.numbers, ...) for part in self._parts]
        by_feature = (self._hot, columns), (self._slots, columns)
        return [*by_feature, (self._table.T, places), *numbers]

    def copy(self) -> Self:
        """Return a copy."""
        twin = type(self)(self.coef.size, self.columns)
        twin._hot[:] = self._hot
        return self._copy_into(twin)

    def save(self, live: int | None = None) -> dict[str, Any]:
        """Return plain values and arrays, for the features that have turned up."""
        coef = self._hot[:, 0]
        rare = np.flatnonzero((coef != 0) & (self._slots[: coef.size] == 0))
        listed = {"columns": self.columns, "coef": coef[self.columns]}
        return super().save() | listed | {"rare": rare, "rare_coef": coef[rare]}

    @classmethod
    def restore(cls, saved: dict[str, Any], n_features: int) -> Self:
        """Undo `save`."""
        columns, rare = saved["columns"], saved.get("rare", saved["columns"][:0])
        both, rare_coef = np.append(columns, rare), saved.get("rare_coef", [])
        distinct = np.unique(both[(both >= 0) & (both < n_features)])
        is_intact = distinct.shape == both.shape and len(rare) == len(rare_coef)
        require_intact(is_intact, "the list of columns")
        step = cls(n_features, columns).load(saved)
        require_intact(step.scaler.metric[: step.used].all(), "the scales")
        step._hot[rare, 0] = rare_coef
        step._take_effect()
        return step
