"""Make learners and models: new ones, and ones that go on from others."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, cast

import numpy as np

from .._base.errors import warn_of_missing_summary
from .._base.settings import MOST_EXACT_FEATURES, RecoverySettings, Settings
from .._base.types import Linear, Moments, Solver
from .._data.checks import Schema
from .._learners.base import Learner
from .._learners.exact import Exact
from .._learners.heavy_ball import HeavyBall
from .._learners.huber import Huber, SummarisedHuber
from .._learners.recovery import Recovery
from .._learners.scaled import Scaled
from .choice import Lineup, answering, left_to_summary
from .model import Model

# These decide what the rows of a summary mean.
_MUST_AGREE = (
    "n_features feature_names target_shape fit_intercept halflife loss epsilon"
)


def new_learner(
    schema: Schema,
    settings: Settings,
    solver: Solver,
    target: int = 0,
    is_sparse: bool = False,
    origin: Linear | None = None,
    moments: Moments | None = None,
) -> Learner:
    """Return a learner at `origin`, which was fitted to rows of these `moments`."""
    n = schema.n_features
    is_recovery = isinstance(settings, RecoverySettings)
    makers: dict[Solver, Callable[[], Learner]] = {
        "ohbk": partial(Recovery, n, target, origin)
        if is_recovery
        else partial(HeavyBall, n, target, is_sparse, origin),
        "scaled": partial(Scaled, n, target, is_sparse, origin, moments),
        "exact": partial(Exact, schema),
    }
    if solver not in makers:
        raise ValueError(f"There is no learner named {solver!r}.")
    return with_settings(makers[solver](), schema, settings)


def with_settings(learner: Learner, schema: Schema, settings: Settings) -> Learner:
    """Configure a learner, and return it in or out of the wrapper for its loss."""
    if learner.loss != settings.loss:
        learner = learner.with_all_rows()
    if learner.loss != settings.loss and learner.summarises:
        learner = SummarisedHuber(cast(Exact, learner), schema)
    elif learner.loss != settings.loss:
        learner = Huber(learner, schema)
    learner.configure(settings)
    return learner


class Start(NamedTuple):
    """How a model begins: at zero or at `origins`, with these `solvers`."""

    schema: Schema
    settings: Settings
    solvers: Sequence[Solver]
    origins: Sequence[Linear] = ()

    @classmethod
    def usual(
        cls,
        schema: Schema,
        settings: Settings,
        origins: Sequence[Linear] = (),
        is_stream: bool = True,
    ) -> "Start":
        """Begin with all the solvers that the settings allow."""
        solvers = settings.learners(
            settings.keeps_summary(schema.n_features, is_stream)
        )
        return cls(schema, settings, solvers, origins)

    def model(self, is_sparse: bool = False) -> Model:
        """Return the model, laid out for the kind of rows that will come first."""
        schema, settings, solvers, origins = self
        make = partial(new_learner, schema, settings)
        exact = make("exact") if "exact" in solvers else None
        lineups = []
        for target in range(schema.n_targets):
            start = (
                target,
                is_sparse and not exact,
                origins[target] if origins else None,
            )
            learners = {
                name: exact if exact and name == "exact" else make(name, *start)
                for name in solvers
            }
            lineups.append(Lineup(learners))
        return Model(schema, settings, lineups)


def continuing_from(
    schema: Schema,
    settings: Settings,
    target: int,
    origin: Linear,
    moments: Moments | None,
) -> Lineup:
    """Return a lineup that goes on from a model of rows with these `moments`.

    The paper's step runs only if nothing else may. On noisy rows, it would spoil the
    model before a review notices.
    """
    solver = settings.learners(has_summary=False)[-1]
    learner = new_learner(schema, settings, solver, target, False, origin, moments)
    return Lineup({solver: learner})


def _noisy_moments(model: Model, target: int) -> Moments | None:
    with model.lock:
        return answering(model.lineups[target], target).noisy_moments(target)


def restarted(old: Model, origins: list[Linear]) -> Model:
    """Return a model without a summary that goes on from `origins`, or from zero."""
    schema = old.schema
    settings = old.settings
    lineups = [
        continuing_from(schema, settings, target, origin, _noisy_moments(old, target))
        for target, origin in enumerate(origins)
    ]
    if not origins:
        solvers = settings.learners(has_summary=False)
        lineups = Start(schema, settings, solvers).model().lineups
    if old.summariser and settings.solvers.must_summarise:
        warn_of_missing_summary()
    return old.replaced(lineups=lineups, pinned={})


def configured(old: Model, settings: Settings) -> Model:
    """Return a copy with these settings, which keeps what has been learned."""
    model = old.copy()
    if settings == old.settings:
        return model
    schema = old.schema
    width = old.summariser.first_width if old.summariser else schema.n_features
    has_summary = settings.keeps_summary(width) and bool(old.summariser)
    solvers = settings.learners(has_summary)
    change = cache(partial(with_settings, schema=schema, settings=settings))
    lineups = []
    for target, lineup in enumerate(model.lineups):
        dropped = [one for name, one in lineup.learners.items() if name not in solvers]
        summariser = lineup.summariser
        if (
            summariser
            and not has_summary
            and old.solvers()[target] == summariser.solver
        ):
            dropped += lineup.steps  # they know less than it did
        lineup = lineup.without(*dropped)
        lineup = lineup.mapped(change)
        if solvers[-1] not in lineup.learners:
            start = old.answers()[target].linear, _noisy_moments(old, target)
            last = continuing_from(schema, settings, target, *start)
            lineup = lineup._replace(learners=lineup.learners | last.learners)
        lineups.append(lineup)
    was_asked = old.settings.solvers.must_summarise
    if settings.solvers.must_summarise and not (old.summariser or was_asked):
        warn_of_missing_summary()
    return model.replaced(settings=settings, lineups=lineups, pinned={})


def widened(old: Model, schema: Schema) -> Model:
    """Return a copy with the further features of `schema`, so far always zero."""
    if old.summariser and schema.n_features > MOST_EXACT_FEATURES:
        raise ValueError(
            f"A summary takes up to {MOST_EXACT_FEATURES} features, but this model "
            f'would have {schema.n_features}. To go on without it, set solver="scaled" '
            "and learn a batch first."
        )
    count = schema.n_features - old.schema.n_features
    with old.lock:
        wide = {one: one.widened(schema) for one in old.learners}
        lineups = [lineup.mapped(wide.__getitem__) for lineup in old.lineups]
        pinned = {}
        for target, answer in old.pinned.items():
            coef, intercept = answer.linear
            linear = Linear(np.pad(coef, (0, count)), intercept)
            pinned[target] = answer._replace(linear=linear)
        return old.replaced(schema=schema, lineups=lineups, pinned=pinned)


def merged(first: Model | None, later: Model, settings: Settings) -> Model:
    """Return a new model with these settings, of the rows of both."""
    later = later.copy()
    later_summariser = later.summarising("merge")
    if first:
        model = configured(first, settings)
    else:
        model = Start.usual(later.schema, settings).model()
    ours = model.schema._asdict() | vars(settings)
    theirs = later.schema._asdict() | vars(later.settings)
    for name in _MUST_AGREE.split():
        if ours[name] != theirs[name]:
            raise ValueError(
                f"These models cannot be merged: {name} is {ours[name]!r} in this one, "
                f"and {theirs[name]!r} in the other."
            )
    model.schema.check_targets("the model to merge into", later.schema)
    settings.require_suited(model.schema.n_targets)
    model.summarising("merge").absorb(later_summariser)
    lineups = left_to_summary(model.lineups, lambda target: True)  # steps missed rows
    rows = model.rows + later_summariser.n_rows
    return model.replaced(lineups=lineups, rows=rows, pinned={})


def sharing_learners(models: Sequence[Model]) -> list[Model]:
    """Return models in the place of some of one stream, which share what they can.

    Beta matters only to the paper's step. Other learners would all be the same.
    """
    shared: dict[object, Learner] = {}
    team = []
    for model in models:
        kind = replace(model.settings, beta=0.0), model.summariser is None
        in_team = {learner: learner for learner in model.learners}
        for target, lineup in enumerate(model.lineups):
            for solver, learner in lineup.without(lineup.ball).learners.items():
                role = kind, solver, None if learner.summarises else target
                in_team[learner] = shared.setdefault(role, learner)
        lineups = [lineup.mapped(in_team.__getitem__) for lineup in model.lineups]
        team.append(model.replaced(lineups=lineups))
    return team
