"""Check what users pass. Non-finite values are left to the kernels, which meet them."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from .._base.errors import require_finite
from .._base.parameters import is_count
from .._base.types import Floats, Table
from .frames import as_array, column_names, frame_rows, from_arrow, is_frame
from .rows import Batch, Rows
from .sparse import require_valid_indices
from .values import REAL_KINDS, as_real_array, require_real


def as_rows(X: Table) -> Rows:
    """Check the shape and type of `X`."""
    if type(X) is np.ndarray and X.ndim == 2 and X.size and X.dtype.kind in REAL_KINDS:
        return Rows(X)
    X = from_arrow(X)
    if scipy.sparse.issparse(X):
        _require_table(X)
        require_real(X.dtype, "X")
        if X.format != "csr":
            require_valid_indices(X)
            X = X.tocsr()
        is_canonical = require_valid_indices(X)
        rows = Rows(X)
        rows.is_canonical = is_canonical
        return rows
    if is_frame(X):
        _require_table(X)
        rows = frame_rows(X)
        rows.labels = X.columns
        return rows
    array = as_real_array(X, "X")
    _require_table(array)
    return Rows(array)


def _require_table(X: Table) -> None:
    if len(X.shape) != 2 or 0 in X.shape:
        # scikit-learn words these errors in the way its users know.
        stand_in = np.broadcast_to(0.0, X.shape) if scipy.sparse.issparse(X) else X
        check_array(np.asarray(stand_in), input_name="X", ensure_all_finite=False)


def require_targets(y: Table) -> None:
    """Refuse a missing `y`, in the words that scikit-learn uses."""
    if y is None:
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None."
        )


def as_batch(X: Table, y: Table, sample_weight: Table) -> tuple[Batch, "Schema"]:
    """Check measurements, and describe their columns."""
    require_targets(y)
    rows = as_rows(X)
    target_names = None
    if type(y) is not np.ndarray or y.dtype.kind not in REAL_KINDS:
        y = from_arrow(y)
        target_names = labels_of(y)
        y = as_array(y, "y") if is_frame(y) else as_real_array(y, "y")
    if y.ndim == 0:
        raise ValueError(
            f"y must have a target for each row, but is the one number {y}. For a "
            "single row, pass [y]."
        )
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
    schema = Schema(rows.n_features, labels_of(X), y.shape[1:], target_names)
    return Batch(rows, y[:, None] if y.ndim == 1 else y, weights), schema


def as_weights(sample_weight: Table, n_rows: int) -> Floats:
    """Check sample weights, of which one number may stand for all."""
    weights = as_real_array(sample_weight, "sample_weight").astype(float, copy=False)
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


def as_coefficients(values: Table, shape: tuple[int, ...], name: str) -> Floats:
    """Check given coefficients or intercepts; one target's worth may stand for all."""
    if values is None:
        return np.zeros(shape)
    array: Floats = as_real_array(values, name).astype(np.float64)
    if array.shape not in (shape, shape[1:]):
        expected = shape[1:] if shape[0] == 1 else shape
        raise ValueError(f"{name} has shape {array.shape}, expected {expected}.")
    require_finite(array, name)
    return np.broadcast_to(array, shape)


def labels_of(X: Table) -> list[str] | None:
    """Return the column names that scikit-learn would record, or None."""
    if type(X) is np.ndarray or not hasattr(X, "columns"):
        return None
    X = from_arrow(X)
    columns = column_names(X)
    kinds = set(map(type, columns))
    if str not in kinds:
        return None
    if kinds == {str} and len(set(columns)) == len(columns):
        return list(columns)
    recorder = BaseEstimator()  # not the estimator: the call may yet fail
    validate_data(recorder, X, skip_check_array=True)
    names = getattr(recorder, "feature_names_in_", None)
    return None if names is None else names.tolist()


class Schema(NamedTuple):
    """The columns of a model's measurements."""

    n_features: int
    feature_names: list[str] | None
    target_shape: tuple[int, ...]  # of one row's y: () or (n_targets,)
    target_names: list[str] | None = None

    @property
    def n_targets(self) -> int:
        """Number of targets."""
        return self.target_shape[0] if self.target_shape else 1

    def per_target(self, values: list[Any]) -> Any:
        """Return the one value if y was one-dimensional, and otherwise an array."""
        return np.array(values) if self.target_shape else values[0]

    def by_row(self, predictions: Floats) -> Floats:
        """Turn a row for each target into the shape of y."""
        return predictions.T if self.target_shape else predictions[0]

    def widened(self, new: Table) -> "Schema":
        """Return the schema with further features: their count, or their names."""
        names = self.feature_names
        if names is None:
            if not is_count(new, 0):
                raise ValueError(
                    "This model's features have no names, so add_features takes their "
                    f"count, an int >= 0. Got {new!r}."
                )
            return self._replace(n_features=self.n_features + int(new))
        is_list = isinstance(new, Iterable) and not isinstance(new, str)
        added = list(new) if is_list else [None]
        if not all(isinstance(name, str) for name in added):
            raise ValueError(
                "This model's features have names, so add_features takes a list of "
                f"strings. Got {new!r}."
            )
        names = [*names, *map(str, added)]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"The features {repeated} would be there twice.")
        return self._replace(n_features=len(names), feature_names=names)

    def check_features(self, estimator: BaseEstimator, X: Table, rows: Rows) -> None:
        """Compare the width and names of `X` with these."""
        if rows.n_features != self.n_features or labels_of(X) != self.feature_names:
            shaped = from_arrow(X) if hasattr(X, "shape") else rows.source
            validate_data(estimator, shaped, reset=False, skip_check_array=True)
        if rows.n_features != self.n_features:
            raise ValueError("Another thread has refitted the model to another width.")

    def check_targets(self, who: str, other: "Schema") -> None:
        """Compare the number and names of the targets in `other` with these."""
        if other.n_targets != self.n_targets:
            raise ValueError(
                f"y has {other.n_targets} targets, but {who} was fitted with "
                f"{self.n_targets}."
            )
        ours = self.target_names
        theirs = other.target_names
        if ours and theirs and ours != theirs and self.n_targets > 1:
            raise ValueError(
                f"y has the target columns {theirs}, but {who} was fitted with {ours}. "
                "The names must match, in the same order."
            )
