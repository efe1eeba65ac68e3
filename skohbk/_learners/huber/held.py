"""The rows that Huber's loss has not committed yet."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..._base.ages import decay
from ..._base.errors import require_intact
from ..._base.types import Floats, Mask, Params
from ..._data.block import Block
from ..._data.checks import as_rows
from ..._data.rows import Batch, Rows
from ..base import checked_array

_MOST_HALFLIVES = 200  # by which a weight is moved, so that it stays in range


class Held(NamedTuple):
    """Copies of some rows, which never change."""

    rows: Rows
    targets: Floats
    weights: Floats
    places: Floats  # in the stream

    @classmethod
    def of(cls, block: Block, n_features: int, first_place: float) -> "Held":
        """Copy a block."""
        batch = Batch.of(block, n_features)
        places = np.arange(len(block.targets), dtype=float) + first_place
        rows = Rows(batch.rows.source.copy())
        return cls(rows, block.targets.copy(), batch.all_weights().copy(), places)

    @classmethod
    def joined(cls, parts: list["Held"]) -> "Held":
        """Return the rows of all parts in turn."""
        if len(parts) == 1:
            return parts[0]
        rows, *others = zip(*parts, strict=True)
        tables = [one.source for one in rows]
        if any(one.sparse for one in rows):
            X = scipy.sparse.vstack(list(map(scipy.sparse.csr_array, tables)), "csr")
        else:
            X = np.vstack(tables)
        return cls(Rows(X), *map(np.concatenate, others))

    def only(self, is_kept: Mask) -> "Held":
        """Return some of the rows."""
        rows, *others = self
        return Held(Rows(rows.source[is_kept]), *(one[is_kept] for one in others))

    def widened(self, n_features: int) -> "Held":
        """Return the rows with zeros in further features."""
        X = self.rows.source
        if self.rows.sparse:
            X = scipy.sparse.csr_array(
                (X.data, X.indices, X.indptr), (X.shape[0], n_features)
            )
        else:
            X = np.pad(X, [(0, 0), (0, n_features - X.shape[1])])
        return self._replace(rows=Rows(X))

    def age_weights(self, now: Floats | float, halflife: float) -> Floats:
        """Return the share of its weight that each row keeps, at the place `now`."""
        most = _MOST_HALFLIVES * halflife
        return decay((now - self.places).clip(-most, most), halflife)

    def save(self) -> Params:
        """Return arrays: for sparse rows, those of CSR."""
        X = self.rows.source
        arrays = [X.data, X.indices, X.indptr] if self.rows.sparse else [X]
        # Places mostly follow each other, so only the gaps are worth their bytes.
        gaps = np.diff(self.places, prepend=-1.0) - 1
        after_gaps = np.flatnonzero(gaps)
        skips = np.column_stack([after_gaps, gaps[after_gaps]])
        return {
            "rows": arrays,
            "targets": self.targets,
            "weights": self.weights,
            "skips": skips,
        }

    @classmethod
    def load(cls, saved: Params, n_features: int, n_targets: int) -> "Held":
        """Undo `save`."""
        n_rows = len(saved["weights"])
        arrays = tuple(map(np.array, saved["rows"]))
        shape = n_rows, n_features
        X = arrays[0] if len(arrays) == 1 else scipy.sparse.csr_array(arrays, shape)
        require_intact(X.shape == shape, "a held row")
        gaps = np.zeros(n_rows)
        after_gaps, sizes = np.transpose(saved["skips"])
        gaps[after_gaps.astype(int)] = sizes
        return cls(
            as_rows(X),
            checked_array(saved, "targets", (n_rows, n_targets)),
            checked_array(saved, "weights", (n_rows,)),
            np.cumsum(gaps + 1) - 1,
        )
