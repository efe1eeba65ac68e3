"""Learn rows, and tell what the model predicted for each just before."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.rows import Batch, Block
from .._kernels.step import LOG_WIDTH, PREDICTION
from .._safeguards import summary as summaries
from .._safeguards.modes import PLAIN
from .._types import Floats
from . import choice

if TYPE_CHECKING:
    from .model import Model, OnRows

_TRACED_ROWS = 128  # at a time; judging their iterates costs the square of this


def predict_and_learn(
    model: "Model", batch: Batch, out: Floats, on_rows: "OnRows"
) -> None:
    """Advance a fork, and fill a row of `out` for each target."""
    stretches: list[Any] = [None]
    weights: Any = batch.weights
    if batch.counted_rows() is not None:  # rows of zero weight are only predicted
        changes = np.flatnonzero(np.diff(weights > 0)) + 1
        stretches = np.split(np.arange(batch.rows.n_rows), changes)
    for rows in stretches:
        if rows is not None and not weights[rows[0]]:
            out[:, rows] = model.predict(batch.rows, rows)
            continue
        for block in model.blocks(batch, rows):
            rest = block
            while rest.size:
                rest = _learn_head(model, batch, rest, out)
            if on_rows:
                on_rows(block.size)


def _learn_head(model: "Model", batch: Batch, block: Block, out: Floats) -> Block:
    """Learn as much of a block as can be judged at once, and return the rest."""
    summary, traced, rest = model.summary, [], block._replace(size=0)
    if summary and model.is_stepping:
        # The paper's iterate is published for as long as it gains on all the rows.
        before = summary.solve()
        fits = choice.fits_exactly(before)
        traced = [k for k, mode in enumerate(model.modes) if mode == PLAIN and fits[k]]
    if traced:
        block, rest = block.split(_TRACED_ROWS)
    width = LOG_WIDTH + bool(traced) * (block.n_features + 1)
    logs = model.step_over(batch, block, width)
    of_summary = model.summarise(batch, block, predict=True)
    out[:, block.selection] = published(model, logs, of_summary)
    for k in traced if model.summary else ():
        run, measurements = model.runs[k], (block.arrays[0], *batch.feed(block, k)[1:])
        losses = choice.iterate_losses(run, before, k, measurements, logs[k])
        own = choice.predictions(run, logs[k], of_summary[:, k], losses, before.rows)
        out[k, block.selection] = own
    return rest


def published(model: "Model", logs: list[Floats], of_summary: Floats | None) -> Floats:
    """Return each target's predictions, from the logs of the runs and the summary."""
    if of_summary is None:
        return np.array([log[:, PREDICTION] for log in logs])
    if not logs:
        return of_summary[:, :, summaries.PREDICTION].T
    pairs = enumerate(zip(model.runs, logs, strict=True))
    return np.array([choice.predictions(*pair, of_summary[:, k]) for k, pair in pairs])
