"""Which safeguards are on. `next_mode` is the only place where that changes."""

from typing import NamedTuple

from .._model.settings import Settings
from .monitor import Verdict


class Mode(NamedTuple):
    """With all three off, the step is the paper's."""

    preconditioned: bool = False
    averaged: bool = False
    forgetting: bool = False  # the step is shortened to suit `halflife`


PLAIN = Mode()


def is_reckless(settings: Settings) -> bool:
    """Tell whether momentum carries a step so far that independent rows may diverge.

    That is to be reported, and not hidden behind a safeguard.
    """
    return settings.beta != "adaptive" and settings.relaxation > 2 * (1 - settings.beta)


def next_mode(
    mode: Mode, verdict: Verdict, settings: Settings, can_scale: bool
) -> Mode:
    """Return the mode that follows a verdict, or a change of settings.

    `can_scale` says whether enough rows have been seen to precondition on request.
    """
    stalled = verdict is Verdict.STALLED or (
        verdict is Verdict.GROWING and not (mode == PLAIN and is_reckless(settings))
    )
    noiseless = verdict in (Verdict.NOISELESS, Verdict.SETTLED)
    requested = settings.precondition is True and can_scale
    preconditioned = settings.precondition and (
        mode.preconditioned or stalled or requested
    )
    if settings.halflife:
        converged = stalled or noiseless or mode.averaged or mode.forgetting
        return Mode(bool(preconditioned), forgetting=converged)
    noisy = stalled or mode.forgetting or (mode.averaged and not noiseless)
    averaged = noisy if settings.average == "auto" else settings.average
    return Mode(bool(preconditioned), averaged)
