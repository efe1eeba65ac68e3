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
from .sparse_step import SparseStep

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
    (iterate, moments, average), n = legacy[:3], legacy.iterate.coef.size
    if mode == PLAIN:
        ball = HeavyBall(n, is_sparse)
        if iterate.coef.any() or iterate.intercept:
            ball.rest_on(iterate)
        ball.configure(settings)
        return ball
    if moments and mode.averaged and not average:
        # The signal may have changed, so old rows must not hold the anchor for long.
        moments = moments.worth_at_most(LONGEST_SURVEY)
    if is_sparse:
        in_use = np.zeros(n, bool) if moments is None else moments.density != 0
        listed = np.flatnonzero(in_use | (average.coef != 0) if average else in_use)
        step: GuardedStep = SparseStep(n, listed, iterate.coef)
    else:
        step = GuardedStep(n, n)
    step.has_intercept, step.averager.is_on = settings.fit_intercept, mode.averaged
    if mode.forgetting:
        step.forgetting_since = min(steps, legacy.forgetting_since)
    start = iterate.coef[step.columns], iterate.intercept
    step.place(*start)
    if mode.preconditioned:
        knows_scales = not legacy.is_unscaled
        calm = moments.rows if moments and knows_scales else 0
        step.scaler.surprised_at = steps - calm
        packed = moments and moments.of_columns(lambda values: values[step.columns])
        step.refresh(packed, settings, steps, legacy.is_unscaled)
        if knows_scales:  # so nothing in it is absurd
            step.place(*start)
    if average and mode.averaged and not (legacy.is_unscaled and mode.preconditioned):
        intercept = settings.fit_intercept * average.intercept
        resting = Linear(average.coef[step.columns], intercept)
        step.averager.rest_on(resting, legacy.age, legacy.averager)
    return step
