"""Sweep over a fixed data set: the order of the rows, and the loop."""

from typing import Literal, NamedTuple

import numpy as np
from sklearn.utils.extmath import row_norms

from .._base.errors import RangeError
from .._base.settings import Settings
from .._base.types import Floats
from .._data.rows import Batch
from .._model.model import Model, OnRows

Shuffle = bool | Literal["norm"]


class Plan(NamedTuple):
    """The parameters of `fit`."""

    max_iter: int
    tol: float | None
    shuffle: Shuffle
    seed: int
    on_rows: OnRows


class Sweeper:
    """Draws the order of the rows for one sweep after another."""

    def __init__(self, batch: Batch, plan: Plan, settings: Settings) -> None:
        self._batch = batch
        self._on_rows = plan.on_rows
        # With a half-life, a row's age is its place in the table.
        self._shuffle = not settings.halflife and plan.shuffle
        self._chances = None
        if self._shuffle == "norm":
            self._chances = _chances(batch, settings.fit_intercept)
        self._kept = batch.counted_rows()
        self._rng = np.random.default_rng(plan.seed)

    def sweep(self, model: Model) -> bool:
        """Sweep the learners that take steps, and tell whether there are any."""
        if not any(lineup.steps for lineup in model.lineups):
            return False
        n_rows = self._batch.n_counted
        order = self._kept
        # Raw norms say nothing about scaled rows, and would bias an average.
        is_paper = all(lineup.ball for lineup in model.lineups)
        if self._chances is not None and is_paper:
            order = self._rng.choice(self._chances.size, n_rows, p=self._chances)
        elif self._shuffle:
            order = self._rng.permutation(n_rows if order is None else order)
        for block in model.blocks(self._batch, order):
            model.step_through(block, [model.summariser] if model.summariser else [])
            self._on_rows(len(block.targets))
        return True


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
