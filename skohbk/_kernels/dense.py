"""The steps on dense rows. `step` describes the arguments that all kernels share.

The loop that moves along one row also measures the next, so the two overlap. A row's
norm exposes any NaN or infinity before it changes anything.
"""

from typing import Any

from .._types import Floats, Indices
from .compiling import Fields, Kernel, Out, Stored, helper, subroutine
from .guarded import (
    blended,
    count_load,
    count_target,
    damping_of,
    is_sampled,
    judge,
    snapshot_is_due,
    take_snapshot,
    trusted,
)
from .simd import LANES, add_product, fma, load, prefetch, store, total, wide
from .step import (
    BAD_ROW,
    DONE,
    LARGEST_SQUARE,
    LOG_WIDTH,
    SMALLEST_SQUARE,
    SURPRISE,
    adaptive_step,
    admit,
    flushed,
    note,
)

_FLUSH_PERIOD = 128  # steps between checks for underflow; a power of two
READ_AHEAD = 256  # elements: enough to cover the latency of memory
_SHORT_ROW = 16  # elements; shorter rows take about as long as this
_LOST_IN_CENTRING = 1e-10  # a squared norm this far below the centred one is rounding


@Kernel
def heavy_ball(
    X: Stored,
    order: Indices,
    y: Floats,
    weights: Floats,
    log: Out,
    monitor_fields: Fields,
    ball_fields: Fields,
    table: Out,
    survey: Out,
    start: int,
    stop: int,
) -> tuple[int, int]:
    """Run Algorithm 1 of the paper, with an optional column of ones."""
    monitor, ball, x, v = monitor_fields[0], ball_fields[0], table[0], table[1]
    row = _locate(X, order, start)[0]
    dot, norm = _measure(X, row, x)
    for position in range(start, stop):
        prediction, norm = dot + ball.intercept, norm + ball.has_intercept
        if norm < SMALLEST_SQUARE and not _is_zero(X, row):
            return position, BAD_ROW
        if log.size:
            note(log, position, prediction, monitor)
            _note_iterate(log, position, x, ball.intercept)
        target = load(0.0, y, position)
        weight = load(0.0, weights, position) if weights.size else 1.0
        ridge = ball.alpha / weight if weights.size else ball.alpha
        status, step = admit(monitor, target, target - prediction, norm, ridge)
        if status != DONE:
            return position, status

        if ball.surveyed < ball.rows_to_survey:
            _survey(X, row, target, weight, ball, survey)
        step, beta = ball.relaxation * step, ball.beta
        if ball.noise_limit:
            step, beta = _adapt(X, row, v, ball, target - prediction, norm, ridge)
        if int(monitor.steps) & (_FLUSH_PERIOD - 1) == 0:
            for j in range(table.size):
                store(table, j, flushed(load(0.0, table, j)))
        ball.velocity = flushed(beta * ball.velocity + step * ball.has_intercept)
        ball.intercept += ball.velocity
        following, upcoming = _locate(X, order, min(position + 1, stop - 1))
        # v = beta * v + step * row;  x = x + v
        dot, norm = _move_and_measure(X, (row, following, upcoming), x, v, beta, step)
        row = following
    return stop, DONE


@helper
def _locate(X: Floats, order: Indices, position: int) -> tuple[int, int]:
    """Return a row's offset in X, and the offset of what will be needed next."""
    n = X.shape[1]
    if order.size == 0:
        return position * n, position * n + READ_AHEAD
    ahead = position + 1 + READ_AHEAD // (n + _SHORT_ROW)
    upcoming = order[min(ahead, order.size - 1)] * n
    prefetch(X, upcoming + n - 1)
    return order[position] * n, upcoming


@subroutine
def _measure(X: Floats, row: int, x: Floats) -> tuple[float, float]:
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
    return sums[0] + a * x, sums[1] + a * a


@helper
def _push(x: Floats, v: Floats, j: int, beta: float, step: float, a: Any) -> Any:
    velocity = fma(step, a, beta * load(a, v, j))
    coef = load(a, x, j) + velocity
    store(v, j, velocity)
    store(x, j, coef)
    return coef


@subroutine
def _adapt(
    X: Floats,
    row: int,
    v: Floats,
    ball: Any,
    residual: float,
    norm: float,
    ridge: float,
) -> tuple[float, float]:
    if norm == 0.0:
        ball.last_step_norm = 0.0
        return 0.0, 0.0
    overlap = _measure(X, row, v)[0] + ball.velocity
    return adaptive_step(ball, residual, norm + ridge, overlap)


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
def _is_zero(X: Floats, row: int) -> bool:
    nonzeros = 0
    for j in range(X.shape[1]):
        nonzeros += load(0.0, X, row + j) != 0.0
    return nonzeros == 0


@helper
def _note_iterate(log: Floats, position: int, x: Floats, intercept: float) -> None:
    if log.shape[1] > LOG_WIDTH:
        for j in range(x.size):
            log[position, LOG_WIDTH + j] = x[j]
        log[position, LOG_WIDTH + x.size] = intercept


@Kernel
def guarded(
    X: Stored,
    order: Indices,
    y: Floats,
    weights: Floats,
    log: Out,
    monitor_fields: Fields,
    step_fields: Fields,
    coef: Out,
    scaler_fields: Fields,
    centre: Floats,
    metric: Floats,
    sums: Out,
    squares: Out,
    averager_fields: Fields,
    average: Out,
    column_weights: Out,
    start: int,
    stop: int,
) -> tuple[int, int]:
    """Project on centred and scaled rows, and average the iterates."""
    monitor, step = monitor_fields[0], step_fields[0]
    scaler, averager = scaler_fields[0], averager_fields[0]
    n, columns = X.shape[1], (coef, centre, metric, sums, squares)
    for position in range(start, stop):
        if step.stride > 1.0 and int(monitor.steps) % int(step.stride):
            # The summary checks a batch's rows, but leaves a lone one to this kernel.
            if (
                stop == 1
                and not _measure(X, _locate(X, order, position)[0], coef)[1]
                < LARGEST_SQUARE
            ):
                return position, BAD_ROW
            monitor.steps += 1.0
            continue
        row = _locate(X, order, position)[0]
        upcoming = _locate(X, order, min(position + 1, stop - 1))[1]
        dot, norm, along_centre = _measure_scaled(X, row, upcoming, columns)
        is_surprise = norm > scaler.surprise_limit and not scaler.row_is_known
        if step.has_intercept:
            norm, along_centre = norm + 1.0, 0.0
            offset_moves = 1.0 - step.is_anchored
        else:
            norm, along_centre = _without_intercept(norm, along_centre, scaler)
            offset_moves = 1.0 - along_centre
            if (
                not scaler.centre_norm
                and norm < SMALLEST_SQUARE
                and not _is_zero(X, row)
            ):
                return position, BAD_ROW
        prediction = step.offset + dot
        target = load(0.0, y, position)
        weight = load(0.0, weights, position) if weights.size else 1.0
        shown, is_judged = prediction, is_sampled(monitor, scaler)
        if averager.weight and (is_judged or log.size):
            of_average = _measure(X, row, average)[0] + averager.intercept
            shown = blended(averager, of_average, prediction)
        if log.size:
            note(log, position, trusted(averager, shown, averager.constant), monitor)
        if is_surprise:
            return position, SURPRISE
        damping = damping_of(step, norm, weight)
        status, length = admit(monitor, target, target - prediction, norm, damping)
        if status != DONE:
            return position, status

        if averager.weight and is_judged and not scaler.row_is_known:
            judge(averager, shown, target, weight)
        length *= step.gain
        step.offset += length * offset_moves
        counted = 0.0 if scaler.row_is_known else weight
        if counted:
            count_target(scaler, target, weight)
            count_load(step, weight * norm)
        by, scaler.row_is_known = (length, along_centre, counted), 0.0
        for j in range(0, n - n % LANES, LANES):
            prefetch(X, upcoming + (n + j) // 2)
            _push_scaled(load(wide(0.0), X, row + j), j, columns, by)
        for j in range(n - n % LANES, n):
            _push_scaled(load(0.0, X, row + j), j, columns, by)
        if averager.is_on and snapshot_is_due(averager, n, scaler.used):
            take_snapshot(
                step,
                coef,
                scaler,
                centre,
                metric,
                sums,
                averager,
                average,
                column_weights,
            )
    return stop, DONE


@helper
def _measure_scaled(X: Floats, row: int, upcoming: int, columns: Any) -> Any:
    """Return the centred row's products with the iterate, itself and the centre."""
    n, zeros = X.shape[1], wide(0.0)
    lanes, rest = (zeros, zeros, zeros), (0.0, 0.0, 0.0)
    for j in range(0, n - n % LANES, LANES):
        prefetch(X, upcoming + j // 2)  # half of a row here, and half while moving
        lanes = _add_products(lanes, load(zeros, X, row + j), j, columns)
    for j in range(n - n % LANES, n):
        rest = _add_products(rest, load(0.0, X, row + j), j, columns)
    return (
        rest[0] + total(lanes[0]),
        rest[1] + total(lanes[1]),
        rest[2] + total(lanes[2]),
    )


@helper
def _add_products(sums: Any, a: Any, j: int, columns: Any) -> Any:
    coef, centre, metric = load(a, columns[0], j), load(a, columns[1], j), columns[2]
    centred = a - centre
    scaled = load(a, metric, j) * centred
    return (
        sums[0] + centred * coef,
        fma(scaled, centred, sums[1]),
        fma(scaled, centre, sums[2]),
    )


@helper
def _without_intercept(norm: float, overlap: float, scaler: Any) -> tuple[float, float]:
    """Return a row's squared norm, and the multiple of the centre in its step."""
    share = 1.0 / (1.0 + scaler.centre_norm)
    whole = norm + share * (scaler.centre_norm + overlap * (2.0 - overlap))
    if scaler.centre_norm and whole < _LOST_IN_CENTRING * norm + SMALLEST_SQUARE:
        whole = 0.0
    return whole, share * (1.0 - overlap)


@helper
def _push_scaled(a: Any, j: int, columns: Any, by: Any) -> None:
    coef, centre, metric, sums, squares = columns
    length, along_centre, weight = by
    centred = a - load(a, centre, j)
    direction = load(a, metric, j) * fma(along_centre, load(a, centre, j), centred)
    add_product(coef, j, length, direction)
    add_product(sums, j, weight, centred)
    add_product(squares, j, weight * centred, centred)
