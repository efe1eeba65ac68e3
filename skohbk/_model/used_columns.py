"""The columns that sparse rows have used, so that the empty ones cost nothing."""

import numpy as np

from .._kernels.part import padded
from .._kernels.sparse import COEF, HOT_WIDTH, METRIC, PLACE, PULL
from .._types import Floats, Indices

_LINE = 64  # bytes


class UsedColumns:
    """Their list, in order of appearance, and the sparse kernel's table `hot`.

    Both have room for every feature, and take memory only where they are written.
    """

    def __init__(self, n_features: int, columns: Indices) -> None:
        self.columns = padded(columns.astype(np.int32), n_features)
        store = np.zeros(HOT_WIDTH * n_features + _LINE)
        start = -store.ctypes.data % _LINE // store.itemsize
        self.hot = store[start:][: HOT_WIDTH * n_features].reshape(-1, HOT_WIDTH)

    def copy(self, used: int) -> "UsedColumns":
        """Return a copy of the first `used` columns."""
        twin, columns = (
            UsedColumns(len(self.hot), self.columns[:used]),
            self.columns[:used],
        )
        twin.hot[columns] = self.hot[columns]
        return twin

    def places(self, columns: Indices) -> Indices:
        """Return the places of columns in the list, or -1 for those that are not in it."""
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
