"""Keep a streamed candidate's running record.

Errors fall exponentially, so a plain average of them would remember only the first
rows. The record averages their logarithms. Its layout is part of the saved format.
"""

from math import inf, log

from .._base.jit import Out, kernel
from .._base.types import TINY, Floats

RECENT_ERROR, TARGET_SIZE, LOG_SUM, WEIGHT, ROWS, CONVERGED_AT = range(6)
WIDTH = 6

_ROUNDING = 1e-12  # of the targets' size
_NOT_CONVERGED = 100.0  # times that: more than rounding errors ever stray
_SMOOTHING = 0.2  # over a few rows, since the logarithm of a lucky one is an outlier


@kernel
def add_errors(
    errors: Floats, sizes: Floats, weights: Floats, keep: float, record: Out
) -> None:
    """Count rows' absolute errors, given their targets' sizes; older ones fade."""
    for row in range(errors.size):
        record[ROWS] += 1.0
        size = record[TARGET_SIZE]
        size += max(1.0 / record[ROWS], 1.0 - keep) * (sizes[row] - size)
        floor = _ROUNDING * size + TINY
        recent = record[RECENT_ERROR]
        recent += _SMOOTHING * (errors[row] + _SMOOTHING * TINY - recent)
        if recent > _NOT_CONVERGED * floor:
            record[CONVERGED_AT] = inf
        elif recent <= floor:
            record[CONVERGED_AT] = min(record[CONVERGED_AT], record[ROWS])
        weight = weights[row] if weights.size else 1.0
        record[LOG_SUM] = keep * record[LOG_SUM] + weight * log(max(recent, floor))
        record[WEIGHT] = keep * record[WEIGHT] + weight
        record[RECENT_ERROR] = recent
        record[TARGET_SIZE] = size
