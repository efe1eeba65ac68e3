"""Bring models of format 5 to the current one. They keep their predictions."""

from collections.abc import Callable

from .._learners.huber import Huber
from .._learners.scaled import Scaled
from .._types import Params
from . import model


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


def _learner(saved: Params, solver: str, whole: Params) -> Params:
    if "inner" in saved:
        return saved | {"inner": _learner(saved["inner"], solver, whole)}
    if solver == "scaled":
        zero_share = 0.1 if whole["settings"].get("loss") == "huber" else 0.0
        if not saved["state"]["is_scaling"]:
            zero_share = 1.0
        return saved | {"state": saved["state"] | {"zero_share": zero_share}}
    return saved
