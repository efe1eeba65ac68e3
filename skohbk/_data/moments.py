"""Weighted means and variances of columns, which can be pooled without the rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._types import Floats


class Moments(NamedTuple):
    """The first two moments of the rows seen, and of their targets."""

    rows: float
    weight: float
    mean: Floats
    variance: Floats
    density: Floats  # share of the weight whose rows store the column
    target_mean: float
    target_variance: float

    def worth_at_most(self, rows: float) -> "Moments":
        """Return these with the weight of no more than so many rows."""
        kept = min(1.0, rows / self.rows)
        return self._replace(rows=kept * self.rows, weight=kept * self.weight)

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

    def pooled(means: Any, variances: Any) -> tuple[Any, Any]:
        gap, within = means[1] - means[0], (1 - share) * variances[0]
        return means[0] + share * gap, within + share * (
            variances[1] + (1 - share) * gap**2
        )

    both: Any = Moments._make(zip(first, second, strict=True))
    density = first.density + share * (second.density - first.density)
    of_targets = pooled(both.target_mean, both.target_variance)
    rows = first.rows + second.rows
    return Moments(
        rows, weight, *pooled(both.mean, both.variance), density, *of_targets
    )
