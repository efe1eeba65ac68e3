"""The attributes of estimators, from earlier formats to the current one."""

import numpy as np

from .._base.types import Params
from .._data.labels import as_built_in
from . import format_1, format_2, format_3, format_4, format_5, model

_SINCE_FORMAT_2: Params = {"solver": "auto", "loss": "squared_error", "epsilon": 1.35}


def regressor(attributes: Params, version: int) -> Params:
    """Migrate an OHBKRegressor."""
    attributes = format_1.NEW_PARAMETERS | _SINCE_FORMAT_2 | attributes
    if "_states" in attributes:
        attributes["_model"] = model.save(format_1.load(attributes))
    return attributes if version == 1 else recovery(attributes, version)


def recovery(attributes: Params, version: int) -> Params:
    """Migrate an OHBKRecovery, which came with format 2."""
    saved = attributes.get("_model")
    if saved and version == 2:
        attributes["_model"] = model.save(format_2.load(saved))
    elif saved and version < 6:
        saved = format_3.upgraded(saved) if version == 3 else saved
        saved = format_4.upgraded(saved) if version <= 4 else saved
        attributes["_model"] = format_5.upgraded(saved, was_format_4=version <= 4)
    return attributes


def search(attributes: Params, version: int) -> Params:
    """Migrate a MomentumSearchCV. Its candidates migrate themselves."""
    attributes = {"param_grid": None} | attributes
    if version == 1 and "_race" in attributes:
        race = attributes["_race"] = dict(attributes["_race"])
        [name] = attributes["best_params_"]
        race["params"] = [{name: beta} for beta in race.pop("betas")]
        attributes["_remarks"] = ("edge",) if attributes.pop("_edge_reported") else ()
    if version < 4 and "_race" in attributes:  # it was one of the candidates
        del attributes["best_estimator_"]
    return attributes


def robust_errors(attributes: Params, version: int) -> Params:
    """Migrate a RobustErrors, whose labels could be of any type in format 5."""
    if version > 5:
        return attributes
    if "_names" in attributes:
        attributes["_shown"] = list(range(len(attributes["_names"])))
    if clusters := attributes.get("_clusters"):
        places: dict[object, int] = {}
        labels = map(as_built_in, clusters["labels"])
        found = [places.setdefault(label, len(places)) for label in labels]
        totals = np.zeros((len(places), *clusters["totals"].shape[1:]))
        np.add.at(totals, np.array(found, int), clusters["totals"])
        attributes["_clusters"] = {"labels": list(places), "totals": totals}
    return attributes


def drift(attributes: Params, version: int) -> Params:
    """Migrate a DriftRegressor, which in format 5 had only mean absolute errors.

    Its next batch derives the losses from those, since its `power` is zero.
    """
    attributes = {"delay": 0} | attributes
    if version == 5 and attributes.get("_correctors"):
        attributes["_correctors"] = list(map(_correctors, attributes["_correctors"]))
    return attributes


def _correctors(saved: Params) -> Params:
    _, _, errors, *_ = saved["table"]
    names = "short_believed", "long_believed", "recent_error"
    return saved | {
        "state": saved["state"] | dict.fromkeys(names, float(errors.min())),
        "table": np.pad(saved["table"], [(0, 3), (0, 0)]),
        "window": np.empty(0),
        "snapshots": [],
    }
