"""Select rows of whatever a user may pass."""

import numpy as np
from sklearn.utils import _safe_indexing

from .._base.types import Indices, Params, Table


def n_rows_of(values: Table) -> int:
    """Return the length, which a sparse matrix has only in its shape."""
    return values.shape[0] if hasattr(values, "shape") else len(values)


def rows_of(values: Table, rows: Indices | slice) -> Table:
    """Return some rows of an array, a list, a frame or a sparse matrix."""
    if type(values) is np.ndarray:
        return values[rows]
    if hasattr(values, "iloc"):  # far quicker than scikit-learn's checks
        return values.iloc[rows]
    if hasattr(values, "tocsr"):
        return values.tocsr()[rows]
    if hasattr(values, "take") and hasattr(values, "slice"):  # Arrow
        return values[rows] if isinstance(rows, slice) else values.take(rows)
    return _safe_indexing(values, rows)


def rows_of_each(params: Params, rows: Indices, n_rows: int) -> Params:
    """Select rows of each parameter that has a value for every row."""
    return {
        name: rows_of(value, rows)
        if np.shape(value)[:1] == (n_rows,) and not name.endswith("_init")
        else value
        for name, value in params.items()
    }


def index_of(X: Table) -> Table:
    """Return the index of a pandas frame or Series, and None for anything else."""
    return X.index if hasattr(X, "iloc") else None
