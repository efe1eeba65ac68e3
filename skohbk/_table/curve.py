"""A piecewise-linear curve: a row's entries are the weights of the two knots around it.

The model stays linear in its features, as in mgcv's ``bam`` (Wood, Goude and Shaw,
2015). A knot gets its feature when a row first gives it weight.
"""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from .._base.types import Floats, Indices
from .terms import NO_FEATURE, Changes, Entries, Row

INNER_KNOTS = 10  # twenty were no better
_LEAST_KNOTS = 3
_GROWTH = 1.5  # from one step between outer knots to the next


@dataclass
class Curve:
    """The lists go by knot. If it `is_closed`, the last knot is the first again."""

    knots: list[float]
    is_closed: bool = False
    places: list[int] = field(default_factory=list)
    totals: list[float] = field(
        default_factory=list
    )  # of the weights that were learned
    # The largest of those. A knot that rows have barely reached would give a wild
    # prediction at its full weight, and so none gets more than this.
    peaks: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        size = len(self.knots) - self.is_closed
        self.knots = list(self.knots)
        self.places = list(self.places) or [NO_FEATURE] * size
        self.totals = list(self.totals) or [0.0] * size
        self.peaks = list(self.peaks) or [0.0] * size

    @classmethod
    def through(cls, values: Floats, n_knots: int) -> Self | None:
        """Return a curve with knots at quantiles, unless too few of those differ."""
        if n_knots < _LEAST_KNOTS or not values.size:
            return None
        levels = np.linspace(0, 1, n_knots)
        knots = np.unique(np.quantile(values, levels, method="nearest")).tolist()
        return cls(knots) if len(knots) >= _LEAST_KNOTS else None

    def extend(self, least: float, greatest: float) -> None:
        """Add outer knots until they reach these values."""
        knots = self.knots
        while least < knots[0] or greatest > knots[-1]:
            mean_step = (knots[-1] - knots[0]) / (len(knots) - 1)
            if least < knots[0]:
                end = 0
                knot = knots[0] - max(_GROWTH * (knots[1] - knots[0]), mean_step)
            else:
                end = len(knots)
                knot = knots[-1] + max(_GROWTH * (knots[-1] - knots[-2]), mean_step)
            knots.insert(end, knot)
            self.places.insert(end, NO_FEATURE)
            self.totals.insert(end, 0.0)
            self.peaks.insert(end, 0.0)

    def _weights(self, values: Floats) -> list[tuple[Indices, Floats]]:
        """Return the knot below each value and the knot above, with their weights."""
        positions = np.interp(
            values, self.knots, np.arange(len(self.knots), dtype=float)
        )
        below = positions.astype(int)
        above = positions - below
        size = len(self.places)
        return [(below % size, 1 - above), ((below + 1) % size, above)]

    def _weights_of_one(self, value: float) -> list[tuple[int, float]]:
        knots = self.knots
        below = min(bisect_right(knots, value), len(knots) - 1) - 1
        above = (value - knots[below]) / (knots[below + 1] - knots[below])
        return [(below, 1 - above), ((below + 1) % len(self.places), above)]

    def take_in(self, values: Floats, new_feature: Callable[[], int]) -> None:
        """Count a batch's weights, and ask for the features that they need."""
        totals = np.array(self.totals)
        peaks = np.array(self.peaks)
        for knots, weights in self._weights(values):
            totals += np.bincount(knots, weights, totals.size)
            np.maximum.at(peaks, knots, weights)
        self.totals = totals.tolist()
        self.peaks = peaks.tolist()
        for knot, peak in enumerate(self.peaks):
            if peak and self.places[knot] == NO_FEATURE:
                self.places[knot] = new_feature()

    def taking_in(self, value: float, row: Row) -> Changes | None:
        """Add one row's entries; return what `take_in` changes, unless it grows."""
        if not self.knots[0] <= value <= self.knots[-1]:
            return None
        changes: Changes = []
        for knot, weight in self._weights_of_one(value):
            if weight and not self.peaks[knot]:
                return None
            if weight > self.peaks[knot]:
                changes.append((self.peaks, knot, weight))
            changes.append((self.totals, knot, self.totals[knot] + weight))
            if weight and self.places[knot] != NO_FEATURE:
                row[self.places[knot]] = weight
        return changes

    def entries(self, values: Floats) -> Entries:
        """Return each row's two entries. NaN has none."""
        is_value = ~np.isnan(values)
        places = np.array(self.places)
        peaks = np.array(self.peaks)
        return [
            (places[knots], is_value * np.minimum(weights, peaks[knots]))
            for knots, weights in self._weights(
                np.where(is_value, values, self.knots[0])
            )
        ]

    def add_entries(self, value: float, row: Row) -> None:
        """Do `entries` for one value between the first knot and the last."""
        for knot, weight in self._weights_of_one(value):
            if weight and self.places[knot] != NO_FEATURE:
                row[self.places[knot]] = min(weight, self.peaks[knot])

    def shares(self) -> Row:
        """Return the mean of each feature, over the rows that had a part in it."""
        total = sum(self.totals)
        pairs = zip(self.places, self.totals, strict=True)
        return {place: one / total for place, one in pairs if place != NO_FEATURE}

    def features(self, name: str) -> list[tuple[int, str]]:
        """Return the place and name of each."""
        pairs = zip(self.places, self.knots, strict=False)
        return [
            (place, f"{name}~{knot:.10g}")
            for place, knot in pairs
            if place != NO_FEATURE
        ]
