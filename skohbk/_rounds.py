"""The task graphs of `skohbk.dask.fit`. No task changes its inputs."""

from copy import deepcopy
from dataclasses import dataclass
from functools import reduce
from typing import Any, NoReturn

import dask
import numpy as np

from ._input import as_batch
from ._parameters import draw_seed
from ._partitions import require_matching
from ._regressor import OHBKRegressor
from ._solver import modes
from ._solver.blend import Blend, Probe, measure
from ._solver.layout import Floats
from ._solver.merge import Share, combine, merged_state, share_of
from ._solver.sweeps import shuffled

_MERGE_WIDTH = 8

LazyBatches = list[tuple[Any, Any, Any]]  # X, y and weights or None


def fit_in_order(model: Any, batches: LazyBatches, n_rounds: int) -> Any:
    """Pass the model from partition to partition."""
    for _ in range(n_rounds):
        start, latest = dask.delayed(model, traverse=False), None
        for batch in batches:
            latest = dask.delayed(_visit)(start, latest, *batch)
        [model] = dask.compute(latest)
        if model is None:
            _refuse_empty()
    return model


def _visit(start: Any, latest: Any, X: Any, y: Any, weights: Any) -> Any:
    """Return the model after a partition, or None while there have been no rows."""
    if not _has_rows(X, y, weights):
        return latest
    extra = {} if weights is None else {"sample_weight": weights}
    return deepcopy(start if latest is None else latest).partial_fit(X, y, **extra)


def _has_rows(X: Any, y: Any, weights: Any) -> bool:
    require_matching(X, y, "y")
    if weights is not None:
        require_matching(X, weights, "sample_weight")
    return bool(X.shape[0] and (weights is None or np.asarray(weights).any()))


def _refuse_empty() -> NoReturn:
    raise ValueError("X has no rows of positive weight, so there is nothing to fit.")


@dataclass
class _Orders:
    """What every partition is to do in one pass. Lists have an entry per target."""

    start: OHBKRegressor | None  # None: no sweep
    seed: tuple[int, ...]
    with_moments: bool
    probes: list[Probe]


@dataclass
class _Outcome:
    """What some partitions found."""

    model: Any
    shares: list[Share]
    sums: list[Floats]


def fit_in_parallel(model: OHBKRegressor, batches: LazyBatches, n_rounds: int) -> Any:
    """Sweep all partitions at once and average, then take the best blend of rounds."""
    seed, starts = draw_seed(model.random_state), getattr(model, "_states", [])
    steps = model.n_samples_seen_ if starts else 0
    needs_moments = bool(model.precondition or model.average)
    blends: list[Blend] = []
    probes: list[Probe] = []
    for number in range(n_rounds):
        is_first = number == 0
        outcome = _run(
            batches, _Orders(model, (seed, number), is_first and needs_moments, probes)
        )
        for blend, sums in zip(blends, outcome.sums, strict=True):
            blend.absorb(sums)
        model, shares = outcome.model, outcome.shares
        if is_first:
            moments = [share.moments for share in shares]
        if is_first and model.average:
            blends = [
                _blend_from(share, starts[k : k + 1]) for k, share in enumerate(shares)
            ]
        states = [
            merged_state(s, steps, m) for s, m in zip(shares, moments, strict=True)
        ]
        model._store(states, n_iter=number + 1)
        steps = model.n_samples_seen_
        probes = [b.probe(s.model) for b, s in zip(blends, shares, strict=False)]
    if blends:
        outcome = _run(batches, _Orders(None, (), False, probes))
        for state, blend, sums in zip(states, blends, outcome.sums, strict=True):
            blend.absorb(sums)
            modes.move_to(state, blend.model[:-1], blend.model[-1])
    return model


def _blend_from(share: Share, starts: list[Any]) -> Blend:
    assert share.moments is not None
    origin = np.append(*starts[0].estimate()) if starts else np.zeros_like(share.model)
    origin[-1] *= share.state.settings.fit_intercept
    return Blend(origin, share.moments, share.state.settings, share.state.sparse)


def _run(batches: LazyBatches, orders: _Orders) -> _Outcome:
    sent = dask.delayed(orders, traverse=False)
    outcomes = [dask.delayed(_work)(sent, k, *batch) for k, batch in enumerate(batches)]
    while len(outcomes) > 1:
        outcomes = [
            dask.delayed(_merge)(*outcomes[k : k + _MERGE_WIDTH])
            for k in range(0, len(outcomes), _MERGE_WIDTH)
        ]
    return dask.compute(*outcomes)[0] or _refuse_empty()


def _work(orders: _Orders, index: int, X: Any, y: Any, weights: Any) -> _Outcome | None:
    if not _has_rows(X, y, weights):
        return None
    batch, _ = as_batch(X, y, weights)
    sums = [measure(probe, batch, k) for k, probe in enumerate(orders.probes)]
    if orders.start is None:
        return _Outcome(None, [], sums)
    model, order = orders.start._fork(), None
    if model.shuffle:
        order = shuffled(X.shape[0], [*orders.seed, index])
    model._learn(X, y, weights, order=order)
    shares = [
        share_of(state, batch, k, orders.with_moments)
        for k, state in enumerate(model._states)
    ]
    return _Outcome(model, shares, sums)


def _merge(*outcomes: _Outcome | None) -> _Outcome | None:
    present = [outcome for outcome in outcomes if outcome is not None]
    if not present:
        return None
    shares = zip(*(outcome.shares for outcome in present), strict=True)
    sums = zip(*(outcome.sums for outcome in present), strict=True)
    return _Outcome(
        present[0].model,
        [reduce(combine, of_target) for of_target in shares],
        [reduce(np.add, of_target) for of_target in sums],
    )
