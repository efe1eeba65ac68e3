"""Read the model off a table in its dense form."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numba import types

from . import layout as at
from .jit import VECTOR, compiled
from .layout import Floats
from .step import lead


def dense_estimate(
    table: Floats, tally: Floats, anchored: bool
) -> tuple[Floats, float]:
    """Return the coefficients and intercept: of the average, if there is one."""
    if len(table) == at.PLAIN_FIELDS:
        return table[at.COEF, :-2].copy(), table.item(at.COEF, -2)
    coef = np.empty(table.shape[1] - 2)
    return coef, _kernel()(table, tally, anchored, coef)


def _guarded(table: Floats, tally: Floats, anchored: bool, coef: Floats) -> float:
    n, averaged = coef.size, tally[at.AVERAGE_WEIGHT] > 0.0
    # An anchored fit passes through the mean of all rows so far, and not only of those
    # that set the centre.
    per_weight = 1.0 / tally[at.MOMENT_WEIGHT] if anchored else 0.0
    intercept = table[at.COEF, n] + (lead(table, tally, n) if averaged else 0.0)
    if anchored:
        intercept = table[at.CENTRE, n] + per_weight * table[at.SUM, n]
    for j in range(n):
        coef[j] = table[at.COEF, j] + (lead(table, tally, j) if averaged else 0.0)
        if tally[at.HAS_INTERCEPT]:
            intercept -= (table[at.CENTRE, j] + per_weight * table[at.SUM, j]) * coef[j]
    return intercept


@cache
def _kernel() -> Callable[..., float]:
    return compiled(_guarded, types.float64[:, ::1], VECTOR, types.boolean, VECTOR)
