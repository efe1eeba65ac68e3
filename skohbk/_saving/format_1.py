"""Read models of format 1, in which a run was one table and one list of numbers.

No summary was kept, so these models go on without one.
"""

import numpy as np

from .._base.errors import require_intact
from .._base.switches import Flags
from .._base.types import Floats, Linear, Moments, Params
from .._data.checks import Schema
from .._learners.base import checked_array
from .._learners.stepper import Stepper
from .._model.model import Model
from . import frozen, runs
from .runs import ScaledRun

NEW_PARAMETERS: Params = {"exact": "auto", "alpha": 0.0, "halflife": None}

_ROWS = "coef velocity metric pull lag sum squares presence centre".split()  # noqa: SIM905
_TALLY_SIZE = 27
_TALLY = {
    "beta": 0,
    "has_intercept": 2,
    "largest_reach": 12,
    "average_weight": 17,
    "weight": 20,
    "moment_rows": 21,
    "last_step_norm": 22,
    "noise_gain": 23,
    "velocity_unit": 25,
    "epoch": 26,
}


def load(attributes: Params) -> Model:
    """Take the model out of an OHBKRegressor's attributes."""
    states = attributes.pop("_states")
    names = attributes.get("feature_names_in_")
    n = attributes["n_features_in_"]
    target_shape = () if attributes.pop("_flat") else (len(states),)
    schema = Schema(n, None if names is None else names.tolist(), target_shape)
    rows = int(max(state["steps"] for state in states))
    model = runs.Outline(schema, runs.settings_from(states[0]["settings"]), rows)
    found: list[Stepper | ScaledRun] = []
    records = []
    for target, state in enumerate(states):
        is_plain = not (state["preconditioned"] or state["averaged"])
        require_intact(np.shape(state["table"])[1:] == (n + 2,), "the table")
        tally = checked_array(state, "tally", (_TALLY_SIZE,))
        table = dict(zip(_ROWS, np.array(state["table"], float), strict=False))
        motion = np.array([table["coef"][:n], table["velocity"][:n]])
        old = state | {name: tally[k] for name, k in _TALLY.items()}
        old |= {
            "is_sparse": state["sparse"],
            "table": motion.T if state["sparse"] else motion,
            "intercept": table["coef"][n],
            "velocity": table["velocity"][n],
            "rows": state["steps"],
            "recent_error": min(state["level"], state["spread"]),
            "recent_change": state["spread"],
        }
        ball = runs.heavy_ball(model, target, old)
        linear = ball.solution(target)
        found.append(ball if is_plain else _scaled_run(table, old, linear))
        # Until its first window of rows was full, it knew only the columns' scales.
        if survey := state["survey"]:
            moments = Moments(*(survey[name] for name in Moments._fields))
            is_suited = frozen.is_well_scaled(moments, model.settings.fit_intercept)
            old["is_promising"] = is_suited or not model.settings.solvers.may_scale
        records.append(old)
    flags = [
        Flags(bool(one["preconditioned"]), bool(one["averaged"])) for one in states
    ]
    return runs.resumed(model, found, records, flags)


def _scaled_run(table: dict[str, Floats], old: Params, iterate: Linear) -> ScaledRun:
    n = iterate.coef.size
    sums = (table[name][:n] for name in ("sum", "squares", "presence"))
    centre = None if old["sparse"] else table["centre"][:n]
    weight = old["weight"] * old["preconditioned"]
    moments = runs.moments(old["moment_rows"], weight, centre, *sums)
    return ScaledRun(_estimate(table, old, iterate), moments, old["averaged"])


def _estimate(table: dict[str, Floats], old: Params, iterate: Linear) -> Linear:
    """Return the estimate. Two more columns held the intercept and a lazy centring."""
    n = iterate.coef.size
    point = table["coef"].copy()
    if old["average_weight"]:
        coasting = old["beta"] / (1 - old["beta"]) * table["velocity"]
        if old["sparse"]:
            coasting[:n] = 0.0  # the coefficients were stored with it
        point += coasting - table["lag"] / old["average_weight"]
    else:
        point[:n] = iterate.coef
    if old["sparse"]:
        return Linear(point[:n] + point[n + 1] * table["pull"][:n], point[n])
    centre = table["centre"]
    if old["anchored"]:
        centre = centre + table["sum"] / old["weight"]
        point[n] = centre[n]
    return Linear(point[:n], old["has_intercept"] * (point[n] - centre[:n] @ point[:n]))
