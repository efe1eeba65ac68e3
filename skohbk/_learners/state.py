"""Memory that Python and a kernel share: named numbers, and aligned tables."""

from math import ceil
from typing import ClassVar, get_type_hints

import numpy as np
from numpy.typing import NDArray

from .._base.types import Floats, Params

Records = NDArray[np.void]  # see `State.shared`

_LINE = 8  # doubles in a cache line


def padded(width: int) -> int:
    """Return a width that fills whole cache lines."""
    return ceil(width / _LINE) * _LINE


def aligned_zeros(size: int) -> Floats:
    """Return zeros that start on a cache line, where steps are a quarter faster."""
    zeros = np.zeros(size + _LINE)
    start = -zeros.ctypes.data // zeros.itemsize % _LINE
    return zeros[start : start + size]


# The saved format keeps the names that these numbers had when it was defined.
_SAVED_NAMES = {
    "unconverged_at": "unsettled_at",
    "largest_squared_step": "largest_reach",
    "remaining": "credit",
}


class State:
    """A subclass declares its numbers as ``name: float``.

    All start at zero. A kernel is passed `shared`, whose one element has the same
    attributes: Numba unpacks such an array five times as fast as a record.
    """

    names: ClassVar[list[str]]
    n_history: ClassVar[int] = 0  # further numbers, which have no names
    _dtype: ClassVar[np.dtype[np.void]]

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls)
        cls.names = [name for name in hints if hints[name] is float]
        cls._dtype = np.dtype((np.record, [(name, float) for name in cls.names]))
        for place, name in enumerate(cls.names):
            setattr(cls, name, _number_at(place))

    def __init__(self, numbers: Floats | None = None) -> None:
        n = len(self.names)
        self.numbers = np.zeros(n + self.n_history) if numbers is None else numbers
        self.shared = self.numbers[:n].view(self._dtype)
        self.history = self.numbers[n:]

    def save(self) -> Params:
        """Return the named numbers."""
        return {_SAVED_NAMES.get(one, one): getattr(self, one) for one in self.names}

    def load(self, saved: Params) -> None:
        """Undo `save`. A number that an earlier format lacked is zero."""
        for name in self.names:
            setattr(self, name, saved.get(_SAVED_NAMES.get(name, name), 0.0))


def _number_at(place: int) -> property:
    def write(state: State, value: float) -> None:
        state.numbers[place] = value

    return property(lambda state: state.numbers.item(place), write)
