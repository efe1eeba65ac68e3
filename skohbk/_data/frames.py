"""Read pandas and Polars frames as rows, without copying them whole."""

import sys
from typing import Any

import numpy as np
import scipy.sparse

from .rows import BUFFER_ENTRIES, Rows, Selection
from .values import REAL_KINDS, as_real_array, is_instance, not_numeric

_FEW_ROWS, _FEW_COLUMNS = 100, 256


def is_frame(X: Any) -> bool:
    """Tell whether `X` is a DataFrame of either library."""
    return is_instance(X, "pandas") or is_instance(X, "polars")


def frame_rows(frame: Any) -> Rows:
    """Return a frame's rows: as CSR if it has sparse columns."""
    is_pandas = is_instance(frame, "pandas")
    if is_pandas and len(frame) < _FEW_ROWS and frame.shape[1] <= _FEW_COLUMNS:
        with np.errstate(invalid="ignore"):
            array = frame.to_numpy()  # quicker than looking at each dtype
        if array.dtype.kind == "f":  # so that a missing value shows as NaN
            return Rows(np.ascontiguousarray(array))
    dtypes = set(frame.dtypes.tolist()) if is_pandas else set()
    if any(is_instance(dtype, "pandas", "SparseDtype") for dtype in dtypes):
        return Rows(_as_csr(frame))

    def take(selection: Selection) -> Any:
        return as_array(frame.iloc[selection] if is_pandas else frame[selection], "X")

    if frame.shape[0] * frame.shape[1] <= BUFFER_ENTRIES:
        return Rows(np.ascontiguousarray(as_array(frame, "X", dtypes)))
    views = _pandas_views(frame, dtypes) if is_pandas else _polars_views(frame)
    if views is None:
        return Rows(frame, take)
    if isinstance(views, np.ndarray):
        return Rows(views)
    single = all(column.dtype == np.float32 for column in views)
    dtype = np.float32 if single else np.float64
    return Rows(frame, lambda rows: np.array([view[rows] for view in views], dtype).T)


def as_array(frame: Any, name: str, dtypes: set[Any] | None = None) -> Any:
    """Return a frame as an array, given the set of its pandas `dtypes` if known."""
    if is_instance(frame, "polars"):
        for label, dtype in zip(frame.columns, frame.dtypes, strict=True):
            if not (dtype.is_numeric() or dtype == sys.modules["polars"].Boolean):
                raise not_numeric(f"{name} (column {label!r})", dtype)
        return as_real_array(frame.to_numpy(), name)
    dtypes = dtypes or set(frame.dtypes)
    if _are_numpy_reals(dtypes):
        return frame.to_numpy(None if len(dtypes) == 1 else np.float64)
    # Column by column, since pandas would cast a missing category to an integer.
    return np.array([_column(values, name) for _, values in frame.items()], float).T


def _column(series: Any, name: str) -> Any:
    if series.dtype.kind in REAL_KINDS:
        return series.to_numpy(np.float64, na_value=np.nan)
    name = f"{name} (column {series.name!r})"
    try:
        return as_real_array(series, name)
    except TypeError as error:
        raise not_numeric(name, series.dtype) from error


def _are_numpy_reals(dtypes: set[Any]) -> bool:
    return all(
        isinstance(kind, np.dtype) and kind.kind in REAL_KINDS for kind in dtypes
    )


def _pandas_views(frame: Any, dtypes: set[Any]) -> Any:
    """Return the frame as one array or as a list of columns, if that copies nothing."""
    if not _are_numpy_reals(dtypes):
        return None
    head = frame.iloc[:2]
    if np.may_share_memory(head.to_numpy(), head.iloc[:, 0].to_numpy()):
        return frame.to_numpy()
    return [column.to_numpy() for _, column in frame.items()]


def _polars_views(frame: Any) -> Any:
    """Return the frame as a list of columns, if that copies nothing."""
    if not all(dtype.is_float() or dtype.is_integer() for dtype in frame.dtypes):
        return None
    try:
        return [column.to_numpy(allow_copy=False) for column in frame]
    except RuntimeError:  # several chunks, or missing values
        return None


def _as_csr(frame: Any) -> Any:
    rows, values = [], []
    for label, series in frame.items():
        array = series.array
        if (
            hasattr(array, "sp_index")
            and array.fill_value is not None
            and (np.isscalar(array.fill_value) and array.fill_value == 0)
        ):
            rows.append(array.sp_index.indices)
            values.append(as_real_array(array.sp_values, f"X (column {label!r})"))
        else:
            column = _column(series, "X")
            rows.append(np.flatnonzero(column))
            values.append(column[rows[-1]])
    pointers = np.cumsum([0, *map(len, rows)])
    arrays = (np.concatenate(values, dtype=float), np.concatenate(rows), pointers)
    return scipy.sparse.csc_array(arrays, shape=frame.shape).tocsr()
