"""Read models of format 1, in which a state was one table and one list of numbers.

The plain step resumes exactly. A safeguarded one keeps its iterate, average and
moments. No summary was kept, so these models go on without one.
"""

import numpy as np

from .._data.checks import Schema
from .._data.moments import Moments
from .._kernels.part import require_intact
from .._safeguards.modes import PLAIN, Mode
from .._safeguards.monitor import SURVEY_ROWS
from .._types import Floats, Linear
from .heavy_ball import HeavyBall
from .model import Model
from .regression_run import RegressionRun
from .saving import Attributes
from .settings import Settings
from .transition import Legacy

_NEW_PARAMETERS: Attributes = {"exact": "auto", "alpha": 0.0, "halflife": None}
_ROWS = (
    "coef",
    "velocity",
    "metric",
    "pull",
    "lag",
    "sum",
    "squares",
    "presence",
    "centre",
)
_TALLY_SIZE, _CENSUS_WINDOW = 27, 256
_TALLY = {
    "beta": 0,
    "has_intercept": 2,
    "target_mean": 7,
    "noise_limit": 10,
    "largest_reach": 12,
    "error_sum": 13,
    "target_sum": 14,
    "deviation_sum": 15,
    "age": 16,
    "average_weight": 17,
    "weight": 20,
    "rows": 21,
    "last_step_norm": 22,
    "noise_gain": 23,
    "entries": 24,
    "velocity_unit": 25,
    "epoch": 26,
}


def regressor_from_format_1(attributes: Attributes) -> Attributes:
    """Return an OHBKRegressor's attributes in format 2."""
    attributes = _NEW_PARAMETERS | attributes
    if "_states" in attributes:
        states, names = attributes.pop("_states"), attributes.get("feature_names_in_")
        shape = () if attributes.pop("_flat") else (len(states),)
        n = attributes["n_features_in_"]
        schema = Schema(n, None if names is None else names.tolist(), shape)
        model = Model(schema, Settings(**states[0]["settings"]), summarise=False)
        model.runs = [_run(state, n, model.settings) for state in states]
        attributes["_model"] = model.save()
    return attributes


def search_from_format_1(attributes: Attributes) -> Attributes:
    """Return a MomentumSearchCV's attributes in format 2."""
    attributes = {"param_grid": None} | attributes
    if "_race" in attributes:
        race, [name] = dict(attributes["_race"]), attributes["best_params_"]
        race["params"] = [{name: beta} for beta in race.pop("betas")]
        race["settings"] = race["settings"] | {
            old.removesuffix("precondition") + new: default
            for old in race["settings"]
            if old.split("__")[-1] == "precondition"
            for new, default in _NEW_PARAMETERS.items()
        }
        remarks = ("edge",) if attributes.pop("_edge_reported") else ()
        attributes |= {"_race": race, "_remarks": remarks}
    return attributes


def _run(state: Attributes, n: int, settings: Settings) -> RegressionRun:
    mode = Mode(state["preconditioned"], state["averaged"])
    shapes = [(len(_ROWS), n + 2), *[(2, n + 2)] * (mode == PLAIN)]
    require_intact(np.shape(state["table"]) in shapes, "the shape of the table")
    require_intact(np.shape(state["tally"]) == (_TALLY_SIZE,), "the shape of the tally")
    table = dict(zip(_ROWS, np.array(state["table"], float), strict=False))
    old = state | {name: float(state["tally"][k]) for name, k in _TALLY.items()}
    old["window_rows"] = state["steps"] - state["window_start"]
    del old["survey"]
    old["level_to_beat"] = state["bar"]
    run = RegressionRun(n, settings, False, None)
    run.mode, run.began_at_zero = PLAIN, not state["guessed"]
    if not mode.averaged:
        old["stalled_level"] = np.inf
    window = state["window_end"] - state["window_start"]
    if state["sparse"] and not state["watched"] and window == _CENSUS_WINDOW:
        old["survey_end"] = state["window_end"]  # the census was still to come
        old["window_end"] = max(state["window_end"], run.monitor.shortest_window())
    run.monitor.load(run.monitor.save() | old)
    ball = run.step = HeavyBall(n, state["sparse"])
    pair = np.array([table["coef"][:n], table["velocity"][:n]])
    old |= {"intercept": table["coef"][n], "velocity": table["velocity"][n]}
    old["table"] = pair.T if state["sparse"] else pair
    ball.configure(settings)
    ball.load(ball.save() | old)
    run.require_room(state["sparse"])
    survey = state["survey"] and Moments(
        **state["survey"], target_variance=old["spread"] ** 2
    )
    if survey and survey.rows < SURVEY_ROWS:
        run.monitor.survey_end = state["steps"] + SURVEY_ROWS - survey.rows
    if mode == PLAIN:
        if survey and not state["sparse"]:
            ball.survey[::2] = survey.mean, survey.weight * survey.variance
            ball.surveyed, ball.survey_weight = survey.rows, survey.weight
            ball.survey_mean = survey.target_mean
        ball.open_account(run.monitor)
        return run
    model = _published(table, old, ball.estimate())
    legacy = Legacy(model, _moments(table, old, n), model, old["age"])
    run.mode = mode
    run.resume(legacy, state["sparse"])
    return run


def _published(table: dict[str, Floats], old: Attributes, iterate: Linear) -> Linear:
    """Return the estimate. Two more columns held the intercept and a lazy centring."""
    n, point = iterate.coef.size, table["coef"].copy()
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


def _moments(table: dict[str, Floats], old: Attributes, n: int) -> Moments | None:
    if not (old["preconditioned"] and old["rows"]):
        return None
    offset, squares, density = (table[row] / old["weight"] for row in _ROWS[5:8])
    mean, variance = table["centre"] + offset, np.maximum(squares - offset**2, 0.0)
    if old["sparse"]:  # whose sums were about zero
        mean[:n] = offset[:n]
    else:  # which counted absences
        density += 1.0
    arrays = mean[:n], variance[:n], density[:n]
    return Moments(old["rows"], old["weight"], *arrays, mean[n], old["spread"] ** 2)
