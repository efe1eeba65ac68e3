"""Turn what users pass into what the solver reads, without copying it whole.

Non-finite values are left to the kernels, which meet them anyway.
"""

import sys
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from ._solver.errors import require_finite
from ._solver.layout import Floats
from ._solver.rows import BUFFER_ENTRIES, Batch, Rows, Selection

_REAL_KINDS = "fiub"


def is_frame(X: Any, library: str) -> bool:
    """Tell whether `X` is a DataFrame of `library`, without importing it."""
    return library in sys.modules and isinstance(X, sys.modules[library].DataFrame)


def as_rows(X: Any) -> Rows:
    """Check the shape and type of `X`."""
    if type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind in _REAL_KINDS:
        return Rows(X)
    if scipy.sparse.issparse(X):
        _require_table(X)
        _require_real(X.dtype, "X")
        return Rows(_checked_csr(X.tocsr()))
    if is_frame(X, "pandas"):
        return _frame_rows(X, _take_pandas, _pandas_views)
    if is_frame(X, "polars"):
        return _frame_rows(X, _take_polars, _polars_views)
    array = _as_real_array(X, "X")
    _require_table(array)
    return Rows(array)


def _require_table(X: Any) -> None:
    if len(X.shape) != 2 or 0 in X.shape:
        # scikit-learn words these errors in the way its users know.
        stand_in = np.broadcast_to(0.0, X.shape) if scipy.sparse.issparse(X) else X
        check_array(np.asarray(stand_in), input_name="X", ensure_all_finite=False)


def _require_real(dtype: np.dtype[Any], name: str) -> None:
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if dtype.kind not in _REAL_KINDS:
        found = "text" if dtype.kind in "UST" else f"values of type {dtype}"
        raise ValueError(
            f"{name} must be numeric, but holds {found}. Encode or convert it first."
        )


def _as_real_array(values: Any, name: str) -> Any:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values. Drop or impute them first.")
    if scipy.sparse.issparse(values):
        raise TypeError(f"{name} must be dense, but a sparse matrix was passed.")
    array = np.asarray(values)
    if array.dtype == object:
        for kind in set(map(type, array.flat)):
            if issubclass(kind, str | bytes | complex):
                _require_real(
                    np.dtype(complex if issubclass(kind, complex) else str), name
                )
            if kind.__name__ == "NAType":
                raise ValueError(f"Input {name} contains NaN (a missing value).")
        array = array.astype(np.float64)
    _require_real(array.dtype, name)
    return array


def _checked_csr(X: Any) -> Any:
    """Refuse row pointers that would send a kernel outside the arrays."""
    pointers, stored = X.indptr, min(X.data.size, X.indices.size)
    if pointers[0] < 0 or pointers[-1] > stored or (pointers[1:] < pointers[:-1]).any():
        raise ValueError("The sparse X is malformed: its indptr does not fit its data.")
    return X


def _frame_rows(frame: Any, take: Any, views_of: Any) -> Rows:
    _require_table(frame)
    if frame.shape[0] * frame.shape[1] <= BUFFER_ENTRIES:
        return Rows(np.ascontiguousarray(take(frame, None)))
    views = views_of(frame)
    if views is None:
        return Rows(frame, lambda selection: take(frame, selection))
    if isinstance(views, np.ndarray):
        return Rows(views)
    single = all(column.dtype == np.float32 for column in views)
    dtype = np.float32 if single else np.float64
    return Rows(frame, lambda rows: np.array([view[rows] for view in views], dtype).T)


def _are_numpy_reals(kinds: set[Any]) -> bool:
    return all(
        isinstance(kind, np.dtype) and kind.kind in _REAL_KINDS for kind in kinds
    )


def _pandas_views(frame: Any) -> Any:
    """Return the frame as one array or as a list of columns, if that copies nothing."""
    if not _are_numpy_reals(set(frame.dtypes)):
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


def _take_pandas(frame: Any, selection: Selection | None) -> Any:
    part = frame if selection is None else frame.iloc[selection]
    array = part.to_numpy() if len(part) < 100 else None
    if array is not None and array.dtype.kind in _REAL_KINDS:
        return array  # for a few rows, looking at each dtype would cost more
    dtypes = part.dtypes
    kinds = set(dtypes)
    if kinds == {np.dtype(np.float32)}:
        return part.to_numpy()
    if _are_numpy_reals(kinds):
        return part.to_numpy(np.float64)
    for position, (name, dtype) in enumerate(dtypes.items()):
        if dtype.kind not in _REAL_KINDS:
            _as_real_array(part.iloc[:, position], f"X (column {name!r})")
    return part.to_numpy(np.float64, na_value=np.nan)


def _take_polars(frame: Any, selection: Selection | None) -> Any:
    for name, dtype in zip(frame.columns, frame.dtypes, strict=True):
        if not (dtype.is_numeric() or dtype == sys.modules["polars"].Boolean):
            raise ValueError(
                f"X (column {name!r}) must be numeric, but holds values of type "
                f"{dtype}. Encode or convert it first."
            )
    part = frame if selection is None else frame[selection]
    return _as_real_array(part.to_numpy(), "X")


def require_targets(y: Any) -> None:
    """Refuse a missing `y`, in the words that scikit-learn uses."""
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None."
        )


def as_batch(X: Any, y: Any, sample_weight: Any) -> tuple[Batch, bool]:
    """Check measurements; also return whether `y` is one-dimensional."""
    require_targets(y)
    rows = as_rows(X)
    if type(y) is not np.ndarray or y.dtype.kind not in _REAL_KINDS:
        y = _as_real_array(y, "y")
    if y.ndim not in (1, 2) or 0 in y.shape[1:]:
        raise ValueError(
            f"y must have shape (n_samples,) or (n_samples, n_targets), got {y.shape}."
        )
    if len(y) != rows.n_rows:
        raise ValueError(
            "Found input variables with inconsistent numbers of samples: "
            f"X has {rows.n_rows} and y has {len(y)}."
        )
    weights = None if sample_weight is None else as_weights(sample_weight, len(y))
    return Batch(rows, y[:, None] if y.ndim == 1 else y, weights), y.ndim == 1


def as_weights(sample_weight: Any, n_rows: int) -> Floats:
    """Check sample weights, of which one number may stand for all."""
    weights: Floats = _as_real_array(sample_weight, "sample_weight").astype(
        float, copy=False
    )
    if weights.ndim == 0:
        weights = np.full(n_rows, weights)
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight.shape == {weights.shape}, expected ({n_rows},)."
        )
    require_finite(weights, "sample_weight")
    if weights.min() < 0:
        raise ValueError("Negative values in sample_weight are not allowed.")
    return np.ascontiguousarray(weights)


def as_coefficients(values: Any, shape: tuple[int, ...], name: str) -> Floats:
    """Check given coefficients or intercepts; one target's worth may stand for all."""
    array: Floats = _as_real_array(values, name).astype(np.float64)
    if array.shape not in (shape, shape[1:]):
        expected = shape[1:] if shape[0] == 1 else shape
        raise ValueError(f"{name} has shape {array.shape}, expected {expected}.")
    require_finite(array, name)
    return np.broadcast_to(array, shape)


def feature_names(X: Any) -> Any:
    """Return the names that scikit-learn would record for `X`, or None."""
    if type(X) is np.ndarray:
        return None
    recorder = BaseEstimator()  # not the estimator: the call may yet fail
    validate_data(recorder, X, skip_check_array=True)
    return getattr(recorder, "feature_names_in_", None)


def record_features(estimator: Any, n_features: int, names: Any) -> None:
    """Set scikit-learn's feature attributes."""
    estimator.n_features_in_ = n_features
    if names is None:
        vars(estimator).pop("feature_names_in_", None)
    else:
        estimator.feature_names_in_ = names


def check_features(estimator: Any, X: Any, rows: Rows) -> None:
    """Check the width and names of `X` against those seen first."""
    names = getattr(estimator, "feature_names_in_", None)
    columns = getattr(X, "columns", None)
    if rows.n_features == estimator.n_features_in_:
        if names is None and columns is None:
            return
        if names is not None and columns is not None:
            labels = columns if isinstance(columns, list) else columns.tolist()
            if names.tolist() == labels:
                return
    shaped = X if hasattr(X, "shape") else rows.source
    validate_data(estimator, shaped, reset=False, skip_check_array=True)
