"""Notice a change of parameters, in far less time than it takes to check them."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from operator import is_
from typing import Any

import numpy as np

from .._base.types import Estimator

Look = Callable[[], Collection[object]]


class ParameterSnapshot:
    """Remembers an estimator's parameters, at all depths."""

    def __init__(self, estimator: Estimator) -> None:
        self._seen = [(look, list(look())) for look in _looks(estimator)]
        values = (value for _, values in self._seen for value in values)
        self._arrays = [(a, a.tobytes()) for a in values if isinstance(a, np.ndarray)]

    def has_changed(self) -> bool:
        """Tell whether anything has been assigned, or changed in place."""
        for look, before in self._seen:
            now = look()
            if len(now) != len(before) or not all(map(is_, now, before)):
                return True
        return any(array.tobytes() != before for array, before in self._arrays)


def _looks(holder: Any) -> Iterator[Look]:
    """Yield a way to list what it holds, and the same for each of those things."""
    look: Look
    if hasattr(holder, "get_params") and not isinstance(holder, type):
        look = partial(_attributes, holder, list(holder.get_params(deep=False)))
    elif isinstance(holder, dict):
        look = partial(_entries, holder)
    elif isinstance(holder, list | tuple):
        look = partial(list, holder)
    else:
        return
    yield look
    for part in look():
        yield from _looks(part)


def _attributes(estimator: Estimator, names: list[str]) -> list[object]:
    return [getattr(estimator, name, None) for name in names]


def _entries(mapping: dict[object, object]) -> list[object]:
    return [*mapping, *mapping.values()]
