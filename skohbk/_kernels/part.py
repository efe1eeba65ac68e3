"""A piece of solver state: named numbers that kernels share, and named arrays."""

from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from .simd import LINE

T = TypeVar("T")
Pieces = list[tuple[Any, Any]]  # arrays, each with `...` or an array of places


class Part:
    """Base of every piece of state, which gives it copying, saving and loading.

    A subclass declares its numbers as ``name: float = default``. Python reads them as
    attributes, and kernels under the same names from ``record[0]``. It lists its arrays
    in `arrays`. Copies share whatever else it holds, and saving leaves that out.
    """

    arrays: ClassVar[tuple[str, ...]] = ()
    _defaults: ClassVar[Any]
    _dtype: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        names = [name for name, kind in cls.__annotations__.items() if kind is float]
        if not names:  # a variant of another part
            return
        cls._defaults = np.array([getattr(cls, name) for name in names], float)
        cls._dtype = np.dtype([(name, float) for name in names])
        for place, name in enumerate(names):
            setattr(cls, name, _number(place))

    def __init__(self) -> None:
        self._hold(self._defaults.copy())

    def _hold(self, numbers: Any) -> None:
        self.numbers, self.floats = numbers, numbers.data  # the quickest to index
        self.record = np.ndarray(1, self._dtype, numbers)

    @property
    def state(self) -> tuple[Any, ...]:
        """The record and the arrays, as a kernel takes them."""
        return self.record, *[getattr(self, name) for name in self.arrays]

    def copy(self) -> Self:
        """Return a copy."""
        twin = twin_of(self, {name: getattr(self, name).copy() for name in self.arrays})
        twin._hold(self.numbers.copy())
        return twin

    def save(self, live: int | None = None) -> dict[str, Any]:
        """Return floats and views of the arrays, by name."""
        saved = dict(zip(self._dtype.names, self.numbers.tolist(), strict=True))
        arrays = {name: getattr(self, name) for name in self.arrays}
        # The arrays themselves if whole, so that pickle notices those that are shared.
        return saved | {k: a if live is None else a[:live] for k, a in arrays.items()}

    def load(self, saved: dict[str, Any], live: int | None = None) -> Self:
        """Take on saved values, whose arrays must have the shapes of this part's."""
        self.numbers[:] = [saved[name] for name in self._dtype.names]
        for name in self.arrays:
            own = getattr(self, name)[:live]
            require_intact(np.shape(saved[name]) == own.shape, f"the shape of {name}")
            own[...] = saved[name]
        return self


def _number(place: int) -> property:
    def write(part: Part, value: float) -> None:
        part.floats[place] = value

    return property(lambda part: part.floats[place], write)


def twin_of(original: T, changes: dict[str, Any]) -> T:
    """Return a shallow copy with some attributes replaced, bypassing any hooks."""
    twin = object.__new__(type(original))
    twin.__dict__.update(original.__dict__, **changes)
    return twin


def restorer(pieces: Pieces) -> Callable[[], None]:
    """Return a function that puts back what ``array[places]`` now holds, for each."""
    saved = [array.copy() if at is ... else array[at] for array, at in pieces]

    def restore() -> None:
        for (array, places), values in zip(pieces, saved, strict=True):
            array[places] = values

    return restore


def whole(count: int, multiple: int) -> int:
    """Round up to a multiple."""
    return -(-count // multiple) * multiple


def aligned_zeros(n_rows: int, width: int) -> Any:
    """Return a table that starts on a cache line, so that fewer reads straddle two."""
    store = np.zeros(n_rows * width + LINE)
    start = -store.__array_interface__["data"][0] // store.itemsize % LINE
    return store[start : start + n_rows * width].reshape(n_rows, width)


def require_intact(holds: Any, what: str) -> None:
    """Refuse a saved model that could send a kernel outside its arrays."""
    if not holds:
        raise ValueError(f"The saved model is damaged: {what} does not fit the rest.")
