"""Advance states over measurements: kernel calls, with the decisions in between."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NoReturn

import numpy as np
from numba import types

from . import dense, modes, preconditioner, sparse, stall
from . import layout as at
from .errors import diverging, out_of_range, require_finite
from .jit import INDEX, INPUT, VECTOR, compiled, readonly
from .layout import Floats, Indices
from .moments import Moments, pool
from .preconditioner import SURVEY_ROWS
from .rows import NO_VALUES, Batch, Block
from .state import State

_MEASUREMENTS = (readonly(np.int64), INPUT, INPUT, VECTOR)
_RANGE = (VECTOR, INDEX, INDEX, INDEX)
_DENSE_TYPES = (*_MEASUREMENTS, types.float64[:, ::1], *_RANGE)
_SPARSE_TYPES = (*_MEASUREMENTS, types.float64[::1, :], *_RANGE)


def advance(
    states: Sequence[State | None],
    batch: Batch,
    order: Indices | None = None,
    residuals: Floats | None = None,
    on_rows: Callable[[int], object] | None = None,
) -> None:
    """Step each state, in place, over the rows named by `order`, or all in turn.

    A state of None skips its target. Row k of `residuals` receives target k's errors,
    each taken before its row is learned. After an exception the states are unusable.
    """
    done = 0
    for block in batch.rows.blocks(order):
        weights = batch.weights_of(block)
        for column, state in enumerate(states):
            if state is not None:
                errors = NO_VALUES
                if residuals is not None:
                    errors = residuals[column, done : done + block.size]
                coarse = np.float32 in (block.arrays[0].dtype, batch.targets.dtype)
                state.resolution = 4e-6 if coarse else 1e-12
                y = batch.targets_of(block, column)
                block = _advance_block(state, block, y, weights, errors)
        done += block.size
        if on_rows is not None:
            on_rows(block.size)
    for state in states:
        if state is not None:
            _require_resolvable(state)
            state.forget_estimate()


def _require_resolvable(state: State) -> None:
    if 0.0 < state.tally[at.BOUND] < at.SMALLEST_SQUARE:
        raise out_of_range()


def _is_surveying(state: State) -> bool:
    return (
        state.settings.precondition is not False
        and not state.preconditioned
        and (state.survey is None or state.survey.rows < SURVEY_ROWS)
    )


def steps_to_decision(state: State, sparse: bool) -> int:
    """Return how many steps a kernel can take before Python must look again."""
    if _is_surveying(state) and (not sparse or state.settings.precondition is True):
        return 0
    return int(min(state.window_end, state.next_refresh)) - state.steps


def _advance_block(
    state: State, block: Block, y: Floats, weights: Floats, errors: Floats
) -> Block:
    """Step over a block, and return it or the canonical copy that replaced it."""
    is_sparse = block.sparse
    if state.window_end == state.window_start:
        stall.open_first_window(state, y[0], is_sparse)
    if is_sparse != state.sparse and state.preconditioned:
        with np.errstate(all="ignore"):
            _refresh(state, is_sparse)  # the two kinds of kernel need different scales
    if is_sparse and state.settings.precondition is True and not state.preconditioned:
        modes.start_preconditioning(state, sparse=True)
        modes.tune_step(state)
    position = 0
    while position < block.size:
        surveying = not is_sparse and _is_surveying(state)
        room = int(min(state.window_end, state.next_refresh)) - state.steps
        if surveying:
            room = min(
                room, SURVEY_ROWS - int(state.survey.rows if state.survey else 0)
            )
        start, stop = position, min(block.size, position + room)
        position, status = _run(state, block, y, weights, errors, start, stop)
        if status == at.UNSORTED:
            block = block.canonical()
        elif status == at.SURPRISE:
            _take_surprising_row(state, block, y, weights, errors, position)
            position += 1
        elif status != at.DONE:
            _refuse(state, block, y, position, status)
        if surveying or state.steps in (state.window_end, state.next_refresh):
            surveyed = range(start, position if surveying else start)
            with np.errstate(all="ignore"):  # overflow is caught, with a better message
                _decide(
                    state, is_sparse, [_moments(block, y, weights, k) for k in surveyed]
                )
    return block


def _decide(state: State, is_sparse: bool, surveyed: list[Moments]) -> None:
    for row in surveyed:
        state.survey = pool(state.survey, row)
    if surveyed and not _is_surveying(state):
        _require_resolvable(state)
        stall.conclude_survey(state)
    if state.steps == state.window_end:
        stall.close_window(state, is_sparse)
    if state.steps == state.next_refresh:
        if state.tally[at.GATHERS]:
            _refresh(state, is_sparse)
        else:
            state.next_refresh = state.window_end  # which may restart the gathering


def _refresh(state: State, is_sparse: bool) -> None:
    state.use_form(sparse=False)
    preconditioner.refresh(state, is_sparse)
    modes.tune_step(state)
    state.use_form(is_sparse)


def _run(
    state: State,
    block: Block,
    y: Floats,
    weights: Floats,
    errors: Floats,
    start: int,
    stop: int,
) -> tuple[int, int]:
    state.use_form(block.sparse)
    arrays = block.arrays
    if state.sparse:
        function = sparse.guarded if state.guarded else sparse.plain
        kernel = block.kernel(function, *_SPARSE_TYPES)
    else:
        kernel = dense_kernel(state.guarded, arrays[0].dtype)
    position, status = kernel(
        *arrays,
        block.order,
        y,
        weights,
        errors,
        state.table,
        state.tally,
        start,
        stop,
        state.steps,
    )
    state.steps += position - start
    return position, status


@cache
def dense_kernel(guarded: bool, dtype: np.dtype[Any]) -> Callable[..., Any]:
    """Return the compiled kernel for dense rows of one dtype."""
    function = dense.guarded if guarded else dense.plain
    return compiled(function, readonly(dtype, 2), *_DENSE_TYPES)


def _moments(block: Block, y: Floats, weights: Floats, position: int) -> Moments:
    weight = weights[position] if weights.size else 1.0
    return Moments.of_row(block.values(position), y[position], weight)


def _take_surprising_row(
    state: State,
    block: Block,
    y: Floats,
    weights: Floats,
    errors: Floats,
    position: int,
) -> None:
    block.require_finite(position)
    require_finite(y[position], "y", block.row_number(position))
    row = _moments(block, y, weights, position)
    with np.errstate(all="ignore"):
        state.forget_estimate()
        coef, intercept = state.estimate()
        error = row.target_mean - intercept - coef @ row.mean
        preconditioner.absorb_surprise(state, row)
    modes.tune_step(state)
    # A row of little weight barely moves the scales, and would surprise again.
    limit, state.tally[at.SURPRISE_LIMIT] = state.tally[at.SURPRISE_LIMIT], np.inf
    _, status = _run(state, block, y, weights, NO_VALUES, position, position + 1)
    if status != at.DONE:
        _refuse(state, block, y, position, status)
    state.tally[at.SURPRISE_LIMIT] = limit
    errors[position : position + 1] = error


def _refuse(
    state: State, block: Block, y: Floats, position: int, status: int
) -> NoReturn:
    block.require_finite(position)
    require_finite(y[position], "y", block.row_number(position))
    if status == at.DIVERGED:
        raise diverging(state.settings.beta, state.settings.relaxation)
    raise out_of_range()
