"""Make learners out of a run, which is how formats 1 and 2 held each target.

A run was on the paper's step, which resumes exactly, or had gone over to a scaled or
averaged one. That becomes a scaled learner with the same model and moments.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.settings import Settings
from .._base.switches import Flags
from .._base.types import Floats, Linear, Moments, Params, Solver
from .._data.checks import Schema
from .._learners.base import Learner, checked_array
from .._learners.exact import Exact
from .._learners.heavy_ball import HeavyBall
from .._learners.scaled import Scaled
from .._learners.stepper import Stepper
from .._model.building import new_learner
from .._model.choice import Lineup
from .._model.model import Answer, Model
from . import frozen
from .format_3 import upgraded_settings
from .model import load_settings


class ScaledRun(NamedTuple):
    """A run that had left the paper's step."""

    linear: Linear
    moments: Moments | None
    is_averaged: bool


class Outline(NamedTuple):
    """What a model had besides its runs."""

    schema: Schema
    settings: Settings
    rows: int
    exact: Exact | None = None


def settings_from(saved: Params) -> Settings:
    """Return saved settings."""
    return load_settings(upgraded_settings(saved))


def moments(
    rows: float,
    weight: float,
    centre: Floats | None,
    sums: Floats,
    squares: Floats,
    presence: Floats,
) -> Moments | None:
    """Return moments from weighted sums: about a `centre`, or about zero if sparse."""
    if not (rows and weight):
        return None
    offset = sums / weight
    variance = np.maximum(squares / weight - offset**2, 0.0)
    if centre is None:
        return Moments(
            rows, weight, offset, variance, np.minimum(presence / weight, 1.0)
        )
    return Moments(rows, weight, centre + offset, variance, np.ones(centre.size))


def heavy_ball(model: Outline, target: int, saved: Params) -> HeavyBall:
    """Return the paper's step, given its table and its numbers by name."""
    n_features = model.schema.n_features
    is_sparse = bool(saved["is_sparse"])
    ball = HeavyBall(n_features, target, is_sparse, None)
    table = ball.table if is_sparse else ball.table.T
    table[:] = checked_array(saved, "table", table.shape)
    for name in ("beta", "intercept", "velocity", "velocity_unit", "epoch", "rows"):
        setattr(ball.state, name, saved[name])
    ball.configure(model.settings)
    ball.state.noise_gain = saved["noise_gain"]
    ball.state.last_step_norm = saved["last_step_norm"]
    return ball


def resumed(
    outline: Outline,
    runs: list[Stepper | ScaledRun],
    records: list[Params],
    flags: list[Flags],
) -> Model:
    """Return the model that goes on from some runs and their residuals' records.

    Until its next row, it gives the answers that the runs gave.
    """
    lineups = map(partial(_lineup, outline), range(len(runs)), runs, records)
    model = Model(outline.schema, outline.settings, list(lineups), outline.rows)
    pinned = {}
    for target, (run, answer) in enumerate(zip(runs, model.answers(), strict=True)):
        if isinstance(run, Stepper) and not outline.exact:
            answer = Answer(run.solution(target), "ohbk")
        pinned[target] = answer._replace(flags=flags[target])
    return model.replaced(pinned=pinned)


def _lineup(
    model: Outline, target: int, run: Stepper | ScaledRun, record: Params
) -> Lineup:
    *optional, last = frozen.learners(vars(model.settings), model.exact is not None)
    learners: dict[Solver, Learner] = {}
    # An iterate that predicts worse than the last target would is no place to start.
    is_useful = record["recent_error"] < record["recent_change"]
    if not record["recent_change"]:
        is_useful = record.get("is_promising", True)
    if isinstance(run, Stepper):
        learners["ohbk"] = run
        run = ScaledRun(run.solution(target), None, is_averaged=False)
        origin = run.linear if is_useful else None
    else:
        origin = run.linear
    if "scaled" in (*optional, last) and not (model.exact and run.is_averaged):
        learners["scaled"] = new_learner(
            model.schema,
            model.settings,
            "scaled",
            target,
            origin=origin,
            moments=run.moments,
        )
    for learner in learners.values():
        assert isinstance(learner, Stepper)
        state = learner.state
        state.error = state.peak_error = record["recent_error"]
        state.change = state.size = record["recent_change"]
        state.last_target = record.get("last_target", 0.0)
        state.largest_squared_step = record["largest_reach"]
        if isinstance(learner, Scaled) and not run.is_averaged:
            learner.state.spread = learner.state.average_error = state.change
            # The iterate was still on its way, so its past must not anchor the future.
            state.jumped_at = 0.0 if model.settings.halflife else state.rows
    if model.exact:
        learners["exact"] = model.exact
        if model.rows and isinstance(ball := learners.get("ohbk"), Stepper):
            unknowns = model.schema.n_features + model.settings.fit_intercept
            is_useful = frozen.has_low_loss(
                model.exact.summary,
                target,
                ball.solution(target),
                ball.state.rows,
                model.rows / unknowns,
            )
    learners = {name: learners[name] for name in (*optional, last) if name in learners}
    return Lineup(learners, trusts_ball=is_useful, exact_until=model.rows)
