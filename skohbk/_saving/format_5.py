"""Bring models of format 5 to the current one. They keep their predictions."""

from collections.abc import Callable

import numpy as np

from .._base.errors import require_intact
from .._base.types import Params
from .._learners.huber import Huber
from .._learners.scaled import Scaled
from . import model
from .frozen import ZERO_SHARE_IF_CLIPPED


def upgraded(saved: Params, was_format_4: bool = False) -> Params:
    """Return a saved model in the current format."""
    current = with_learners(saved, _learner)
    if current["settings"].get("loss") != "huber":
        return current
    # Huber's loss fits its held rows anew, and its rules have changed since.
    old = model.load(current)
    for learner in old.learners:
        assert isinstance(learner, Huber)
        learner.caps_all_blocks = True
        if isinstance(learner.inner, Scaled):
            state = learner.inner.state
            state.is_format_4 = was_format_4
            state.zero_share = was_format_4 or not state.is_scaling
    pinned = dict(enumerate(old.answers())) | dict(old.pinned)
    return current | {"pinned": model.save_pinned(pinned)}


def with_learners(
    saved: Params, convert: Callable[[Params, str, Params], Params]
) -> Params:
    """Return a saved model with each learner ``convert(learner, solver, model)``."""
    lineups = []
    for lineup in saved["lineups"]:
        learners = {
            solver: learner and convert(learner, solver, saved)
            for solver, learner in lineup["learners"].items()
        }
        lineups.append(lineup | {"learners": learners})
    exact = saved["exact"] and convert(saved["exact"], "exact", saved)
    return saved | {"lineups": lineups, "exact": exact}


def with_extremes(saved: Params) -> Params:
    """Return a summary with extremes, two standard deviations from the mean."""
    require_intact(np.shape(saved["moments"])[:1] == (3,), "the shape of moments")
    _, weight, _ = saved["totals"]
    mean, _, squares = saved["moments"]
    reach = 2 * np.sqrt(squares / (weight or 1.0))
    moments = np.vstack([saved["moments"], mean - reach, mean + reach])
    width = np.shape(saved["products"])[1]
    return saved | {"moments": moments, "first_width": width, "choice": None}


def _learner(saved: Params, solver: str, whole: Params) -> Params:
    if "inner" in saved:
        return saved | {"inner": _learner(saved["inner"], solver, whole)}
    if solver == "exact":
        return with_extremes(saved)
    if solver == "scaled":
        zero_share = (
            ZERO_SHARE_IF_CLIPPED if whole["settings"].get("loss") == "huber" else 0.0
        )
        if not saved["state"]["is_scaling"]:
            zero_share = 1.0
        return saved | {"state": saved["state"] | {"zero_share": zero_share}}
    return saved
