"""The feature that holds a column's numbers or dates."""

from dataclasses import dataclass
from math import inf, isnan, nan

from .._base.types import Floats
from .terms import Changes, apply


@dataclass
class Slope:
    """Its entry is a cell's value less the `centre`. Fields are immutable."""

    place: int
    count: int = 0  # of the values that have been learned
    mean: float = 0.0
    least: float = inf
    greatest: float = -inf
    centre: float = 0.0
    fill: float = nan  # stands for the value of a labelled cell, once there is one

    def counting(
        self, count: int, mean: float, least: float, greatest: float
    ) -> Changes:
        """Return the changes that count some values."""
        fields = vars(self)
        total = self.count + count
        changes: Changes = [
            (fields, "count", total),
            (fields, "mean", self.mean + count / total * (mean - self.mean)),
        ]
        if least < self.least:
            changes.append((fields, "least", least))
        if greatest > self.greatest:
            changes.append((fields, "greatest", greatest))
        return changes

    def take_in(self, values: Floats) -> None:
        """Count a batch's values."""
        if values.size:
            statistics = map(float, (values.mean(), values.min(), values.max()))
            apply(self.counting(values.size, *statistics))

    def fix_constants(self, is_late: bool, has_labels: bool, fills_zero: bool) -> None:
        """Fix those that a batch calls for.

        For least squares any fill gives the same fit, and zero does not depend on the
        batches. Other solvers need one near the mean. If the feature `is_late`, earlier
        rows were learned as zero, so the values are centred.
        """
        typical = 0.0 if fills_zero else self.mean
        if is_late:
            self.centre = self.fill = typical
        elif has_labels and isnan(self.fill):
            self.fill = typical

    def mean_entry(self, n_rows: int) -> float:
        """Return the mean of the entries, over so many rows."""
        typical = self.mean
        if not isnan(self.fill):
            typical += (1 - self.count / n_rows) * (self.fill - self.mean)
        return typical - self.centre
