"""Teach one batch to several models of the same stream, which share what they can."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._data.rows import Batch
from .._errors import DivergenceError
from .._learners.base import Learner, Logs
from .._model import Model, pieces
from .._types import Floats


def learn_together(
    models: Sequence[Model], batch: Batch
) -> list[tuple[Model, Floats] | None]:
    """Return a copy of each model after the batch, and its errors; None if it diverged.

    An error is a counted row's mean absolute one over the targets, taken before the row
    is learned.
    """
    alive = {}
    shared: dict[object, Learner] = {}
    for k, model in enumerate(models):
        # Beta matters only to the paper's step. Other learners would all be the same.
        kind: object = replace(model.settings, beta=0.0), model.exact is None
        if model.held:  # it teaches its learners in its own time
            kind = k
        twins = {}
        for target, lineup in enumerate(model.lineups):
            for solver, learner in lineup.without("ohbk").learners.items():
                role = kind, solver, None if learner is model.exact else target
                twins[learner] = shared[role] = shared.get(role) or learner.copy()
        alive[k] = model.copy(twins)
        alive[k].is_shared = True

    errors = defaultdict(list)
    is_dense = any(model.exact for model in models)
    for block in batch.blocks(batch.counted_rows(), is_dense):
        for piece in pieces(alive.values(), block):
            logs: dict[Learner, Logs] = {}
            for k, model in list(alive.items()):
                try:
                    predictions = model.step(piece, logs, predict=True)
                    errors[k].append(abs(piece.targets.T - predictions).mean(axis=0))
                except DivergenceError:
                    del alive[k]
    return [
        (alive[k], np.concatenate([[], *errors[k]])) if k in alive else None
        for k in range(len(models))
    ]
