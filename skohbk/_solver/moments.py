"""Weighted means and variances of columns, which can be pooled without the rows."""

from typing import NamedTuple

import numpy as np

from .layout import Floats


class Moments(NamedTuple):
    """The first two moments of the rows seen, and the mean of their targets."""

    rows: float
    weight: float
    mean: Floats
    variance: Floats
    density: Floats  # share of the weight whose rows store the column
    target_mean: float

    @classmethod
    def of_row(cls, row: Floats, target: float, weight: float) -> "Moments":
        """Return the moments of a single measurement."""
        return cls(1.0, weight, row, np.zeros(row.size), np.ones(row.size), target)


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
