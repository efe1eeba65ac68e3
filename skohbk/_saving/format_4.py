"""Bring models of format 4 to format 5."""

import numpy as np

from .._base.ages import effective_rows
from .._base.types import Params
from .._learners.base import checked_array
from .format_5 import with_learners
from .frozen import DENSITY, N_FIELDS


def upgraded(saved: Params) -> Params:
    """Return a saved model in format 5."""
    return with_learners(saved, _learner)


def _learner(saved: Params, solver: str, whole: Params) -> Params:
    if "inner" in saved:  # Huber's loss, which had no cap on the scale of its held rows
        histories = [
            dict.fromkeys(["logs", "rows"], np.empty(0)) for _ in saved["scales"]
        ]
        inner = _learner(saved["inner"], solver, whole)
        return saved | {"inner": inner, "histories": histories}
    if solver == "scaled":
        return _scaled(saved, whole)
    return saved | {"residual_norms": None} if solver == "exact" else saved


def _scaled(saved: Params, whole: Params) -> Params:
    state = saved["state"]
    rows = effective_rows(state["rows"], whole["settings"]["halflife"])
    saved = saved | {"state": state | {"given_weight": rows * state["mean_weight"]}}
    if saved["is_sparse"]:
        return saved
    # Dense columns were all taken to have no zeros.
    table = np.zeros((whole["schema"]["n_features"], N_FIELDS))
    features = saved["features"]
    table[features] = checked_array(saved, "table", (features.size, N_FIELDS))
    table[:, DENSITY] = 1.0
    return saved | {"features": np.arange(len(table)), "table": table}
