"""The scalar part of the paper's step, which its dense and sparse kernels share."""

from ..._base.jit import helper
from ..._base.types import Floats
from ..divergence import Budget, spend
from ..residuals import flushed, observe, require_in_range

COEF, VELOCITY = range(2)  # the fields of a feature


class BallState(Budget):
    """The settings, and the intercept."""

    beta: float
    relaxation: float
    alpha: float  # the epsilon of NLMS
    has_intercept: float
    has_origin: float
    intercept: float
    velocity: float  # the intercept's

    is_adaptive: float  # these three: see `dense._adapt`
    noise_gain: float
    last_step_norm: float

    velocity_unit: float  # these two: see `sparse`
    epoch: float


@helper
def step_length(
    ball: BallState, a: Floats, y: float, prediction: float, norm: float, weight: float
) -> float:
    """Check and count a row; return the multiple of it that is its projection."""
    norm += ball.has_intercept
    require_in_range(ball, a, norm, y)
    ridge = ball.alpha / weight if ball.alpha else 0.0
    per_norm = 1.0 / (norm + ridge) if norm else 0.0
    residual = y - prediction
    spend(ball, y, residual, per_norm)
    observe(ball, a, y, residual)
    return residual * (ball.relaxation * per_norm)


@helper
def move_intercept(ball: BallState, beta: float, step: float) -> None:
    """Take the step in the column of ones."""
    if ball.has_intercept:
        ball.velocity = flushed(beta * ball.velocity) + step
        ball.intercept += ball.velocity
