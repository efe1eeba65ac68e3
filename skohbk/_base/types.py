"""Names for what passes between modules."""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Columns = Indices | slice  # some features, or `ALL`
ALL = slice(None)

# What users pass: an array, list, data frame, sparse matrix or Dask collection.
Table = Any
# An estimator of any library. scikit-learn has no type for its protocol.
Estimator = Any
Params = dict[str, Any]  # keyword arguments, or saved values, by name
Seed = int | np.random.RandomState | np.random.Generator | None

Solver = Literal["ohbk", "exact", "ridge", "scaled"]

NUMBER = float, int  # for isinstance, which takes twice as long with a union

EPS = float(np.finfo(float).eps)
TINY = 1e-300  # stands in for a positive number that has underflowed
# Squares outside this range leave a step no room in double precision.
SMALLEST_SQUARE = 1e-280
LARGEST_SQUARE = 1e280


class Linear(NamedTuple):
    """One target's linear model."""

    coef: Floats
    intercept: float


class Moments(NamedTuple):
    """The weighted means and variances of the columns of some rows."""

    rows: float
    weight: float
    mean: Floats
    variance: Floats
    density: Floats  # the share of the weight whose rows store the column
