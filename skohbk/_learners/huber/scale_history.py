"""The scales of the noise in earlier blocks, which cap the scale of the next one.

A block's own scale is its median residual, so a burst of wrong targets that fills half
of the block would set it. Under the cap, larger noise sets the scale only once it has
been in most rows of the stream, as in a fit to all rows at once. The cap is only for
blocks that could be a burst.
"""

from math import inf, log
from typing import NamedTuple

import numpy as np

from ..._base.types import Floats, Params
from ..._data.block import NO_VALUES
from ..base import checked_array
from .clipping import weighted_median

_MOST_GROWTH = 4.0  # of a block's scale, over the median of the earlier ones
_MOST_BINS = 32


def could_be_burst(y: Floats, predictions: Floats, weights: Floats) -> bool:
    """Tell whether a block's errors could be wrong targets, and not mere noise.

    Noise, as after an idle start, lies on both sides, and is not far larger than the
    variation of the targets and of their `predictions` from before the block.
    """
    roots = np.sqrt(weights)

    def spread(values: Floats) -> float:
        return float(np.median(abs(values - np.median(values)) * roots))

    residuals = y - predictions
    error = float(np.median(abs(residuals) * roots))
    is_one_sided = error > 2 * spread(residuals)
    return is_one_sided or error > _MOST_GROWTH * min(spread(y), spread(predictions))


class ScaleHistory(NamedTuple):
    """A histogram of one target's uncapped scales. Its arrays never change."""

    logs: Floats = NO_VALUES  # of the scales, in increasing order
    rows: Floats = NO_VALUES  # that had each, weighted by their age

    @classmethod
    def of(cls, scale: float, rows: float) -> "ScaleHistory":
        """Return the history of one block, which is empty for a scale of zero."""
        return cls(np.array([log(scale)]), np.array([rows])) if scale else cls()

    def cap(self) -> float:
        """Return the largest scale that the next block may have."""
        if not self.rows.size:
            return inf
        return _MOST_GROWTH * float(np.exp(weighted_median(self.logs, self.rows)))

    def followed_by(self, later: "ScaleHistory", kept: float) -> "ScaleHistory":
        """Return both histories as one, with only a share `kept` of these rows.

        The closest bins are merged, so that no bin depends on the targets' unit.
        """
        logs = np.append(self.logs, later.logs)
        rows = np.append(kept * self.rows, later.rows)
        order = logs.argsort()
        order = order[rows[order] > 0]
        logs = logs[order]
        rows = rows[order]
        while logs.size > _MOST_BINS:
            k = np.diff(logs).argmin()
            rows[k] += rows[k + 1]
            logs[k] += rows[k + 1] / rows[k] * (logs[k + 1] - logs[k])
            logs = np.delete(logs, k + 1)
            rows = np.delete(rows, k + 1)
        return ScaleHistory(logs, rows)

    @classmethod
    def load(cls, saved: Params) -> "ScaleHistory":
        """Undo ``_asdict``."""
        shape = (np.size(saved["logs"]),)
        return cls(*(checked_array(saved, name, shape) for name in cls._fields))
