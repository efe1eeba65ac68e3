"""A column of any library, before it is read."""

from collections import Counter
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np

from .._base.types import Floats, Indices, Mask, Table
from .._data.labels import as_series
from .._data.values import is_instance

Sample = Counter[Any]  # of cells, with how often each occurs

_SAMPLED_ROWS = 300
_UNSUPPORTED = "Struct", "Int128", "UInt128"  # of Polars, which may panic on them


class CellError(ValueError, TypeError):
    """A column holds what no table can read. scikit-learn expects a TypeError."""

    def __init__(self, name: Hashable, cause: object = None) -> None:
        super().__init__(name, cause)

    def __str__(self) -> str:
        name, cause = self.args
        return (
            f"The column {name!r} has an unsupported type ({cause}). Each cell of this "
            "argument must be a string, a number, a date or another hashable label. "
            "Cast the column, or drop it."
        )


class RawColumn:
    """Its `cells` are a list, or a pandas Series."""

    def __init__(self, name: Hashable, cells: Table) -> None:
        self.name = name
        self.cells: Table = cells if type(cells) is list else _as_series(name, cells)
        self.dtype: Any = getattr(self.cells, "dtype", np.dtype(object))

    @property
    def is_categorical(self) -> bool:
        """Whether its type declares a category."""
        return bool(self.dtype.name == "category")

    @cached_property
    def numbers(self) -> Floats | None:
        """Its values with NaN for a gap, if they are typed as numbers and finite."""
        if self.dtype.kind not in "fiu":
            return None
        values = self.cells.to_numpy(float, na_value=np.nan)
        return None if np.isinf(values).any() else values

    @cached_property
    def distinct(self) -> tuple[Indices, list[Any]]:
        """Each row's place among the distinct cells, and those. The last is None."""
        try:
            if type(self.cells) is list:
                places: dict[Any, int] = {}
                codes = [places.setdefault(cell, len(places)) for cell in self.cells]
                return np.array(codes, int), [*places, None]
            found, cells = self.cells.factorize()
            return found % (len(cells) + 1), [*cells.tolist(), None]
        except (TypeError, NotImplementedError) as error:
            raise CellError(self.name, error) from None

    @property
    def texts(self) -> list[str]:
        """The distinct cells that are text."""
        if self.dtype.kind in "fiubmM":
            return []
        _, cells = self.distinct
        return [cell for cell in cells if isinstance(cell, str)]

    def sample(self, is_counted: Mask) -> Sample:
        """Return the cells of some rows that are evenly spread, and not missing."""
        codes, cells = self.distinct
        codes = codes[is_counted & (codes < len(cells) - 1)]
        every = codes.size // _SAMPLED_ROWS + 1
        return Counter(cells[code] for code in codes[::every].tolist())


def _as_series(name: Hashable, cells: Table) -> Any:
    if type(getattr(cells, "dtype", None)).__name__ in _UNSUPPORTED:
        raise CellError(name, cells.dtype)
    try:
        series = as_series(cells)
        is_arrow = is_instance(series.dtype, "pandas", "ArrowDtype")
        if is_arrow and series.dtype.kind in "mMO":  # dates, durations and dictionaries
            series = as_series(series.array.__arrow_array__())
    except Exception as error:  # each library has errors of its own
        raise CellError(name, error) from error
    if series.dtype.kind == "c":
        raise CellError(name, "Complex data not supported")
    return series
