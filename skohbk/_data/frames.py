"""Read pandas and Polars frames as rows, without copying them whole."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from .._base.types import Table
from .rows import BUFFER_ENTRIES, Rows, Selection
from .values import REAL_KINDS, as_real_array, is_instance, not_numeric

# Converting so few on the chance that all are doubles beats reading their types.
_FEW_ROWS = 64


def is_frame(X: Table) -> bool:
    """Tell whether `X` is a DataFrame of either library."""
    return is_instance(X, "pandas") or is_instance(X, "polars")


def from_arrow(values: Table) -> Table:
    """Return an Arrow table as a pandas frame, without a copy where possible."""
    if any(is_instance(values, "pyarrow", kind) for kind in ("Table", "RecordBatch")):
        return values.to_pandas(split_blocks=True, ignore_metadata=True)
    return values


class _LastColumns:
    """Listing an index of text takes far longer than comparing it with the last one."""

    seen: tuple[Table, list[Any]] = None, []


def column_names(frame: Table) -> list[Any]:
    """Return a frame's labels, in a list that must not be changed."""
    columns = frame.columns
    if isinstance(columns, list):
        return columns
    # Other labels can be equal without being alike, as 1 and True, or two kinds of str.
    if not is_instance(columns.dtype, "pandas", "StringDtype"):
        return columns.tolist()
    index, names = _LastColumns.seen
    if index is None or not columns.equals(index):
        names = columns.tolist()
        _LastColumns.seen = columns, names
    return names


def frame_rows(frame: Table) -> Rows:
    """Return a frame's rows: as CSR if it has sparse columns."""
    is_pandas = is_instance(frame, "pandas")
    if any(is_instance(dtype, "pandas", "SparseDtype") for dtype in set(frame.dtypes)):
        return Rows(_as_csr(frame))

    def take(selection: Selection) -> Any:
        return as_array(frame.iloc[selection] if is_pandas else frame[selection], "X")

    if frame.shape[0] * frame.shape[1] <= BUFFER_ENTRIES:
        return Rows(np.ascontiguousarray(as_array(frame, "X")))
    return Rows(frame, take)


def as_array(frame: Table, name: str) -> Any:
    """Return a frame as an array."""
    if is_instance(frame, "polars"):
        kinds: list[Table] = list(map(type, frame.dtypes))
        for kind in set(kinds):
            if not (kind.is_numeric() or kind is sys.modules["polars"].Boolean):
                label = frame.columns[kinds.index(kind)]
                raise not_numeric(f"{name} (column {label!r})", frame[label].dtype)
        return as_real_array(frame.to_numpy(), name)
    if len(frame) <= _FEW_ROWS:
        with np.errstate(invalid="ignore"):  # a missing category may be cast to an int
            array = frame.to_numpy()
        if array.dtype == np.float64:
            return array
    dtypes = set(frame.dtypes)
    if all(isinstance(kind, np.dtype) and kind.kind in REAL_KINDS for kind in dtypes):
        return frame.to_numpy(None if len(dtypes) == 1 else np.float64)
    # Column by column, since pandas would cast a missing category to an integer.
    return np.array([_column(values, name) for _, values in frame.items()], float).T


def _column(series: Table, name: str) -> Any:
    if series.dtype.kind in REAL_KINDS:
        return series.to_numpy(np.float64, na_value=np.nan)
    name = f"{name} (column {series.name!r})"
    try:
        return as_real_array(series, name)
    except TypeError as error:
        raise not_numeric(name, series.dtype) from error


def _as_csr(frame: Table) -> Any:
    rows = []
    values = []
    for label, series in frame.items():
        array = series.array
        fill = getattr(array, "fill_value", None)
        if np.isscalar(fill) and fill == 0:
            rows.append(array.sp_index.indices)
            values.append(as_real_array(array.sp_values, f"X (column {label!r})"))
        else:
            column = _column(series, "X")
            rows.append(np.flatnonzero(column))
            values.append(column[rows[-1]])
    pointers = np.cumsum([0, *map(len, rows)])
    arrays = (np.concatenate(values, dtype=float), np.concatenate(rows), pointers)
    return scipy.sparse.csc_array(arrays, shape=frame.shape).tocsr()
