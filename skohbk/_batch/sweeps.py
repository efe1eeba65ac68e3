"""Sweep over a fixed data set: the order of the rows, and the loop."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from .._data import products
from .._data.rows import Batch
from .._errors import out_of_range
from .._model.model import Model
from .._safeguards.modes import PLAIN
from .._types import Indices

Shuffle = bool | Literal["norm"]

_RUN, _WINDOW = 16, 4096  # rows: two cache lines of a column, and what the cache holds
_CACHED_ROWS = 8 * _WINDOW


class Plan(NamedTuple):
    """The parameters of `fit`."""

    max_iter: int
    tol: float | None
    shuffle: Shuffle
    seed: int
    on_rows: Callable[[int], object]


def shuffled(n_rows: int, seed: Any) -> Indices:
    """Return the rows in random order; `seed` may be a generator.

    A table too long for the cache is dealt in runs of neighbouring rows, which are then
    scattered within a window. That uses all of each cache line, whatever the layout.
    """
    rng = np.random.default_rng(seed)
    if n_rows <= _CACHED_ROWS:
        return rng.permutation(n_rows)
    starts = _RUN * rng.permutation(-(-n_rows // _RUN))
    dealt = (starts[:, None] + np.arange(_RUN)).ravel()
    dealt = dealt[dealt < n_rows]
    whole = n_rows - n_rows % _WINDOW
    windows = dealt[:whole].reshape(-1, _WINDOW).take(rng.permutation(_WINDOW), axis=1)
    return np.concatenate([windows.ravel(), rng.permutation(dealt[whole:])])


def _orders(model: Model, batch: Batch, plan: Plan) -> Iterator[Indices | None]:
    """Yield each sweep's rows, or None for all in turn."""
    # With a half-life, a row's age is its place in the table.
    shuffle = plan.shuffle and not model.settings.halflife
    kept, size, chances = batch.counted_rows(), batch.n_counted, None
    rng = np.random.default_rng(plan.seed)
    if shuffle and plan.shuffle == "norm":
        loads = products.squared_norms(batch.rows) + model.settings.fit_intercept
        if not np.isfinite(loads).all():
            raise out_of_range()
        loads *= 1.0 if batch.weights is None else batch.weights
        if loads.any():
            loads /= loads.max()
            chances = loads / loads.sum()
    while True:
        # Raw norms say nothing about scaled rows, and would bias an average.
        if chances is not None and set(model.modes) == {PLAIN}:
            yield rng.choice(chances.size, size, p=chances)
        elif shuffle:
            yield shuffled(size, rng) if kept is None else kept[shuffled(size, rng)]
        else:
            yield kept


def sweep_until(
    model: Model, batch: Batch, plan: Plan, targets: Any, is_done: Any = None
) -> tuple[int, list[int]]:
    """Step the runs of `targets` until ``is_done(target, sweeps)``, or to `max_iter`.

    Return the sweeps made, and the targets that are left. The summary is left alone.
    """
    orders, sweeps, targets = _orders(model, batch, plan), 0, list(targets)
    dense = batch.rows.sparse and model.takes_dense_rows
    while targets and sweeps < plan.max_iter:
        order, sweeps = next(orders), sweeps + 1
        for block in batch.rows.blocks(order, dense=dense, canonical=True):
            model.step_over(batch, block, targets=targets)
            plan.on_rows(block.size)
        targets = [k for k in targets if not (is_done and is_done(k, sweeps))]
    return sweeps, targets
