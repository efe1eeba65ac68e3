"""The average of the iterates, which is what converges on noisy targets.

The kernels fold snapshots of the iterate into it, each weighted by its age. A column
also has a weight of its own: an iterate says as much about a coefficient as the column
had varied by then, so what was learned before a column first moved counts for nothing.

An average can still go stale, when the rows come in some order. So it keeps a record of
its predictions. If they have been worse than a constant, it is published shrunk towards
that constant, just far enough that they would not have been. The iterate is no
yardstick: on rows sorted by the target, a good average predicts worse than it does.
"""

from math import inf

from .._kernels.guarded import blended, trusted
from .._kernels.part import Part
from .._types import Floats, Linear


class Averager(Part):
    """The average, as of the last snapshot."""

    is_on: float = 0.0
    intercept: float = 0.0
    age: float = 0.0  # rows since it began
    weight: float = 0.0  # of those up to the last snapshot
    pending: float = 0.0  # of those since
    work: float = 0.0  # entries in those since
    best_level: float = inf
    constant: float = 0.0  # the best one so far
    agreement: float = 0.0  # the record: sums of prediction * target, about `constant`,
    boldness: float = 0.0  # and of prediction**2
    trust: float = 1.0  # the share that is published

    arrays = ("coef", "column_weights")

    def __init__(self, coef: Floats, column_weights: Floats) -> None:
        super().__init__()
        self.coef, self.column_weights = coef, column_weights

    def rest_on(
        self, model: Linear, age: float, like: "Averager | None" = None
    ) -> None:
        """Become the average of `age` iterates at `model`, weighted `like` another."""
        used = model.coef.size
        self.age, self.weight = age, age * (age + 1) / 2
        if like:
            self.weight, self.best_level = like.weight + like.pending, like.best_level
        self.coef[:used], self.intercept = model
        self.column_weights[:used] = self.weight
        self.pending = self.work = self.agreement = self.boldness = 0.0
        self.trust = 1.0

    def publish(self, coef: Floats, iterate: Linear) -> Linear:
        """Return the model, given the average and the iterate in some columns."""
        coef = blended(self, coef, iterate.coef)
        intercept = blended(self, self.intercept, iterate.intercept)
        return Linear(trusted(self, coef, 0.0), trusted(self, intercept, self.constant))

    def discount_columns(self, kept: Floats) -> None:
        """Weigh each column's past less, as much as its variance has grown."""
        self.column_weights[: kept.size] *= kept

    def keep_up_with(self, level: float, used: int) -> None:
        """Weigh iterates by their precision, in case they are still converging."""
        if 0 < level < self.best_level:
            if self.best_level < inf:
                kept = (level / self.best_level) ** 2
                self.weight *= kept
                self.column_weights[:used] *= kept
            self.best_level = level
