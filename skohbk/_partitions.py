"""Cut Dask collections into matching runs of rows, without fetching any."""

from itertools import pairwise
from math import isnan
from typing import Any

import dask
import numpy as np
import pandas as pd
import scipy.sparse


def partitions(values: Any, name: str) -> list[Any]:
    """Return a lazy piece for each run of rows of a Dask array, DataFrame or Series."""
    if not (dask.is_dask_collection(values) and hasattr(values, "to_delayed")):
        raise TypeError(
            f"{name} must be a Dask array or DataFrame, got {type(values).__name__}."
        )
    # Optimising now could merge a frame's partitions, and differently for X and y.
    pieces = values.to_delayed(optimize_graph=False)
    if not hasattr(values, "chunks") or isinstance(pieces, list):
        return list(pieces)
    if values.ndim not in (1, 2):
        raise ValueError(f"{name} must have at most two dimensions, got {values.ndim}.")
    return [
        row[0] if len(row) == 1 else dask.delayed(_side_by_side)(*row)
        for row in pieces.reshape(len(pieces), -1)
    ]


def known_lengths(values: Any) -> tuple[int, ...] | None:
    """Return the rows in each partition, if that needs no computing."""
    if not hasattr(type(values), "chunks") or any(map(isnan, values.chunks[0])):
        return None
    return tuple(values.chunks[0])


def aligned(values: Any, name: str, X: Any, X_parts: list[Any]) -> list[Any]:
    """Return pieces of `values`, lazy or in memory, that match those of `X`.

    If the sizes are unknown and the counts agree, `require_matching` checks later.
    """
    lengths, wanted = known_lengths(values), known_lengths(X)
    if dask.is_dask_collection(values):
        parts = partitions(values, name)
        if len(parts) == len(X_parts) and (
            lengths == wanted or not (lengths and wanted)
        ):
            return parts
    else:
        values = (
            values
            if isinstance(values, pd.Series | pd.DataFrame)
            else np.asarray(values)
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
        pieces.append(dask.delayed(_end_to_end)(*cuts))
    return pieces


def require_matching(X: Any, values: Any, name: str) -> None:
    """Refuse a partition whose rows are visibly not those of `X`."""
    advice = f"Take X and {name} from one frame, or give them known chunk sizes."
    if X.shape[0] != values.shape[0]:
        raise ValueError(
            f"X and {name} are misaligned: a partition has {X.shape[0]} rows of one "
            f"and {values.shape[0]} of the other. {advice}"
        )
    indexed = all(isinstance(part, pd.Series | pd.DataFrame) for part in (X, values))
    if indexed and not X.index.equals(values.index):
        raise ValueError(
            f"X and {name} are misaligned: a partition's indexes differ. To pair rows "
            f"by position, pass {name}.to_dask_array(lengths=True)."
        )


def _count(parts: list[Any]) -> tuple[int, ...]:
    return tuple(shape[0] for shape in dask.compute(*(part.shape for part in parts)))


def _slice(part: Any, start: int, stop: int) -> Any:
    if dask.is_dask_collection(part):
        return dask.delayed(_slice)(part, start, stop)
    return getattr(part, "iloc", part)[start:stop]


def _end_to_end(*pieces: Any) -> Any:
    if isinstance(pieces[0], pd.Series | pd.DataFrame):
        return pd.concat(pieces)
    return np.concatenate(pieces)


def _side_by_side(*blocks: Any) -> Any:
    if scipy.sparse.issparse(blocks[0]):
        return scipy.sparse.hstack(blocks, format="csr")
    return np.hstack(blocks)
