"""Have several estimators of the same stream learn one batch, in place."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.sparse import issparse

from .._base.errors import DivergenceError, RangeError
from .._base.types import Estimator, Floats, Indices, Table
from .._base.undoing import Undo
from .._data.block import NO_VALUES, Block
from .._estimator import (
    check_batch,
    fitted_model,
    model_of,
    one_block,
    settings_of,
    with_model,
)
from .._learners.base import Learner, Logs
from .._model.building import Start, configured, sharing_learners
from .._model.model import Model, pieces

# A candidate after a batch, and its errors; None if it diverged. An error is a counted
# row's mean absolute one over the targets, from before the row is learned.
Scored = tuple[Estimator, Floats] | None


def lined_up(
    team: list[Estimator], X: Table, y: Table, weights: Table
) -> list[Estimator]:
    """Return the estimators with models for this stream, which share what they can."""
    _, batch, schema = check_batch(team[0], X, y, weights)
    models = []
    for estimator in team:
        settings = settings_of(estimator)
        settings.require_suited(schema.n_targets, batch.rows.sparse)
        model = model_of(estimator)
        if model is None:
            model = Start.usual(schema, settings).model(batch.rows.sparse)
        elif settings != model.settings:
            model = configured(model, settings)
        models.append(model)
    return list(map(with_model, team, sharing_learners(models)))


def learn_together(
    team: list[Estimator], X: Table, y: Table, weights: Table, undos: list[Undo]
) -> list[Scored]:
    """Train estimators that are `lined_up`, and add to `undos` how to take it back."""
    models = list(map(fitted_model, team))
    # If one takes dense rows, all get them.
    lead = next((model for model in models if model.takes_dense_rows), models[0])
    block = one_block(X, y, weights, lead)
    if block and not (issparse(X) and any(m.settings.is_adaptive for m in models)):
        undos += _checkpoints(models, block.indices, len(block.targets))
        try:
            return _learn(team, models, [block])
        except RangeError:
            with check_batch(team[0], X, y, weights)[1].naming_bad_values():
                raise
    _, batch, schema = check_batch(team[0], X, y, weights)
    for model in models:
        model.settings.require_suited(schema.n_targets, batch.rows.sparse)
    indices = None if lead.takes_dense_rows else batch.rows.stored_columns()
    undos += _checkpoints(models, indices, batch.rows.n_rows)
    with batch.naming_bad_values():
        return _learn(team, models, lead.blocks(batch, batch.counted_rows()))


def _checkpoints(
    models: Sequence[Model], indices: Indices | None, n_rows: int
) -> list[Undo]:
    undos = []
    covered: set[Learner] = set()
    for model in models:
        undos += model.checkpoint(indices, n_rows, covered)
        covered.update(model.learners)
    return undos


def _learn(
    team: list[Estimator], models: list[Model], blocks: Iterable[Block]
) -> list[Scored]:
    alive = dict(enumerate(models))
    parts = []
    for block in blocks:
        for piece in pieces(alive.values(), block):
            logs: dict[Learner, Logs] = {}
            predictions = np.zeros((len(models), *piece.targets.T.shape))
            for k, model in list(alive.items()):
                try:
                    predictions[k] = model.step(piece, logs, predict=True)
                except DivergenceError:
                    del alive[k]
            errors = abs(predictions - piece.targets.T)
            parts.append(errors.sum(axis=1) / errors.shape[1])
    table = np.concatenate(parts, axis=1) if parts else [NO_VALUES] * len(models)
    return [(one, table[k]) if k in alive else None for k, one in enumerate(team)]
