"""Tell whether momentum has moved the iterate far off, with small residuals.

If each row resembles the last, as on a delay line, the next row fits however far off
the iterate is in other directions. Only earlier rows show it, so this needs a block.
"""

import numpy as np

from ..._base.types import Floats, Linear
from ..._data.block import Block

LEAST_ROWS = 64
_SAMPLE = 64  # rows
# What counts as far worse, in squared error: than zero, and than plain Kaczmarz.
BESIDE_ZERO = 4.0
BESIDE_PLAIN = 1.5


def loss(block: Block, target: int, model: Linear) -> float:
    """Return a model's squared error on a sample of a block's dense rows."""
    every = len(block.targets) // _SAMPLE
    with np.errstate(over="ignore"):
        errors = block.values[::every] @ model.coef + model.intercept
        errors -= block.targets[::every, target]
        return float(errors @ errors)


def are_serial(X: Floats) -> bool:
    """Tell whether rows have a correlation above 0.5 with those just before them."""
    every = len(X) // _SAMPLE
    later = X[1::every].astype(float)
    earlier = X[:-1:every]
    return bool(np.square(later - earlier).mean(axis=0).sum() < later.var(axis=0).sum())
