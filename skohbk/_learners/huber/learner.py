"""A learner that clips the targets before another sees them.

Where to clip depends on the fit, so a stream holds its latest rows back until they
fill a block. To be read meanwhile, it has the inner learner learn them on trial, which
is undone before the next rows. A full block is committed: it is learned for good.
"""

from collections.abc import Sequence
from copy import copy
from functools import partial
from math import inf, sqrt
from typing import Generic, Self, TypeVar

import numpy as np

from ..._base.ages import decay
from ..._base.errors import RangeError, require_intact
from ..._base.settings import Settings
from ..._base.types import (
    ALL,
    LARGEST_SQUARE,
    Columns,
    Floats,
    Linear,
    Mask,
    Moments,
    Params,
    Solver,
)
from ..._base.undoing import Undo, attribute_restorer
from ..._data.block import Block, touched
from ..._data.checks import Schema
from ..._data.rows import Batch, Rows
from ..base import MANY_ROWS, PREDICTION, Learner, Logs, checked_array
from .clipping import TALLY_SIZE, Clipper
from .held import Held
from .scale_history import ScaleHistory, could_be_burst

Inner = TypeVar("Inner", bound=Learner)

_LEAST_BLOCK = 256
_LONG_BLOCK = 4096  # blocks grow to this with the stream, which halves their cost
_TOL = 0.1  # of the limit on residuals: how far predictions may still be moving
_MOST_TRIALS = 50


class Huber(Learner, Generic[Inner]):
    """Huber's loss for the `targets` that an `inner` learner learns."""

    loss = "huber"
    caps_all_blocks = False  # True only while a migration repeats a release's answers

    def __init__(self, inner: Inner, schema: Schema) -> None:
        self.inner = inner
        self.schema = schema
        self.targets = targets = inner.targets
        self.rows = 0  # seen
        self.n_committed = 0  # of those
        self.block_start = 0
        self.scales = np.zeros(len(targets))  # of the last block
        self.tallies = np.zeros((len(targets), TALLY_SIZE))  # as of `block_start`
        self.histories = [ScaleHistory()] * len(targets)  # likewise
        self._parts: list[Held] = []  # it is only ever appended to, or replaced
        self._undo_trial: Undo | None = None
        self._trial_tallies: Floats | None = None  # while the trial is Huber's fit

    @property
    def solver(self) -> Solver:
        """The inner learner's."""
        return self.inner.solver

    def configure(self, settings: Settings) -> None:
        """Take on settings."""
        self._end_trial()
        self.settings = settings
        self.halflife = settings.halflife or inf
        self.inner.configure(settings)

    def go_on_from(self, clippers: Sequence[Clipper]) -> None:
        """Take note that the inner learner has been fitted to these targets."""
        self.rows = self.n_committed = self.block_start = clippers[0].y.size
        self.scales = np.array([one.scale for one in clippers])
        self.tallies = np.array([one.tallies().sum(axis=0) for one in clippers])
        self.histories = [_history_of(one, ALL) for one in clippers]

    def _least_block(self) -> int:
        return _LEAST_BLOCK

    def _room(self) -> int:
        """Return how many more rows fill the block."""
        size = max(self._least_block(), min(self.block_start // 8, _LONG_BLOCK))
        return self.block_start + size - self.rows

    def learn(self, block: Block, predict: bool = False) -> Logs:
        """Hold the rows, and commit each block that they fill."""
        n_rows = len(block.targets)
        logs = np.zeros((len(self.targets), n_rows if predict else 0, 2))
        start = 0
        while start < n_rows:
            piece = block.cut(start, start + (1 if predict else max(1, self._room())))
            held = Held.of(piece, self.schema.n_features, self.rows)
            self._require_learnable(held)
            if predict:
                self.with_all_rows()
                logs[:, start, PREDICTION] = self._predict(held.rows)[:, 0]
                self._end_trial()
            self._parts.append(held)
            self.rows += len(piece.targets)
            start += len(piece.targets)
            if self._room() <= 0:
                self._commit_block()
        return dict(zip(self.targets, logs, strict=True))

    def _require_learnable(self, held: Held) -> None:
        """Refuse now what could not be learned later."""
        X = held.rows.source
        is_finite = np.isfinite(X.data if held.rows.sparse else X).all()
        if not (is_finite and abs(held.targets).max() < sqrt(LARGEST_SQUARE)):
            raise RangeError
        if len(held.weights) < self._room():  # or they are about to be committed
            self._try(held, held.targets, held.weights)
            self._end_trial()

    def _held(self) -> Held:
        self._parts = [Held.joined(self._parts)]
        return self._parts[0]

    def _touched(self, held: Held) -> Columns:
        return touched(held.rows.stored_columns(), self.schema.n_features)

    def _try(self, held: Held, targets: Floats, weights: Floats) -> None:
        """Learn rows on trial, in place of the last trial's."""
        self._end_trial()
        self._undo_trial = self.inner.checkpoint(self._touched(held), len(weights))
        # A row that is learned out of its turn must still count as old as it is.
        turns = np.arange(len(weights), dtype=float) + self.n_committed
        batch = Batch(
            held.rows, targets, weights * held.age_weights(turns, self.halflife)
        )
        for block in batch.blocks(None, dense=False):
            self.inner.learn(block)

    def _end_trial(self) -> None:
        self._trial_tallies = None
        if self._undo_trial:
            self._undo_trial()
            self._undo_trial = None

    def _predict(self, rows: Rows, targets: Sequence[int] = ()) -> Floats:
        columns = rows.columns()
        models = [self.inner.solution(t, columns) for t in targets or self.targets]
        return (rows if columns is ALL else rows.one_column_each()).predict(models)

    def _try_hubers_fit(self, held: Held) -> tuple[list[Clipper], Floats]:
        """Learn the rows on trial with clipped targets, and return those."""
        self._end_trial()
        age_weights = held.age_weights(self.rows, self.halflife)
        # The median of a few rows is not robust, so the last block's scale fills in.
        n_missing = max(0, _LEAST_BLOCK - age_weights.size) if self.scales.any() else 0
        starts = self._predict(held.rows)
        clippers = []
        for k, target in enumerate(self.targets):
            y = held.targets[:, target]
            earlier = np.full(n_missing, self.scales[k])
            cap = inf
            if self.caps_all_blocks or could_be_burst(y, starts[k], held.weights):
                cap = self.histories[k].cap()
            clippers.append(
                Clipper(y, held.weights, age_weights, self.settings, earlier, cap)
            )
        if not starts.any():
            starts += [[one.centre] for one in clippers]
        clipped = np.zeros(held.targets.shape)
        for target, clipper, start in zip(self.targets, clippers, starts, strict=True):
            clipped[:, target] = clipper.clip(start)

        # Most blocks of a long stream hardly move the fit, and so need no more trials.
        self._try(held, clipped, held.weights)
        fits = zip(
            self.targets, clippers, starts, self._predict(held.rows), strict=True
        )
        moved = [
            (target, clipper, start)
            for target, clipper, start, fit in fits
            if not clipper.is_near(start, fit, _TOL)
        ]
        for target, clipper, start in moved:
            trial = partial(self._trial, held, target)
            clipped[:, target] = clipper.solve(start, trial, _TOL, _MOST_TRIALS)
        if moved:
            self._try(held, clipped, held.weights)
        return clippers, clipped

    def _trial(self, held: Held, target: int, y: Floats, weights: Floats) -> Floats:
        targets = np.zeros(held.targets.shape)
        targets[:, target] = y
        self._try(held, targets, weights)
        return self._predict(held.rows, [target])[0]

    def _decay_over_block(self) -> float:
        return decay(self.rows - self.block_start, self.halflife)

    def _tallies_with(self, clippers: list[Clipper], rows: Mask | slice) -> Floats:
        kept = self._decay_over_block()
        return kept * self.tallies + [c.tallies()[rows].sum(axis=0) for c in clippers]

    def _are_influential(self, held: Held) -> Mask:
        """Return the rows of a trial that are to stay held."""
        return np.zeros(len(held.weights), bool)

    def _commit_block(self) -> None:
        """Learn the block for good."""
        held = self._held()
        clippers, clipped = self._try_hubers_fit(held)
        is_kept = self._are_influential(held)
        self._parts = []
        if is_kept.any():
            self._parts = [held.only(is_kept)]
            self._try(held.only(~is_kept), clipped[~is_kept], held.weights[~is_kept])
        self._undo_trial = None
        self.tallies = self._tallies_with(clippers, ~is_kept)
        self.scales = np.array([one.scale for one in clippers])
        kept = self._decay_over_block()
        self.histories = [
            history.followed_by(_history_of(clipper, ~is_kept), kept)
            for history, clipper in zip(self.histories, clippers, strict=True)
        ]
        self.n_committed += int(np.sum(~is_kept))
        self.block_start = self.rows

    def with_all_rows(self) -> Inner:
        """Return the inner learner with all rows learned, until this one changes."""
        if self._parts and self._trial_tallies is None:
            clippers, _ = self._try_hubers_fit(self._held())
            self._trial_tallies = self._tallies_with(clippers, ALL)
        return self.inner

    def solution(self, target: int, columns: Columns = ALL) -> Linear:
        """Return Huber's fit."""
        return self.with_all_rows().solution(target, columns)

    def error(self, target: int) -> float:
        """Return the inner learner's, on the clipped targets."""
        return self.with_all_rows().error(target)

    def noisy_moments(self, target: int) -> Moments | None:
        """Return the inner learner's."""
        return self.with_all_rows().noisy_moments(target)

    def is_averaging(self) -> bool:
        """Return the inner learner's."""
        return self.with_all_rows().is_averaging()

    def has_harmful_order(self) -> bool:
        """Tell whether the rows that have been committed came in a harmful order."""
        self._end_trial()
        return self.inner.has_harmful_order()

    def checkpoint(self, columns: Columns, n_rows: int) -> Undo:
        """Return how to undo learning so many rows, which store only `columns`."""
        self._end_trial()
        undo_inner = None
        if n_rows >= self._room():
            earlier = self._touched(self._held()) if self._parts else columns
            is_all = columns is ALL or earlier is ALL
            columns = ALL if is_all else np.r_[earlier, columns]
            undo_inner = self.inner.checkpoint(
                columns, max(MANY_ROWS, self.rows - self.n_committed + n_rows)
            )
        restore_attributes = attribute_restorer(self)
        n_parts = len(self._parts)

        def undo() -> None:
            self._end_trial()
            if undo_inner:
                undo_inner()
            restore_attributes()
            del self._parts[n_parts:]

        return undo

    def copy(self) -> Self:
        """Return a learner that can go on without affecting this one."""
        self._end_trial()
        other = copy(self)
        other.inner = self.inner.copy()
        other._parts = list(self._parts)
        return other

    def widened(self, schema: Schema) -> Self:
        """Return a copy with the further features of `schema`, so far always zero."""
        other = self.copy()
        other.schema = schema
        other.inner = other.inner.widened(schema)
        other._parts = [part.widened(schema.n_features) for part in self._parts]
        return other

    def save(self) -> Params:
        """Return the inner learner's state, and the rows that it has yet to learn."""
        self._end_trial()
        return {
            "inner": self.inner.save(),
            "held": self._held().save() if self._parts else None,
            "rows": self.rows,
            "block_start": self.block_start,
            "scales": self.scales,
            "tallies": self.tallies,
            "histories": [history._asdict() for history in self.histories],
        }

    def load(self, saved: Params) -> None:
        """Undo `save`."""
        self.inner.load(saved["inner"])
        self.rows = self.n_committed = saved["rows"]
        self.block_start = saved["block_start"]
        self.scales = checked_array(saved, "scales", self.scales.shape)
        self.tallies = checked_array(saved, "tallies", self.tallies.shape)
        self.histories = list(map(ScaleHistory.load, saved["histories"]))
        require_intact(len(self.histories) == len(self.targets), "the list of scales")
        if saved["held"]:
            shape = self.schema.n_features, self.schema.n_targets
            self._parts = [Held.load(saved["held"], *shape)]
            self.n_committed -= self._held().rows.n_rows


def _history_of(clipper: Clipper, rows: Mask | slice) -> ScaleHistory:
    return ScaleHistory.of(clipper.scale_to_remember(), clipper.age_weights[rows].sum())
