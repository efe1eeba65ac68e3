"""Learn one batch of a stream, all or nothing."""

from collections.abc import Callable

import numpy as np

from . import epochs, modes
from .layout import Floats, Indices
from .rows import Batch
from .state import Settings, State
from .stream import advance, steps_to_decision


def learn(
    states: list[State],
    batch: Batch,
    settings: Settings,
    residuals: Floats | None = None,
    on_rows: Callable[[int], object] | None = None,
    order: Indices | None = None,
) -> list[State]:
    """Return the states after `batch`. If this raises, `states` are as they were."""
    kept = batch.weighted_rows()
    if kept is not None:
        order = kept if order is None else order[np.isin(order, kept)]
    columns = batch.rows.few_columns()
    if columns is None or not all(
        _is_routine(state, batch, settings) for state in states
    ):
        states = [state.copy() for state in states]
        for state in states:
            if state.settings != settings:
                modes.reconfigure(state, settings)
        advance(states, batch, order, residuals, on_rows)
        return states

    # Copying a wide table would cost more than the steps, so save what they can reach.
    columns = np.append(columns, [-2, -1])
    saved = [
        (state.table.T[columns], state.tally.copy(), state.steps, state.resolution)
        for state in states
    ]
    try:
        advance(states, batch, order, residuals, on_rows)
    except BaseException:
        for state, before in zip(states, saved, strict=True):
            state.table.T[columns], state.tally, state.steps, state.resolution = before
        raise
    return states


def _is_routine(state: State, batch: Batch, settings: Settings) -> bool:
    """Tell whether a sparse batch will change nothing but its own columns."""
    return (
        state.sparse
        and state.settings == settings
        and batch.rows.n_rows < steps_to_decision(state, sparse=True)
        and not epochs.may_wipe_within(state.tally, batch.rows.n_rows)
    )
