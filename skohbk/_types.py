"""Names for the arrays that pass between modules."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

EPS = float(np.finfo(float).eps)


class Linear(NamedTuple):
    """One target's linear model."""

    coef: Floats
    intercept: float
