"""What the dense and sparse kernels of the safeguarded step share.

The sparse kernel centres its rows implicitly. Its moments and its `offset` refer to
the origin and not to the centre, and the part of each step that lies along
``metric * centre`` is kept `aside`. Only the first `scaler.used` columns count.
"""

from typing import Any

from .._types import Floats
from .compiling import Fields, Kernel, Out, helper, subroutine

# Snapshots of the iterate are this many rows' work apart, so that they cost little,
# and a prime, so that they do not keep step with the period of a table.
SNAPSHOT_PACE = 31.0
YOUNG_SHARE = 1 / 16  # but never further apart than this share of the average's age
_GOLDEN = 0.6180339887498949  # its multiples sample rows evenly, whatever their period


@helper
def damping_of(step: Any, norm: float, weight: float) -> float:
    """Return what to add to a row's squared norm, to shorten its step."""
    typical = step.typical_load / weight if step.typical_load else norm
    return step.temper * typical + step.ridge / weight


@helper
def count_load(step: Any, load: float) -> None:
    """Count a row's weighted squared norm."""
    if load > 0.0:
        # Least squares listens most to long rows, so each is weighted by itself.
        step.load_sum += load
        step.load_rows += 1.0
        step.typical_load += load / step.load_sum * (load - step.typical_load)


@helper
def count_target(scaler: Any, target: float, weight: float) -> None:
    """Add all of a row but its entries to the moments."""
    scaler.rows += 1.0
    scaler.weight += weight
    gap = target - scaler.target_centre
    scaler.target_sum += weight * gap
    scaler.target_squares += weight * gap * gap


@helper
def blended(averager: Any, of_average: Any, of_iterate: Any) -> Any:
    """Blend in the iterate for the rows since the last snapshot."""
    if not averager.weight:
        return of_iterate
    share = averager.pending / (averager.weight + averager.pending)
    return of_average + share * (of_iterate - of_average)


@helper
def trusted(averager: Any, value: Any, constant: float) -> Any:
    """Shrink towards the constant model, as far as the average's record calls for."""
    return value - (1.0 - averager.trust) * (value - constant)


@helper
def is_sampled(monitor: Any, scaler: Any) -> bool:
    """Tell whether a row is one of those that get more than a step."""
    turn = monitor.steps * _GOLDEN
    return turn - int(turn) < scaler.sampled_share


@helper
def judge(averager: Any, prediction: float, target: float, weight: float) -> None:
    """Add a prediction of the average to its record, in which later rows count most."""
    sway, gap = prediction - averager.constant, target - averager.constant
    weight *= averager.age * averager.age
    averager.agreement += weight * sway * gap
    averager.boldness += weight * sway * sway


@helper
def snapshot_is_due(averager: Any, entries: int, used: float) -> bool:
    """Count a row of so many `entries` into the average."""
    averager.age += 1.0
    averager.pending += averager.age  # later iterates are better, and count for more
    averager.work += entries
    return averager.work >= used * min(SNAPSHOT_PACE, YOUNG_SHARE * averager.age)


@subroutine
def take_snapshot(
    step: Any,
    coef: Any,
    scaler: Any,
    centre: Any,
    metric: Any,
    sums: Any,
    averager: Any,
    average: Any,
    column_weights: Any,
) -> None:
    """Fold the iterate into the average."""
    pending, aside, used = averager.pending, step.aside, int(scaler.used)
    old_level, level, at_centre, at_sums = averager.intercept, 0.0, 0.0, 0.0
    for j in range(used):
        value, old = coef[j] + aside * metric[j] * centre[j], average[j]
        column_weights[j] += pending
        average[j] = old + pending / column_weights[j] * (value - old)
        old_level += centre[j] * old
        level += centre[j] * value
        at_centre += centre[j] * average[j]
        at_sums += sums[j] * average[j]
    if step.is_anchored:  # to the mean of all rows so far
        gap = (scaler.target_sum - at_sums) / scaler.weight
        averager.intercept = scaler.target_centre + gap
        averager.intercept -= 0.0 if scaler.is_sparse else at_centre
    else:
        # Each column has its own weights, but the prediction at the centre must not.
        level = step.offset + (level if scaler.is_sparse else 0.0)
        gap = blended(averager, old_level, level) - at_centre
        if step.has_intercept:
            averager.intercept = gap
        else:
            for j in range(used):
                average[j] += gap / (1.0 + scaler.centre_norm) * metric[j] * centre[j]
    if step.has_intercept and scaler.weight:
        averager.constant = scaler.target_centre + scaler.target_sum / scaler.weight
    if averager.boldness:
        averager.trust = min(
            1.0, max(0.0, 2.0 * averager.agreement / averager.boldness)
        )
    averager.weight += pending
    averager.pending = averager.work = 0.0


@Kernel
def read_dense(
    step_fields: Fields,
    coef: Floats,
    centre: Floats,
    averager_fields: Fields,
    average: Floats,
    out: Out,
) -> float:
    """Write the published coefficients to `out`, and return the intercept."""
    step, averager, at_centre = step_fields[0], averager_fields[0], 0.0
    for j in range(coef.size):
        at_centre += centre[j] * coef[j]
        out[j] = trusted(averager, blended(averager, average[j], coef[j]), 0.0)
    intercept = step.has_intercept * (step.offset - at_centre)
    return trusted(
        averager, blended(averager, averager.intercept, intercept), averager.constant
    )
