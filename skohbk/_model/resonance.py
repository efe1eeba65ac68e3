"""Notice a model that momentum has thrown far off, on rows that resemble the last.

On a delay line the iterate can swing widely while each next row still fits, so that
the residuals, and the check in the kernels, show little. The batch's earlier rows do.
Short batches are left to the dense kernel's coarser `_resonates`.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._data.rows import Batch
from .._errors import diverging
from .._safeguards.modes import PLAIN
from .._types import Floats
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
    sample = _serial_sample(batch)
    if sample and (ours := _losses(after, *sample)).max() > _FAR_WORSE:
        still = before.learn(batch, replace(settings, beta=0.0))
        if (ours > _FAR_WORSE * np.maximum(1.0, _losses(still, *sample))).any():
            raise diverging(settings.beta, settings.relaxation)


def _serial_sample(batch: Batch) -> tuple[Floats, Floats] | None:
    """Return evenly spaced rows and their targets, if each resembles the one before."""
    places = np.linspace(1, batch.rows.n_rows - 1, _SAMPLE).astype(np.int64)
    if (
        batch.weights is not None
        and not (places := places[batch.weights[places] > 0]).size
    ):
        return None
    X, before = (
        np.vstack([block.arrays[0] for block in batch.rows.blocks(rows, dense=True)])
        for rows in (places, places - 1)
    )
    with np.errstate(all="ignore"):
        change, spread = ((X - before) ** 2).mean(axis=0).sum(), X.var(axis=0).sum()
    if not change < 2 * (1 - _RESEMBLANCE) * spread:
        return None
    return X, np.asarray(batch.targets[places], float)


def _losses(model: "Model", X: Floats, Y: Floats) -> Floats:
    """Return each target's squared error, relative to that of a model of zeros."""
    models = model.estimate().models
    errors = Y - np.column_stack([X @ coef + intercept for coef, intercept in models])
    with np.errstate(all="ignore"):
        relative: Floats = (errors**2).sum(axis=0) / (Y**2).sum(axis=0)
    return np.where(Y.any(axis=0), relative, 0.0)
