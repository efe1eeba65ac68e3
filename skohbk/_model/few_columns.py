"""Learn or predict a few sparse rows without touching the columns that they lack."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._data.rows import Batch, Rows
from .._types import Indices

# Copying a wide model costs more than a sparse batch with this many times fewer entries
# than the model has columns, beyond the few thousand that are always cheap.
_COPY_RATIO, _CHEAP_COLUMNS = 16, 4096


def of(rows: Rows) -> Indices | None:
    """Return the column of each stored entry, if those are few."""
    if not rows.sparse or len(rows.labels):
        return None
    columns: Indices = rows.source.indices
    is_few = 0 < _COPY_RATIO * columns.size < rows.n_features - _CHEAP_COLUMNS
    return columns if is_few and columns.size == rows.source.indptr[-1] else None


def one_for_each_entry(rows: Rows) -> Rows:
    """Return the rows with a column of its own for each stored entry."""
    X = rows.source
    arrays = X.data, np.arange(X.data.size), X.indptr
    return Rows(csr_array(arrays, (rows.n_rows, X.data.size)))


def learn(runs: list[Any], batch: Batch, columns: Indices) -> bool:
    """Step in place if that needs no decision; else change nothing and return False."""
    blocks, is_done = batch.rows.blocks(batch.counted_rows(), canonical=True), False
    undos = [run.checkpoint(columns, batch.rows.n_rows) for run in runs]
    if not all(undos):
        return False
    try:
        is_done = all(
            run.try_routine(block, batch.feed(block, k))
            for block in blocks
            for k, run in enumerate(runs)
        )
    finally:
        for undo in () if is_done else undos:
            undo()
    return is_done
