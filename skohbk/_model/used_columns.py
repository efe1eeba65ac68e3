"""The columns that sparse rows have used, so that the empty ones cost nothing."""

import numpy as np

from .._kernels.part import aligned_zeros, padded
from .._kernels.sparse import COEF, HOT_WIDTH, METRIC, PLACE, PULL
from .._types import Floats, Indices


class UsedColumns:
    """Their list, in order of appearance, and the sparse kernel's table `hot`.

    Both have room for every feature, and take memory only where they are written.
    """

    def __init__(self, n_features: int, columns: Indices) -> None:
        self.columns = padded(columns.astype(np.int32), n_features)
        self.hot = aligned_zeros(n_features, HOT_WIDTH)

    def copy(self, used: int) -> "UsedColumns":
        """Return a copy of the first `used` columns."""
        twin, columns = (
            UsedColumns(len(self.hot), self.columns[:used]),
            self.columns[:used],
        )
        twin.hot[columns] = self.hot[columns]
        return twin

    def places(self, columns: Indices) -> Indices:
        """Return the places of columns in the list, or -1 for those not in it."""
        return self.hot[columns, PLACE].astype(np.int64) - 1

    def read(self, columns: Indices, aside: float) -> Floats:
        """Return the coefficients of some columns."""
        rows = self.hot.take(columns, axis=0)
        coef: Floats = rows[:, COEF] + aside * rows[:, PULL]
        return coef

    def write(self, coef: Floats, metric: Floats, centre: Floats) -> None:
        """Set what the kernel needs, for each column in the list."""
        starts, flat = (
            HOT_WIDTH * self.columns[: coef.size].astype(np.int64),
            self.hot.reshape(-1),
        )
        flat[starts + COEF], flat[starts + METRIC] = coef, metric
        flat[starts + PULL], flat[starts + PLACE] = (
            metric * centre,
            np.arange(coef.size) + 1,
        )
