"""Start a state, and switch its safeguards and settings.

Apart from `tune_step`, these take O(n) and leave the table in its dense form.
"""

from math import inf, sqrt

import numpy as np

from . import layout as at
from . import preconditioner
from .layout import Floats
from .moments import Moments
from .preconditioner import SURVEY_ROWS
from .state import Settings, State

_LONGEST_STEP = 1.5  # projections, once momentum has run its course
_TEMPER_RATE = 0.7
_FIRST_TEMPER = 1.5


def start(
    n_features: int,
    settings: Settings,
    sparse: bool = False,
    origin: tuple[Floats, float] | None = None,
) -> State:
    """Return a state at rest at `origin`, a pair of coefficients and intercept."""
    table = np.zeros((at.PLAIN_FIELDS, n_features + 2), order="F" if sparse else "C")
    dimension = n_features + settings.fit_intercept
    state = State(table, np.zeros(at.TALLY_SIZE), settings, dimension, sparse)
    state.tally[at.VELOCITY_UNIT] = 1.0
    if origin is not None:
        table[at.COEF, :n_features], table[at.COEF, n_features] = origin
        state.guessed = bool(table[at.COEF].any())
        preconditioner.reset_bound(state)
    _follow_settings(state)
    return state


def restart(state: State, origin: tuple[Floats, float]) -> State:
    """Return a fresh state at `origin` that keeps the count of steps."""
    fresh = start(state.n_features, state.settings, origin=origin)
    fresh.steps = fresh.calm_since = fresh.window_start = fresh.window_end = state.steps
    return fresh


def reconfigure(state: State, settings: Settings) -> None:
    """Apply changed settings, keeping the estimate and momentum where they allow."""
    state.use_form(sparse=False)
    if state.averaged and settings.average is False:
        stop_averaging(state)
    refit_intercept = settings.fit_intercept != state.settings.fit_intercept
    if state.preconditioned and (settings.precondition is False or refit_intercept):
        stop_preconditioning(state)
    if not settings.fit_intercept:
        state.table[:, state.n_features] = 0.0
    coasting, state.settings = state.coasting, settings
    _follow_settings(state)
    _drop_idle_fields(state)
    if state.averaged:  # LAG is measured from the point of rest, which has moved
        moved = (state.coasting - coasting) * state.table[at.VELOCITY]
        state.table[at.LAG] += state.tally[at.AVERAGE_WEIGHT] * moved
    state.tally[at.STEP_NORM] = 0.0
    preconditioner.reset_bound(state)


def _follow_settings(state: State) -> None:
    if state.settings.beta == "adaptive":
        _add_guarded_fields(state)
    if state.settings.average is True and not state.averaged:
        start_averaging(state)
    tune_step(state)


def _add_guarded_fields(state: State) -> None:
    if state.guarded:
        return
    state.use_form(sparse=False)
    table = np.zeros((at.GUARDED_FIELDS, state.table.shape[1]))
    table[: at.PLAIN_FIELDS], table[at.METRIC] = state.table, 1.0
    state.table, state.tally[at.SURPRISE_LIMIT] = table, inf


def _drop_idle_fields(state: State) -> None:
    if not (
        state.preconditioned or state.averaged or state.settings.beta == "adaptive"
    ):
        state.table = state.table[: at.PLAIN_FIELDS].copy()


def start_preconditioning(state: State, sparse: bool) -> None:
    """Centre and scale from here on, beginning with what the survey saw."""
    _add_guarded_fields(state)
    state.use_form(sparse=False)
    state.preconditioned = True
    survey, state.survey = state.survey, None
    preconditioner.write_moments(state, None)
    preconditioner.freeze(state, survey, sparse)
    preconditioner.schedule_refresh(state, sparse)
    if state.spread < state.level < inf:
        # The plain steps did worse than a constant, and would take long to undo.
        level = state.settings.fit_intercept * state.tally[at.TARGET_MEAN]
        move_to(state, np.zeros(state.n_features), level)
    if survey is not None:
        preconditioner.write_moments(state, survey)
        preconditioner.refresh(state, sparse)
        if not state.settings.fit_intercept:
            preconditioner.satisfy_mean(state)


def stop_preconditioning(state: State) -> None:
    """Go back to steps along the raw rows."""
    if state.anchored:
        state.table[at.LAG, state.n_features] = 0.0
    preconditioner.write_moments(state, None)
    preconditioner.freeze(state, None, sparse=False)
    state.preconditioned, state.next_refresh = False, inf


def start_averaging(state: State) -> None:
    """Average the iterates from here on."""
    state_was_sparse = state.sparse
    _add_guarded_fields(state)
    state.use_form(sparse=False)
    state.averaged, state.stalled_level, state.best_level = True, state.level, inf
    state.tally[at.BOOST] = 1.0
    moments = preconditioner.read_moments(state) if state.preconditioned else None
    if moments is not None and moments.rows > (kept := 4 * SURVEY_ROWS):
        # The signal may have changed, so old rows must not hold the anchor for long.
        weight = moments.weight * kept / moments.rows
        preconditioner.write_moments(state, moments._replace(rows=kept, weight=weight))
        preconditioner.schedule_refresh(state, state_was_sparse)


def stop_averaging(state: State) -> None:
    """Publish the iterate again."""
    state.use_form(sparse=False)
    state.averaged = state.anchored = False
    state.table[at.LAG] = 0.0
    state.tally[[at.BOOST, at.AGE, at.AVERAGE_WEIGHT, at.STEP_NORM]] = 0.0
    _drop_idle_fields(state)


def move_to(state: State, coef: Floats, intercept: float) -> None:
    """Put the iterate, and any average, at rest on the given model."""
    state.use_form(sparse=False)
    table, n = state.table, state.n_features
    table[at.COEF, :n], table[at.COEF, n], table[at.VELOCITY] = coef, intercept, 0.0
    if state.guarded:
        table[at.LAG] = 0.0
        table[at.COEF, n] += state.settings.fit_intercept * (
            table[at.CENTRE, :n] @ coef
        )
    state.tally[at.STEP_NORM] = 0.0
    preconditioner.reset_bound(state)
    state.forget_estimate()


def adopt(
    state: State, coef: Floats, intercept: float, moments: Moments | None, sparse: bool
) -> None:
    """Rest on a model found elsewhere, centred on the `moments` of its rows."""
    state.use_form(sparse=False)
    if state.preconditioned:
        preconditioner.write_moments(state, moments)
        preconditioner.refresh(state, sparse)
    move_to(state, coef, intercept)
    tune_step(state)


def tune_step(state: State) -> None:
    """Set the step's constants from the settings and what is engaged."""
    settings, tally = state.settings, state.tally
    adaptive, relaxation = settings.beta == "adaptive", settings.relaxation
    beta = 0.0 if settings.beta == "adaptive" else settings.beta
    gain, temper = relaxation, 0.0
    if state.averaged:
        gain *= 1 - beta
        # Growing without limit, this turns the 1 / |row|^2 weighting of projections
        # into least squares. The less noise, the less of it is needed.
        elapsed = sqrt(tally[at.AGE] / state.dimension)
        temper = state.noise_share * max(_FIRST_TEMPER, _TEMPER_RATE * elapsed)
    elif state.preconditioned:
        # Centred rows are incoherent: a beta that suits raw ones would now diverge.
        gain = min(gain, max(relaxation, _LONGEST_STEP) * (1 - beta))
    tally[at.BETA], tally[at.GAIN], tally[at.TEMPER] = beta, gain, temper
    # At rounding level the scales have nothing left to improve.
    tally[at.GATHERS] = state.preconditioned and (
        state.averaged or state.settled_at == inf
    )
    tally[at.HAS_INTERCEPT] = settings.fit_intercept
    tally[at.INTERCEPT_MOVES] = settings.fit_intercept and not state.anchored
    bold = adaptive and state.progressing and not state.averaged
    tally[at.NOISE_LIMIT] = 1e4 if bold else 0.0
    slack = 1e8 if adaptive else 100.0  # adaptive steps may amplify noise, but not grow
    tally[at.GROWTH_LIMIT] = slack * max(1.0, relaxation / (2 - relaxation))
