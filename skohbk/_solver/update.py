"""Learn one batch of a stream, all or nothing."""

from collections.abc import Callable

import numpy as np

from . import layout as at
from . import epochs, modes
from .layout import Floats, Indices
from .rows import NO_ORDER, NO_VALUES, Batch
from .state import Settings, State
from .stream import advance, dense_kernel, steps_to_decision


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
    if not all(_touches_little(state, batch, settings) for state in states):
        states = [state.copy() for state in states]
        for state in states:
            if state.settings != settings:
                modes.reconfigure(state, settings)
        advance(states, batch, order, residuals, on_rows)
        return states

    # Copying a wide table would cost more than the steps, so save what they can reach.
    n = batch.rows.n_features
    columns = np.append(batch.rows.source.indices, [n, n + 1]) % (n + 2)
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


def _touches_little(state: State, batch: Batch, settings: Settings) -> bool:
    rows = batch.rows
    return (
        rows.sparse
        and state.sparse
        and state.settings == settings
        and 16 * rows.source.indices.size < rows.n_features
        and rows.n_rows < steps_to_decision(state, sparse=True)
        and not epochs.may_wipe_within(state.tally, rows.n_rows)
    )


def try_one_row(state: State, X: Floats, y: Floats) -> bool:
    """Step in place on one C-ordered row, or return False if it needs `learn`.

    A kernel checks a row before it changes anything, so there is nothing to undo.
    """
    table, tally, steps = state.table, state.tally, state.steps
    if (
        state.sparse
        or steps_to_decision(state, sparse=False) < 2
        or tally[at.BOUND] < at.SMALLEST_SQUARE
    ):
        return False
    kernel = dense_kernel(state.guarded, X.dtype)
    _, status = kernel(X, NO_ORDER, y, NO_VALUES, NO_VALUES, table, tally, 0, 1, steps)
    if status != at.DONE:
        return False
    state.steps = steps + 1
    state.forget_estimate()
    return True
