"""Fit Huber's loss, by way of least squares."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from .._base.settings import Settings
from .._base.types import Floats
from .._data.rows import Batch
from .._learners.huber import Huber
from .._learners.huber.clipping import Clipper
from .._model.building import Start, with_settings
from .._model.model import Model
from .squares import fit_squares
from .sweeps import Plan

_TRIAL_TOL = 1e-6  # for the fits behind Huber's loss, if `tol` is None
_MOST_TRIALS = 200


def clipped(
    start: Start, settings: Settings, batch: Batch, plan: Plan
) -> tuple[list[Clipper], Batch]:
    """Find Huber's fit to each target alone; return the targets that give it."""
    batch.require_finite()
    counts = batch.all_weights() > 0
    weights = batch.all_weights()[counts]
    age_weights = batch.weights_by_age(settings.halflife)[counts] / weights
    tol = plan.tol or _TRIAL_TOL
    plan = plan._replace(tol=tol)
    schema = start.schema._replace(target_shape=(), target_names=None)

    def spread(values: Floats) -> Floats:
        full = np.zeros(counts.size)
        full[counts] = values
        return full

    def trial(alone: Start, y: Floats, weights: Floats) -> Floats:
        weighted = Batch(batch.rows, spread(y)[:, None], spread(weights))
        model, _, _ = fit_squares(alone.model(batch.rows.sparse), weighted, plan)
        return model.predict(batch.rows)[0, counts]

    clippers = []
    columns = []
    for target, y in enumerate(batch.targets[counts].T.astype(float)):
        alpha = (
            settings.alpha if settings.alpha == "auto" else settings.alpha_of(target)
        )
        origins = start.origins[target : target + 1]
        alone = Start(
            schema, replace(start.settings, alpha=alpha), start.solvers, origins
        )
        clipper = Clipper(y, weights, age_weights, settings)
        first = np.full(y.size, clipper.centre)
        y = clipper.solve(first, partial(trial, alone), tol**0.5, _MOST_TRIALS)
        columns.append(spread(y))
        clippers.append(clipper)
    return clippers, batch.with_targets(columns)


def with_loss(model: Model, settings: Settings, clippers: list[Clipper]) -> Model:
    """Return a model of clipped targets as one that goes on clipping."""
    wrap = cache(partial(with_settings, schema=model.schema, settings=settings))
    lineups = [lineup.mapped(wrap) for lineup in model.lineups]
    for learner in {lineup.last for lineup in lineups}:
        assert isinstance(learner, Huber)
        learner.go_on_from([clippers[target] for target in learner.targets])
    return model.replaced(settings=settings, lineups=lineups)
