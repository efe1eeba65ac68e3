"""The paper's step on dense rows. `step` describes the arguments.

The loop that moves along one row also measures the next, so the two overlap. A row's
norm exposes any NaN or infinity before it changes anything.
"""

from math import inf
from typing import Any

from .._types import Floats, Indices
from .compiling import In, Kernel, Out, Stored, helper, subroutine
from .simd import LANES, READ_AHEAD, fma, load, prefetch, store, total, wide
from .step import (
    BAD_ROW,
    DIVERGED,
    DONE,
    LOG_WIDTH,
    SMALLEST_SQUARE,
    Halt,
    admit,
    flushed,
    is_too_faint,
    note,
    target_and_weight,
)

_PERIOD = 64  # steps between checks for underflow, and between new probes
_SHORT_ROW = 16  # elements; shorter rows take about as long as this
# Along an earlier row, the iterate's square may be this many times that of the longest
# step that any target has called for, or this many times that of the recent ones.
_FAR_OUT, _UNSEEN = 4.0, 100.0


@Kernel
def heavy_ball(
    matrix: Stored, feed: In, log: Out, state: Out, start: int, stop: int
) -> Halt:
    """Run Algorithm 1 of the paper, with an optional column of ones."""
    X, order, monitor, ball = matrix[0], feed[0], state[0][0], state[1][0]
    table, survey, probes = state[2:]
    x, v, row = table[0], table[1], locate(X, order, start)[0]
    (dot, norm), earlier = measure(X, row, x), int(monitor.steps) - start
    checked = feed[1].size - 1 if ball.given_length < inf else -1  # the last, or none
    for position in range(start, stop):
        prediction, norm = dot + ball.intercept, norm + ball.has_intercept
        if is_too_faint(norm, X, row, row + x.size):
            return position, BAD_ROW
        if log.size:
            note(log, position, prediction, monitor)
            _note_iterate(log, position, x, ball.intercept)
        if position == checked and _resonates(probes, x, norm, monitor, ball):
            return position, DIVERGED
        target, weight = target_and_weight(feed, position)
        residual, ridge = target - prediction, ball.alpha and ball.alpha / weight
        status, step = admit(monitor, target, residual, norm, ridge)
        if status != DONE:
            return position, status

        if ball.surveyed < ball.rows_to_survey:
            _survey(X, row, target, weight, ball, survey)
        step, beta = ball.relaxation * step, ball.beta
        if ball.noise_limit:
            overlap = measure(X, row, v)[0] + ball.velocity
            step, beta = _adapt(ball, residual, norm and norm + ridge, overlap)
        if (earlier + position + 1) % _PERIOD == 0:
            for j in range(table.size):
                store(table, j, flushed(load(0.0, table, j)))
            ball.velocity = flushed(ball.velocity)
            probe = probes[(earlier + position) // _PERIOD % len(probes)]
            for j in range(x.size):
                probe[j] = load(0.0, X, row + j)
        ball.velocity = fma(step, ball.has_intercept, beta * ball.velocity)
        ball.intercept += ball.velocity
        following, upcoming = locate(X, order, min(position + 1, stop - 1))
        # v = beta * v + step * row;  x = x + v
        dot, norm = _move_and_measure(X, (row, following, upcoming), x, v, beta, step)
        row = following
    return stop, DONE


@helper
def locate(X: Floats, order: Indices, position: int) -> tuple[int, int]:
    """Return a row's offset in X, and the offset of what will be needed next."""
    n = X.shape[1]
    if order.size == 0:
        return position * n, position * n + READ_AHEAD
    ahead = position + 1 + READ_AHEAD // (n + _SHORT_ROW)
    upcoming = order[min(ahead, order.size - 1)] * n
    prefetch(X, upcoming + n - 1)
    return order[position] * n, upcoming


@subroutine
def measure(X: Floats, row: int, x: Floats) -> tuple[float, float]:
    """Return the row's products with `x` and with itself."""
    n, lanes, rest = X.shape[1], (wide(0.0), wide(0.0)), (0.0, 0.0)
    for j in range(0, n - n % LANES, LANES):
        lanes = _add(lanes, load(lanes[0], X, row + j), load(lanes[0], x, j))
    for j in range(n - n % LANES, n):
        rest = _add(rest, load(0.0, X, row + j), load(0.0, x, j))
    return rest[0] + total(lanes[0]), rest[1] + total(lanes[1])


@helper
def _move_and_measure(
    X: Floats, rows: Any, x: Floats, v: Floats, beta: float, step: float
) -> tuple[float, float]:
    row, following, upcoming = rows
    n, lanes, rest = X.shape[1], (wide(0.0), wide(0.0)), (0.0, 0.0)
    for j in range(0, n - n % LANES, LANES):
        prefetch(X, upcoming + j)
        moved = _push(x, v, j, beta, step, load(lanes[0], X, row + j))
        lanes = _add(lanes, load(moved, X, following + j), moved)
    for j in range(n - n % LANES, n):
        coef = _push(x, v, j, beta, step, load(0.0, X, row + j))
        rest = _add(rest, load(coef, X, following + j), coef)
    return rest[0] + total(lanes[0]), rest[1] + total(lanes[1])


@helper
def _add(sums: Any, a: Any, x: Any) -> Any:
    return fma(a, x, sums[0]), fma(a, a, sums[1])


@helper
def _push(x: Floats, v: Floats, j: int, beta: float, step: float, a: Any) -> Any:
    velocity = fma(step, a, beta * load(a, v, j))
    coef = load(a, x, j) + velocity
    store(v, j, velocity)
    store(x, j, coef)
    return coef


@subroutine
def _resonates(probes: Any, x: Any, norm: float, monitor: Any, ball: Any) -> bool:
    """Tell whether momentum has swung the iterate far out, unseen by the residuals.

    It can, if each row resembles the last. A few earlier rows, the `probes`, show it.
    """
    limit = _FAR_OUT * (monitor.largest_reach + ball.given_length)
    limit = max(limit, _UNSEEN * monitor.recent_error**2 / norm) if norm else inf
    for k in range(len(probes)):
        dot, length = measure(probes, k * x.size, x)
        if dot * (dot / length) > limit:
            return True
    return False


@subroutine
def _adapt(
    ball: Any, residual: float, norm: float, overlap: float
) -> tuple[float, float]:
    """Return the step length and momentum that together minimise the error.

    `overlap` is the row's product with the last step. The error's own product with
    that step is known: zero after a full projection, a fixed share otherwise.
    """
    if norm == 0.0:
        ball.last_step_norm = 0.0
        return 0.0, 0.0
    relaxation, last = ball.relaxation, ball.last_step_norm
    step, beta, undone, noise_gain = residual / norm, 0.0, 0.0, 1.0
    if last > SMALLEST_SQUARE:
        cosine2 = (overlap / last) * (overlap / norm)
        # Nearly parallel rows amplify noise, and each step inherits the last one's.
        amplified = 1.0 + cosine2 * ball.noise_gain
        if amplified < ball.noise_limit * (1.0 - cosine2):
            noise_gain = amplified / (1.0 - cosine2)
            share = (1.0 - relaxation) / relaxation
            step = (residual - share * overlap) / (norm * (1.0 - cosine2))
            beta = share - step * (overlap / last)
            undone = share * last
    ball.noise_gain = noise_gain
    ball.last_step_norm = relaxation**2 * (step * residual + beta * undone)
    return relaxation * step, relaxation * beta


@subroutine
def _survey(
    X: Floats, row: int, target: float, weight: float, ball: Any, survey: Floats
) -> None:
    """Add a row to sums about the first, from which any scales will start."""
    for j in range(X.shape[1]):
        entry = load(0.0, X, row + j)
        if not ball.surveyed:
            survey[0, j] = entry
        gap = entry - survey[0, j]
        survey[1, j] += weight * gap
        survey[2, j] += weight * gap * gap
    ball.surveyed += 1.0
    ball.survey_weight += weight
    gap = target - ball.survey_mean
    ball.survey_mean += weight / ball.survey_weight * gap
    ball.survey_squares += weight * gap * (target - ball.survey_mean)


@helper
def _note_iterate(log: Floats, position: int, x: Floats, intercept: float) -> None:
    if log.shape[1] > LOG_WIDTH:
        for j in range(x.size):
            log[position, LOG_WIDTH + j] = x[j]
        log[position, LOG_WIDTH + x.size] = intercept
