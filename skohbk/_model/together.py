"""Teach one batch to several models that differ only in their settings."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.rows import Batch
from .._errors import DivergenceError
from .._kernels.step import LOG_WIDTH
from .._types import Floats
from .model import Model
from .prequential import published


def learn_together(
    models: Sequence[Model], settings: Sequence[Any], batch: Batch
) -> list[tuple[Model, Floats] | None]:
    """Return each model's fork after the batch, and its errors; None if it diverged.

    An error is a counted row's mean absolute one over the targets, taken before the row
    is learned. Models whose summaries are the same share one.
    """
    teams: dict[Any, dict[int, Model]] = defaultdict(dict)
    for k, (model, own) in enumerate(zip(models, settings, strict=True)):
        model = model if own == model.settings else model.configured(own)
        team = teams[model.summary and model.summary.numbers.tobytes()]
        team[k] = model.fork(next(iter(team.values())).summary if team else None)
        team[k].shares_summary = True

    order, errors = batch.counted_rows(), defaultdict(list)
    for team in teams.values():
        keeper = next(iter(team.values()))
        for block in keeper.blocks(batch, order):
            of_summary = keeper.summarise(batch, block, predict=True)
            targets = batch.feed(block)[1].T
            for k, model in list(team.items()):
                try:
                    logs = model.step_over(batch, block, LOG_WIDTH)
                except DivergenceError:
                    del team[k]
                    continue
                model.summary = keeper.summary
                predictions = published(model, logs, of_summary)
                errors[k].append(abs(targets - predictions).mean(0))
    alive = {k: model for team in teams.values() for k, model in team.items()}
    return [
        (alive[k], np.concatenate([[], *errors[k]])) if k in alive else None
        for k in range(len(models))
    ]
