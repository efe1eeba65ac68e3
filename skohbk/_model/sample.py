"""Look at a few consecutive rows, to tell whether steps in O(features) suit them."""

from typing import NamedTuple

import numpy as np

from .._base.types import Floats

_ROWS = 128
_MOST_COLUMNS = 2048
# Independent columns in random order give about 1, and real wide sets 10 or more.
_MOST_LIKENESS = 5.0


class RowSample(NamedTuple):
    """Rows from the place `start` on. Each sample starts four times as far along."""

    start: int
    parts: tuple[Floats, ...] = ()

    def with_rows(self, X: Floats, place: int) -> tuple["RowSample", bool]:
        """Take what it lacks from the rows at `place`; tell whether they are alike."""
        first = max(0, self.start - place)
        if first >= len(X):
            return self, False
        last = first + _ROWS - sum(map(len, self.parts))
        every = -(-X.shape[1] // _MOST_COLUMNS)
        parts = (*self.parts, X[first:last, ::every].astype(float))
        if last > len(X):
            return self._replace(parts=parts), False
        with np.errstate(all="ignore"):  # bad rows are refused when they are learned
            are_alike = _likeness(np.vstack(parts)) > _MOST_LIKENESS
        return RowSample(4 * (place + last)), are_alike


def _likeness(X: Floats) -> float:
    """Return the mean squared cosine of standardised neighbours, times the width."""
    X = X[:, np.ptp(X, axis=0) > 0]
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    squared_norms = np.square(Z).sum(axis=1)
    products = (Z[1:] * Z[:-1]).sum(axis=1)
    # Long rows count most, so that a run of empty ones does not decide.
    squared_cosine = (products @ products) / (squared_norms[1:] @ squared_norms[:-1])
    return float(squared_cosine * Z.shape[1])
