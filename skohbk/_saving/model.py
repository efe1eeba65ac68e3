"""A `Model` in the current format."""

from collections.abc import Mapping
from math import inf

from .._base.errors import require_intact
from .._base.settings import RecoverySettings, Settings
from .._base.switches import Flags, Solvers
from .._base.types import Linear, Params
from .._data.checks import Schema
from .._learners.base import checked_array
from .._model.building import new_learner
from .._model.choice import Lineup
from .._model.model import Answer, Model


def save(model: Model) -> Params:
    """Return built-in types and arrays, which later learning leaves alone."""
    with model.lock:
        lineups = []
        for lineup in model.lineups:
            learners = {
                solver: None if learner.summarises else learner.save()
                for solver, learner in lineup.learners.items()
            }
            lineups.append(lineup._asdict() | {"learners": learners})
        solvers = model.settings.solvers._asdict()
        return {
            "schema": model.schema._asdict(),
            "settings": vars(model.settings) | {"solvers": solvers},
            "rows": model.rows,
            "has_warned": model.has_warned,
            "lineups": lineups,
            "exact": model.summariser and model.summariser.save(),
            "pinned": save_pinned(model.pinned),
        }


def save_pinned(pinned: Mapping[int, Answer]) -> dict[int, Params]:
    """Return the answers that a model gives until its next row."""
    return {
        target: linear._asdict() | {"solver": solver, "flags": flags and [*flags]}
        for target, (linear, solver, flags) in pinned.items()
    }


def load_settings(saved: Params) -> Settings:
    """Return the settings of either estimator."""
    kind = RecoverySettings if "l1" in saved else Settings
    fields: Params = saved | {"solvers": Solvers(**saved["solvers"])}
    return kind(**fields)


def load(saved: Params) -> Model:
    """Undo `save`."""
    schema = Schema(**saved["schema"])
    settings = load_settings(saved["settings"])
    require_intact(0 <= saved["rows"] < inf, "the count of rows")
    require_intact(len(saved["lineups"]) == schema.n_targets, "the targets")
    if saved["exact"]:
        exact = new_learner(schema, settings, "exact")
        exact.load(saved["exact"])
    lineups = []
    for target, lineup in enumerate(saved["lineups"]):
        learners = {}
        for solver, values in lineup["learners"].items():
            if values:
                learners[solver] = new_learner(schema, settings, solver, target)
                learners[solver].load(values)
            else:
                learners[solver] = exact
        lineups.append(Lineup(**lineup | {"learners": learners}))
    pinned = {}
    for target, answer in saved["pinned"].items():
        coef = checked_array(answer, "coef", (schema.n_features,))
        flags = Flags(*answer["flags"]) if answer["flags"] else None
        pinned[target] = Answer(
            Linear(coef, answer["intercept"]), answer["solver"], flags
        )
    return Model(schema, settings, lineups, saved["rows"], pinned, saved["has_warned"])
