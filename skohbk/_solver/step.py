"""The scalar arithmetic of one step, shared by the dense and sparse kernels."""

from . import layout as at
from .jit import helper
from .layout import Floats


@helper
def admit(
    tally: Floats,
    target: float,
    residual: float,
    norm: float,
    inverse: float,
    anchor: float,
) -> int:
    """Book a row and return DONE, or return why no step may be taken on it.

    `inverse` is one over the step's denominator, or zero for a zero row. `anchor` is
    a fixed intercept, which pulls on the coefficients as a target does.

    Without momentum the iterate's squared norm cannot exceed its starting value
    plus the sum of ``target**2 / norm``, whatever the data. A residual that proves
    the iterate far beyond that ceiling is therefore momentum's doing.
    """
    reach = target * (target * inverse) + anchor * (anchor * inverse)
    if target != 0.0 and inverse != 0.0:
        reach += 1e-300  # a bound of zero then means that nothing underflowed
    bound = tally[at.BOUND] + reach
    if not (norm < at.LARGEST_SQUARE and bound < at.LARGEST_SQUARE):
        return at.BAD_ROW
    if not residual * (residual * inverse) <= tally[at.GROWTH_LIMIT] * bound + 1e-300:
        return at.DIVERGED
    tally[at.BOUND] = bound
    tally[at.RESIDUAL_SUM] += abs(residual)
    tally[at.TARGET_SUM] += target
    tally[at.DEVIATION_SUM] += abs(target - tally[at.TARGET_MEAN])
    return at.DONE


@helper
def anchor_of(table: Floats, tally: Floats) -> float:
    """Return the mean target if the fit is held to it, and zero otherwise."""
    held = tally[at.HAS_INTERCEPT] - tally[at.INTERCEPT_MOVES]
    return held * table[at.CENTRE, table.shape[1] - 2]


@helper
def tempered_inverse(tally: Floats, norm: float, weight: float) -> float:
    """Return one over the denominator of a tempered step."""
    if norm == 0.0:
        return 0.0
    if tally[at.TEMPER] == 0.0:
        return 1.0 / norm
    typical = tally[at.TYPICAL_NORM] / weight if tally[at.NORM_SUM] > 0.0 else norm
    return 1.0 / (norm + tally[at.TEMPER] * typical)


@helper
def book_guarded(
    table: Floats, tally: Floats, target: float, norm: float, weight: float
) -> float:
    """Count a row into the running sums; return LAG's change per unit of velocity."""
    if tally[at.GATHERS]:
        column = table.shape[1] - 2
        table[at.SUM, column] += weight * (target - table[at.CENTRE, column])
        tally[at.MOMENT_WEIGHT] += weight
        tally[at.MOMENT_ROWS] += 1.0
    if not tally[at.BOOST]:
        return 0.0
    load = weight * norm
    if load > 0.0:
        # Least squares listens most to long rows, so they set the scale of tempering.
        tally[at.NORM_SUM] += load
        share = load / tally[at.NORM_SUM]
        tally[at.TYPICAL_NORM] = share * load + (1.0 - share) * tally[at.TYPICAL_NORM]
    earlier_weight = tally[at.AVERAGE_WEIGHT]
    tally[at.AGE] += 1.0
    tally[at.AVERAGE_WEIGHT] += tally[at.BOOST] * tally[at.AGE]
    return earlier_weight / (1.0 - tally[at.BETA])


@helper
def flushed(value: float) -> float:
    """Return `value`, or zero if it is on its way to the subnormal range."""
    return value if abs(value) > at.NEGLIGIBLE else 0.0


@helper
def push(table: Floats, column: int, beta: float, kick: float, lag: float) -> None:
    """Take a heavy ball step in one of the table's two extra columns."""
    velocity = flushed(beta * table[at.VELOCITY, column] + kick)
    table[at.VELOCITY, column] = velocity
    table[at.COEF, column] += velocity
    table[at.LAG, column] += lag * kick


@helper
def lead(table: Floats, tally: Floats, column: int) -> float:
    """Return how far the average lies from the iterate in one up-to-date column."""
    beta = tally[at.BETA]
    coasting = beta / (1.0 - beta) * table[at.VELOCITY, column]
    return coasting - table[at.LAG, column] / tally[at.AVERAGE_WEIGHT]


@helper
def adaptive_step(
    tally: Floats, residual: float, norm: float, overlap: float
) -> tuple[float, float]:
    """Return the step length and momentum that together minimise the error.

    `overlap` is the row's product with the last step. The error's own product with
    that step is known: zero after a full projection, a fixed share otherwise.
    """
    relaxation, last = tally[at.GAIN], tally[at.STEP_NORM]
    step, beta, undone, noise_gain = residual / norm, 0.0, 0.0, 1.0
    if last > at.SMALLEST_SQUARE:
        cosine2 = (overlap / last) * (overlap / norm)
        # Nearly parallel rows amplify noise, and each step inherits the last one's.
        amplified = 1.0 + cosine2 * tally[at.NOISE_GAIN]
        if amplified < tally[at.NOISE_LIMIT] * (1.0 - cosine2):
            noise_gain = amplified / (1.0 - cosine2)
            share = (1.0 - relaxation) / relaxation
            step = (residual - share * overlap) / (norm * (1.0 - cosine2))
            beta = share - step * (overlap / last)
            undone = share * last
    tally[at.NOISE_GAIN] = noise_gain
    tally[at.STEP_NORM] = relaxation**2 * (step * residual + beta * undone)
    return relaxation * step, relaxation * beta
