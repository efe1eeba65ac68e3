"""Weighted means and variances of columns, which can be pooled without the rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats


class Moments(NamedTuple):
    """The first two moments of the rows seen, and the mean of their targets."""

    rows: float
    weight: float
    mean: Floats
    variance: Floats
    density: Floats  # share of the weight whose rows store the column
    target_mean: float

    @classmethod
    def of_row(
        cls, n: int, columns: Any, values: Floats, target: float, weight: float
    ) -> "Moments":
        """Return the moments of one measurement, which stores some of `n` columns."""
        mean, variance, density = np.zeros((3, n))
        mean[columns], density[columns] = values, 1.0
        return cls(1.0, weight, mean, variance, density, target)

    def of_columns(self, select: Callable[[Floats], Floats]) -> "Moments":
        """Return these with `select` applied to each array."""
        mean, variance, density = map(select, (self.mean, self.variance, self.density))
        return self._replace(mean=mean, variance=variance, density=density)


def pool(first: Moments | None, second: Moments) -> Moments:
    """Return the moments of two sets of rows taken together."""
    if first is None:
        return second
    weight = first.weight + second.weight
    share = second.weight / weight
    gap = second.mean - first.mean
    within = (1 - share) * first.variance + share * second.variance
    return Moments(
        first.rows + second.rows,
        weight,
        first.mean + share * gap,
        within + share * (1 - share) * gap**2,
        first.density + share * (second.density - first.density),
        first.target_mean + share * (second.target_mean - first.target_mean),
    )
