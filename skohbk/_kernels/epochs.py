"""Let sparse velocities decay without visiting them.

A feature's velocity is its stored number times one shared scalar, `velocity_unit`, so a
step decays them all at once. Every few hundred steps the unit would underflow; it is
then scaled up, and a new epoch begins. The lowest 8 bits of a stored number name the
epoch in which it was written, which tells the reader to take it as it is, to scale it
down, or to count it as zero. That costs 6e-14 of a velocity's size, and keeps a
feature in 16 bytes. Old numbers are wiped before their epoch's name comes round again,
once in 120,000 steps at beta = 0.3.
"""

from math import log
from typing import Any

import numpy as np

from .._types import Floats
from .compiling import helper
from .simd import fma, from_bits, item, store, to_bits, where_equal

_TAG = 255  # the bits that name the epoch
_WIPE_PERIOD = _TAG - 1  # epochs
# Between these two, a stored number stays within the range of a double.
_SPENT_UNIT = 2.0**-480
_RENEWAL = 2.0**800
_LEAST_DECAY = 1e-17  # stands in for beta = 0, which no unit could express
_NOT_SUBNORMAL = 1e-290  # a tagged zero would be a subnormal number, and slow
_FACTOR_BY_AGE = np.array([1.0, 1 / _RENEWAL] + [0.0] * (_TAG - 1))


@helper
def read(table: Floats, place: int, epoch: int) -> float:
    """Return the velocity at offset `place`, in the current unit."""
    stored = item(table, place)
    return stored * item(_FACTOR_BY_AGE, (epoch - to_bits(stored)) & _TAG)


@helper
def read_lanes(stored: Any, epoch: int) -> Any:
    """Do `read` for stored numbers in lanes, which cannot look a factor up."""
    one = to_bits(1.0)  # tags are compared as the last bits of this
    tags = stored & _TAG ^ one
    now, before = from_bits(one | epoch & _TAG), from_bits(one | (epoch - 1) & _TAG)
    factor = where_equal(tags, now, 1.0) + where_equal(tags, before, 1 / _RENEWAL)
    return stored * factor


@helper
def add(table: Floats, place: int, epoch: int, kick: float, per_unit: float) -> None:
    """Add `kick` to the velocity at offset `place`."""
    stored = fma(per_unit, kick, read(table, place, epoch)) + _NOT_SUBNORMAL
    store(table, place, from_bits(to_bits(stored) & ~_TAG | epoch & _TAG))


@helper
def decay(table: Floats, ball: Any, is_last: bool) -> float:
    """Decay all velocities by one step, and return `per_unit` for that step's kicks."""
    if ball.beta == 0.0 and not is_last:
        return 0.0  # only a later change of beta can need a velocity, and only the last
    unit = ball.velocity_unit * max(ball.beta, _LEAST_DECAY)
    if unit < _SPENT_UNIT:
        unit *= _RENEWAL
        ball.epoch += 1.0
        epoch = int(ball.epoch)
        if epoch % _WIPE_PERIOD == 0:
            for place in range(1, table.size, 2):
                if read(table, place, epoch) == 0.0:
                    store(table, place, 0.0)
    ball.velocity_unit = unit
    return 1.0 / unit


def may_wipe_within(ball: Any, steps: int) -> bool:
    """Tell whether the next `steps` could reach a wipe, which touches every feature."""
    epochs_left = _WIPE_PERIOD - 1 - ball.epoch % _WIPE_PERIOD
    room = epochs_left * log(_RENEWAL) + log(ball.velocity_unit / _SPENT_UNIT)
    return bool(-(steps + 1) * log(max(ball.beta, _LEAST_DECAY)) >= room)


def decode(stored: Floats, unit: float, epoch: float) -> Floats:
    """Return the true velocities."""
    ages = np.uint8(int(epoch) & _TAG) - stored.view(np.int64).astype(np.uint8)
    velocities: Floats = _FACTOR_BY_AGE[ages]
    velocities *= stored
    velocities *= unit
    return velocities


def encode(velocities: Floats) -> Floats:
    """Return the stored form of velocities, for a unit of one in epoch zero."""
    return (velocities.view(np.int64) & ~_TAG).view(np.float64)
