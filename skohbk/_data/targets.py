"""Read targets as a raw file has them: with gaps, and perhaps typed as text."""

import numpy as np

from .._base.types import Floats, Table
from .frames import column_names, from_arrow, is_frame
from .labels import as_series, distinct, label_of
from .values import REAL_KINDS, require_real

_BOOLEANS = {"False": 0.0, "True": 1.0}


def with_gaps(y: Table) -> Floats:
    """Return doubles in the shape of `y`, with NaN for a missing or blank target."""
    if type(y) is np.ndarray and y.dtype == float and 0 < y.ndim < 3:
        return y
    y = from_arrow(y)
    if is_frame(y):
        return np.column_stack([_column(y[name]) for name in column_names(y)])
    if hasattr(y, "to_numpy"):
        return _column(y)
    array = (
        np.ma.filled(y.astype(float), np.nan) if np.ma.is_masked(y) else np.asarray(y)
    )
    if array.ndim not in (1, 2):
        raise ValueError(
            "y must have shape (n_samples,) or (n_samples, n_targets), got "
            f"{array.shape}."
        )
    if array.dtype.kind in REAL_KINDS:
        return array.astype(float, copy=False)
    return _column(array.ravel()).reshape(array.shape)


def _column(values: Table) -> Floats:
    series = as_series(values)
    if series.dtype.kind in REAL_KINDS:
        return series.to_numpy(float, na_value=np.nan)
    if series.dtype.kind == "c":
        require_real(series.dtype, "y")
    codes, cells = distinct(series, "y")
    numbers = []
    for label in map(label_of, cells):
        if label in (None, "inf", "-inf") or isinstance(label, int | float):
            numbers.append(np.nan if label is None else float(str(label)))
        elif label in _BOOLEANS:
            numbers.append(_BOOLEANS[str(label)])
        else:
            raise ValueError(
                f"y must be numeric, but holds {label!r}. If that marks a missing "
                "target, pass it to read_csv in na_values."
            )
    return np.array([*numbers, np.nan])[codes]
