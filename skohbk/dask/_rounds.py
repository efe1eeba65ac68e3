"""Learn from all partitions at once, and pool in a tree. No task changes an input."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import dask
import numpy as np

from .._base.copying import shallow_copy
from .._base.parameters import draw_seed
from .._base.types import TINY, Floats, Linear, Moments, Table
from .._batch.conjugate_gradients import (
    Probe,
    Problem,
    column_moments,
    descend,
    pooled,
    residual_sums,
)
from .._data.block import NO_VALUES
from .._data.checks import Schema
from .._data.rows import Batch
from .._estimator import check_batch, fitted_model, model_of, settings_of, with_model
from .._model.building import Start, configured, continuing_from, merged
from .._model.model import Model
from .._regressor import OHBKRegressor
from ._in_order import refuse_empty
from ._partitions import LazyBatch, unpack

_TREE_WIDTH = 8  # results that a task combines: few levels, and little to hold

Result = TypeVar("Result")


class _Sweep(NamedTuple):
    """What a pass over some rows found: a model with a summary, or else an average."""

    schema: Schema
    summarised: OHBKRegressor | None
    points: Floats | None = None  # by target: the coefficients, then the intercept
    moments: Moments | None = None
    point_weights: Floats = NO_VALUES  # the weight of each of those in an average


def fit_in_parallel(
    estimator: OHBKRegressor, batches: list[LazyBatch], n_rounds: int
) -> OHBKRegressor:
    """Pool summaries; or else average sweeps, and finish by conjugate gradients."""
    settings = settings_of(estimator)
    start = model_of(estimator)
    if start:
        start = configured(start, settings)
        estimator = with_model(estimator, start)
    seed = draw_seed(estimator.random_state)
    # An average of models is biased when their rows differ, as sorted partitions do.
    # Those who want no average of iterates get that all the same, round after round.
    is_finished = settings.solvers.may_average or bool(settings.alpha)
    rows_before = start.rows if start else 0

    def sum_over_rows(probes: list[Probe]) -> Floats:
        return _over(batches, estimator, partial(_residual_sums, probes=probes), np.add)

    for number in range(1 if is_finished else n_rounds):
        sweep = _over(batches, estimator, partial(_sweep, seed=[seed, number]), _pooled)
        if sweep.summarised:
            later = fitted_model(sweep.summarised)
            return with_model(estimator, merged(start, later, settings))
        assert sweep.points is not None
        assert sweep.moments
        found = {t: Linear(row[:-1], row[-1]) for t, row in enumerate(sweep.points)}
        if is_finished:  # one pass finds the first gradient
            problems = {target: Problem(start) for target, start in found.items()}
            found, _, _ = descend(
                problems, sweep.moments, settings, sum_over_rows, n_rounds + 1
            )
        lineups = [
            continuing_from(sweep.schema, settings, target, linear, sweep.moments)
            for target, linear in found.items()
        ]
        rows = rows_before + n_rounds * int(sweep.moments.rows)
        model = Model(sweep.schema, settings, lineups, rows)
        estimator = with_model(estimator, model, n_rounds)
    return estimator


def _sweep(
    estimator: OHBKRegressor, batch: Batch, schema: Schema, index: int, seed: list[int]
) -> _Sweep:
    settings = settings_of(estimator)
    start = model_of(estimator)
    if start.summariser if start else settings.keeps_summary(schema.n_features):
        if not settings.changes_objective:  # only the last merge need choose a penalty
            estimator = shallow_copy(
                estimator, solver="exact", exact=True, _is_streaming=False
            )
        model = Start(schema, settings_of(estimator), ["exact"]).model()
        model.learn(batch, lambda n_rows: None, None, needs_rollback=False)
        return _Sweep(schema, with_model(estimator, model))
    model = (
        start.copy()
        if start
        else Start.usual(schema, settings).model(batch.rows.sparse)
    )
    if settings.weighs_rows_by_others:
        raise ValueError(
            'parallel=True can honour loss="huber" or halflife only with a summary. '
            'Use parallel=False, or solver="exact".'
        )
    order = batch.counted_rows()
    if estimator.shuffle:
        rng = np.random.default_rng([*seed, index])
        order = rng.permutation(np.flatnonzero(batch.all_weights()))
    for block in model.blocks(batch, order):
        model.step_through(block)
    points = np.array([np.append(*answer.linear) for answer in model.answers()])
    moments = column_moments(batch)
    point_weights = np.full(points.shape, moments.weight)
    if settings.solvers.may_average:
        # A partition says little of a column that hardly varies in it.
        point_weights[:, :-1] *= moments.variance + TINY
    return _Sweep(schema, None, points, moments, point_weights)


def _pooled(first: _Sweep, second: _Sweep) -> _Sweep:
    if first.schema.feature_names != second.schema.feature_names:
        raise ValueError("The partitions of X differ in their feature names.")
    if first.summarised and second.summarised:
        other = with_model(first.summarised, fitted_model(first.summarised))
        return _Sweep(first.schema, other.merge(second.summarised))
    assert first.moments and second.moments  # noqa: PT018
    weights = np.array([first.point_weights, second.point_weights])
    points = np.average(np.array([first.points, second.points]), 0, weights)
    return _Sweep(
        first.schema,
        None,
        points,
        pooled(first.moments, second.moments),
        weights.sum(axis=0),
    )


def _residual_sums(_: object, batch: Batch, *__: object, probes: list[Probe]) -> Floats:
    return np.array([residual_sums(probe, batch) for probe in probes])


def _over(
    batches: list[LazyBatch],
    estimator: OHBKRegressor,
    work: Callable[[OHBKRegressor, Batch, Schema, int], Result],
    combine: Callable[[Result, Result], Result],
) -> Result:
    """Work on each partition that has rows, and combine the results in order."""
    job = dask.delayed(partial(_work, estimator, work))
    results = [job(index, *batch) for index, batch in enumerate(batches)]
    while len(results) > 1:
        results = [
            dask.delayed(partial(_reduce, combine))(*results[k : k + _TREE_WIDTH])
            for k in range(0, len(results), _TREE_WIDTH)
        ]
    [result] = dask.compute(*results) or [None]
    return refuse_empty() if result is None else result


def _work(
    estimator: OHBKRegressor,
    work: Callable[[OHBKRegressor, Batch, Schema, int], Result],
    index: int,
    *parts: Table,
) -> Result | None:
    measurements = unpack(*parts)
    if measurements is None:
        return None
    _, batch, schema = check_batch(estimator, *measurements)
    with batch.naming_bad_values():
        return work(estimator, batch, schema, index)


def _reduce(
    combine: Callable[[Result, Result], Result], *results: Result | None
) -> Result | None:
    present = [result for result in results if result is not None]
    return reduce(combine, present) if present else None
