"""Let sparse velocities decay without visiting them.

A feature's velocity is its stored number times one shared scalar, VELOCITY_UNIT, so a
step decays them all at once. Every few hundred steps the unit would underflow; it is
then scaled up, and a new epoch begins. The lowest 8 bits of a stored number name the
epoch in which it was written, which tells the reader to take it as it is, to scale it
down, or to count it as zero. That costs 6e-14 of a velocity's size, and keeps a
feature in 16 bytes. Old numbers are wiped before their epoch's name comes round again,
once in 120,000 steps at beta = 0.3.
"""

from math import log

import numpy as np

from . import layout as at
from .jit import helper
from .layout import Floats
from .simd import fma, from_bits, load, store, to_bits

_TAG = 255
_WIPE_PERIOD = 254  # epochs
_SPENT_UNIT = 2.0**-480
_RENEWAL = 2.0**800
_LEAST_DECAY = 1e-17  # stands in for beta = 0, which no unit could express
_FACTOR_BY_AGE = np.array([1.0, 1 / _RENEWAL] + [0.0] * (_TAG - 1))


@helper
def read(table: Floats, record: int, epoch: int) -> float:
    """Return the velocity, in the current unit, of the feature at offset `record`."""
    stored = load(0.0, table, record + at.VELOCITY)
    return stored * load(0.0, _FACTOR_BY_AGE, (epoch - to_bits(stored)) & _TAG)


@helper
def add(table: Floats, record: int, epoch: int, kick: float, per_unit: float) -> None:
    """Add `kick` to a feature's velocity."""
    # A tagged zero would be a subnormal number, and slow.
    stored = fma(per_unit, kick, read(table, record, epoch)) + 1e-290
    store(
        table, record + at.VELOCITY, from_bits(to_bits(stored) & ~_TAG | epoch & _TAG)
    )


@helper
def decay(table: Floats, tally: Floats, is_last: bool) -> float:
    """Decay all velocities by one step, and return `per_unit` for that step's kicks."""
    if tally[at.BETA] == 0.0 and not is_last:
        return 0.0  # only a later change of beta can need a velocity, and only the last
    unit = tally[at.VELOCITY_UNIT] * max(tally[at.BETA], _LEAST_DECAY)
    if unit < _SPENT_UNIT:
        unit *= _RENEWAL
        tally[at.EPOCH] += 1.0
        epoch = int(tally[at.EPOCH])
        if epoch % _WIPE_PERIOD == 0:
            for record in range(0, table.size - 2 * len(table), len(table)):
                if read(table, record, epoch) == 0.0:
                    store(table, record + at.VELOCITY, 0.0)
    tally[at.VELOCITY_UNIT] = unit
    return 1.0 / unit


def may_wipe_within(tally: Floats, steps: int) -> bool:
    """Tell whether the next `steps` could reach a wipe, which touches every feature."""
    epochs_left = _WIPE_PERIOD - 1 - tally.item(at.EPOCH) % _WIPE_PERIOD
    room = epochs_left * log(_RENEWAL) + log(tally.item(at.VELOCITY_UNIT) / _SPENT_UNIT)
    return -(steps + 1) * log(max(tally.item(at.BETA), _LEAST_DECAY)) >= room


def decode(stored: Floats, tally: Floats) -> Floats:
    """Return the true velocities."""
    ages = np.uint8(int(tally[at.EPOCH]) & _TAG) - stored.view(np.int64).astype(
        np.uint8
    )
    velocities: Floats = _FACTOR_BY_AGE[ages]
    velocities *= stored
    velocities *= tally[at.VELOCITY_UNIT]
    return velocities


def encode(velocities: Floats, tally: Floats) -> None:
    """Turn true velocities into stored ones, in place."""
    velocities.view(np.int64)[:] &= ~_TAG
    tally[at.VELOCITY_UNIT], tally[at.EPOCH] = 1.0, 0.0
