"""The correctors' kinds, and the fields of the arrays that the kernels work on."""

import numpy as np

from .._learners.state import State

# The first corrector takes no steps, and so stands for the long-run model itself.
RELAXATION, TO_LEVEL, TO_GAIN, TO_FEATURES = np.transpose(
    [(0.0, 1.0, 0.0, 0.0)]
    + [(relaxation, 1.0, 0.0, 0.0) for relaxation in (1.0, 0.25)]
    + [(relaxation, 0.25, 0.75, 0.0) for relaxation in (1.0, 0.25, 0.05, 0.01)]
    + [(relaxation, 0.2, 0.0, 0.8) for relaxation in (1.0, 0.3, 0.1, 0.03, 0.01, 0.003)]
).copy()
N_CORRECTORS = RELAXATION.size
N_WITH_COEF = int(np.count_nonzero(TO_FEATURES))  # which come last
FIRST_WITH_COEF = N_CORRECTORS - N_WITH_COEF

# The rows of `table`, which has a column for each corrector. ERROR is the recent mean
# absolute error, and SHARE the weight in the mix. CORRECTION and STEP are for one row.
LEVEL, GAIN, ERROR, SHARE, BATCH_ERRORS, CORRECTION, STEP = range(7)
LOSS, LONG_LOSS, BATCH_LOSSES = range(7, 10)
N_TABLE_FIELDS = 10
# The rows of `features`. GAP and DIRECTION are for one row. From COEF on, there is a
# row for each corrector that has coefficients.
MEAN, VARIANCE, SQUARED_SCALE, GAP, DIRECTION, MIXED_COEF, COEF = range(7)
N_FEATURE_FIELDS = COEF + N_WITH_COEF


class DriftState(State):
    """What is kept neither by corrector nor by feature."""

    delay: float
    power: float  # of the errors in a loss: 2, or 1 for Huber's loss

    rows: float
    weight: float  # of those rows
    mean_length: float  # the mean squared norm of a scaled row
    mean: float  # these three are the moments of the long-run prediction
    variance: float
    squared_scale: float
    mixed_level: float
    mixed_gain: float

    scored_rows: float  # these two count a light row as a part of one
    batch_rows: float  # that are in a batch's sums, but not yet in the recent means
    first_error: float  # stands for the least ERROR until there is one
    peak: float  # the largest error that has been believed, which fades

    # The mix's own absolute errors: sums for a batch, and recent means.
    batch_believed: float
    short_believed: float
    long_believed: float
    batch_error: float  # these two are not clipped
    recent_error: float
    n_errors: float  # that have gone into the window
