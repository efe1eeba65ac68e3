"""Turn anything array-like into real numbers, or say what is wrong with it."""

import datetime
import sys
from typing import Any

import numpy as np
import scipy.sparse

from .._base.types import Table

REAL_KINDS = "fiub"
_PLAIN = frozenset([list, float, int])  # which can hide no mask
_TIMES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
)


def is_instance(X: Table, library: str, name: str = "DataFrame") -> bool:
    """Tell whether `X` is of a class of `library`, without importing it."""
    return library in sys.modules and isinstance(X, getattr(sys.modules[library], name))


def not_numeric(name: str, found: object) -> ValueError:
    """Return the error for values that are no numbers."""
    found = "text" if found is str else f"values of type {found}"
    return ValueError(
        f"{name} must be numeric, but holds {found}. Encode or convert it first."
    )


def require_real(dtype: Any, name: str) -> None:
    """Refuse a dtype that is not one of real numbers."""
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if dtype.kind not in REAL_KINDS:
        raise not_numeric(name, str if dtype.kind in "UST" else dtype)


def require_in_memory(values: Table, name: str) -> None:
    """Refuse a query that has not been run."""
    if is_instance(values, "polars", "LazyFrame"):
        raise ValueError(
            f"{name} is a Polars LazyFrame, which holds no rows yet. Pass "
            f"{name}.collect(), or its batches to partial_fit."
        )


def as_real_array(values: Table, name: str) -> Any:
    """Return an array of a real dtype, in which a missing value is NaN."""
    kind = type(values)
    if kind is np.ndarray or (kind is list and _PLAIN.issuperset(map(type, values))):
        array = np.asarray(values)
    else:
        array = _unwrapped(values, name)
    if array.dtype.kind in REAL_KINDS:
        return array
    if array.dtype == object:
        for kind in set(map(type, array.flat)):
            _require_number(kind, name)
        array = array.astype(np.float64)
    require_real(array.dtype, name)
    return array


def _unwrapped(values: Table, name: str) -> Any:
    if is_instance(values, "pandas", "Series") or is_instance(
        values, "polars", "Series"
    ):
        return values.to_numpy()  # ten times as quick as np.asarray
    require_in_memory(values, name)
    if scipy.sparse.issparse(values):
        raise TypeError(f"{name} must be dense, but a sparse matrix was passed.")
    if is_instance(values, "dask.array", "Array"):
        values = values.compute()  # np.asarray would drop a mask
    if has_masked(values):
        raise ValueError(f"{name} has masked values. Drop or impute them first.")
    return np.asarray(values)


def has_masked(values: Table) -> bool:
    """Tell whether converting to an array would lose a mask."""
    if not isinstance(values, list | tuple):
        return bool(np.ma.is_masked(values))
    # A masked number in a nested list becomes NaN, but a masked row loses its mask.
    holds_masks = any(issubclass(k, np.ma.MaskedArray) for k in set(map(type, values)))
    return holds_masks and any(map(np.ma.is_masked, values))


def _require_number(kind: type, name: str) -> None:
    if kind.__name__ in ("NAType", "NaTType", "MaskedConstant"):
        raise ValueError(f"Input {name} contains NaN (a missing value).")
    if issubclass(kind, complex):
        require_real(np.dtype(complex), name)
    if issubclass(kind, str | bytes):
        raise not_numeric(name, str)
    if issubclass(
        kind, (*_TIMES, list, tuple, np.ndarray)
    ) or kind.__module__.startswith("pandas"):
        raise not_numeric(name, kind.__name__)
