"""Merge states that set out from one point over different rows."""

from typing import NamedTuple

import numpy as np

from . import modes, products
from .layout import Floats
from .moments import Moments, pool
from .rows import Batch
from .state import State


class Share(NamedTuple):
    """What some rows taught one target's model."""

    state: State  # one of the runs, whose safeguards the merged model takes over
    state_weight: float  # of the rows behind that run alone
    weight: float
    steps: int
    model: Floats  # coefficients and intercept, averaged by weight
    moments: Moments | None


def share_of(state: State, batch: Batch, column: int, with_moments: bool) -> Share:
    """Sum up a state's pass over `batch`, which must have rows of positive weight."""
    weights = np.ones(batch.rows.n_rows) if batch.weights is None else batch.weights
    moments = None
    if with_moments:
        mean = np.average(batch.targets[:, column].astype(float), weights=weights)
        moments = products.column_moments(batch.rows, weights, float(mean))
    weight, steps = float(weights.sum()), int(np.count_nonzero(weights))
    return Share(state, weight, weight, steps, np.append(*state.estimate()), moments)


def combine(first: Share, second: Share) -> Share:
    """Return the share of both sets of rows."""
    weight = first.weight + second.weight
    leader = max(
        (first, second),
        key=lambda run: (
            run.state.preconditioned,
            run.state.averaged,
            run.state_weight,
        ),
    )
    return leader._replace(
        weight=weight,
        steps=first.steps + second.steps,
        model=first.model + second.weight / weight * (second.model - first.model),
        moments=second.moments and pool(first.moments, second.moments),
    )


def merged_state(share: Share, earlier_steps: int, moments: Moments | None) -> State:
    """Return a state at rest on the mean model, centred on all the rows' `moments`."""
    state = share.state.copy()
    state.skip(earlier_steps + share.steps - state.steps)
    modes.adopt(state, share.model[:-1], share.model[-1], moments, state.sparse)
    return state
