"""The paper's step on CSR rows, at O(non-zeros) each.

Momentum moves every coefficient in every step. Two changes of variable avoid that:

- A feature holds where its coefficient will come to rest,
  ``x + beta / (1 - beta) * v``, which a step changes only at its non-zeros.
- Its velocity is a stored number times one shared `velocity_unit`, so that a step
  decays them all at once. Every few hundred steps the unit would underflow. It is then
  scaled up, and a new epoch begins. The lowest 8 bits of a stored number name the epoch
  in which it was written, which tells the reader to take it as it is, to scale it down,
  or to count it as zero. Old numbers are wiped before their name comes round again.

The tag costs 6e-14 of a velocity's size. A timestamp for each feature is simpler, but
1.4 to 3.9 times as slow.
"""

from math import log

import numpy as np

from ..._base.jit import Out, Shared, helper, kernel
from ..._base.types import Floats, Indices
from ..._data.block import (
    CACHED_FEATURES,
    column_of,
    get_row,
    prefetch_ahead,
    weight_of,
)
from ..residuals import note, require_no_underflow
from .state import COEF, VELOCITY, BallState, move_intercept, step_length

_TAG = 255  # the bits that name the epoch
_WIPE_PERIOD = _TAG - 1  # epochs
# Between these two, a stored number stays within the range of a double.
_SPENT_UNIT = 2.0**-480
_RENEWAL = 2.0**800
_FACTOR_BY_AGE = np.array([1.0, 1 / _RENEWAL] + [0.0] * (_TAG - 1))
_LEAST_DECAY = 1e-17  # stands in for beta = 0, which no unit could express
_NOT_SUBNORMAL = 1e-290  # a tagged zero would be a subnormal number, and slow


@kernel
def step(
    values: Floats,
    indices: Indices,
    indptr: Indices,
    targets: Floats,
    weights: Floats,
    target: int,
    shared: Shared[BallState],
    table: Out,
    log: Out,
) -> None:
    """Take a step for each row."""
    ball = shared[0]
    travel = 1.0 / (1.0 - ball.beta)  # the total effect of one projection
    for i in range(len(targets)):
        a, columns = get_row(values, indices, indptr, i)
        unspent = ball.beta * travel * ball.velocity_unit
        dot, norm = _dot_and_norm(a, columns, table, unspent, int(ball.epoch))
        prediction = dot + ball.intercept
        if log.size:
            note(log, i, prediction, ball)
        y = targets[i, target]
        length = step_length(ball, a, y, prediction, norm, weight_of(weights, i))

        # Without momentum, only a later change of beta can need the last velocity.
        has_velocity = ball.beta > 0.0 or i == len(targets) - 1
        per_unit = _decay(table, ball) if has_velocity else 0.0
        epoch = int(ball.epoch)
        start = indptr[i]
        for k in range(a.size):
            if len(table) > CACHED_FEATURES:
                prefetch_ahead(table, indices, start + k)
            j = column_of(columns, k)
            projection = length * a[k]
            table[j, COEF] += travel * projection
            velocity = _untagged(table[j, VELOCITY], epoch) + per_unit * projection
            table[j, VELOCITY] = _tagged(velocity + _NOT_SUBNORMAL, epoch)
        move_intercept(ball, ball.beta, length)
    require_no_underflow(ball)


@helper
def _dot_and_norm(
    a: Floats, columns: Indices | None, table: Floats, unspent: float, epoch: int
) -> tuple[float, float]:
    """Return ``a @ x`` and ``a @ a``."""
    dot = 0.0
    norm = 0.0
    for k in range(a.size):
        j = column_of(columns, k)
        entry = np.float64(a[k])
        dot += entry * (table[j, COEF] - unspent * _untagged(table[j, VELOCITY], epoch))
        norm += entry * entry
    return dot, norm


@helper
def _untagged(stored: float, epoch: int) -> float:
    """Return a velocity in the current unit."""
    age = (epoch - np.float64(stored).view(np.int64)) & _TAG
    return stored * _FACTOR_BY_AGE[age]


@helper
def _tagged(velocity: float, epoch: int) -> float:
    bits = np.float64(velocity).view(np.int64) & ~_TAG | epoch & _TAG
    return np.int64(bits).view(np.float64)


@helper
def _decay(table: Floats, ball: BallState) -> float:
    """Multiply all velocities by beta, and return one over the new unit."""
    ball.velocity_unit *= max(ball.beta, _LEAST_DECAY)
    if ball.velocity_unit < _SPENT_UNIT:
        ball.velocity_unit *= _RENEWAL
        ball.epoch += 1.0
        epoch = int(ball.epoch)
        if epoch % _WIPE_PERIOD == 0:
            for j in range(len(table)):
                if table[j, VELOCITY] and not _untagged(table[j, VELOCITY], epoch):
                    table[j, VELOCITY] = 0.0
    return 1.0 / ball.velocity_unit


def may_wipe_within(ball: BallState, n_rows: int) -> bool:
    """Tell whether so many steps could reach a wipe, which touches every feature."""
    epochs_left = _WIPE_PERIOD - 1 - ball.epoch % _WIPE_PERIOD
    room = epochs_left * log(_RENEWAL) + log(ball.velocity_unit / _SPENT_UNIT)
    return -(n_rows + 1) * log(max(ball.beta, _LEAST_DECAY)) >= room


def decode(table: Floats, ball: BallState) -> Floats:
    """Return the coefficient and the velocity for each row of the table."""
    stored = table[:, VELOCITY]
    ages = (int(ball.epoch) - stored.view(np.int64)) & _TAG
    velocity = stored * _FACTOR_BY_AGE[ages] * ball.velocity_unit
    coef = table[:, COEF] - ball.beta / (1 - ball.beta) * velocity
    return np.array([coef, velocity]).T


def encode(motion: Floats, ball: BallState) -> Floats:
    """Undo `decode` for all features, and begin the first epoch."""
    ball.velocity_unit = 1.0
    ball.epoch = 0.0
    coef, velocity = motion.T
    at_rest = coef + ball.beta / (1 - ball.beta) * velocity
    return np.column_stack([at_rest, (velocity.view(np.int64) & ~_TAG).view(float)])
