"""Online centring and scaling, in O(n).

A preconditioned step is still a projection on the row's equation, but measured with
the matrix ``diag(variance) + mean mean'`` in place of the identity. Its inverse takes
a row to ``METRIC * (row - CENTRE)`` plus a multiple of ``METRIC * CENTRE``. A poor
centre or scale therefore costs speed, never correctness, and both stay frozen between
refreshes. All functions here expect the dense form of the table.
"""

import numpy as np

from . import layout as at
from .errors import out_of_range
from .layout import Floats
from .moments import Moments, pool
from .state import State

SURVEY_ROWS = 16
_EPS = float(np.finfo(float).eps)


def looks_unworkable(survey: Moments, fit_intercept: bool) -> bool:
    """Tell from the columns alone that the paper's step must stall.

    It learns a column at a rate proportional to that column's variance over the
    mean squared entry: 1 for standardised columns, 1/4 for U[0, 1].
    """
    variance = survey.variance[survey.variance > 0]
    if variance.size == 0:
        return False
    slowest = variance.min()
    if fit_intercept:  # it is hard to tell from columns that stay far from zero
        offsets = survey.mean[survey.variance > 0] ** 2 / variance
        by_chance = 2 * offsets.size / survey.rows
        slowest = min(slowest, 1 / (1 + max(0.0, offsets.sum() - by_chance)))
    squared_norm = variance.sum() + survey.mean @ survey.mean + fit_intercept
    return bool(slowest * (survey.mean.size + fit_intercept) < 0.02 * squared_norm)


def read_moments(state: State) -> Moments | None:
    """Return the moments that the kernels have gathered, if any."""
    table, n = state.table, state.n_features
    rows, weight = state.tally.item(at.MOMENT_ROWS), state.tally.item(at.MOMENT_WEIGHT)
    if rows == 0:
        return None
    offset = table[at.SUM, : n + 1] / weight
    mean = table[at.CENTRE, : n + 1] + offset
    variance = np.maximum(table[at.SQUARES, :n] / weight - offset[:n] ** 2, 0.0)
    density = 1 + table[at.PRESENCE, :n] / weight
    return Moments(rows, weight, mean[:n], variance, density, mean[n])


def write_moments(state: State, moments: Moments | None) -> None:
    """Replace the gathered moments."""
    table, tally, n = state.table, state.tally, state.n_features
    if moments is None:
        table[[at.SUM, at.SQUARES, at.PRESENCE]] = 0.0
        tally[at.MOMENT_ROWS] = tally[at.MOMENT_WEIGHT] = 0.0
        state.anchored = False
        return
    weight, offset = moments.weight, moments.mean - table[at.CENTRE, :n]
    table[at.SUM, :n] = weight * offset
    table[at.SUM, n] = weight * (moments.target_mean - table[at.CENTRE, n])
    table[at.SQUARES, :n] = weight * (moments.variance + offset**2)
    table[at.PRESENCE, :n] = weight * (moments.density - 1)
    tally[at.MOMENT_ROWS], tally[at.MOMENT_WEIGHT] = moments.rows, weight


def metric_for(moments: Moments, sparse: bool) -> Floats:
    """Return one over each column's squared scale."""
    mean_square, variance = moments.mean**2, moments.variance
    if not np.isfinite(mean_square.sum() + variance.sum()):
        raise out_of_range()
    if moments.mean.any() and (mean_square + variance).max() < at.SMALLEST_SQUARE:
        raise out_of_range()
    if sparse:
        return 1 / _sparse_scales(moments)
    # A column that varies by rounding alone must not be blown up. An exactly constant
    # one gets a vanishing scale: it can then stand in for a missing intercept, and the
    # first row in which it moves stands out.
    scale = np.where(variance > (64 * _EPS) ** 2 * mean_square, variance, mean_square)
    scale = np.where(variance > 0, scale, _EPS**2 * mean_square)
    metric: Floats = 1 / np.maximum(scale, 1e-300)
    return metric


def _sparse_scales(moments: Moments) -> Floats:
    """Return squared scales that need no refresh when a new column turns up."""
    mean_square, variance = moments.mean**2, moments.variance
    density = np.maximum(moments.density, 1 / moments.rows)
    stored_square = (variance + mean_square) / density
    seen = stored_square > at.SMALLEST_SQUARE
    typical = np.median(stored_square[seen]) if seen.any() else 1.0
    # Implicit centring cancels, so a column's scale may not be far below its mean.
    constant = variance < 1e-13 * mean_square
    scale = np.maximum(variance, np.where(constant, 1e-4, 1e-10) * mean_square)
    barely_seen = ~seen | (density * moments.rows < 4)
    scale = np.where(barely_seen, np.maximum(stored_square, typical) * density, scale)
    # Halfway between the column's variance, by which a rare column would soak up its
    # row's whole residual, and its stored values', by which it would hardly be learned.
    halfway: Floats = scale / np.sqrt(density)
    return halfway


def move_centre(state: State, centre: Floats) -> None:
    """Change the centre without changing any prediction."""
    table, n = state.table, state.n_features
    if state.settings.fit_intercept:
        shift = centre - table[at.CENTRE, :n]
        for vector in (table[at.COEF], table[at.VELOCITY], table[at.LAG]):
            vector[n] += shift @ vector[:n]
    table[at.CENTRE, :n] = centre


def freeze(state: State, moments: Moments | None, sparse: bool) -> None:
    """Take the centre and scales from `moments`; without any, use none."""
    table, tally, n = state.table, state.tally, state.n_features
    gathered = read_moments(state)
    if moments is None:
        move_centre(state, np.zeros(n))
        metric = np.ones(n)
    else:
        metric = metric_for(moments, sparse)
        move_centre(state, moments.mean)
        table[at.CENTRE, n] = moments.target_mean
    if sparse or moments is None or tally[at.SURPRISE_LIMIT] == np.inf:
        tally[at.NORM_SUM] = (
            0.0  # with no limit on surprises, norms may now differ a lot
        )
    # A row this long would by itself multiply some column's sum of squares.
    tally[at.SURPRISE_LIMIT] = (
        4 * (n + moments.rows) if moments and not sparse else np.inf
    )
    table[at.METRIC, :n] = metric
    table[at.SCALED_CENTRE, :n] = metric * table[at.CENTRE, :n]
    tally[at.CENTRE_NORM] = table[at.SCALED_CENTRE, :n] @ table[at.CENTRE, :n]
    tally[at.STEP_NORM] = 0.0  # its length was measured with the old scales
    write_moments(state, gathered)
    reset_bound(state)


def refresh(state: State, sparse: bool, upcoming: Moments | None = None) -> None:
    """Freeze the moments so far, with those of a row about to be learned."""
    gathered = read_moments(state)
    freeze(state, gathered if upcoming is None else pool(gathered, upcoming), sparse)
    state.anchored = (
        gathered is not None and state.averaged and state.settings.fit_intercept
    )
    if state.anchored:
        # Least squares passes through the mean measurement. Holding the iterate there
        # keeps a free intercept from absorbing the trend of ordered rows.
        table, n = state.table, state.n_features
        table[at.COEF, n] = table[at.CENTRE, n]
        table[at.VELOCITY, n] = table[at.LAG, n] = 0.0
        reset_bound(state)
    schedule_refresh(state, sparse)


def satisfy_mean(state: State) -> None:
    """Project on the mean measurement, for a model that has no intercept to do so.

    Scaled steps would otherwise scatter the error along the mean over every column.
    """
    table, n = state.table, state.n_features
    rest = table[at.COEF, :n] + state.coasting * table[at.VELOCITY, :n]
    error = table[at.CENTRE, n] - table[at.CENTRE, :n] @ rest
    step = error / (1 + state.tally[at.CENTRE_NORM])
    table[at.COEF, :n] += step * table[at.SCALED_CENTRE, :n]
    reset_bound(state)


def schedule_refresh(state: State, sparse: bool) -> None:
    """Space refreshes geometrically, and so that sparse steps stay O(nnz)."""
    rows = int(state.tally[at.MOMENT_ROWS])
    gap = max(SURVEY_ROWS, rows // 4 if rows < 1000 else rows // 2)
    state.next_refresh = state.steps + max(gap, sparse * state.n_features // 2)


def absorb_surprise(state: State, row: Moments) -> None:
    """Refresh for a row that is far outside the frozen scales.

    A coefficient learned while its column was tiny can be absurd at the column's
    true scale. It is shrunk in proportion, unless that fits the new row worse.
    """
    table, n = state.table, state.n_features
    metric = metric_for(pool(read_moments(state), row), sparse=False)
    kept = np.sqrt(np.minimum(metric / table[at.METRIC, :n], 1.0))
    kept[kept > 0.5] = 1.0
    entries = row.mean - state.settings.fit_intercept * table[at.CENTRE, :n]
    wanted, coef = row.target_mean - table[at.COEF, n], table[at.COEF, :n]
    if abs(wanted - entries @ (kept * coef)) < abs(wanted - entries @ coef):
        table[[at.COEF, at.VELOCITY, at.LAG], :n] *= kept
    refresh(state, sparse=False, upcoming=row)


def reset_bound(state: State) -> None:
    """Restart the divergence check from the iterate's length in the current scales."""
    table, tally, n = state.table, state.tally, state.n_features
    length = np.abs(table[at.COEF]) + state.coasting * np.abs(table[at.VELOCITY])
    if state.guarded:
        length[:n] /= np.sqrt(table[at.METRIC, :n])
        if not state.settings.fit_intercept:
            length[n] = table[at.CENTRE, :n] @ table[at.COEF, :n]
    tally[at.BOUND] = length @ length
