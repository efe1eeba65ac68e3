"""Merge runs that set out from one point over different rows."""

from typing import NamedTuple

import numpy as np

from .._data.moments import Moments, pool
from .._types import Floats, Linear
from .model import Model


class Share(NamedTuple):
    """What some rows taught a model. `mean` and `moments` are by target."""

    leader: Model  # one of the models, whose safeguards the merged one takes over
    leader_weight: float  # of the rows behind it alone
    weight: float
    steps: int
    mean: Floats  # coefficients and intercept, averaged by weight
    moments: list[Moments]

    @classmethod
    def of(cls, model: Model, weights: Floats, moments: list[Moments]) -> "Share":
        """Sum up a model's pass over rows of these `weights`."""
        mean = np.array([np.append(*linear) for linear in model.estimate().models])
        weight, steps = float(weights.sum()), int(np.count_nonzero(weights))
        return cls(model, weight, weight, steps, mean, moments)

    def models(self) -> list[Linear]:
        """Return the mean model of each target."""
        return [Linear(row[:-1], row[-1]) for row in self.mean]

    def combined_with(self, other: "Share") -> "Share":
        """Return the share of both sets of rows."""
        weight = self.weight + other.weight
        leading = max(self, other, key=lambda s: (max(s.leader.modes), s.leader_weight))
        return leading._replace(
            weight=weight,
            steps=self.steps + other.steps,
            mean=self.mean + other.weight / weight * (other.mean - self.mean),
            moments=list(map(pool, self.moments, other.moments)),
        )


def resting_on(
    model: Model, answers: list[Linear], moments: list[Moments], rows_seen: int
) -> Model:
    """Return a fork at rest on `answers`, centred on the `moments` of all the rows."""
    fork, steps = model.fork(), rows_seen - model.rows_seen
    for k, answer in enumerate(answers):
        fork.adopt(k, answer, moments[k] if moments else None, steps, stalled=False)
    return fork
