"""Huber's loss around a summary, which also knows leverages and error bars.

A row that is alone in its direction is fitted exactly, and so cannot be told from a
good one. In the summary it would keep its full influence for ever, while later good
rows are clipped. So a row stays held until its leverage is low.
"""

from math import inf
from typing import Self

import numpy as np

from ..._base.ages import decay, effective_rows
from ..._base.types import Floats, Mask
from ..._data.block import Block
from ..exact import Exact, Summarising
from ..exact.error_bars import ErrorBars
from .clipping import INLIER_WEIGHT, OUTLIER_SUM, ROWS, UNCLIPPED
from .held import Held
from .learner import Huber

# Leverages add up to the rank, so at most five rows for each unknown reach this one.
_MOST_LEVERAGE = 0.2
_BLOCK_PER_FEATURE = 4  # rows: with fewer, the residuals would say little of the noise


class SummarisedHuber(Huber[Exact], Summarising):
    """Huber's loss for all targets."""

    takes_sparse_rows = False  # a row's leverage costs O(features**2) in any case

    def _least_block(self) -> int:
        return max(super()._least_block(), _BLOCK_PER_FEATURE * self.schema.n_features)

    @property
    def first_width(self) -> int:
        """The inner learner's."""
        return self.inner.first_width

    @property
    def n_rows(self) -> int:
        """The rows in the summary, and those held."""
        return self.inner.n_rows + self.rows - self.n_committed

    def _are_influential(self, held: Held) -> Mask:
        weights = held.weights * held.age_weights(self.rows - 1, self.halflife)
        block = Block(held.rows.source, None, None, held.targets, weights)
        leverages = self.inner.leverages(block)
        is_influential = leverages > _MOST_LEVERAGE
        # Rounding can inflate leverages, but must not fill the memory.
        most = min(int((self.schema.n_features + 1) / _MOST_LEVERAGE), weights.size - 1)
        if is_influential.sum() > most:
            is_influential[np.argsort(-leverages)[most:]] = False
        return is_influential

    def absorb(self, later: Self) -> None:
        """Go on with the rows of another such learner, and hold those that it holds."""
        later = later.copy()
        self._end_trial()
        if later.n_committed and self._parts and self.halflife < inf:
            self._commit_block()  # so that few rows are learned after younger ones
        self.inner.absorb(later.inner)
        self._parts = self._parts + [
            part._replace(places=part.places + self.rows) for part in later._parts
        ]
        kept = decay(later.block_start, self.halflife)
        self.tallies = kept * self.tallies + later.tallies
        self.histories = [
            ours.followed_by(theirs, kept)
            for ours, theirs in zip(self.histories, later.histories, strict=True)
        ]
        self.scales = later.scales if later.scales.any() else self.scales
        self.rows += later.rows
        self.n_committed += later.n_committed
        self.block_start += later.n_committed
        if self._room() <= 0:
            self._commit_block()

    def error_bars(self) -> list[ErrorBars]:
        """Return each target's error bars."""
        bars = self.with_all_rows().error_bars()
        tallies = self.tallies if self._trial_tallies is None else self._trial_tallies
        return [self._widened(*pair) for pair in zip(bars, tallies, strict=True)]

    def _widened(self, bars: ErrorBars, tally: Floats) -> ErrorBars:
        """Allow for the clipping, as the covariance H1 of statsmodels' RLM does.

        Outliers that lie mostly on one side also shift the intercept.
        """
        if not tally[UNCLIPPED]:
            return bars._replace(noise=inf) if tally[ROWS] else bars
        unclipped = tally[UNCLIPPED] / tally[ROWS]
        rows = effective_rows(self.inner.n_rows, self.settings.halflife)
        correction = 1 + (1 - bars.freedom / rows) * (1 - unclipped) / unclipped
        known = bars.known_offsets.copy()
        if self.settings.fit_intercept:
            known[-1] += tally[OUTLIER_SUM] / tally[INLIER_WEIGHT]
        return bars._replace(
            noise=bars.noise * correction / unclipped, known_offsets=known
        )
