"""Learn from all partitions at once, and merge in a tree. No task changes an input."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import dask
import numpy as np

from .._batch.blend import Blend, Probe, measure
from .._batch.objective import Objective, Space
from .._batch.sweeps import shuffled
from .._errors import out_of_range
from .._estimator import check_batch, model_of, settings_of, with_model
from .._model.merge import Share, resting_on
from .._model.model import Model
from .._parameters import draw_seed
from .._regressor import OHBKRegressor
from .._types import Floats, Linear
from ._in_order import refuse_empty
from ._partitions import LazyBatch, unpack

_MERGE_WIDTH = 8  # outcomes that a task merges: few levels, and little to hold


@dataclass
class _Orders:
    """What every partition is to do in one pass."""

    estimator: OHBKRegressor
    seed: tuple[int, ...] | None  # None: no sweep
    with_moments: bool
    probes: list[Probe]  # one for each target, or none


@dataclass
class _Outcome:
    """What some partitions found."""

    summarised: Any  # a fresh model, with the summary of their rows
    share: Any
    sums: list[Floats]
    is_sparse: bool


def fit_in_parallel(
    estimator: OHBKRegressor, batches: list[LazyBatch], n_rounds: int
) -> Any:
    """Pool summaries; or else average sweeps, and take the best blend of the rounds."""
    settings, start = settings_of(estimator), model_of(estimator)
    if start and start.settings != settings:
        start = start.configured(settings)
        estimator = with_model(estimator, start)
    seed = draw_seed(estimator.random_state)
    blended = settings.average or settings.alpha
    orders = _Orders(estimator, (seed, 0), bool(settings.precondition or blended), [])
    outcome = _run(batches, orders)
    if outcome.summarised:
        start = start or Model(outcome.summarised.schema, settings)
        return with_model(estimator, start.merged(outcome.summarised))

    moments, rows_seen = outcome.share.moments, start.rows_seen if start else 0
    blends = []
    for k, one in enumerate(moments if blended else ()):
        origin = start.estimate().models[k] if start else Linear(0 * one.density, 0.0)
        space = Space.of(one, outcome.is_sparse, settings)
        blends.append(Blend(origin, space, one.weight))
    for number in range(1, n_rounds + 1):
        share, rows_seen = outcome.share, rows_seen + outcome.share.steps
        model = resting_on(share.leader, share.models(), moments, rows_seen)
        probes = list(map(Blend.probe, blends, share.models()))
        if number < n_rounds or blends:
            next_seed = (seed, number) if number < n_rounds else None
            orders = _Orders(with_model(estimator, model), next_seed, False, probes)
            outcome = _run(batches, orders)
            for blend, sums in zip(blends, outcome.sums, strict=True):
                blend.absorb(sums)
    if blends:
        model = resting_on(model, [blend.model for blend in blends], moments, rows_seen)
    return with_model(estimator, model, n_rounds)


def _run(batches: list[LazyBatch], orders: _Orders) -> _Outcome:
    sent = dask.delayed(orders, traverse=False)
    outcomes = [dask.delayed(_work)(sent, k, *batch) for k, batch in enumerate(batches)]
    while len(outcomes) > 1:
        outcomes = [
            dask.delayed(_merge)(*outcomes[k : k + _MERGE_WIDTH])
            for k in range(0, len(outcomes), _MERGE_WIDTH)
        ]
    return dask.compute(*outcomes)[0] or refuse_empty()


def _work(orders: _Orders, index: int, *parts: Any) -> _Outcome | None:
    measurements = unpack(*parts)
    if measurements is None:
        return None
    settings, batch, schema = check_batch(orders.estimator, *measurements)
    start, is_sparse = model_of(orders.estimator), batch.rows.sparse
    sums = [measure(probe, batch, k) for k, probe in enumerate(orders.probes)]
    if orders.seed is None:
        return _Outcome(None, None, sums, is_sparse)
    is_resumed = start and not start.summary
    model = start.fork() if start and is_resumed else Model(schema, settings, is_sparse)
    if model.summary:
        model.gather(batch)
        if not model.summary:
            raise out_of_range()
        return _Outcome(model, None, sums, is_sparse)
    if settings.halflife:
        raise ValueError(
            "parallel=True can honour halflife only with a summary, since its rounds "
            "visit the rows in no order. Use parallel=False, or exact=True."
        )
    objectives = [Objective.of(batch, k) for k in range(schema.n_targets)]
    order = batch.counted_rows()
    if orders.estimator.shuffle:
        mixed = shuffled(batch.rows.n_rows, [*orders.seed, index])
        order = mixed if order is None else mixed[objectives[0].weights[mixed] > 0]
    model.advance(batch, order)
    moments = [objective.moments() for objective in objectives if orders.with_moments]
    share = Share.of(model, objectives[0].weights, moments)
    return _Outcome(None, share, sums, is_sparse)


def _merge(*outcomes: _Outcome | None) -> _Outcome | None:
    present = [outcome for outcome in outcomes if outcome is not None]
    return reduce(_followed_by, present) if present else None


def _followed_by(first: _Outcome, second: _Outcome) -> _Outcome:
    summarised = first.summarised and first.summarised.pooled(second.summarised)
    share = first.share and first.share.combined_with(second.share)
    sums = list(map(np.add, first.sums, second.sums))
    return _Outcome(summarised, share, sums, first.is_sparse)
