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
PLAIN_FIELDS = 2
METRIC = 2  # one over the column's squared scale
SCALED_CENTRE = 3  # METRIC * CENTRE
LAG = 4  # the average is the iterate's point of rest - LAG / AVERAGE_WEIGHT
SUM = 5  # weighted, about CENTRE (sparse form: about zero); the target's follows
SQUARES = 6
PRESENCE = 7  # weight of the rows that store this column
CENTRE = 8
GUARDED_FIELDS = 9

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
GATHERS = 11  # one while rows are added to the moments

# Entries that they also write.
BOUND = 12  # ceiling on the iterate's squared norm had there been no momentum
RESIDUAL_SUM = 13  # these three cover the current window
TARGET_SUM = 14
DEVIATION_SUM = 15
AGE = 16  # rows averaged
AVERAGE_WEIGHT = 17
NORM_SUM = 18  # of weighted squared row norms
TYPICAL_NORM = 19  # their mean, with each weighted by itself
MOMENT_WEIGHT = 20
MOMENT_ROWS = 21
STEP_NORM = 22  # adaptive momentum: squared length of the last step
NOISE_GAIN = 23  # adaptive momentum: how much the last step amplified noise
ENTRIES = 24  # stored values in the sparse rows so far
VELOCITY_UNIT = 25  # sparse form: see `epochs`
EPOCH = 26
TALLY_SIZE = 27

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
