"""The state of the paper's step: an iterate and its velocity."""

from math import inf
from typing import Any, Self

import numpy as np

from .._data.moments import Moments
from .._kernels import dense, epochs, sparse
from .._kernels.compiling import Kernel
from .._kernels.part import Part, Pieces, aligned_zeros, whole
from .._kernels.simd import LANES
from .._safeguards.monitor import Monitor
from .._types import Floats, Indices, Linear
from .settings import Settings

LONGEST_SURVEY = 1024  # rows; it slows the step, and a later stall has time to spare
_NOISE_LIMIT = 1e4  # the most that adaptive momentum may amplify noise, in energy
# Momentum may leave this many times the squared residuals that a run without it can.
SLACK, _ADAPTIVE_SLACK = 5.0, _NOISE_LIMIT**2


class HeavyBall(Part):
    """Algorithm 1, on dense or sparse rows.

    For dense rows, `table` has a row of coefficients and a row of velocities. For
    sparse ones it has a row for each feature, which the sparse kernel describes.
    `survey` holds the first dense row, and the first rows' sums and squares about it.
    `probes` holds some earlier dense rows.
    """

    beta: float = 0.0
    relaxation: float = 1.0
    alpha: float = 0.0
    has_intercept: float = 0.0
    intercept: float = 0.0
    velocity: float = 0.0  # the intercept's
    is_sparse: float = 0.0
    velocity_unit: float = 1.0  # these two: see `epochs`
    epoch: float = 0.0
    is_adaptive: float = 0.0
    noise_limit: float = 0.0  # these three: see `dense._adapt`; zero turns it off
    noise_gain: float = 0.0
    last_step_norm: float = 0.0
    given_length: float = inf  # squared, at the start: see `dense._resonates`

    rows_to_survey: float = 0.0
    surveyed: float = 0.0
    survey_weight: float = 0.0
    survey_mean: float = 0.0  # these two: of the targets
    survey_squares: float = 0.0

    arrays = ("table", "survey", "probes")

    def __init__(self, n_features: int, is_sparse: bool) -> None:
        super().__init__()
        self._allocate(n_features, is_sparse)

    def _allocate(self, n: int, is_sparse: bool) -> None:
        self.n_features, self.is_sparse = n, is_sparse
        if is_sparse:
            self._memory = self.table = aligned_zeros(n, 2)
            self.survey = self.probes = np.zeros((3, 0))
            return
        self._memory = aligned_zeros(dense.TABLE_ROWS, whole(n, LANES))
        self.table = self._memory[: dense.SURVEY, :n]
        self.survey = self._memory[dense.SURVEY : dense.PROBES, :n]
        self.probes = self._memory[dense.PROBES :, :n]

    @property
    def state(self) -> tuple[Any, ...]:
        """What the kernel takes."""
        return self.record, self._memory

    def copy(self) -> Self:
        """Return a copy."""
        twin = type(self)(self.n_features, bool(self.is_sparse))
        twin._memory[:], twin.numbers[:] = self._memory, self.numbers
        return twin

    def moments(self) -> Moments | None:
        """Return the moments of the rows surveyed, if any."""
        if not self.surveyed:
            return None
        weight = self.survey_weight
        offset, squares = self.survey[1:] / weight
        variance = np.maximum(squares - offset**2, 0.0)
        of_columns = self.survey[0] + offset, variance, np.ones(offset.size)
        of_targets = self.survey_mean, self.survey_squares / weight
        return Moments(self.surveyed, weight, *of_columns, *of_targets)

    @property
    def kernel(self) -> Kernel:
        """The one for its kind of rows."""
        return sparse.heavy_ball if self.is_sparse else dense.heavy_ball

    def motion(self, columns: Indices | slice = slice(None)) -> tuple[Floats, Floats]:
        """Return coefficients and their velocities."""
        if not self.is_sparse:
            return self.table[0, columns].copy(), self.table[1, columns].copy()
        rest, stored = self.table[columns].T
        velocities = epochs.decode(stored, self.velocity_unit, self.epoch)
        return rest - self.beta / (1 - self.beta) * velocities, velocities

    def estimate(self, columns: Any = slice(None)) -> Linear:
        """Return the iterate, or some of its coefficients."""
        return Linear(self.motion(columns)[0], self.intercept)

    @property
    def used(self) -> int:
        """Sparse columns that have turned up."""
        return int(np.count_nonzero(self.table[:, 0]))

    def set_motion(self, coef: Floats, velocities: Floats, is_sparse: bool) -> None:
        """Write the table, in the form for one kind of rows."""
        if is_sparse != self.is_sparse:
            self._allocate(coef.size, is_sparse)
            self.surveyed = self.survey_weight = self.survey_squares = 0.0
        self.velocity_unit, self.epoch = 1.0, 0.0
        if is_sparse:
            rest = coef + self.beta / (1 - self.beta) * velocities
            self.table.T[:] = rest, epochs.encode(velocities)
        else:
            self.table[:] = coef, velocities

    def rest_on(self, model: Linear) -> None:
        """Stand still at `model`."""
        self.set_motion(model.coef, np.zeros(model.coef.size), bool(self.is_sparse))
        self.intercept, self.velocity, self.last_step_norm = model.intercept, 0.0, 0.0

    def configure(self, settings: Settings) -> None:
        """Take on settings, keeping the momentum."""
        beta = 0.0 if settings.beta == "adaptive" else settings.beta
        motion = self.motion() if beta != self.beta and self.table.any() else None
        self.beta, self.relaxation = beta, settings.relaxation
        self.alpha, self.has_intercept = settings.alpha, settings.fit_intercept
        if motion:
            self.set_motion(*motion, bool(self.is_sparse))
        self.rows_to_survey = LONGEST_SURVEY * bool(settings.precondition)
        if not settings.fit_intercept:
            self.intercept = self.velocity = 0.0
        self.is_adaptive = settings.beta == "adaptive"
        self.noise_limit = _NOISE_LIMIT * self.is_adaptive
        self.last_step_norm = 0.0
        # That check looks at the end of a batch, and so must not decide on a safeguard.
        is_unguarded = beta and not (settings.has_safeguards or settings.halflife)
        self.given_length = self._squared_length() if is_unguarded else inf

    def _squared_length(self) -> float:
        motion = self.table[:, 0] if self.is_sparse else self._memory[: dense.SURVEY]
        return float(np.vdot(motion, motion)) + self.intercept**2 + self.velocity**2

    def open_account(self, monitor: Monitor) -> None:
        """Restart the divergence check from the iterate's length."""
        slack = _ADAPTIVE_SLACK if self.is_adaptive else SLACK
        monitor.open_account(self._squared_length(), self.relaxation, slack)

    def end_window(self, monitor: Monitor, is_progressing: bool) -> None:
        """Renew the divergence check. Adaptive momentum rests unless it is gaining."""
        credit = monitor.credit
        self.open_account(monitor)
        monitor.credit = min(credit, monitor.credit)
        if not (is_progressing and self.noise_limit):
            self.noise_limit = _NOISE_LIMIT * self.is_adaptive * is_progressing
            self.last_step_norm = 0.0

    def reach(self, columns: Indices, n_rows: int) -> Pieces | None:
        """Return the places that sparse rows can change, if only their `columns`."""
        if epochs.may_wipe_within(self, n_rows):
            return None
        return [(self.table, columns), (self.numbers, ...)]
