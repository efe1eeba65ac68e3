"""The paper's step on dense rows. `step` describes the arguments.

The loop that moves along one row also measures the next, so the two overlap. A row's
norm exposes any NaN or infinity before it changes anything.
"""

from math import inf
from typing import Any

from .._types import Floats, Indices
from .compiling import In, Kernel, Out, Stored, helper
from .simd import (
    LANES,
    READ_AHEAD,
    add_product,
    fma,
    item,
    load,
    padded,
    prefetch,
    store,
    total,
    view,
    wide,
)
from .step import (
    BAD_ROW,
    DIVERGED,
    DONE,
    LOG_WIDTH,
    SMALLEST_SQUARE,
    Halt,
    admit,
    count,
    flushed,
    is_too_faint,
    note,
    target_and_weight,
)

# The rows of the table: the iterate, its velocity, the first row with the sums and
# squares about it, and three probes.
COEF, VELOCITY, SURVEY, PROBES, TABLE_ROWS = 0, 1, 2, 5, 8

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
    table, row = state[2], locate(X, order, start)[0]
    x, v = table[COEF], table[VELOCITY]
    dot, norm = measure(row, x)
    checked = feed[1].size - 1 if ball.given_length < inf else -1  # the last, or none
    next_chore = start  # rows before this one need nothing but their step
    for position in range(start, stop):
        prediction, norm = dot + ball.intercept, norm + ball.has_intercept
        if is_too_faint(norm, row):
            return position, BAD_ROW
        target, weight, ridge = item(feed[1], position), 1.0, 0.0
        if position >= next_chore:
            weight = target_and_weight(feed, position)[1]
            ridge = ball.alpha / weight
            if log.size:
                note(log, position, prediction, monitor)
                _note_iterate(log[position], x, ball.intercept)
            if position == checked and _resonates(table, norm, monitor, ball):
                return position, DIVERGED
        residual = target - prediction
        status, step = admit(monitor, target, residual, norm, ridge)
        if status != DONE:
            return position, status

        step, beta = ball.relaxation * step, ball.beta
        if position >= next_chore:
            period, phase = divmod(int(monitor.steps), _PERIOD)
            if phase == _PERIOD - 1:
                _tidy(table, row, period, ball)
            if ball.noise_limit:
                overlap = measure(row, v)[0] + ball.velocity
                step, beta = _adapt(ball, residual, norm and norm + ridge, overlap)
            if ball.surveyed < ball.rows_to_survey:
                _survey(row, target, weight, ball, table)
            elif not (log.size or ball.alpha or ball.noise_limit):
                next_chore = min(position + _PERIOD - 1 - phase, stop - 1)
        ball.velocity = fma(step, ball.has_intercept, beta * ball.velocity)
        ball.intercept += ball.velocity

        following, upcoming = locate(X, order, min(position + 1, stop - 1))
        sums, full = (wide(0.0), wide(0.0)), row.size & -LANES
        for j in range(0, full, LANES):
            prefetch(upcoming, j)
            coef = _move(x, v, j, beta, step, load(row, j))
            sums = _add_products(sums, load(following, j), coef)
        if full < row.size:  # apart, since `padded` slows float32 rows by a tenth
            coef = _move(x, v, full, beta, step, padded(row, full))
            sums = _add_products(sums, padded(following, full), coef)
        row, dot, norm = following, total(sums[0]), total(sums[1])
        count(monitor, target, residual)
    return stop, DONE


@helper
def _move(x: Floats, v: Floats, j: int, beta: float, step: float, a: Any) -> Any:
    """Do ``v = beta * v + step * a;  x = x + v`` in four places, and return x there."""
    velocity = fma(step, a, beta * load(v, j))
    coef = load(x, j) + velocity
    store(v, j, velocity)
    store(x, j, coef)
    return coef


@helper
def _add_products(sums: Any, a: Any, coef: Any) -> Any:
    return sums[0] + a * coef, sums[1] + a * a  # each waits less than with `fma`


@helper
def locate(X: Floats, order: Indices, position: int) -> tuple[Floats, Floats]:
    """Return a row, and what to prefetch meanwhile, which may lie outside X."""
    n = X.shape[1]
    row, upcoming = position * n, position * n + READ_AHEAD
    if order.size:
        ahead = position + 1 + READ_AHEAD // (n + _SHORT_ROW)
        row, upcoming = order[position] * n, order[min(ahead, order.size - 1)] * n
        prefetch(X, upcoming + n - 1)
    return view(X, row, n), view(X, upcoming, n)


@helper
def measure(row: Floats, x: Floats) -> tuple[float, float]:
    """Return the row's products with `x` and with itself."""
    sums = wide(0.0), wide(0.0)
    for j in range(0, row.size, LANES):
        sums = _add_products(sums, padded(row, j), load(x, j))
    return total(sums[0]), total(sums[1])


@helper
def _tidy(table: Floats, row: Floats, turn: int, ball: Any) -> None:
    """Flush what is about to underflow, and keep the row as a probe."""
    ball.velocity = flushed(ball.velocity)
    for j in range(0, SURVEY * table.shape[1], LANES):
        store(table, j, flushed(load(table, j)))
    for j in range(0, row.size, LANES):
        store(table[PROBES + turn % (TABLE_ROWS - PROBES)], j, padded(row, j))


@helper
def _resonates(table: Floats, norm: float, monitor: Any, ball: Any) -> bool:
    """Tell whether momentum has swung the iterate far out, unseen by the residuals.

    It can, if each row resembles the last. A few earlier rows, the probes, show it.
    """
    limit = _FAR_OUT * (monitor.largest_reach + ball.given_length)
    limit = max(limit, _UNSEEN * monitor.recent_error**2 / norm) if norm else inf
    for k in range(PROBES, TABLE_ROWS):
        dot, length = measure(view(table[k], 0, table.shape[1]), table[COEF])
        if dot * (dot / length) > limit:
            return True
    return False


@helper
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


@helper
def _survey(row: Floats, target: float, weight: float, ball: Any, table: Any) -> None:
    """Add a row to sums about the first, from which any scales will start."""
    for j in range(0, row.size, LANES):
        a = padded(row, j)
        if not ball.surveyed:
            store(table[SURVEY], j, a)
        gaps = a - load(table[SURVEY], j)
        add_product(table[SURVEY + 1], j, weight, gaps)
        add_product(table[SURVEY + 2], j, weight * gaps, gaps)
    ball.surveyed += 1.0
    ball.survey_weight += weight
    gap = target - ball.survey_mean
    ball.survey_mean += weight / ball.survey_weight * gap
    ball.survey_squares += weight * gap * (target - ball.survey_mean)


@helper
def _note_iterate(line: Floats, x: Floats, intercept: float) -> None:
    """Fill what follows the log's usual columns, if anything does."""
    if line.size > LOG_WIDTH:
        for j in range(line.size - LOG_WIDTH - 1):
            store(line, LOG_WIDTH + j, item(x, j))
        line[-1] = intercept
