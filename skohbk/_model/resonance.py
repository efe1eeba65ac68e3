"""Notice a model that momentum has thrown far off, on rows that resemble the last.

On a delay line the iterate can swing widely while each next row still fits, so that
the residuals, and the check in the kernels, show little. The batch's earlier rows do.
Short batches are left to the dense kernel's coarser `_resonates`.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._data.rows import Batch, Rows
from .._errors import diverging
from .._safeguards.modes import PLAIN
from .._types import Floats, Indices
from .settings import RecoverySettings

if TYPE_CHECKING:
    from .model import Model

_SAMPLE = 64  # pairs of neighbouring rows; a shorter batch shows too little
_FAR_WORSE = 4.0  # times the squared error of a model of zeros, or of no momentum
_RESEMBLANCE = 0.5  # correlation of neighbours; without it, a bad moment will pass


def require_absent(before: "Model", after: "Model", batch: Batch) -> None:
    """Raise if momentum left the paper's step far worse than zero on a batch."""
    settings, rows = after.settings, batch.rows
    if rows.sparse or rows.n_rows < _SAMPLE or isinstance(settings, RecoverySettings):
        return
    is_guarded = after.summary or settings.precondition or set(after.modes) != {PLAIN}
    if is_guarded or not settings.beta:
        return
    places = np.linspace(1, rows.n_rows - 1, _SAMPLE).astype(np.int64)
    if batch.weights is not None:
        places = places[batch.weights[places] > 0]
    with np.errstate(all="ignore"):
        ours = _losses(after, batch, places)
        if ours.max() > _FAR_WORSE and _are_serial(rows, places):
            still = before.learn(batch, replace(settings, beta=0.0))
            theirs = np.maximum(1.0, _losses(still, batch, places))
            if (ours > _FAR_WORSE * theirs).any():
                raise diverging(settings.beta, settings.relaxation)


def _are_serial(rows: Rows, places: Indices) -> bool:
    """Tell whether the rows at `places` resemble those just before them."""
    X, before = (
        np.vstack([block.arrays[0] for block in rows.blocks(some, dense=True)])
        for some in (places, places - 1)
    )
    change, spread = ((X - before) ** 2).mean(axis=0).sum(), X.var(axis=0).sum()
    return bool(change < 2 * (1 - _RESEMBLANCE) * spread)


def _losses(model: "Model", batch: Batch, places: Indices) -> Floats:
    """Return each target's squared error, relative to that of a model of zeros."""
    Y = np.asarray(batch.targets[places], float).T
    errors = Y - model.predict(batch.rows, places)
    return np.where(Y.any(axis=1), (errors**2).sum(axis=1) / (Y**2).sum(axis=1), 0.0)
