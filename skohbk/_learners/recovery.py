"""One loop for corrupted, sparse, bounded and unsigned measurements.

For a row ``a`` with target ``y``::

    r = y - a @ x                      magnitudes: y * sign(a @ x) - a @ x
    r = 0 if |r| / |a| is above a quantile of the recent ones
    v = beta * v + r / (a @ a) * a;  z = z + v
    x = z, soft-thresholded by l1, clipped to the bounds

With `l1`, z moves on along the row until x satisfies it. Momentum does not carry that
extra part, which is as long as the threshold and would move x far beyond the signal.

With smoothing, v decays more slowly and z takes only a share of it, `carry`; the rest
of each step is taken at once. That is momentum along a moving average of the steps.
"""

from math import inf, log, sqrt

import numpy as np

from .._base.errors import require_intact
from .._base.jit import Out, Shared, helper, kernel
from .._base.settings import RecoverySettings, Settings
from .._base.types import ALL, EPS, Columns, Floats, Indices, Linear, Params
from .._data.block import Block, column_of, dot_and_norm, get_row
from .divergence import SLACK, Budget, reset_budget, spend
from .residuals import (
    flushed,
    note,
    observe,
    require_in_range,
    require_no_underflow,
    window_for,
)
from .stepper import Stepper

# The fields of a feature. SKIPS counts its rows that were skipped, less those taken.
X, Z, V, LOWER, UPPER, SKIPS = range(6)

_RECENT_ROWS = 512  # behind the quantile, whose rank they fix to about 2%
_CHANCE = 1e-6  # that the rows of a column which is right are skipped so often
_MOST_TAKEN = 32.0  # rows that may offset a column's skips: its signal may change
_CLOSE = 1e-3  # to satisfying a row; closer does not converge faster
# Tries at the step length that satisfies a row. Each at least halves the interval.
_MOST_TRIES = 60
# Thresholds, bounds and signs break the proof behind the divergence test.
_NONLINEAR_SLACK = 1e3


class RecoveryState(Budget):
    """The settings, and the intercept."""

    n_history = _RECENT_ROWS  # distances
    decay: float  # these two are beta and 1, unless the momentum is smoothed
    carry: float
    relaxation: float
    quantile: float
    l1: float
    magnitudes: float
    has_intercept: float
    intercept: float
    velocity: float  # the intercept's
    n_distances: float
    took_last_row: float
    patience: float  # the skips in a row that chance cannot explain


@kernel
def _step(
    values: Floats,
    indices: Indices | None,
    indptr: Indices | None,
    targets: Floats,
    target: int,
    shared: Shared[RecoveryState],
    table: Out,
    distances: Out,
    log: Out,
) -> None:
    state = shared[0]
    for i in range(len(targets)):
        a, columns = get_row(values, indices, indptr, i)
        y = targets[i, target]
        dot, norm = dot_and_norm(a, columns, table[X])
        prediction = dot + state.intercept
        norm += state.has_intercept
        require_in_range(state, a, norm, y)
        if log.size:
            note(log, i, abs(prediction) if state.magnitudes else prediction, state)
        if state.magnitudes and prediction < 0.0:
            y = -y
        residual = y - prediction
        per_norm = 1.0 / norm if norm else 0.0
        is_far = norm > 0 and _is_far(abs(residual) * sqrt(per_norm), distances, state)
        if state.quantile < 1.0:
            _learn_rare_columns(a, columns, residual, is_far, state, table)
        if is_far:
            residual = 0.0
        spend(state, y, residual, per_norm)
        observe(state, a, y, residual)

        step = state.relaxation * residual * per_norm
        extra = (1.0 - state.carry) * step
        if state.l1 and step:
            extra += _exact_length(a, columns, step, norm, state, table) - step
        if state.has_intercept:
            state.velocity = flushed(state.decay * state.velocity + step)
            state.intercept += state.carry * state.velocity + extra
        if state.decay:
            _move_with_momentum(a, columns, step, extra, state, table)
        elif step:  # without momentum, only the row's own columns move
            for k in range(a.size):
                _move(table, column_of(columns, k), (step + extra) * a[k], state.l1)
    require_no_underflow(state)


@helper
def _is_far(distance: float, distances: Floats, state: RecoveryState) -> bool:
    """Note a row's distance; tell whether it is above the quantile of recent ones."""
    known = int(min(state.n_distances, distances.size))
    smaller = 0
    if state.quantile < 1.0:
        for k in range(known):
            smaller += distances[k] < distance
    distances[int(state.n_distances) % distances.size] = distance
    state.n_distances += 1.0
    return smaller > state.quantile * known


@helper
def _learn_rare_columns(
    a: Floats,
    columns: Indices | None,
    residual: float,
    is_far: bool,
    state: RecoveryState,
    table: Floats,
) -> None:
    """Fit a skipped row with those of its columns whose rows are always skipped.

    A rare column that is still wrong makes each of its rows look corrupted. Only skips
    that follow an accepted row count, so a burst of bad rows changes no common column.
    """
    norm = 0.0
    for k in range(a.size):
        j = column_of(columns, k)
        if a[k] and is_far:
            table[SKIPS, j] += state.took_last_row
            norm += a[k] * a[k] if table[SKIPS, j] >= state.patience else 0.0
        elif a[k]:
            table[SKIPS, j] = max(min(table[SKIPS, j], 0.0) - 1.0, -_MOST_TAKEN)
    state.took_last_row = not is_far
    for k in range(a.size if norm else 0):
        j = column_of(columns, k)
        if table[SKIPS, j] >= state.patience:
            _move(table, j, residual * (a[k] / norm), state.l1)


@helper
def _move_with_momentum(
    a: Floats,
    columns: Indices | None,
    step: float,
    extra: float,
    state: RecoveryState,
    table: Floats,
) -> None:
    decay = state.decay
    carry = state.carry
    l1 = state.l1
    for j in range(table.shape[1]):
        table[V, j] = flushed(decay * table[V, j])
    for k in range(a.size):
        table[V, column_of(columns, k)] += step * a[k]
        table[Z, column_of(columns, k)] += extra * a[k]
    for j in range(table.shape[1]):
        _move(table, j, carry * table[V, j], l1)


@helper
def _move(table: Floats, j: int, change: float, l1: float) -> None:
    table[Z, j], table[X, j] = _shrink_and_clip(table, j, table[Z, j] + change, l1)


@helper
def _shrink_and_clip(table: Floats, j: int, z: float, l1: float) -> tuple[float, float]:
    """Return z and x. Past a bound z goes no further, so it can come straight back."""
    shrunk = z - min(max(z, -l1), l1)
    x = min(max(shrunk, table[LOWER, j]), table[UPPER, j])
    return z + (x - shrunk), x


@helper
def _exact_length(
    a: Floats,
    columns: Indices | None,
    step: float,
    norm: float,
    state: RecoveryState,
    table: Floats,
) -> float:
    """Return the multiple of the row, added to z, that changes a @ x by step * norm.

    The change grows piecewise linearly with the multiple, which Newton's method finds
    in a few tries. If the bounds leave it out of reach, return the plain `step`.
    """
    l1 = state.l1
    sign = 1.0 if step > 0.0 else -1.0
    wanted = abs(step) * norm
    length = too_short = abs(step)
    too_long = inf
    for _ in range(_MOST_TRIES):
        slope = state.has_intercept
        change = length * slope
        for k in range(a.size):
            j = column_of(columns, k)
            entry = sign * a[k]
            moved = table[Z, j] + length * entry
            z, x = _shrink_and_clip(table, j, moved, l1)
            change += entry * (x - table[X, j])
            slope += entry * entry if z == moved and abs(moved) >= l1 else 0.0
        if abs(change - wanted) <= _CLOSE * wanted + EPS * l1 * sqrt(norm):
            break
        if change < wanted:
            too_short = length
        else:
            too_long = length
        if slope:
            guess = length + (wanted - change) / slope
        else:  # go on until a coefficient leaves zero
            guess = max(length, _to_threshold(a, columns, sign, l1, table)) + abs(step)
        if not too_short < guess < too_long:
            if too_long == inf:
                return step
            guess = (too_short + too_long) / 2
        if too_long - too_short <= EPS * too_short:
            break
        length = guess
    return sign * length


@helper
def _to_threshold(
    a: Floats, columns: Indices | None, sign: float, l1: float, table: Floats
) -> float:
    """Return the least multiple of ``sign * a`` that takes a free z to `l1`."""
    least = inf
    for k in range(a.size):
        j = column_of(columns, k)
        entry = sign * a[k]
        if entry > 0.0 and table[X, j] < table[UPPER, j]:
            least = min(least, (l1 - table[Z, j]) / entry)
        elif entry < 0.0 and table[X, j] > table[LOWER, j]:
            least = min(least, (-l1 - table[Z, j]) / entry)
    return least


class Recovery(Stepper):
    """The iterate and the recent distances. One layout serves both kinds of rows."""

    solver = "ohbk"
    uses_beta = True
    n_fields = 6
    state: RecoveryState

    def __init__(self, n_features: int, target: int, origin: Linear | None) -> None:
        super().__init__(n_features, target, is_sparse=False)
        self.state = RecoveryState()
        self.state.window = window_for(n_features)
        if origin:
            self.table[:, X] = origin.coef
            self.state.intercept = origin.intercept

    def configure(self, settings: Settings) -> None:
        """Take on settings, keeping the iterate as far as the bounds allow."""
        assert isinstance(settings, RecoverySettings)
        state = self.state
        x, z, v, lower, upper, _ = self.table.T
        limits = [np.frombuffer(bound) for bound in (settings.lower, settings.upper)]
        if any(limit.size not in (1, x.size) for limit in limits):
            raise ValueError(
                f"bounds must be numbers or arrays of length {x.size}, the number of "
                f"features, but have lengths {[limit.size for limit in limits]}."
            )
        lower[:], upper[:] = limits
        clipped = np.clip(x, lower, upper)
        if not state.rows or settings.l1 != state.l1 or (clipped != x).any():
            x[:] = clipped
            z[:] = x + settings.l1 * np.sign(x)
        pushed = settings.beta * (1 - settings.smoothing)
        state.decay = settings.smoothing + pushed if settings.beta else 0.0
        state.carry = pushed / state.decay if settings.beta else 1.0
        state.relaxation = settings.relaxation
        state.quantile = settings.quantile or 1.0
        state.patience = max(2, log(_CHANCE) / log(max(1 - state.quantile, _CHANCE)))
        state.l1 = settings.l1
        state.magnitudes = settings.magnitudes
        state.has_intercept = settings.fit_intercept
        if not settings.fit_intercept:
            state.intercept = state.velocity = 0.0
        if not settings.beta:
            v[:] = 0.0

        length = x @ x + v @ v + state.intercept**2 + state.velocity**2
        # Only momentum diverges. Bounds that exclude zero leave a lasting residual.
        if not settings.beta or (lower > 0).any() or (upper < 0).any():
            length = inf
        is_nonlinear = (
            state.l1 or state.magnitudes or min(state.quantile, state.carry) < 1
        )
        is_linear = not (is_nonlinear or np.isfinite([lower, upper]).any())
        slack = SLACK if is_linear else _NONLINEAR_SLACK
        reset_budget(state, length, settings.relaxation, slack, x.size)

    def _step(self, block: Block, log: Floats) -> None:
        values, indices, indptr, targets, _ = block
        state = self.state.shared
        history = self.state.history
        _step(
            values,
            indices,
            indptr,
            targets,
            self.target,
            state,
            self.memory,
            history,
            log,
        )

    def _may_change_other_columns(self, n_rows: int) -> bool:
        return self.state.decay > 0

    def _features_in_use(self) -> Indices:
        return np.flatnonzero(self.memory[[X, Z, V, SKIPS]].any(axis=0))

    def solution(self, target: int, columns: Columns = ALL) -> Linear:
        """Return the iterate, or some of its coefficients."""
        return Linear(self.table[columns, X].copy(), self.state.intercept)

    def load(self, saved: Params) -> None:
        """Undo `save`."""
        require_intact(not saved["is_sparse"], "the layout")
        super().load(saved)
        require_intact(self.state.n_distances >= 0, "the count of distances")
