"""The scaled step: damped Kaczmarz projections on centred and scaled rows, averaged.

It tends to least squares, or to ridge, in O(n_features) memory and O(non-zeros) a row.
Least squares passes through the mean measurement, and so do both the iterate and its
average. That keeps an intercept from absorbing the trend of ordered rows.

Given an origin, it learns the difference from that model. `scaled_columns` has the
loops over a row's entries.
"""

from math import inf, log, sqrt

import numpy as np

from .._data.block import (
    CACHED_FEATURES,
    NO_VALUES,
    Block,
    column_of,
    get_row,
    measure,
    prefetch_ahead,
    weight_of,
)
from .._errors import RangeError
from .._jit import Out, helper, kernel
from .._settings import Settings
from .._types import ALL, TINY, Columns, Floats, Indices, Linear, Moments, Params
from .base import checked_array
from .progress import (
    note,
    observe,
    require_in_range,
    require_no_underflow,
    window_for,
)
from .scaled_columns import (
    AGE,
    AVERAGE,
    COEF,
    MEAN,
    VARIANCE,
    WEIGHT,
    RowTerms,
    ScaledState,
    count_columns,
    move,
    penalise,
    pull_to_origin,
    shrink,
    take_in,
)
from .stepper import Stepper

_DAMPING = 2.0  # 1 to 4 score much alike
_NOISELESS = 0.03  # below this share of noise, the iterate may be published
_STALE = 10.0  # an average this many times worse than a constant is forgotten
_OUTLIER_SHARE = 1 / 16  # the most that one value adds to a tracked column's squares
_FIRST_ROWS = 16  # in which it may double them
_OVERSHOOT = 1.5  # a prediction this far outside the targets' range shrinks the iterate
# Uncentred rows need a free level to step along. It leaks back to the mean measurement,
# or the levels of a sorted category would be learned against a drifting intercept.
_LEAK = 0.25
_SCALE_MEMORY = (
    8  # times that of the average: scales must outlast a pause in the signal
)


@kernel
def _step(
    values: Floats,
    indices: Indices | None,
    indptr: Indices | None,
    targets: Floats,
    weights: Floats,
    target: int,
    origin: Floats,
    state: ScaledState,
    memory: Out,
    metrics: Out,
    log: Out,
) -> None:
    table = memory if values.ndim == 2 else memory.T
    for i in range(len(targets)):
        a, columns = get_row(values, indices, indptr, i)
        if indices is not None and len(memory) > CACHED_FEATURES:
            for entry in range(indptr[i], indptr[i + 1]):  # type: ignore[index]
                prefetch_ahead(memory, indices, entry)
        y = targets[i, target]
        at_origin = state.origin_intercept
        if origin.size:
            at_origin += measure(a, columns, origin)[0]
        if log.size:
            note(log, i, at_origin + _predict(a, columns, state, table), state)

        # Take the row into the moments, and measure it.
        terms = _row_terms(weight_of(weights, i), state)
        has_uncentred = count_columns(a, columns, state, table)
        dot, average_dot, raw_norm, length, norm = take_in(
            a, columns, terms, state, table, metrics
        )
        require_in_range(state, a, raw_norm + state.has_intercept, y)
        _take_in_target(y, y - at_origin, terms, state)
        _take_in_length(a.size, raw_norm, length, state)

        # A wild residual would be dumped into quiet columns, and return larger when
        # they wake, as on a long delay line that starts in silence.
        swing = abs(dot - state.coef_sum * terms.per_total)
        if swing > _OVERSHOOT * state.widest:
            dot *= state.widest / swing
            for k in range(a.size):
                shrink(columns, k, 1.0 - state.widest / swing, 0.0, state, table)

        # See how the iterate and the average do.
        anchor = state.mean_difference - state.coef_sum * terms.per_total
        residual = _less_level(y - at_origin - anchor - dot, terms, state)
        kept = _keep_records(a, y, y - at_origin, residual, average_dot, terms, state)
        if kept < 1.0:
            for k in range(a.size):
                table[AGE, column_of(columns, k)] *= kept

        # Project. The step is damped by the share of noise, so it is whole without any.
        has_level = _is_free(state) or (state.has_intercept and has_uncentred)
        of_level = 1.0 / sqrt(terms.rows) if has_level else 0.0
        if norm + of_level == 0.0 or raw_norm + state.has_intercept == 0.0:
            norm = inf  # there is nothing to move
        damping = _DAMPING * noise_share(state) * sqrt(state.length)
        norm += of_level + damping / terms.relative_weight
        gain = state.relaxation / norm
        step = gain * residual
        leak = 0.0 if _is_free(state) else _LEAK * gain * state.level
        state.level += (step - leak) * of_level
        if not state.has_intercept:
            intercept = anchor + state.level
            state.level -= of_level * pull_to_origin(
                a, columns, intercept, step, of_level + norm, state, table, metrics
            )
        if state.alpha:
            penalise(a, columns, gain * terms.ridge, origin, state, table, metrics)
        move(a, columns, step, state, table, metrics)
        state.average_level += (
            2 / (terms.rows + 1) * (state.level - state.average_level)
        )

    require_no_underflow(state)
    if not abs(state.coef_sum) + abs(state.mean_difference) < inf:
        raise RangeError


@helper
def _row_terms(weight: float, state: ScaledState) -> RowTerms:
    count = state.rows + 1.0
    horizon = state.memory or max(state.used, 1.0)
    rows = min(count - state.jumped_at, horizon)
    per_total = 1.0 / (state.weight + weight)
    outlier_share = 0.0
    if state.is_tracking:
        outlier_share = max(_OUTLIER_SHARE, _FIRST_ROWS / count) / weight
    return RowTerms(
        weight=weight,
        relative_weight=weight * count * per_total,
        earlier_total=state.weight,
        per_total=per_total,
        rows=rows,
        horizon=horizon,
        outlier_share=outlier_share,
        ridge=state.alpha * count / rows if state.alpha else 0.0,
        variance_fading=state.variance_fading,
        own_scale=state.is_scaling,
        common_scale=state.common_scale,
        typical_square=state.typical_square,
    )


@helper
def _take_in_target(
    y: float, difference: float, terms: RowTerms, state: ScaledState
) -> None:
    share = terms.weight * terms.per_total
    state.target_mean += share * (y - state.target_mean)
    state.mean_difference += share * (difference - state.mean_difference)
    distance = abs(difference - state.mean_difference)
    if distance > state.widest:  # the record's unit, which keeps its squares in range
        shrunk = state.widest / distance
        state.agreement *= shrunk * shrunk
        state.prediction_squares *= shrunk * shrunk
        state.widest = distance


@helper
def _take_in_length(
    size: int, raw_norm: float, length: float, state: ScaledState
) -> None:
    share = 1.0 / (state.rows + 1.0)
    most = 4.0 * max(state.length, size) + 16.0  # one long row must not damp all others
    state.length += share * (min(length, most) - state.length)
    if size and not state.is_scaling:
        state.common_scale += share * (raw_norm / size - state.common_scale)


@helper
def _is_free(state: ScaledState) -> bool:
    """Tell whether the mean measurement mixes old signals in, and so is no anchor."""
    return state.is_tracking > 0.0 or state.jumped_at > 0.0


@helper
def _less_level(residual: float, terms: RowTerms, state: ScaledState) -> float:
    """Return the iterate's residual, given that of one through the mean measurement."""
    if _is_free(state) and terms.earlier_total:  # that one's drift must not move it
        drift = residual * terms.weight / terms.earlier_total
        state.level -= drift
        state.average_level -= drift
    return residual - state.level


@helper
def _keep_records(
    a: Floats,
    y: float,
    difference: float,
    residual: float,
    average_dot: float,
    terms: RowTerms,
    state: ScaledState,
) -> float:
    """Note the errors, and return the share of the average's past to keep."""
    target = difference
    prediction = average_dot
    if state.has_intercept:  # both about the mean
        target -= state.mean_difference
        prediction -= state.average_sum * terms.per_total
        prediction += state.average_level if _is_free(state) else 0.0
    share = observe(state, a, y, residual)
    state.spread += share * (abs(y - state.target_mean) + TINY - state.spread)
    state.average_error += share * (
        abs(target - prediction) + TINY - state.average_error
    )
    kept = 1.0 - share if state.average_error > _STALE * state.spread else 1.0
    if state.widest:
        unit = state.rows / state.widest  # later rows count most
        weighted = terms.relative_weight * (unit * prediction)
        squares = state.prediction_squares + weighted * (unit * prediction)
        state.agreement = kept * (state.agreement + weighted * (unit * target))
        state.prediction_squares = kept * squares
    return kept


@helper
def _predict(
    a: Floats, columns: Indices | None, state: ScaledState, table: Floats
) -> float:
    field, trust, intercept = _published(state)
    dot = 0.0
    for k in range(a.size):
        dot += a[k] * table[field, column_of(columns, k)]
    return trust * dot + intercept


@helper
def variation(state: ScaledState) -> float:
    """Return how much the targets vary: about their mean, or from row to row if less.

    An iterate follows sorted targets closely without having learned anything.
    """
    return min(state.spread, state.change)


@helper
def noise_share(state: ScaledState) -> float:
    """Return the share of that variation which the iterate does not explain."""
    return state.error / variation(state) if state.error < variation(state) else 1.0


@helper
def _published(state: ScaledState) -> tuple[int, float, float]:
    """Return the field that is published, a factor for it, and the intercept."""
    per_total = 1.0 / state.weight if state.weight else 0.0
    is_exact = noise_share(state) < _NOISELESS and state.error < state.average_error
    if is_exact or not state.memory:
        intercept = state.mean_difference + state.level - state.coef_sum * per_total
        return COEF, 1.0, state.has_intercept * intercept
    trust = 1.0
    level = 0.0
    if _is_free(state):
        level = state.average_level
    elif state.prediction_squares:
        # Shrink the average just far enough that it would not have lost to a constant.
        trust = min(1.0, max(0.0, 2.0 * state.agreement / state.prediction_squares))
    intercept = state.mean_difference + level - trust * state.average_sum * per_total
    return AVERAGE, trust, state.has_intercept * intercept


class Scaled(Stepper):
    """The iterate, its average, and the columns' moments.

    `moments` are those of the rows that the `origin` was fitted to, if they are known.
    It then goes on as if it had learned those rows itself.
    """

    n_fields = 6
    state: ScaledState

    def __init__(
        self,
        n_features: int,
        target: int,
        is_sparse: bool,
        origin: Linear | None = None,
        moments: Moments | None = None,
    ) -> None:
        if moments and (moments.density < 1).any():
            is_sparse = True
        super().__init__(n_features, target, is_sparse)
        self.state = ScaledState()
        self.state.window = window_for(n_features)
        self.origin = NO_VALUES
        if origin:
            self.origin = np.array(origin.coef)
            self.state.origin_intercept = origin.intercept
        if origin and moments:
            self._take_moments(moments)
            self.state.target_mean = origin.intercept + float(
                origin.coef @ moments.mean
            )
            self.state.last_target = self.state.target_mean

    def _take_moments(self, moments: Moments) -> None:
        used = np.flatnonzero(moments.density)
        density = moments.density[used]
        mean = moments.mean[used] / density
        variance = moments.variance[used] / density - (1 - density) * mean**2
        self.table[used, MEAN] = mean
        self.table[used, VARIANCE] = np.maximum(variance, 0.0)
        self.table[used, WEIGHT] = moments.weight * density
        self.table[used, AGE] = moments.rows * density
        self.state.rows = moments.rows
        self.state.weight = moments.weight
        self.state.used = used.size
        self.state.length = density.sum()

    def moments(self) -> Moments:
        """Return the moments of all the rows so far, absent entries included."""
        state = self.state
        density = np.ones(self.n_features)
        if self.is_sparse:
            density = self.table[:, WEIGHT] / (state.weight or 1.0)
        mean = self.table[:, MEAN]
        variance = density * (self.table[:, VARIANCE] + (1 - density) * mean**2)
        return Moments(state.rows, state.weight, density * mean, variance, density)

    def configure(self, settings: Settings) -> None:
        """Take on settings."""
        state = self.state
        state.relaxation = settings.relaxation
        state.alpha = settings.alpha_of(self.target)
        state.has_intercept = settings.fit_intercept
        if not settings.fit_intercept:
            state.origin_intercept = 0.0
        state.is_scaling = bool(settings.precondition)
        if settings.precondition:
            state.common_scale = 0.0
        state.is_tracking = bool(settings.halflife or not settings.average)
        if not _is_free(state):
            state.level = 0.0
        state.memory = inf if settings.average else 0.0
        state.variance_fading = 0.0
        if settings.halflife:
            state.memory = 2 * settings.halflife / log(2)  # twice the rows' mean age
            state.variance_fading = 1 / (_SCALE_MEMORY * state.memory)

    def _step(self, block: Block, log: Floats) -> None:
        if self.is_sparse:  # its columns no longer have the same weight
            block = block.as_sparse()
        elif block.indices is not None:
            self._lay_out(self.table, True)
            self.table[:, WEIGHT] = self.state.weight
        longest = (
            self.n_features if block.indptr is None else np.diff(block.indptr).max()
        )
        metrics = np.empty(longest)
        _step(
            *block,
            self.target,
            self.origin,
            self.state.record,
            self.memory,
            metrics,
            log,
        )

    @property
    def is_averaging(self) -> bool:
        """Whether its solution is the average, and not the iterate."""
        return _published(self.state)[0] == AVERAGE

    def solution(self, target: int, columns: Columns = ALL) -> Linear:
        """Return the average, or the iterate if that fits the rows better."""
        field, trust, intercept = _published(self.state)
        coef = trust * self.table[columns, field]
        if self.origin.size:
            coef += self.origin[columns]
        return Linear(coef, intercept + self.state.origin_intercept)

    def save(self) -> Params:
        """Return the state, the table and the origin."""
        return super().save() | {"origin": self.origin}

    def load(self, saved: Params) -> None:
        """Undo `save`."""
        super().load(saved)
        size = self.n_features if np.size(saved["origin"]) else 0
        self.origin = checked_array(saved, "origin", (size,))
