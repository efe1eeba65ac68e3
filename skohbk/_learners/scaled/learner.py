"""The learner that takes the scaled step."""

from math import inf
from typing import Self

import numpy as np

from ..._base.ages import decay, mean_age
from ..._base.settings import Settings
from ..._base.types import ALL, Columns, Floats, Indices, Linear, Moments
from ..._base.undoing import Undo
from ..._data.block import Block
from ..._data.checks import Schema
from ..residuals import window_for
from ..stepper import Stepper
from .state import (
    AGE,
    AVERAGE,
    COUNT,
    DENSITY,
    FIRST_ROWS,
    MEAN,
    N_FIELDS,
    ORIGIN,
    VARIANCE,
    WEIGHT,
    ScaledState,
)
from .step import LARGEST_UNIT, NOISELESS, estimate, noise_share, step

# Of their spread. Targets in random order change by 1.4 of it from row to row.
_ORDERED_CHANGE = 0.3
# Huber's loss takes a rare category for an outlier unless its first steps are long.
# They are if zeros count towards its column's rows, which otherwise only fits noise.
_ZERO_SHARE_IF_CLIPPED = 0.1


class Scaled(Stepper):
    """The iterate, its average, and the columns' moments.

    Given an `origin`, it learns the difference from that model. `moments` are those of
    the rows that the origin was fitted to, if they are known. It then goes on as if it
    had learned those rows itself.
    """

    solver = "scaled"
    n_fields = N_FIELDS
    state: ScaledState

    def __init__(
        self,
        n_features: int,
        target: int,
        is_sparse: bool,
        origin: Linear | None = None,
        moments: Moments | None = None,
    ) -> None:
        if moments and (moments.density < 1).any():
            is_sparse = True
        super().__init__(n_features, target, is_sparse)
        state = self.state = ScaledState()
        state.window = window_for(n_features)
        state.unit = 1.0
        if origin:
            used = np.flatnonzero(origin.coef)
            self.table[used, ORIGIN] = origin.coef[used]
            state.has_origin = True
            state.origin_intercept = origin.intercept
        if origin and moments:
            self._take_moments(moments)
            state.target_mean = origin.intercept + float(origin.coef @ moments.mean)
            state.last_target = state.target_mean

    def _take_moments(self, moments: Moments) -> None:
        used = np.flatnonzero(moments.density)
        density = moments.density[used]
        mean = moments.mean[used] / density
        variance = moments.variance[used] / density - (1 - density) * mean**2
        self.table[used, MEAN] = mean
        self.table[used, VARIANCE] = np.maximum(variance, 0.0)
        self.table[used, WEIGHT] = moments.weight * density
        self.table[used, AGE] = moments.rows * density
        if self.is_sparse:
            self.table[used, COUNT] = moments.rows * density
        else:
            self.table[used, DENSITY] = 1.0
        self.state.rows = moments.rows
        self.state.weight = moments.weight
        self.state.given_weight = moments.weight
        self.state.mean_weight = moments.weight / moments.rows
        self.state.used = used.size
        self.state.length = density.sum()

    def moments(self) -> Moments:
        """Return the moments of the rows that it remembers, absent entries included."""
        state = self.state
        density = np.ones(self.n_features)
        if self.is_sparse:
            density = self.table[:, WEIGHT] / (state.weight or 1.0)
        mean = self.table[:, MEAN]
        variance = density * (self.table[:, VARIANCE] + (1 - density) * mean**2)
        weight = state.weight / state.unit
        rows = round(weight / (state.mean_weight or 1.0))
        return Moments(rows, weight, density * mean, variance, density)

    def fullness(self) -> float:
        """Return about what share of the columns in use a row has."""
        if self.is_sparse:
            return self.state.length / (self.state.used or 1.0)
        return float(self.table[:, DENSITY].mean())

    def noisy_moments(self, target: int) -> Moments | None:
        """Return `moments`, unless the iterate fits the latest rows."""
        is_noisy = self.state.rows and noise_share(self.state) >= NOISELESS
        return self.moments() if is_noisy else None

    def configure(self, settings: Settings) -> None:
        """Take on settings."""
        state = self.state
        state.relaxation = settings.relaxation
        state.alpha = settings.alpha_of(self.target)
        state.fits_intercept = settings.fit_intercept
        if settings.fit_intercept:
            state.constant_value = 0.0
        else:
            state.origin_intercept = 0.0
        if not (settings.fit_intercept or state.constant_value):
            state.level = 0.0
        state.is_scaling = settings.solvers.may_scale
        state.zero_share = 1.0
        if state.is_scaling:
            state.common_scale = 0.0
            is_clipped = settings.loss == "huber"
            state.zero_share = _ZERO_SHARE_IF_CLIPPED if is_clipped else 0.0
        state.memory = inf if settings.solvers.may_average else 0.0
        state.growth = 1.0
        if settings.halflife:
            state.memory = 2 * mean_age(settings.halflife)
            state.growth = decay(-1.0, settings.halflife)

    def _step(self, block: Block, log: Floats) -> None:
        if self.is_sparse:  # its columns no longer have the same weight
            block = block.as_sparse()
        elif block.indices is not None:
            self._lay_out(self.table, True)
            self.table[:, WEIGHT] = self.state.weight
            self.table[:, COUNT] = self.state.rows
        longest = block.values.shape[-1]
        if block.indptr is not None and len(block.targets) > 1:
            longest = int(np.diff(block.indptr).max())
        # An odd multiple of 8 spreads the fields over the cache.
        width = min(self.n_features, longest) & ~7 | 8
        scratch = np.empty((N_FIELDS + 1, width + 16))
        state = self.state.shared
        done = step(*block, self.target, state, self.memory, scratch, log)
        while done < len(block.targets):
            self._rescale_weights()
            block = block.cut(done, len(block.targets))
            log = log[done:]
            done = step(*block, self.target, state, self.memory, scratch, log)

    def _rescale_weights(self) -> None:
        """Divide all weights by a power of two, in new memory that an undo can drop."""
        self._lay_out(self.table, self.is_sparse)
        self.table[:, WEIGHT] /= LARGEST_UNIT
        self.state.unit /= LARGEST_UNIT
        self.state.weight /= LARGEST_UNIT
        self.state.coef_sum /= LARGEST_UNIT
        self.state.average_sum /= LARGEST_UNIT

    def checkpoint(self, columns: Columns, n_rows: int) -> Undo:
        """Return how to undo learning so many rows, which store only `columns`."""
        if columns is not ALL and self.state.constant_value:  # it may get the intercept
            columns = np.r_[columns, int(self.state.constant_column)]
        return super().checkpoint(columns, n_rows)

    def widened(self, schema: Schema) -> Self:
        """Return a copy with the further features of `schema`, so far always zero."""
        other = super().widened(schema)
        if not self.is_sparse:
            other.table[self.n_features :, DENSITY] = self.state.zero_share
        return other

    def take_over(self, narrow: Self, columns: Indices) -> None:
        """Go on from a learner of only these columns, whose rows were sparse."""
        super().take_over(narrow, columns)
        self.state.constant_column = columns[int(narrow.state.constant_column)]

    def is_averaging(self) -> bool:
        """Tell whether its solution is the average, and not the iterate."""
        return estimate(self.state)[0] == AVERAGE

    def has_harmful_order(self) -> bool:
        """Tell whether noisy targets have followed each other closely."""
        state = self.state
        is_close = state.total_change < _ORDERED_CHANGE * state.total_spread
        return is_close and state.rows > 4 * FIRST_ROWS and self.is_averaging()

    def solution(self, target: int, columns: Columns = ALL) -> Linear:
        """Return the average, or the iterate if that fits the rows better."""
        state = self.state
        field, shrinkage, intercept = estimate(state)
        table = self.table[columns]
        coef = shrinkage * table[:, field]
        if state.has_origin:
            coef += table[:, ORIGIN]
        if state.constant_value:
            j = int(state.constant_column)
            places = j if columns is ALL else columns == j
            coef[places] += intercept / state.constant_value
            intercept = 0.0
        return Linear(coef, intercept + state.origin_intercept)
