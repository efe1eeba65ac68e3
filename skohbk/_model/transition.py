"""Make the step that suits a new mode, or another kind of rows, out of the old one."""

from math import inf
from typing import NamedTuple

import numpy as np

from .._data.moments import Moments
from .._safeguards.averager import Averager
from .._safeguards.modes import PLAIN, Mode
from .._types import Linear
from .guarded_step import GuardedStep
from .heavy_ball import LONGEST_SURVEY, HeavyBall
from .settings import Settings

Step = HeavyBall | GuardedStep


class Legacy(NamedTuple):
    """What a new step starts from."""

    iterate: Linear
    moments: Moments | None = None
    average: Linear | None = None
    age: float = 0.0  # of the average
    is_unscaled: bool = False  # learned from zero without any scales, so open to doubt
    forgetting_since: float = inf
    averager: Averager | None = None

    @classmethod
    def of(cls, step: Step, began_at_zero: bool) -> "Legacy":
        """Return what a step has learned."""
        if isinstance(step, HeavyBall):
            return cls(step.estimate(), step.moments(), is_unscaled=began_at_zero)
        average = step.estimate() if step.averager.is_on else None
        is_unscaled = began_at_zero and not step.scaler.is_frozen
        rest = average, step.averager.age, is_unscaled, step.forgetting_since
        return cls(step.iterate(), step.moments(), *rest, step.averager)


def make_step(
    legacy: Legacy, mode: Mode, settings: Settings, is_sparse: bool, steps: float
) -> Step:
    """Return a step at rest on the legacy, after so many `steps` of the run."""
    iterate, moments, average = legacy[:3]
    if mode == PLAIN:
        ball = HeavyBall(iterate.coef.size, is_sparse)
        if iterate.coef.any() or iterate.intercept:
            ball.rest_on(iterate)
        ball.configure(settings)
        return ball
    if moments and mode.averaged and not average:
        # The signal may have changed, so old rows must not hold the anchor for long.
        moments = moments.worth_at_most(LONGEST_SURVEY)
    columns = None
    if is_sparse:
        in_use = [iterate.coef, average and average.coef, moments and moments.density]
        columns = np.flatnonzero(
            sum(values != 0 for values in in_use if values is not None)
        )
    step = GuardedStep(iterate.coef.size, columns)
    step.has_intercept, step.averager.is_on = settings.fit_intercept, mode.averaged
    if mode.forgetting:
        step.forgetting_since = min(steps, legacy.forgetting_since)
    step.place(step.packed(iterate.coef), iterate.intercept)
    if mode.preconditioned:
        step.scaler.surprised_at = steps - (
            moments.rows if moments and not legacy.is_unscaled else 0
        )
        packed = moments and moments.of_columns(step.packed)
        step.refresh(packed, settings.alpha, steps, legacy.is_unscaled)
        if not legacy.is_unscaled:  # it knew the scales, so nothing in it is absurd
            step.place(step.packed(iterate.coef), iterate.intercept)
    if average and mode.averaged and not (legacy.is_unscaled and mode.preconditioned):
        intercept = settings.fit_intercept * average.intercept
        step.averager.rest_on(
            Linear(step.packed(average.coef), intercept), legacy.age, legacy.averager
        )
    return step
