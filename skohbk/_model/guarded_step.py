"""The state of the safeguarded step: an iterate, a scaler and an averager.

Centred rows are incoherent, so momentum has nothing left to offer but a longer step.
This step takes that length at once and keeps no velocity, so it cannot diverge.
"""

from math import inf, log, sqrt
from typing import Any, Self

import numpy as np

from .._data.moments import Moments, pool
from .._kernels import dense_guarded
from .._kernels.guarded import AVERAGE, COEF, METRIC, TABLE_ROWS
from .._kernels.part import Part, aligned_zeros, require_intact, whole
from .._kernels.simd import LINE
from .._kernels.sparse_guarded import can_refresh
from .._safeguards.averager import Averager
from .._safeguards.modes import Mode
from .._safeguards.monitor import SURVEY_ROWS, Monitor
from .._safeguards.scaler import CANCELLED, Scaler
from .._types import Floats, Linear
from .settings import Settings

_LONGEST_STEP = 1.5  # projections; at 2, a step would gain nothing
# Tempering adds this many typical squared norms to a row's own, times the noise share.
# A little keeps quiet rows from being fitted to their noise. Growing without limit, it
# turns the 1 / |row|^2 weighting of projections into least squares.
_TRACKING_TEMPER = 0.5
# A coefficient that was learned while its column hardly varied can be absurd at the
# true scale. It is dropped if the column's variance has grown by this factor, and it
# now sways predictions this many times as much as the targets vary.
_GROWN, _ABSURD = 4 / 3, 1.1
# Behind a summary, an average has only to notice if the noise ends. From this age on it
# takes one row in so many: a prime, so as not to keep step with the period of a table.
_IDLE_AGE, _IDLE_STRIDE = 2048, 11
_OUTLIER_SHARE = 1 / 16  # the most that one value adds to a tracked column's squares
_SCALE_MEMORY = 16  # half-lives; scales must outlast a pause in the signal


class GuardedStep(Part):
    """Projections on centred and scaled rows, shortened to suit the noise.

    This class is for dense rows. "Packed" values are those of its `columns`: here, all.
    """

    has_intercept: float = 0.0
    is_anchored: float = 0.0  # held to pass through the mean measurement
    offset: float = 0.0  # these two: see `_kernels.guarded`
    aside: float = 0.0
    stride: float = 1.0  # dense rows to a step
    gain: float = 1.0
    temper: float = 0.0
    ridge: float = 0.0  # alpha, in the units of the scaled rows
    load_sum: float = 0.0  # a load is a row's weighted squared norm
    load_rows: float = 0.0
    typical_load: float = 0.0
    forgetting_since: float = inf
    refreshed_at: float = 0.0

    arrays = ("coef",)
    kernel, is_sparse, _n_rows = dense_guarded.project, False, TABLE_ROWS

    def __init__(self, n_features: int, used: int) -> None:
        super().__init__()
        # One allocation: several take three times as long to be paged in. The sparse
        # kernel needs one place to spare.
        self._memory = aligned_zeros(self._n_rows, whole(n_features + 1, LINE))
        self._table = self._memory[:TABLE_ROWS]
        rows = list(self._table[:, :n_features])
        self.coef, self.averager = rows[COEF], Averager(*rows[AVERAGE:])
        self.scaler = Scaler(rows[METRIC:AVERAGE], self.is_sparse, used)

    @property
    def _parts(self) -> tuple[Part, ...]:
        return self, self.scaler, self.averager

    @property
    def columns(self) -> Any:
        """The features that the arrays hold."""
        return slice(None)

    @property
    def state(self) -> tuple[Any, ...]:
        """What the kernel takes."""
        return self.record, self.scaler.record, self.averager.record, self._table

    @property
    def used(self) -> int:
        """Columns in the arrays."""
        return int(self.scaler.used)

    def moments(self) -> Moments | None:
        """Return the moments of the rows gathered, if any, for every feature."""
        moments = self.scaler.moments()
        return moments and moments.of_columns(self.unpacked)

    def _places(self, columns: Any) -> Any:
        return columns

    def unpacked(self, values: Floats) -> Floats:
        """Return a value for each feature, given packed ones."""
        return values

    def iterate(self, columns: Any = slice(None)) -> Linear:
        """Return the iterate, or some of its coefficients."""
        intercept = self.has_intercept and self.offset - self.scaler.centre @ self.coef
        return Linear(self.coef[columns].copy(), float(intercept))

    def estimate(self, columns: Any = slice(None)) -> Linear:
        """Return the average if there is one, or else the iterate; or some columns."""
        coef = np.empty(self._table.shape[1])
        intercept = dense_guarded.read(self.state, coef)
        return Linear(coef[: self.coef.size][columns], intercept)

    def place(self, coef: Floats, intercept: float) -> None:
        """Put the iterate on packed coefficients."""
        if self.is_anchored:
            centre = self.scaler.centre[: coef.size]
            intercept = self.scaler.target_centre - float(centre @ coef)
        self.coef[: coef.size], self.aside = coef, 0.0
        self.offset = self.has_intercept * intercept
        self._take_effect()

    def _take_effect(self) -> None:
        """Bring a newly placed iterate into the kernel's form."""
        self.offset += float(self.scaler.centre @ self.coef)

    def refresh(
        self,
        moments: Moments | None,
        settings: Settings,
        steps: float,
        is_new: bool = False,
    ) -> None:
        """Take the centre and scales from packed `moments`.

        If the iterate `is_new` to them, it was learned without regard to any scales.
        """
        scaler, averager = self.scaler, self.averager
        if moments is not None:
            coef, intercept = self.iterate(self.columns)
            # A tracker must not keep sums that it could not vet.
            is_doubtful = not averager.is_on and (is_new or scaler.lost_columns().any())
            kept = scaler.freeze(moments, settings.alpha) * (not is_new)
            averager.discount_columns(kept)
            least = float(kept.min(initial=1.0))
            self.load_sum *= least**2  # loads are weighted by themselves
            self.load_rows *= least**2
            if _GROWN * least < 1:
                has_grown = _GROWN * kept < 1
                coef, intercept = _without_absurd(coef, intercept, moments, has_grown)
            # Least squares passes through the mean measurement. Holding the iterate
            # there keeps a free intercept from absorbing the trend of ordered rows.
            self.is_anchored = averager.is_on and self.has_intercept
            if is_new:
                # Scaled steps would scatter any error along the mean over every column.
                intercept = moments.target_mean - float(moments.mean @ coef)
                if not self.has_intercept:
                    pull = scaler.metric[: self.used] * moments.mean
                    coef += intercept / (1 + scaler.centre_norm) * pull
                averager.rest_on(Linear(0 * coef, 0.0), age=0)
                self.typical_load = 0.0
            if is_doubtful:
                scaler.clear_sums()
            self.place(coef, intercept)
        self.refreshed_at = steps
        scaler.schedule(steps)

    def refresh_on_schedule(self, settings: Settings, steps: float) -> None:
        """Take the scales from the rows so far, if that is affordable."""
        is_affordable = not self.is_sparse or can_refresh(self.scaler)
        moments = self.scaler.moments() if is_affordable else None
        if moments and settings.halflife:
            elapsed = (steps - self.refreshed_at) / settings.halflife
            rows = moments.rows * 0.5 ** (elapsed / _SCALE_MEMORY)
            moments = moments.worth_at_most(max(rows, SURVEY_ROWS))
        self.refresh(moments, settings, steps, not self.scaler.is_frozen)

    def absorb_surprise(
        self,
        entries: Any,
        target: float,
        weight: float,
        settings: Settings,
        steps: float,
    ) -> None:
        """Refresh for a row far outside the scales, given as its columns and values."""
        mean, variance, density = np.zeros((3, self.used))
        places = self._places(entries[0])
        mean[places], density[places] = entries[1], 1.0
        row = Moments(1.0, weight, mean, variance, density, target, 0.0)
        before, scaler = self.scaler.moments(), self.scaler
        if before and not self.averager.is_on:
            iterate = self.iterate(self.columns)
            self.place(*_without_absurd(*iterate, pool(before, row), True))
            # A tracker must soon forget the row, and so must its scales. If more such
            # rows follow, the scales catch up geometrically.
            squares = before.variance * before.weight / row.weight
            has_varied = before.variance > CANCELLED * before.mean**2
            reach = np.where(has_varied, np.sqrt(_OUTLIER_SHARE * squares), inf)
            gap = np.clip(row.mean - before.mean, -reach, reach)
            row = row._replace(mean=before.mean + gap)
        scaler.surprised_at, scaler.row_is_known = steps, True
        self.refresh(pool(before, row), settings, steps)

    def end_window(self, monitor: Monitor, is_progressing: bool) -> None:
        """Let the average keep up with an iterate that is still converging."""
        self.averager.keep_up_with(monitor.level, self.used)

    def tune(
        self, settings: Settings, mode: Mode, monitor: Monitor, is_backup: bool
    ) -> None:
        """Set the length of the steps to come. A summary makes a run a backup."""
        is_idle = is_backup and mode.averaged and self.averager.age > _IDLE_AGE
        self.stride = _IDLE_STRIDE if is_idle else 1
        relaxation, unknowns = settings.relaxation, monitor.dimension
        beta = 0.0 if settings.beta == "adaptive" else settings.beta
        gain = min(relaxation / (1 - beta), max(relaxation, _LONGEST_STEP))
        temper = _TRACKING_TEMPER * monitor.noise_share
        if mode.averaged:
            gain = relaxation
            temper = monitor.noise_share * sqrt(self.averager.age / unknowns)
        elif mode.forgetting and settings.halflife:
            # A step of unknowns / memory forgets as a weighted mean of `memory` does.
            age = (monitor.steps - self.forgetting_since) / settings.halflife
            memory = settings.halflife / log(2) * (1 - 0.5**age)
            memory += unknowns * 0.5**age
            gain, evenness = relaxation, 1.0
            if self.load_rows and self.typical_load:
                evenness = self.load_sum / self.load_rows / self.typical_load
            temper = max(temper, (gain * memory / unknowns - 1) * evenness)
        self.gain, self.temper, self.ridge = gain, temper, 0.0
        if settings.alpha and self.used:
            self.ridge = settings.alpha / np.mean(1 / self.scaler.metric[: self.used])

    def copy(self) -> Self:
        """Return a copy."""
        return self._copy_into(type(self)(self.coef.size, self.used))

    def _copy_into(self, twin: Self) -> Self:
        twin._table[:, : self.used] = self._table[:, : self.used]
        for ours, theirs in zip(self._parts, twin._parts, strict=True):
            theirs.numbers[:] = ours.numbers
        return twin

    def save(self, live: int | None = None) -> dict[str, Any]:
        """Return plain values and arrays, for the columns in use."""
        scaler, averager = self.scaler.save(self.used), self.averager.save(self.used)
        rest = {"columns": None, "scaler": scaler, "averager": averager}
        return super().save(self.used) | rest

    def load(self, saved: dict[str, Any], live: int | None = None) -> Self:
        """Undo `save`, in a new step with the same columns."""
        used, scaler = self.used, self.scaler
        scaler.load(saved["scaler"], used)
        is_same = (scaler.used, scaler.is_sparse) == (used, self.is_sparse)
        require_intact(is_same, "the scaler")
        self.averager.load(saved["averager"], used)
        return super().load(saved, used)


def _without_absurd(
    coef: Floats, intercept: float, moments: Moments, is_suspect: Any
) -> Linear:
    is_absurd = coef**2 * moments.variance > _ABSURD**2 * moments.target_variance
    dropped = np.where(is_absurd & is_suspect, coef, 0.0)
    return Linear(coef - dropped, intercept + float(moments.mean @ dropped))
