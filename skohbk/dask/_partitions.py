"""Cut Dask collections into matching runs of rows, without fetching any."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from math import isnan
from typing import Any

import dask
import numpy as np
import pandas as pd
import scipy.sparse
from dask.core import get_deps

from .._base.parameters import is_number
from .._base.types import Table
from .._data.checks import as_weights
from .._data.sparse import require_valid_indices
from .._data.values import as_real_array

_SHUFFLING = ("dask.dataframe.shuffle", "distributed.shuffle._core")
_ADVICE = (
    "Pass the whole frame as X and a column's name as {name}, or persist the frame "
    "before you split it."
)


@dataclass
class ColumnNames:
    """Stands for targets or weights that are in the partitions of X."""

    names: Any


@dataclass
class InMemory:
    """A piece of a pandas object that the user holds, paired by position."""

    values: Table
    has_labels: bool  # the whole had an index other than 0, 1, 2, ...


LazyBatch = tuple[Any, Any, Any]  # X, y and weights, for `unpack`


def lazy_batches(X: Table, y: Table, sample_weight: Table) -> list[LazyBatch]:
    """Return the measurements, partition by partition."""
    # Optimised one by one, X and y would no longer share a shuffle.
    is_paired = dask.is_dask_collection(y) or dask.is_dask_collection(sample_weight)
    may_optimise = not (is_paired and _shuffles(X))
    X_parts = partitions(X, "X", may_optimise)

    def pieces(values: Table, name: str) -> list[Table]:
        if columns := _as_columns(values, name, X):
            return [dask.delayed(columns, traverse=False)] * len(X_parts)
        if name == "sample_weight" and (values is None or is_number(values)):
            return [values] * len(X_parts)
        _require_one_run(X, values, name)
        return _aligned(values, name, X, X_parts, may_optimise)

    weights = pieces(sample_weight, "sample_weight")
    return list(zip(X_parts, pieces(y, "y"), weights, strict=True))


def _as_columns(values: Table, name: str, X: Table) -> ColumnNames | None:
    names = values if isinstance(values, list) else [values]
    if not (names and all(isinstance(one, str) for one in names)):
        return None
    columns = list(getattr(X, "columns", ()))
    if missing := [one for one in names if one not in columns]:
        raise ValueError(
            f"{name} names {missing}, which X does not have. X must be a Dask "
            f"DataFrame with such a column; its columns are {columns}."
        )
    return ColumnNames(values)


def _operations(values: Table) -> set[str]:
    """Return the classes of the operations behind a frame."""
    if not (dask.is_dask_collection(values) and hasattr(type(values), "simplify")):
        return set()
    return {type(operation).__name__ for operation in values.expr.walk()}


def _graph(values: Table) -> dict[object, Any]:
    return dict(values.__dask_graph__()) if dask.is_dask_collection(values) else {}


def _functions(task: Any) -> Iterator[object]:
    """Yield what a task calls, in all the tasks that were fused into it."""
    if isinstance(task, dict):
        task = list(task.values())
    elif hasattr(type(task), "func") and hasattr(task, "args"):
        task = [task.func, *task.args]
    if type(task) in (list, tuple):
        for part in task:
            yield from _functions(part)
    elif callable(task):
        yield task


def _shuffles(values: Table) -> set[object]:
    """Return the tasks that collect rows in whatever order those happen to arrive.

    Each waits at a barrier of Dask's own. The graph shows that for arrays too, which
    have forgotten the frame that they came from. A rechunk puts its pieces in order.
    """
    graph = _graph(values)
    barriers = [
        key
        for key, task in graph.items()
        if "barrier" in str(key)
        and any(
            getattr(one, "__module__", "") in _SHUFFLING for one in _functions(task)
        )
    ]
    waiting = get_deps(graph)[1] if barriers else {}
    return {
        task for key in barriers for task in waiting[key] if "rechunk" not in str(task)
    }


def _is_sorted(values: Table) -> bool:
    names = (getattr(one, "__name__", "") for one in _functions(_graph(values)))
    return "set_partitions_pre" in names


def _require_one_run(X: Table, values: Table, name: str) -> None:
    """Refuse values that do not share every shuffle with `X`, in the one graph."""
    if _shuffles(X) == _shuffles(values):
        return
    message = (
        f"X and {name} do not come from the same run of a shuffle, merge or sort, "
        f"which orders the rows anew each time. {_ADVICE.format(name=name)}"
    )
    if not (_is_sorted(X) or _is_sorted(values)):
        raise ValueError(message)
    warnings.warn(f"{message} They pair up only if the keys are unique.", stacklevel=5)


def partitions(values: Table, name: str, may_optimise: bool) -> list[Any]:
    """Return a lazy piece for each run of rows of a Dask array, DataFrame or Series."""
    if not (dask.is_dask_collection(values) and hasattr(values, "to_delayed")):
        raise TypeError(
            f"{name} must be a Dask array or DataFrame, got {type(values).__name__}."
        )
    if may_optimise and any("Parquet" in kind for kind in _operations(values)):
        values = values.simplify()  # so that only the columns in use are read
    if hasattr(type(values), "chunks"):
        if values.ndim not in (1, 2):
            raise ValueError(
                f"{name} must have at most two dimensions, got {values.ndim}."
            )
        if values.ndim == 2:
            values = values.rechunk({1: -1}, method="tasks")
    # Optimising further could merge a frame's partitions, and differently for X and y.
    pieces = values.to_delayed(optimize_graph=False)
    return pieces if isinstance(pieces, list) else list(pieces.flat)


def known_lengths(values: Table) -> tuple[int, ...] | None:
    """Return the rows in each partition, if that needs no computing."""
    if not hasattr(type(values), "chunks") or any(map(isnan, values.chunks[0])):
        return None
    return tuple(values.chunks[0])


def _aligned(
    values: Table, name: str, X: Table, X_parts: list[Any], may_optimise: bool
) -> list[Any]:
    """Return pieces of `values`, lazy or in memory, that match those of `X`.

    If the sizes are unknown and the counts agree, `unpack` checks later.
    """
    lengths, wanted = known_lengths(values), known_lengths(X)
    if dask.is_dask_collection(values):
        parts = partitions(values, name, may_optimise)
        if len(parts) == len(X_parts) and (
            lengths == wanted or not (lengths and wanted)
        ):
            return parts
    else:
        values = (
            values if _is_pandas(values) else np.atleast_1d(as_real_array(values, name))
        )
        parts, lengths = [values], (len(values),)
    lengths, wanted = lengths or _count(parts), wanted or _count(X_parts)
    if sum(lengths) != sum(wanted):
        raise ValueError(f"X has {sum(wanted)} rows, but {name} has {sum(lengths)}.")
    edges, pieces = np.cumsum([0, *lengths]), []
    for start, stop in pairwise(np.cumsum([0, *wanted])):
        first = min(int(np.searchsorted(edges, start, "right")), len(parts)) - 1
        last = max(int(np.searchsorted(edges, stop)), first + 1)
        cuts = [
            _slice(parts[k], max(start - edges[k], 0), stop - edges[k])
            for k in range(first, last)
        ]
        if _is_pandas(values):
            has_labels = not values.index.equals(pd.RangeIndex(len(values)))
            pieces.append(dask.delayed(InMemory(cuts[0], has_labels), traverse=False))
        else:
            pieces.append(dask.delayed(_end_to_end)(*cuts))
    return pieces


def unpack(X: Table, y: Table, weights: Table) -> tuple[Any, Any, Any] | None:
    """Return a computed partition's measurements, or None if it has none that count."""
    found = _matching(X, y, "y"), _matching(X, weights, "sample_weight")
    for values in (y, weights):
        if isinstance(values, ColumnNames):
            X = X.drop(columns=values.names, errors="ignore")
    if scipy.sparse.issparse(X):
        require_valid_indices(X)
    if not X.shape[0] or not (
        weights is None or as_weights(found[1], X.shape[0]).any()
    ):
        return None
    return X, *found


def _matching(X: Table, values: Table, name: str) -> Any:
    """Return the values for the rows of `X`, unless they are visibly not theirs."""
    if isinstance(values, ColumnNames):
        return X[values.names]
    compares = _is_pandas(X)
    if isinstance(values, InMemory):
        # An index that only counts rows, within a file or in all, says nothing.
        counts = compares and X.index.equals(pd.RangeIndex(len(X)))
        is_in_order = compares and X.index.is_monotonic_increasing
        compares &= not (counts or (is_in_order and not values.has_labels))
        values = values.values
    if np.ndim(values) == 0:
        return values
    advice = _ADVICE.format(name=name)
    if X.shape[0] != values.shape[0]:
        raise ValueError(
            f"X and {name} are misaligned: a partition has {X.shape[0]} rows of one "
            f"and {values.shape[0]} of the other. {advice} Or give them known chunk "
            "sizes."
        )
    if compares and _is_pandas(values) and not X.index.equals(values.index):
        raise ValueError(
            f"X and {name} are misaligned: a partition's indexes differ. {advice}"
        )
    return values


def _is_pandas(values: Table) -> bool:
    return isinstance(values, pd.Series | pd.DataFrame)


def _count(parts: list[Any]) -> tuple[int, ...]:
    return tuple(shape[0] for shape in dask.compute(*(part.shape for part in parts)))


def _slice(part: Table, start: int, stop: int) -> Any:
    if dask.is_dask_collection(part):
        return dask.delayed(_slice)(part, start, stop)
    return (part.iloc if _is_pandas(part) else part)[start:stop]


def _end_to_end(*pieces: Table) -> Any:
    if _is_pandas(pieces[0]):
        return pd.concat(pieces)
    has_mask = any(map(np.ma.isMaskedArray, pieces))
    return (np.ma.concatenate if has_mask else np.concatenate)(pieces)
