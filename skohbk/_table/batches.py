"""Check a raw batch, and take it apart into columns, targets and weights."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.sparse import issparse

from .._base.types import Floats, Table
from .._cells.numbers import Number
from .._cells.raw import RawColumn
from .._cells.targets import Targets, with_gaps
from .._data.checks import as_rows
from .._data.frames import column_names, is_frame
from .._data.labels import as_built_in
from .._data.values import has_masked, is_instance
from . import remarks
from .column import Column

_TELLING_VALUES = 10  # with so many, a column does not equal a target by chance


class RawRows(NamedTuple):
    """A table's columns: by name, or for an array by position."""

    columns: dict[Hashable, RawColumn]
    n_rows: int
    is_array: bool = False
    are_events: bool = False  # which may lack columns, or bring new ones

    @classmethod
    def of(cls, X: Table) -> Self:
        """Read a frame of any library, an array, or a list of mappings."""
        if issparse(X):
            raise TypeError(
                "TableRegressor takes tables and dense arrays. Pass a sparse matrix to "
                "OHBKRegressor."
            )
        if isinstance(X, Mapping):
            raise TypeError(
                "X is a mapping. Pass one event to learn_one or predict_one, or else a "
                "list of events or a data frame."
            )
        if isinstance(X, list | tuple) and all(isinstance(x, Mapping) for x in X):
            keys = dict.fromkeys(chain.from_iterable(X))
            cells = ([x.get(key) for x in X] for key in keys)
            names = (as_built_in(k) if isinstance(k, np.generic) else k for k in keys)
            return cls(_by_name(names, cells), len(X), are_events=True)
        is_arrow = any(is_instance(X, "pyarrow", k) for k in ("Table", "RecordBatch"))
        if not (is_arrow or is_frame(X)):
            array = _as_array(X)
            return cls(_by_name(range(array.shape[1]), array.T), len(array), True)
        given = X.column_names if is_arrow else column_names(X)
        if repeated := [name for name, count in Counter(given).items() if count > 1]:
            raise ValueError(f"X has more than one column named {repeated}.")
        return cls(_by_name(map(as_built_in, given), (X[k] for k in given)), len(X))

    def in_order(self, names: list[Hashable], was_array: bool) -> list[RawColumn]:
        """Return the columns of a model. Only events may have others, or fewer."""
        if self.are_events:
            return [
                self.columns.get(k) or RawColumn(k, [None] * self.n_rows) for k in names
            ]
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
                f"X {' and '.join(found)}. Every frame needs the model's columns, in "
                "any order."
            )
        return [self.columns[name] for name in names]


def _by_name(
    names: Iterable[Any], all_cells: Iterable[Table]
) -> dict[Hashable, RawColumn]:
    columns = map(RawColumn, names, all_cells)
    return {column.name: column for column in columns}


def _as_array(X: Table) -> Any:
    """Return an array of any cells. Its errors are those of an array of numbers."""
    if isinstance(X, np.ndarray | list | tuple) and not has_masked(X):
        array = np.asarray(X) if isinstance(X, np.ndarray) else np.array(X, object)
        if array.ndim == 2 and array.shape[1] and array.dtype.kind != "c":
            return array
    return np.asarray(as_rows(X).source, float)


def note_targets(targets: Targets, known: list[Column], is_robust: bool) -> None:
    """Keep the spellings, and warn of far targets unless the loss `is_robust`."""
    all_values = np.atleast_2d(targets.values.T)
    if not known:
        unnamed = range(len(all_values)) if targets.values.ndim > 1 else ["y"]
        known += map(Column, targets.names or unnamed)
    # The estimator refuses another number of targets.
    for target, kind, values in zip(known, targets.spellings, all_values, strict=False):
        target.kind = kind or target.kind
        target.trusts_all = is_robust
        remarks.on_decimal_mark(target)
        if not (is_robust or "far" in target.remarks):
            values = values[targets.is_counted]
            target.span.take_in(values)
            if (far := values[target.span.are_outside(values)]).size:
                remarks.on_far_target(target, far.item(0))


def require_no_target(columns: Iterable[RawColumn], y: Table, targets: Targets) -> None:
    """Refuse these columns if one holds a target.

    A name alone does not tell, since pandas keeps it through arithmetic and shifts.
    """
    target_names = {*(targets.names or []), getattr(y, "name", None)}
    all_values = np.atleast_2d(targets.values.T)
    is_varied = [np.unique(one).size >= _TELLING_VALUES for one in all_values]
    for column in columns:
        is_named = column.name in target_names
        for values, is_telling in zip(all_values, is_varied, strict=True):
            is_suspect = is_named or (is_telling and _may_hold(column, values))
            if is_suspect and _holds(column, values):
                raise ValueError(
                    f"The target is among the features, as the column {column.name!r}. "
                    "Drop that column from X."
                )


def _may_hold(column: RawColumn, values: Floats) -> bool:
    """Look at one row, since reading each column as a target would be slow."""
    row = int(np.isnan(values).argmin())
    cell = column.cells[row] if type(column.cells) is list else column.cells.iloc[row]
    if not isinstance(cell, str | int | float | np.number):
        return False
    return bool(Number.proposed(Counter([cell])).read_cell(cell).value == values[row])


def _holds(column: RawColumn, values: Floats) -> bool:
    try:
        own = with_gaps(column.cells) if column.numbers is None else column.numbers
    except ValueError:  # it holds something other than numbers
        return False
    return np.array_equal(own, values, equal_nan=True)
