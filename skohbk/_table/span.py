"""Which of a column's values are believed, and which lie far from all others.

The span begins as the middle 80% of the distinct values. It widens over every value
within five of its lengths, again and again. So a heavy tail or a rising column stays
inside, and a placeholder such as -999 does not.
"""

from dataclasses import dataclass
from math import inf

import numpy as np

from .._base.types import LARGEST_SQUARE, Floats, Mask
from .terms import Changes

FIRST_VALUES = 256  # with fewer, a range means nothing
_TELLING_VALUES = 10  # that differ: enough to judge by, or in a row to be believed
LARGEST_VALUE = LARGEST_SQUARE**0.5
_LENGTHS = 5.0


@dataclass
class Span:
    """It is endless until there are enough values to judge by. Fields are immutable."""

    low: float = -inf
    high: float = inf
    first: tuple[float, ...] = ()  # until then: the first values, and later new ones
    run: tuple[float, ...] = ()  # the distinct far values since the last near one

    @property
    def is_judging(self) -> bool:
        """Whether it has had enough values."""
        return self.high < inf

    @property
    def limits(self) -> tuple[float, float]:
        """The values beyond which one is far."""
        margin = _LENGTHS * (self.high - self.low)
        return self.low - margin, self.high + margin

    def are_outside(self, values: Floats) -> Mask:
        """Tell which values it does not cover. NaN is no value."""
        return (values < self.low) | (values > self.high)

    def take_in(self, values: Floats) -> None:
        """Widen over the next values. Those that stay outside are far."""
        if not self.is_judging:
            values = self._with_first(values)
        if not (self.is_judging and values.size):
            return
        outside = np.append(self.run, values[self.are_outside(values)])
        self._widen(outside)
        # A column that has moved for good shows many far values, and no near one.
        run = set(self.run)
        last = -1
        for row in np.flatnonzero(self.are_outside(values)).tolist():
            if not self.low <= values[row] <= self.high:
                run = run if row == last + 1 else set()
                run.add(values.item(row))
                last = row
            if len(run) == _TELLING_VALUES:
                low, high = _middle(np.array(list(run)))
                self.low = min(self.low, low)
                self.high = max(self.high, high)
                self._widen(outside)
                run = set()
        self.run = tuple(sorted(run)) if last == values.size - 1 else ()

    def _with_first(self, values: Floats) -> Floats:
        """Return all the values so far, and begin to judge if they are enough."""
        values = np.append(self.first, values)
        distinct = np.unique(values)
        if values.size >= FIRST_VALUES and distinct.size >= _TELLING_VALUES:
            self.low, self.high = _middle(distinct)
            self.first = ()
        else:
            first = values[:FIRST_VALUES]
            self.first = (*first.tolist(), *np.setdiff1d(distinct, first).tolist())
        return values

    def _widen(self, values: Floats) -> None:
        while True:
            lowest, highest = self.limits
            values = values[self.are_outside(values)]
            near = values[(lowest <= values) & (values <= highest)]
            if not near.size:
                return
            self.low = min(self.low, near.min().item())
            self.high = max(self.high, near.max().item())

    def taking_in(self, value: float) -> Changes | None:
        """Return what `take_in` changes for one value, if that is simple."""
        if self.low <= value <= self.high < inf:
            return [(vars(self), "run", ())] if self.run else []
        if not self.is_judging:
            first = self.first
            if len(first) < FIRST_VALUES - 1 and abs(value) <= LARGEST_VALUE:
                return [(vars(self), "first", (*first, value))]
            return [] if len(first) >= FIRST_VALUES and value in first else None
        lowest, highest = self.limits
        if self.run or not lowest <= value <= highest:
            return None
        return [(vars(self), "low" if value < self.low else "high", value)]


def _middle(distinct: Floats) -> list[float]:
    return np.quantile(distinct, [0.1, 0.9], method="nearest").tolist()
