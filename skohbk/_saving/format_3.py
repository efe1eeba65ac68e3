"""Bring models of format 3 to format 4.

There a scaled tracker, or a step that had seen a jump, did not weigh old rows less. It
kept a free level above the mean measurement instead. And the model, not a learner, held
the rows of Huber's loss.
"""

from math import erf, inf, sqrt
from types import SimpleNamespace

import numpy as np

from .._base.ages import decay, mean_age
from .._base.errors import require_intact
from .._base.types import Floats, Indices, Params
from .._data.block import Block
from .._learners.base import checked_array
from .._learners.huber.held import Held
from . import frozen
from .frozen import (
    AVERAGE,
    BARELY_SEEN,
    COEF,
    COUNT,
    MEAN,
    N_FIELDS,
    ORIGIN,
    ROWS_PER_COLUMN,
    WEIGHT,
)


def upgraded(saved: Params) -> Params:
    """Return a saved model in format 4."""
    n_features = saved["schema"]["n_features"]
    lineups = []
    for target, lineup in enumerate(saved["lineups"]):
        learners = dict(lineup["learners"])
        if "scaled" in learners:
            scaled = _scaled(learners["scaled"], n_features, saved["settings"])
            learners["scaled"] = _wrapped(scaled, saved, [target])
        lineups.append(lineup | {"learners": learners})
    exact = saved["exact"]
    if exact:
        exact = exact | {"moments": exact["moments"][:-1]}  # the last row was scratch
        exact = _wrapped(exact, saved, list(range(len(lineups))))
    return saved | {
        "settings": upgraded_settings(saved["settings"]),
        "lineups": lineups,
        "exact": exact,
        "pinned": {t: one | {"flags": None} for t, one in saved["pinned"].items()},
        "has_warned": False,
    }


def upgraded_settings(saved: Params) -> Params:
    """Resolve the three switches, which all earlier formats held."""
    settings: Params = {"precondition": False, "average": False, "exact": "auto"}
    settings |= saved
    switches = [settings.pop(name) for name in ("precondition", "average", "exact")]
    return settings | {"solvers": frozen.solvers(*switches)}


def _wrapped(inner: Params, model: Params, targets: list[int]) -> Params:
    """Return a learner, inside that of Huber's loss if the model had it."""
    saved = model["held"]
    if not saved:
        return inner
    blocks = [Block(**block) for block in saved["blocks"]]
    start = place = model["rows"] - sum(len(block.targets) for block in blocks)
    parts = []
    for block in blocks:
        parts.append(Held.of(block, model["schema"]["n_features"], place))
        place += len(block.targets)
    scales = np.array(saved["scales"] or [0.0] * len(model["lineups"]))
    # No tally was kept: take the share of normal noise that is not clipped.
    rows = min(start, mean_age(model["settings"]["halflife"] or inf))
    unclipped = rows * erf(model["settings"]["epsilon"] / sqrt(2))
    tallies = np.tile([rows, unclipped, 0.0, unclipped], (len(targets), 1))
    return {
        "inner": inner,
        "held": Held.joined(parts).save() if parts else None,
        "rows": model["rows"],
        "block_start": start,
        "scales": scales[targets],
        "tallies": tallies,
    }


def _scaled(saved: Params, n_features: int, settings: Params) -> Params:
    """Return a scaled learner that has the same solution."""
    old = saved["state"]
    state = SimpleNamespace(**old)
    state.fits_intercept = old["has_intercept"]
    state.has_origin = bool(np.size(saved["origin"]))
    state.growth = decay(-1.0, settings["halflife"] or inf)
    state.mean_weight = state.weight / (state.rows or 1.0)
    memory = state.memory or ROWS_PER_COLUMN * max(state.used, 1.0)
    state.unit = max(1.0, 2 * state.rows / memory)  # as if old rows had faded
    if old["is_tracking"] or state.jumped_at:
        state.mean_difference += old["average_level"]
        state.level -= old["average_level"]
        state.agreement = state.prediction_squares = 0.0

    features, table = _table(saved, n_features)
    if saved["is_sparse"]:
        table[:, COUNT] = np.round(table[:, WEIGHT] / (state.mean_weight or 1.0))
        rare = table[table[:, COUNT] < BARELY_SEEN]
        in_mean = rare[:, WEIGHT] * rare[:, MEAN]
        state.coef_sum -= float(in_mean @ rare[:, COEF])
        state.average_sum -= float(in_mean @ rare[:, AVERAGE])
        field, factor = frozen.scaled_answer(vars(state))
        if state.weight and (
            state.fits_intercept or getattr(state, "constant_value", 0)
        ):
            state.mean_difference -= factor * (in_mean @ rare[:, field]) / state.weight
    return saved | {"state": vars(state), "features": features, "table": table}


def _table(saved: Params, n_features: int) -> tuple[Indices, Floats]:
    """Return the features in use and their fields, with the origin among those."""
    origin = saved["origin"]
    require_intact(np.shape(origin) in ((0,), (n_features,)), "the shape of origin")
    features = np.union1d(saved["features"], np.flatnonzero(origin))
    table = np.zeros((features.size, N_FIELDS))
    shape = saved["features"].size, COUNT
    places = features.searchsorted(saved["features"])
    table[places, :COUNT] = checked_array(saved, "table", shape)
    table[features.searchsorted(np.flatnonzero(origin)), ORIGIN] = origin[origin != 0]
    return features, table
