"""Sweep over a fixed data set: the order of the rows, and the loop."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from sklearn.utils.extmath import row_norms

from .._data.rows import Batch
from .._errors import RangeError
from .._learners.base import Learner, Logs
from .._model import Model, OnRows
from .._types import Floats

Shuffle = bool | Literal["norm"]


class Plan(NamedTuple):
    """The parameters of `fit`."""

    max_iter: int
    tol: float | None
    shuffle: Shuffle
    seed: int
    on_rows: OnRows


def sweeps(model: Model, batch: Batch, plan: Plan) -> Iterator[int]:
    """Sweep the learners that take steps, up to `max_iter` times; yield each count."""
    # With a half-life, a row's age is its place in the table.
    shuffle = not model.settings.halflife and plan.shuffle
    chances = (
        _chances(batch, model.settings.fit_intercept) if shuffle == "norm" else None
    )
    kept = batch.counted_rows()
    rng = np.random.default_rng(plan.seed)
    done: dict[Learner, Logs] = {model.exact: {}} if model.exact else {}
    for count in range(1, plan.max_iter + 1):
        if model.learners == [model.exact]:
            return
        order = kept
        # Raw norms say nothing about scaled rows, and would bias an average.
        if chances is not None and all("ohbk" in one.learners for one in model.lineups):
            order = rng.choice(chances.size, batch.n_counted, p=chances)
        elif shuffle:
            order = rng.permutation(batch.n_counted if kept is None else kept)
        for block in model.blocks(batch, order):
            model.learn_block(block, done)
            plan.on_rows(len(block.targets))
        yield count


def _chances(batch: Batch, has_intercept: bool) -> Floats | None:
    """Return chances in proportion to the weighted squared norms, unless all are 0."""
    loads = np.full(batch.rows.n_rows, float(has_intercept))
    for rows, X in batch.rows.runs(small=True):
        loads[rows] += row_norms(X.astype(float), squared=True)
    if not np.isfinite(loads).all():
        raise RangeError
    loads *= batch.all_weights()
    if not loads.any():
        return None
    loads /= loads.max()
    return loads / loads.sum()
