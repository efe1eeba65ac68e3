"""The state of the safeguarded step: an iterate, a scaler and an averager.

Centred rows are incoherent, so momentum has nothing left to offer but a longer step.
This step takes that length at once and keeps no velocity, so it cannot diverge.
"""

from math import inf, log, sqrt
from typing import Any, Self

import numpy as np

from .._data.moments import Moments, pool
from .._kernels import dense, sparse
from .._kernels.compiling import Kernel
from .._kernels.guarded import SNAPSHOT_PACE, YOUNG_SHARE, read_dense
from .._kernels.part import Part, require_intact
from .._safeguards.averager import Averager
from .._safeguards.modes import Mode
from .._safeguards.monitor import SURVEY_ROWS, Monitor
from .._safeguards.scaler import CANCELLED, Scaler
from .._types import Floats, Indices, Linear
from .settings import Settings
from .used_columns import UsedColumns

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

    For sparse rows, all arrays hold only the columns that have turned up: packed.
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

    def __init__(self, n_features: int, columns: Indices | None) -> None:
        """Start at zero: for dense rows, or sparse ones that have used `columns`."""
        super().__init__()
        is_sparse = columns is not None
        self.coef, self.averager = np.zeros(n_features), Averager(n_features)
        used = n_features if columns is None else columns.size
        self.scaler = Scaler(n_features, is_sparse, used)
        self.sparse = None if columns is None else UsedColumns(n_features, columns)

    @property
    def is_sparse(self) -> bool:
        """Whether it is laid out for sparse rows."""
        return self.sparse is not None

    @property
    def columns(self) -> Any:
        """The features that the arrays hold."""
        return self.sparse.columns[: self.used] if self.sparse else slice(None)

    @property
    def used(self) -> int:
        """Columns in the arrays."""
        return int(self.scaler.used)

    @property
    def next_refresh(self) -> float:
        """The step at which the scales are due to be renewed."""
        return self.scaler.next_refresh

    def binding(self) -> tuple[Kernel, tuple[Any, ...]]:
        """Return the kernel, and the arguments in which it takes this state."""
        scaler, averager = self.scaler, self.averager
        scales = (
            scaler.record,
            scaler.centre,
            scaler.metric,
            scaler.sums,
            scaler.squares,
        )
        average = averager.record, averager.coef, averager.column_weights
        state = self.record, self.coef, *scales, *average
        if extra := self.sparse:
            return sparse.guarded, (*state, scaler.presence, extra.hot, extra.columns)
        return dense.guarded, state

    def moments(self) -> Moments | None:
        """Return the moments of the rows gathered, if any, for every feature."""
        moments = self.scaler.moments()
        return moments and moments.of_columns(self.unpacked)

    def moments_of_row(
        self, columns: Any, values: Floats, target: float, weight: float
    ) -> Moments:
        """Return the packed moments of one measurement."""
        mean, variance, density = np.zeros((3, self.used))
        places = self.sparse.places(columns) if self.sparse else columns
        mean[places], density[places] = values, 1.0
        return Moments(1.0, weight, mean, variance, density, target, 0.0)

    def packed(self, values: Floats) -> Floats:
        """Return one value for each column in use, given one for each feature."""
        packed: Floats = values[self.columns]
        return packed

    def unpacked(self, values: Floats) -> Floats:
        """Undo `packed`, with zeros for the other features."""
        if not self.sparse:
            return values
        spread = np.zeros(self.coef.size)
        spread[self.columns] = values
        return spread

    def _iterate(self, columns: Any) -> Linear:
        if self.sparse:
            return Linear(self.sparse.read(columns, self.aside), self.offset)
        intercept = self.has_intercept and self.offset - self.scaler.centre @ self.coef
        return Linear(self.coef[columns].copy(), float(intercept))

    def iterate(self) -> Linear:
        """Return the iterate."""
        coef, intercept = self._iterate(self.columns)
        return Linear(self.unpacked(coef), intercept)

    def estimate(self, columns: Indices | None = None) -> Linear:
        """Return the average if there is one, or else the iterate; or some columns."""
        averager = self.averager
        if not self.sparse:
            coef, state = (
                np.empty(self.coef.size),
                (self.record, self.coef, self.scaler.centre),
            )
            intercept = read_dense(*state, averager.record, averager.coef, coef)
            return Linear(coef if columns is None else coef[columns], intercept)
        if columns is not None:  # if one has not turned up, the last place is empty too
            return averager.publish(self._iterate(columns), self.sparse.places(columns))
        coef, intercept = averager.publish(
            self._iterate(self.columns), slice(self.used)
        )
        return Linear(self.unpacked(coef), intercept)

    def place(self, coef: Floats, intercept: float) -> None:
        """Put the iterate on packed coefficients."""
        centre, metric = (
            self.scaler.centre[: coef.size],
            self.scaler.metric[: coef.size],
        )
        if self.is_anchored:
            intercept = self.scaler.target_centre - float(centre @ coef)
        self.coef[: coef.size], self.aside = coef, 0.0
        self.offset = self.has_intercept * intercept
        if self.sparse:
            self.sparse.write(coef, metric, centre)
        else:
            self.offset += float(centre @ coef)

    def refresh(
        self, moments: Moments | None, alpha: float, steps: float, is_new: bool = False
    ) -> None:
        """Take the centre and scales from packed `moments`.

        If the iterate `is_new` to them, it was learned without regard to any scales.
        """
        scaler, averager = self.scaler, self.averager
        if moments is not None:
            coef, intercept = self._iterate(self.columns)
            is_doubtful = is_new or (not self.sparse and scaler.lost_columns().any())
            kept = scaler.freeze(moments, alpha) * (not is_new)
            averager.discount_columns(kept)
            still_valid = kept.min(initial=1.0) ** 2  # loads are weighted by themselves
            self.load_sum *= still_valid
            self.load_rows *= still_valid
            coef, intercept = _without_absurd(
                coef, intercept, moments, _GROWN * kept < 1
            )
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
            if is_doubtful and not averager.is_on:
                scaler.clear_sums()  # a tracker must not keep what it could not vet
            self.place(coef, intercept)
        self.refreshed_at = steps
        scaler.schedule(steps)

    def refresh_on_schedule(self, settings: Settings, steps: float) -> None:
        """Take the scales from the rows so far, if that is affordable."""
        moments = self.scaler.moments() if self.scaler.can_afford_refresh else None
        if moments and settings.halflife:
            elapsed = (steps - self.refreshed_at) / settings.halflife
            rows = moments.rows * 0.5 ** (elapsed / _SCALE_MEMORY)
            moments = moments.worth_at_most(max(rows, SURVEY_ROWS))
        self.refresh(moments, settings.alpha, steps, not self.scaler.is_frozen)

    def absorb_surprise(self, row: Moments, alpha: float, steps: float) -> None:
        """Refresh for a packed row that lies far outside the frozen scales."""
        before, scaler = self.scaler.moments(), self.scaler
        if before and not self.averager.is_on:
            self.place(
                *_without_absurd(*self._iterate(self.columns), pool(before, row), True)
            )
            # A tracker must soon forget the row, and so must its scales. If more such
            # rows follow, the scales catch up geometrically.
            squares = before.variance * before.weight / row.weight
            has_varied = before.variance > CANCELLED * before.mean**2
            reach = np.where(has_varied, np.sqrt(_OUTLIER_SHARE * squares), inf)
            gap = np.clip(row.mean - before.mean, -reach, reach)
            row = row._replace(mean=before.mean + gap)
        scaler.surprised_at, scaler.row_is_known = steps, True
        self.refresh(pool(before, row), alpha, steps)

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

    def reach(self, columns: Indices, n_rows: int) -> list[tuple[Any, Any]] | None:
        """Return the places that sparse rows can change, if only their `columns`."""
        scaler, averager, used = self.scaler, self.averager, self.used
        pace = min(SNAPSHOT_PACE, YOUNG_SHARE * averager.age)
        if not self.sparse or (
            averager.is_on and averager.work + columns.size >= pace * used
        ):
            return None
        newcomers = np.arange(used, min(used + columns.size, self.coef.size))
        places = np.append(self.sparse.places(columns), newcomers)
        pieces: list[Any] = [(getattr(scaler, name), places) for name in scaler.arrays]
        pieces += [(part.numbers, slice(None)) for part in (self, scaler, averager)]
        return [(self.sparse.hot, columns), *pieces]

    def copy(self, live: int | None = None) -> Self:
        """Return a copy, in the time of the columns in use."""
        live = self.used if self.sparse else None
        twin = super().copy(live)
        twin.scaler, twin.averager = self.scaler.copy(live), self.averager.copy(live)
        twin.sparse = self.sparse and self.sparse.copy(self.used)
        return twin

    def save(self, live: int | None = None) -> dict[str, Any]:
        """Return plain values and arrays, for the columns in use."""
        saved = super().save(self.used) | {"columns": None}
        if self.sparse:
            saved |= {
                "columns": self.columns,
                "coef": self.sparse.read(self.columns, 0.0),
            }
        parts = {"scaler": self.scaler, "averager": self.averager}
        return saved | {name: part.save(self.used) for name, part in parts.items()}

    @classmethod
    def restore(cls, saved: dict[str, Any], n_features: int) -> Self:
        """Undo `save`."""
        columns = saved["columns"]
        if columns is not None:
            distinct = np.unique(columns[(columns >= 0) & (columns < n_features)])
            require_intact(distinct.shape == columns.shape, "the list of columns")
        step = cls(n_features, columns)
        layout = step.used, step.is_sparse
        for part, values in ((step, saved), (step.averager, saved["averager"])):
            part.load(values, layout[0])
        step.scaler.load(saved["scaler"], layout[0])
        require_intact((step.scaler.used, step.is_sparse) == layout, "the scaler")
        if step.sparse:
            arrays = step.coef, step.scaler.metric, step.scaler.centre
            require_intact(arrays[1][: step.used].all(), "the scales")
            step.sparse.write(*(array[: step.used] for array in arrays))
        return step


def _without_absurd(
    coef: Floats, intercept: float, moments: Moments, is_suspect: Any
) -> Linear:
    is_absurd = coef**2 * moments.variance > _ABSURD**2 * moments.target_variance
    dropped = np.where(is_absurd & is_suspect, coef, 0.0)
    return Linear(coef - dropped, intercept + float(moments.mean @ dropped))
