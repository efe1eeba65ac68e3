"""Named numbers that Python and a kernel share."""

from typing import ClassVar, get_type_hints

import numpy as np

from .._types import Floats


class State:
    """A subclass declares its numbers as ``name: float``.

    All start at zero. A kernel is passed `record`, which has the same attributes.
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
        self.record = self.numbers[:n].view(self._dtype)[0]
        self.history = self.numbers[n:]


def _number_at(place: int) -> property:
    def write(state: State, value: float) -> None:
        state.numbers[place] = value

    return property(lambda state: state.numbers.item(place), write)
