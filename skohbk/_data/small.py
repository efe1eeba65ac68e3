"""Take a small batch straight to a block, if it is like the batches before it.

Streams often come a row at a time, where describing and cutting a batch would take far
longer than learning it. Whatever is large, new or wrong gets None here, and goes
through `checks`, which has the error messages.
"""

from math import inf

import numpy as np
from scipy.sparse import csr_array, csr_matrix

from .._base.types import Floats, Indices, Table
from .block import NO_VALUES, Block, csr_arrays
from .checks import Schema, labels_of
from .frames import as_array, column_names, is_frame
from .rows import BUFFER_ENTRIES, readable
from .sparse import require_valid_indices
from .values import REAL_KINDS, as_real_array

_DOUBLE = np.dtype(float)


def few_rows(
    X: Table, schema: Schema, dense: bool
) -> tuple[Floats, Indices | None, Indices | None] | None:
    """Return the first three fields of a block, which is `dense` if asked."""
    n_features, names, _, _ = schema
    kind = type(X)
    if kind is np.ndarray:
        if names:
            return None
    elif kind is list:
        if names or len(X) * n_features > BUFFER_ENTRIES:
            return None
        X = as_real_array(X, "X")
    elif kind is csr_array or kind is csr_matrix:
        size = X.shape[0] * n_features if dense else X.data.size
        is_suited = X.shape[1:] == (n_features,) and not names
        is_small = 0 < size <= BUFFER_ENTRIES and X.dtype.kind in REAL_KINDS
        if not (is_suited and is_small and require_valid_indices(X)):
            return None
        if not dense:
            data, indices, indptr = csr_arrays(X)
            stored = slice(indptr.item(-1))
            return readable(data[stored]), indices[stored], indptr
        X = X.toarray()
    elif is_frame(X) and len(X) * n_features <= BUFFER_ENTRIES:
        if (column_names(X) if names else labels_of(X)) != names:
            return None
        X = as_array(X, "X")
    else:
        return None
    if not (X.ndim == 2 and X.shape[1] == n_features and 0 < X.size <= BUFFER_ENTRIES):
        return None
    if X.dtype is _DOUBLE and X.flags.carray:
        return X, None, None
    return (readable(X), None, None) if X.dtype.kind in REAL_KINDS else None


def as_block(
    X: Table, y: Table, sample_weight: Table, schema: Schema, dense: bool
) -> Block | None:
    """Return measurements of positive weight as a block, which is `dense` if asked."""
    arrays = few_rows(X, schema, dense)
    if arrays is None or y is None:
        return None
    values, indices, indptr = arrays
    n_rows = len(values) if indptr is None else len(indptr) - 1
    if not (type(y) is np.ndarray and y.dtype is _DOUBLE and y.flags.carray):
        if schema.target_shape and hasattr(y, "columns"):
            if not is_frame(y) or labels_of(y) != schema.target_names:
                return None
            y = as_array(y, "y")
        y = as_real_array(y, "y").astype(float, "C")
    if y.shape != (n_rows, *schema.target_shape):
        return None
    weights = NO_VALUES
    if sample_weight is not None:
        weights = as_real_array(sample_weight, "sample_weight").astype(float)
        weights = weights if weights.ndim else np.full(n_rows, weights)
        numbers = weights.tolist()
        if weights.shape != (n_rows,) or not (sum(numbers) < inf and min(numbers) > 0):
            return None
    targets = y if y.ndim == 2 else y[:, None]
    return tuple.__new__(Block, (values, indices, indptr, targets, weights))  # quicker
