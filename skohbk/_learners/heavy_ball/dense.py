"""The paper's step: Algorithm 1 of Jarman, Yaniv and Needell (2022).

With the velocity ``v = x_t - x_{t-1}``, a row ``a`` with target ``y`` does::

    v = beta * v + (y - a @ x) / (a @ a) * a
    x = x + v

An intercept is the coefficient of a column of ones. `sparse` takes the same
step at O(non-zeros).
"""

from ..._base.jit import Out, Shared, helper, kernel, vectorised
from ..._base.types import SMALLEST_SQUARE, Floats
from ..._data.block import dot_and_norm, weight_of
from ..residuals import flushed, has_stalled, note, require_no_underflow
from .state import COEF, VELOCITY, BallState, move_intercept, step_length

NOISE_LIMIT = 1e4  # the most that adaptive momentum may amplify noise, in energy
_FLUSH_PERIOD = 64  # rows


@kernel
def step(
    X: Floats,
    targets: Floats,
    weights: Floats,
    target: int,
    shared: Shared[BallState],
    table: Out,
    log: Out,
) -> None:
    """Take a step for each row."""
    ball = shared[0]
    x = table[COEF]
    v = table[VELOCITY]
    for i in range(len(X)):
        a = X[i]
        y = targets[i, target]
        dot, norm = dot_and_norm(a, None, x)
        prediction = dot + ball.intercept
        if log.size:
            note(log, i, prediction, ball)

        # (y - a @ x) / (a @ a), times the relaxation.
        length = step_length(ball, a, y, prediction, norm, weight_of(weights, i))
        beta = ball.beta
        if ball.is_adaptive:
            length, beta = _adapt(ball, a, v, y - prediction, length)
        _move(x, v, a, beta, length)
        move_intercept(ball, beta, length)

        if int(ball.rows) % _FLUSH_PERIOD == 0:
            for j in range(x.size):
                x[j] = flushed(x[j])
                v[j] = flushed(v[j])
    require_no_underflow(ball)


@vectorised
def _move(x: Floats, v: Floats, a: Floats, beta: float, step: float) -> None:
    for j in range(a.size):
        velocity = beta * v[j] + step * a[j]
        v[j] = velocity
        x[j] += velocity


@helper
def _adapt(
    ball: BallState, a: Floats, v: Floats, residual: float, step: float
) -> tuple[float, float]:
    """Return the step length and momentum that together minimise the error.

    The error's product with the last step is known: zero after a full projection, and
    a fixed share of that step's squared length otherwise.
    """
    relaxation = ball.relaxation
    last = ball.last_step_norm
    overlap, _ = dot_and_norm(a, None, v)
    overlap += ball.velocity
    step /= relaxation
    norm = residual / step if step else 0.0
    beta = 0.0
    undone = 0.0
    noise_gain = 1.0
    is_noisy = has_stalled(ball, ball.rows - ball.jumped_at, a.size)
    if last > SMALLEST_SQUARE and norm > 0.0 and not is_noisy:
        squared_cosine = (overlap / last) * (overlap / norm)
        # Nearly parallel rows amplify noise, and each step inherits the last one's.
        amplified = 1.0 + squared_cosine * ball.noise_gain
        if amplified < NOISE_LIMIT * (1.0 - squared_cosine):
            noise_gain = amplified / (1.0 - squared_cosine)
            share = (1.0 - relaxation) / relaxation
            step = (residual - share * overlap) / (norm * (1.0 - squared_cosine))
            beta = share - step * (overlap / last)
            undone = share * last
    ball.noise_gain = noise_gain
    ball.last_step_norm = relaxation**2 * (step * residual + beta * undone)
    return relaxation * step, relaxation * beta
