"""A checked batch, in the forms that the long-run model and the correctors take."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._base.types import Floats, Indices, Table
from .._data.block import Block
from .._data.frames import from_arrow
from .._data.rows import Batch
from .._data.selecting import rows_of
from .correctors import Piece

BatchArguments = tuple[Table, Table, Table]  # X, y and sample_weight


class Incoming(NamedTuple):
    """The long-run model gets what was `given`, since that has the columns' names."""

    given: BatchArguments
    checked: Batch | Block  # a block if it is small
    has_features: bool  # whether the correctors need X
    is_early: bool  # whether it begins among the rows that give only the scales

    def size(self) -> tuple[Indices | None, int]:
        """Return the columns of the entries if they are sparse, and how many rows."""
        if isinstance(self.checked, Block):
            return self.checked.indices, len(self.checked.targets)
        return self.checked.rows.stored_columns(), len(self.checked.targets)

    def pieces(self, target: int, long_run: Floats) -> Iterable[Piece]:
        """Return all rows in turn, given the long-run predictions in the shape of y."""
        if long_run.ndim == 2:
            long_run = long_run[:, target]
        if isinstance(self.checked, Block):
            return [self._piece(self.checked, target, long_run)]
        return self._pieces_of(self.checked, target, long_run)

    def _pieces_of(
        self, batch: Batch, target: int, long_run: Floats
    ) -> Iterator[Piece]:
        start = 0
        for block in batch.blocks(None, dense=self.has_features):
            stop = start + len(block.targets)
            yield self._piece(block, target, long_run[start:stop])
            start = stop

    def _piece(self, block: Block, target: int, long_run: Floats) -> Piece:
        X = block.values if self.has_features else np.empty((len(long_run), 0))
        y = np.ascontiguousarray(block.targets[:, target])
        return Piece(X, y, block.weights, np.ascontiguousarray(long_run))


def cut(
    given: BatchArguments, batch: Batch, edges: Sequence[int]
) -> Iterator[BatchArguments]:
    """Yield the parts of a batch between some rows, with the columns' names."""
    X, y, _ = map(from_arrow, given)
    if not hasattr(X, "columns"):
        X = batch.rows.source
    if not hasattr(y, "columns"):
        y = batch.targets.reshape(-1, *np.asarray(y).shape[1:])
    for start, stop in pairwise(sorted({0, *map(int, edges), len(y)})):
        rows = slice(start, stop)
        weights = None if batch.weights is None else batch.weights[rows]
        yield rows_of(X, rows), rows_of(y, rows), weights
