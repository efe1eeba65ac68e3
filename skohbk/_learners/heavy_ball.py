"""The paper's step: Algorithm 1 of Jarman, Yaniv and Needell (2022).

With the velocity ``v = x_t - x_{t-1}``, a row ``a`` with target ``y`` does::

    v = beta * v + (y - a @ x) / (a @ a) * a
    x = x + v

An intercept is the coefficient of a column of ones. `heavy_ball_sparse` takes the same
step at O(non-zeros).
"""

from math import inf

import numpy as np

from .._data.block import Block, measure, weight_of
from .._jit import Out, helper, kernel, vectorised
from .._settings import Settings
from .._types import ALL, SMALLEST_SQUARE, Columns, Floats, Linear
from . import heavy_ball_sparse as sparse
from .ball_state import COEF, VELOCITY, BallState, move_intercept, step_length
from .divergence import SLACK, open_account
from .progress import flushed, has_stalled, note, require_no_underflow, window_for
from .stepper import Stepper

_NOISE_LIMIT = 1e4  # the most that adaptive momentum may amplify noise, in energy
_FLUSH_PERIOD = 64  # rows


@kernel
def _step_dense(
    X: Floats,
    targets: Floats,
    weights: Floats,
    target: int,
    ball: BallState,
    table: Out,
    log: Out,
) -> None:
    x = table[COEF]
    v = table[VELOCITY]
    for i in range(len(X)):
        a = X[i]
        y = targets[i, target]
        dot, norm = measure(a, None, x)
        prediction = dot + ball.intercept
        if log.size:
            note(log, i, prediction, ball)

        # (y - a @ x) / (a @ a), times the relaxation.
        step = step_length(ball, a, y, prediction, norm, weight_of(weights, i))
        beta = ball.beta
        if ball.is_adaptive:
            step, beta = _adapt(ball, a, v, y - prediction, step)
        _move(x, v, a, beta, step)
        move_intercept(ball, beta, step)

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
    overlap, _ = measure(a, None, v)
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
        if amplified < _NOISE_LIMIT * (1.0 - squared_cosine):
            noise_gain = amplified / (1.0 - squared_cosine)
            share = (1.0 - relaxation) / relaxation
            step = (residual - share * overlap) / (norm * (1.0 - squared_cosine))
            beta = share - step * (overlap / last)
            undone = share * last
    ball.noise_gain = noise_gain
    ball.last_step_norm = relaxation**2 * (step * residual + beta * undone)
    return relaxation * step, relaxation * beta


class HeavyBall(Stepper):
    """The iterate and its velocity, laid out for the kind of rows that came last."""

    n_fields = 2
    state: BallState

    def __init__(
        self, n_features: int, target: int, is_sparse: bool, origin: Linear | None
    ) -> None:
        super().__init__(n_features, target, is_sparse)
        self.state = BallState()
        self.state.window = window_for(n_features)
        self.state.velocity_unit = 1.0
        if origin:
            self.state.has_origin = True
            self.table[:, COEF] = origin.coef
            self.state.intercept = origin.intercept

    def configure(self, settings: Settings) -> None:
        """Take on settings, keeping the momentum."""
        ball = self.state
        beta = 0.0 if settings.beta == "adaptive" else settings.beta
        is_at_zero = not (ball.rows or ball.has_origin)  # a wide table is slow to read
        motion = self._motion(slice(0) if is_at_zero else ALL)
        ball.beta = beta
        if not is_at_zero:
            self._set_motion(motion, self.is_sparse)
        ball.relaxation = settings.relaxation
        ball.alpha = settings.alpha_of(self.target)
        ball.has_intercept = settings.fit_intercept
        if not settings.fit_intercept:
            ball.intercept = ball.velocity = 0.0
        ball.is_adaptive = settings.beta == "adaptive"
        ball.last_step_norm = 0.0
        length = float(np.vdot(motion, motion)) + ball.intercept**2 + ball.velocity**2
        slack = _NOISE_LIMIT**2 if ball.is_adaptive else SLACK
        length = length if settings.beta else inf  # only momentum diverges
        open_account(ball, length, settings.relaxation, slack, self.n_features)

    def _motion(self, columns: Columns) -> Floats:
        """Return a coefficient and its velocity for each of the columns."""
        rows = self.table[columns]
        return sparse.decode(rows, self.state) if self.is_sparse else rows

    def _set_motion(self, motion: Floats, is_sparse: bool) -> None:
        table = sparse.encode(motion, self.state) if is_sparse else motion
        self._lay_out(table, is_sparse)

    def _step(self, block: Block, log: Floats) -> None:
        is_sparse = block.indices is not None
        if is_sparse != self.is_sparse:
            self._set_motion(self._motion(ALL), is_sparse)
        state = self.target, self.state.record, self.memory, log
        if is_sparse:
            sparse.step(*block, *state)
        else:
            _step_dense(block.values, block.targets, block.weights, *state)

    def _may_change_other_columns(self, n_rows: int) -> bool:
        return sparse.may_wipe_within(self.state, n_rows)

    def solution(self, target: int, columns: Columns = ALL) -> Linear:
        """Return the iterate, or some of its coefficients."""
        return Linear(self._motion(columns)[:, COEF].copy(), self.state.intercept)
