"""One target's run over a stream: kernel calls, with any decisions in between."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .._data.rows import Block, Feed
from .._errors import diverging, out_of_range, require_finite
from .._kernels.part import require_intact, restorer, twin_of
from .._kernels.step import DIVERGED, DONE, IS_AVERAGED, IS_PLAIN
from .._safeguards.modes import PLAIN
from .._safeguards.monitor import Monitor
from .._types import Floats, Indices

NO_LOG = np.empty((0, 0))


class Run:
    """A monitor and a step, which is a `Part` with a kernel.

    If a method raises, the run is unusable. `Model` works on copies for that reason.
    """

    step: Any
    mode = PLAIN
    is_backup = False  # to a summary

    def __init__(self, n_features: int, settings: Any) -> None:
        self.n_features, self.settings, self.monitor = n_features, settings, Monitor()
        self.monitor.dimension = n_features + settings.fit_intercept

    def copy(self) -> Self:
        """Return a run that can advance without affecting this one."""
        return twin_of(self, {"monitor": self.monitor.copy(), "step": self.step.copy()})

    def room(self, is_sparse: bool) -> int:
        """Return how many steps a kernel can take before Python must look again."""
        return int(self.monitor.window_end - self.monitor.steps)

    def require_room(self, is_sparse: bool) -> None:
        """Refuse a loaded run whose next decision is overdue."""
        is_overdue = self.monitor.has_begun and self.room(is_sparse) <= 0
        require_intact(not is_overdue, "the step count")

    @property
    def state(self) -> tuple[Any, ...]:
        """All that the step's kernel changes."""
        return self.monitor.record, *self.step.state

    def advance(self, block: Block, feed: Feed, log: Floats) -> None:
        """Take a step for each row of the block."""
        position, first_try = 0, log[:0]
        if not self.monitor.has_begun:
            self.monitor.begin(feed[1][0], block.sparse)
        self._prepare_for(block)
        while position < block.size:
            start, due = position, position + self.room(block.sparse)
            span = start, min(due, block.size)
            position, why = self.step.kernel(block.arrays, feed, log, self.state, *span)
            if log.size:
                logged = log[start : position + (why != DONE)]
                logged[:, IS_AVERAGED] = self.mode.averaged
                logged[:, IS_PLAIN] = self.mode == PLAIN
                # A row that is tried again was predicted before the first try.
                logged[: len(first_try)] = first_try
                first_try = logged[position - start :].copy()
            if position == due or why != DONE:
                with np.errstate(all="ignore"):  # overflow gets a better message
                    if why != DONE:
                        block.require_finite(position)
                        require_finite(
                            feed[1][position], "y", block.row_number(position)
                        )
                        self._remedy(why, block, feed, position)
                    self._decide()
        if self.monitor.has_underflowed:
            raise out_of_range()

    def _prepare_for(self, block: Block) -> None:
        """Lay the step out for the block's kind of rows, if it cares."""

    def _remedy(self, why: int, block: Block, feed: Feed, position: int) -> None:
        """Make ready for a finite row that the kernel would not take, or raise."""
        if why == DIVERGED:
            raise diverging(self.settings.beta, self.settings.relaxation)
        raise out_of_range()

    def _decide(self) -> None:
        """Do whatever is due at this step."""
        self.monitor.close_window(mean_is_free=False)  # which notes when it settles

    def checkpoint(self, columns: Indices, n_rows: int) -> Callable[[], None] | None:
        """Return how to undo sparse rows, if they can change only their `columns`."""
        pieces = n_rows < self.room(True) and self.step.reach(columns, n_rows)
        return restorer([*pieces, (self.monitor.numbers, ...)]) if pieces else None

    def try_routine(self, block: Block, feed: Feed) -> bool:
        """Step over a block by one kernel call, and tell whether that was enough."""
        why = self.step.kernel(block.arrays, feed, NO_LOG, self.state, 0, block.size)[1]
        return why == DONE and not self.monitor.has_underflowed
