"""What the scaled step knows: a few numbers for each feature, and a few in all."""

from typing import NamedTuple

from ..residuals import Progress

# The fields of a feature, which fill a cache line. WEIGHT and COUNT are those of the
# rows that stored it, which dense rows leave unwritten. AGE is the number of its
# iterates in its AVERAGE. COEF and AVERAGE are differences from the ORIGIN.
COEF, AVERAGE, MEAN, VARIANCE, WEIGHT, AGE, COUNT, ORIGIN = range(8)
N_FIELDS = 8
# Dense rows use COUNT's place for the weighted share of entries that are present.
DENSITY = COUNT

JITTER = 1e-10  # a column that varies by less than this of its mean is constant
FIRST_ROWS = 16  # the fewest that say much about a mean or a spread


class ScaledState(Progress):
    """The settings, and all that is not kept by feature."""

    relaxation: float
    alpha: float
    fits_intercept: float
    is_scaling: float
    zero_share: float  # how much of an entry a dense row's zero counts as
    memory: float  # rows: infinite for an average, and 0 to go by the columns in use
    growth: float  # of the weights from row to row, by the half-life
    is_format_4: float  # only while a migration repeats that release's answers

    has_origin: float
    origin_intercept: float
    # If no intercept is fitted, a column that has had one value so far stands for it.
    constant_column: float
    constant_value: float  # zero if there is no such column

    used: float  # columns that have turned up
    first_logs: float  # the sum of log(value**2) over their first values, if sparse
    typical_square: float  # the geometric mean of those squares
    common_scale: float  # the mean squared entry, for steps that do not scale
    unit: float  # what the latest row's weight was multiplied by
    weight: float  # in all, so multiplied
    mean_weight: float  # as given
    # In all, and lowered by the half-life alone: what alpha is set against.
    given_weight: float
    target_mean: float
    mean_difference: float  # from the origin's predictions: this is what is learned
    widest: float  # the furthest that a difference has been from that mean
    length: float  # the mean squared norm of a scaled row
    # Sums over the columns of weight * mean * coefficient, kept at O(non-zeros).
    coef_sum: float
    average_sum: float
    level: float  # how far above the mean row the iterate passes

    spread: float  # these two are recent means, like `error`
    average_error: float
    agreement: float  # the average's record: weighted sums of prediction * target,
    prediction_squares: float  # and of prediction**2, about the mean
    total_change: float  # these two are sums of `change` and `spread` over all rows
    total_spread: float


class RowTerms(NamedTuple):
    """What all the columns of one row have in common."""

    weight: float  # times the unit
    relative_weight: float  # to the mean one, whatever their ages
    growth: float
    total: float  # of the weights, with this row
    earlier_total: float
    per_total: float
    number: float  # of this row, from 1
    centred_at: float  # the count of a sparse column that is centred
    outgrown: float  # a coefficient shrinks if old rows have less of its squares
    rows: float  # that the steps remember: they shrink with this
    horizon: float  # the most rows that an average may span
    ridge: float
    own_scale: float  # 1 if the steps scale the columns, and else 0
    zero_share: float
    common_scale: float
    typical_square: float
