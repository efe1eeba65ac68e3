"""Where each number lives in the two arrays that the kernels work on.

The positions are part of the saved format. Numba freezes them into cached
kernels, so delete the cache (``make clean``) after editing this file.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

# Fields (rows) of `State.table`. It has a column per feature, one for the intercept,
# and one for the multiple of SCALED_CENTRE that the sparse form keeps aside.
COEF = 0
VELOCITY = 1
STAMP = 2  # sparse form: the step at which VELOCITY was last brought up to date
PLAIN_FIELDS = 3
LAG = 3  # the average is COEF + coasting distance - LAG / AVERAGE_WEIGHT
METRIC = 4  # one over the column's squared scale
SCALED_CENTRE = 5  # METRIC * CENTRE
SUM = 6  # weighted, about CENTRE (sparse form: about zero); the target follows
SQUARES = 7
PRESENCE = 8  # weight of the rows that store this column
CENTRE = 9
GUARDED_FIELDS = 10

# Entries of `State.tally` that the kernels read.
BETA = 0
GAIN = 1  # multiplies the projection
HAS_INTERCEPT = 2
INTERCEPT_MOVES = 3  # zero while the fit is anchored to the mean measurement
TEMPER = 4  # multiple of TYPICAL_NORM added to the denominator
BOOST = 5  # an iterate's weight in the average is BOOST * AGE; zero: no averaging
CENTRE_NORM = 6  # CENTRE @ SCALED_CENTRE
TARGET_MEAN = 7
GROWTH_LIMIT = 8
SURPRISE_LIMIT = 9  # a scaled row longer than this needs fresh scales first
NOISE_LIMIT = 10  # most noise gain allowed to adaptive momentum; zero: fixed beta

# Entries that they also write.
BOUND = 11  # ceiling on the iterate's squared norm had there been no momentum
RESIDUAL_SUM = 12  # these three cover the current window
TARGET_SUM = 13
DEVIATION_SUM = 14
AGE = 15  # rows averaged
AVERAGE_WEIGHT = 16
NORM_SUM = 17  # of weighted squared row norms
TYPICAL_NORM = 18  # their mean, with each weighted by itself
MOMENT_WEIGHT = 19
MOMENT_ROWS = 20
STEP_NORM = 21  # adaptive momentum: squared length of the last step
NOISE_GAIN = 22  # adaptive momentum: how much the last step amplified noise
ENTRIES = 23  # stored values in the sparse rows so far
TALLY_SIZE = 24

# Why a kernel returned. Unless DONE, the row that it names is still untouched.
DONE = 0
BAD_ROW = 1
DIVERGED = 2
SURPRISE = 3
UNSORTED = 4

# Squares outside this range leave a step no room in double precision.
SMALLEST_SQUARE = 1e-280
LARGEST_SQUARE = 1e280
NEGLIGIBLE = 1e-200  # flushed to zero: subnormal numbers are many times slower
