"""Check a raw batch, and take it apart into columns, targets and weights."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import issparse

from .._base.types import Floats, Mask, Table
from .._data.checks import as_rows, as_weights, labels_of, require_targets
from .._data.frames import column_names, is_frame
from .._data.labels import as_built_in, as_series
from .._data.targets import with_gaps
from .._data.values import REAL_KINDS, is_instance

_TELLING_VALUES = 10  # with so many, a column does not equal a target by chance


class RawRows(NamedTuple):
    """A table's columns as pandas Series: by name, or for an array by position."""

    columns: dict[Hashable, Table]
    n_rows: int
    is_array: bool

    @classmethod
    def of(cls, X: Table) -> Self:
        """Read a frame of any library, or an array of numbers."""
        if issparse(X):
            raise TypeError(
                "TableRegressor takes tables and dense arrays. Pass a sparse matrix to "
                "OHBKRegressor."
            )
        is_arrow = any(is_instance(X, "pyarrow", k) for k in ("Table", "RecordBatch"))
        if not (is_arrow or is_frame(X)):
            is_empty = getattr(X, "shape", ())[:1] == (0,) and X.ndim == 2
            array = X if is_empty else as_rows(X).source
            columns = map(as_series, np.asarray(array, float).T)
            return cls(dict(enumerate(columns)), len(array), True)
        names = X.column_names if is_arrow else column_names(X)
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"X has more than one column named {repeated}.")
        return cls({as_built_in(k): as_series(X[k]) for k in names}, len(X), False)

    def in_order(self, names: list[Hashable], was_array: bool) -> list[Table]:
        """Return the columns of a model's earlier batches, which must be just these."""
        if self.is_array or was_array:
            if len(self.columns) != len(names):
                raise ValueError(
                    f"X has {len(self.columns)} features, but TableRegressor is "
                    f"expecting {len(names)} features as input."
                )
            return list(self.columns.values())
        known = set(names)
        problems = {
            "lacks the columns": [name for name in names if name not in self.columns],
            "has the unknown columns": [
                name for name in self.columns if name not in known
            ],
        }
        if found := [f"{words} {which}" for words, which in problems.items() if which]:
            raise ValueError(
                f"X {' and '.join(found)}. Every batch needs the columns of the first, "
                "in any order."
            )
        return [self.columns[name] for name in names]


class Targets(NamedTuple):
    """A batch's targets and weights. A row that lacks any target has no weight."""

    values: Floats
    names: list[str] | None
    weights: Floats | None  # None if all are 1
    is_counted: Mask

    @classmethod
    def of(cls, y: Table, sample_weight: Table, n_rows: int) -> Self:
        """Check them."""
        require_targets(y)
        values = with_gaps(y)
        if len(values) != n_rows:
            raise ValueError(
                "Found input variables with inconsistent numbers of samples: "
                f"X has {n_rows} and y has {len(values)}."
            )
        by_row = values if values.ndim == 2 else values[:, None]
        weights = np.where(np.isnan(by_row).any(axis=1), 0.0, 1.0)
        if sample_weight is not None and n_rows:
            weights *= as_weights(sample_weight, n_rows)
        is_counted = weights > 0
        if (rows := np.flatnonzero(np.isinf(by_row).any(axis=1) & is_counted)).size:
            raise ValueError(
                f"Input y contains infinity in row {rows[0]}. Make it a gap, or drop "
                "the row."
            )
        return cls(
            values, labels_of(y), None if (weights == 1).all() else weights, is_counted
        )

    def as_given(self) -> Table:
        """Return the targets with their names."""
        import pandas as pd  # slow to import

        return (
            pd.DataFrame(self.values, columns=self.names) if self.names else self.values
        )


def require_no_target(
    rows: RawRows, names: Iterable[Hashable], y: Table, targets: Targets
) -> None:
    """Refuse the named columns if one holds a target.

    A name alone does not tell, since pandas keeps it through arithmetic and shifts.
    """
    target_names = {*(targets.names or []), getattr(y, "name", None)}
    all_values = np.atleast_2d(targets.values.T)
    is_varied = [np.unique(one).size >= _TELLING_VALUES for one in all_values]
    for name in names:
        column = rows.columns[name]
        is_named = name in target_names
        is_numeric = column.dtype.kind in REAL_KINDS
        for values, is_telling in zip(all_values, is_varied, strict=True):
            is_suspect = is_named or (is_telling and is_numeric)
            if is_suspect and _holds(column, values):
                raise ValueError(
                    f"The target is among the features, as the column {name!r}. "
                    "Drop that column from X."
                )


def _holds(column: Table, values: Floats) -> bool:
    try:
        return np.array_equal(with_gaps(column), values, equal_nan=True)
    except ValueError:  # it holds something other than numbers
        return False
