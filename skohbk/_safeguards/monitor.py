"""Is the step stalling? Read the residuals window by window, and give a verdict.

A window's level is its mean absolute residual, which heavy tails sway less than the
mean square. Windows end at fixed step counts, so no verdict depends on where a batch
ends.
"""

from enum import Enum, auto
from math import exp, inf, log

from .._kernels.part import Part
from .._kernels.step import SMALLEST_SQUARE

SURVEY_ROWS = 16  # the fewest that say anything about a mean or a spread
# Progress is a level that falls by this many nats per `dimension` rows. The paper's
# step gets 0.2 to 0.5 on U[0, 1] and Gaussian rows, and under 0.08 on U[0.5, 1].
REQUIRED_RATE = 0.1
# Real progress stands out from chance after this many rows per unknown. Levels are
# steadier with many unknowns, and from _MANY on, windows grow more slowly than they do.
_WINDOW_PER_UNKNOWN, _MANY = 5, 64
# Windows lengthen with the calm before them, so that Python costs next to nothing.
_CALM_SHARE, _LONGEST_WINDOW = 1 / 4, 1 << 16
CENSUS_ROWS = 256  # sparse rows after which columns have had the chance to recur
_FULL = 1 / 4  # rows denser than this may point one way, which is what momentum is for
# A lucky window may be followed by one this much higher, but by no more than so many
# windows' worth of progress.
_SLACK, _COASTING_WINDOWS = 3.0, 2.5
_JUMP = 100.0  # a level this much above the last is a new signal, and not yet a stall
_GROWTH = 1.25  # and this much is more than chance
# The noise has ended if the level is this far below its start and the targets' spread.
_FALLEN, _SMALL = 1 / 4, 0.03
DOUBLE_ROUNDING, SINGLE_ROUNDING = 1e-12, 4e-6  # residuals, relative to the targets


class Verdict(Enum):
    """What a window showed."""

    NONE = auto()
    PROGRESSING = auto()
    NOISELESS = auto()  # what looked like noise was signal, or has ended
    SETTLED = auto()  # the residual is down to rounding errors
    GROWING = auto()
    STALLED = auto()


class Monitor(Part):
    """The record of one target's residuals."""

    # The kernels write these, in `admit`. The sums cover the current window.
    steps: float = 0.0
    window_rows: float = 0.0
    error_sum: float = 0.0
    target_sum: float = 0.0
    deviation_sum: float = 0.0
    change_sum: float = 0.0  # of the target, from row to row
    recent_error: float = 0.0
    recent_change: float = 0.0
    last_target: float = 0.0
    largest_reach: float = 0.0  # of target**2 / norm, to notice underflow
    entries: float = 0.0  # stored in the sparse rows so far
    credit: float = inf  # see `open_account`
    ceiling: float = inf
    allowance: float = 0.0
    rows_saved: float = 0.0

    dimension: float = 1.0  # unknowns to learn, which sets the pace of every decision
    resolution: float = DOUBLE_ROUNDING
    watched: float = 0.0  # rows behind the next two
    target_mean: float = 0.0
    spread: float = 0.0  # the targets' mean absolute deviation
    survey_end: float = inf  # when to look at the first rows' columns
    window_start: float = 0.0
    window_end: float = 0.0
    calm_since: float = 0.0
    level: float = inf
    change: float = inf  # the same window's mean change of the target
    level_midpoint: float = 0.0  # of the window that gave `level`
    level_to_beat: float = inf
    stalled_level: float = inf  # when the mode last changed
    settled_at: float = inf  # step at which the level fell to rounding, if it is there

    @property
    def noise_share(self) -> float:
        """The level relative to how much the targets vary, up to 1.

        An iterate follows sorted or constant targets closely without having learned
        anything, so what counts is also how they vary from row to row.
        """
        variation = min(self.spread, self.change)
        return self.level / variation if self.level < variation else 1.0

    @property
    def has_begun(self) -> bool:
        """Whether the first window has been opened."""
        return self.window_end > self.window_start

    @property
    def has_underflowed(self) -> bool:
        """Whether the targets so far are too small, for their rows, to be learned."""
        return 0.0 < self.largest_reach < SMALLEST_SQUARE

    def open_account(
        self, squared_length: float, relaxation: float, slack: float
    ) -> None:
        """Set the divergence check going, for an iterate of `squared_length`.

        Without momentum, whatever the data, the sum of ``residual**2 / norm`` stays
        below a multiple of that length plus a multiple of the sum of ``|target| *
        min(|target|, |residual|) / norm``. The kernels keep the balance, with `slack`
        times as much allowed. An overdraft is then the momentum's doing.

        That holds from any row on, so credit is not saved up beyond what the iterate's
        length could need. Else a long calm would pay for a later burst.
        """
        self.allowance = slack * 4 / min(1.0, 2 - relaxation) ** 2
        self.ceiling = slack * 2 / (relaxation * (2 - relaxation)) * squared_length
        self.credit = self.ceiling
        self.rows_saved = max(2, self.dimension / SURVEY_ROWS)

    def close_account(self) -> None:
        """Switch the divergence check off."""
        self.credit = self.ceiling = inf

    def skip(self, steps: float) -> None:
        """Count steps that were taken elsewhere, and begin a new window."""
        self.steps += steps
        self.calm_since += steps
        self.survey_end = inf
        self.level_midpoint += steps
        self.open_window()

    def begin(self, first_target: float, is_sparse: bool) -> None:
        """Open the first window."""
        self.target_mean = self.last_target = first_target
        self.open_window()
        self.survey_end = self.steps + (CENSUS_ROWS if is_sparse else SURVEY_ROWS)

    def open_window(self) -> None:
        """Begin a window."""
        calm = min(_LONGEST_WINDOW, int(_CALM_SHARE * (self.steps - self.calm_since)))
        self.window_start = self.steps
        self.window_end = self.steps + max(self.shortest_window(), calm)
        self.window_rows = self.error_sum = 0.0
        self.target_sum = self.deviation_sum = self.change_sum = 0.0

    def shortest_window(self) -> int:
        """Return the rows that real progress needs to stand out from chance."""
        per_unknown = _WINDOW_PER_UNKNOWN * min(1.0, _MANY / self.dimension) ** (1 / 3)
        return max(SURVEY_ROWS, int(per_unknown * self.dimension))

    def limit_dimension(self, rank: float) -> None:
        """Note that only `rank` unknowns can be learned, so verdicts come sooner."""
        if rank < self.dimension:
            self.dimension = rank
            self.window_end = min(self.window_end, self.steps + self.shortest_window())

    def take_census(self, distinct: int) -> None:
        """Estimate the sparse columns in common use, from how often `distinct` recur.

        Hashed text has a million columns, but learns, and stalls, in a few thousand.
        """
        if self.entries > distinct > 0:
            in_use = int(distinct * self.entries / (self.entries - distinct)) + 1
            self.dimension = min(self.dimension, in_use)
        due = max(self.steps, self.window_start + self.shortest_window())
        self.window_end = min(self.window_end, due)

    def look_early(self) -> Verdict:
        """Judge a first window that is far from over, and set a time to look again.

        Unless some columns dwarf the rest, or noise is building up, the paper's step
        predicts sparse rows about as well as a constant from the start, outliers apart.
        """
        if self.watched or self.entries > _FULL * self.dimension * self.window_rows:
            return Verdict.NONE
        is_lasting = 2 * self.recent_error * self.window_rows > self.error_sum
        if is_lasting and self.error_sum > _GROWTH * self.deviation_sum:
            return Verdict.STALLED
        self.target_mean = self.target_sum / self.window_rows  # it was the first target
        self.survey_end = self.steps + self.window_rows
        return Verdict.NONE

    def _rounding_level(self) -> float:
        return DOUBLE_ROUNDING * abs(self.target_mean) + self.resolution * self.spread

    def take_level(self) -> None:
        """Read off the window so far."""
        if length := self.window_rows:
            self.level, self.change = self.error_sum / length, self.change_sum / length
            self.level_midpoint = (self.steps + self.window_start) / 2
            self.watched += length
            share = length / self.watched
            self.spread += share * (self.deviation_sum / length - self.spread)
            self.target_mean += share * (self.target_sum / length - self.target_mean)

    def close_window(self, mean_is_free: bool) -> Verdict:
        """Judge the window that has just ended, and open the next.

        If `mean_is_free`, finding the targets' mean does not count as progress.
        """
        previous, previous_midpoint = self.level, self.level_midpoint
        self.take_level()
        level, floor = self.level, self._rounding_level()
        if level > floor:
            self.settled_at = inf
        elif self.settled_at == inf:
            share = 1.0
            if floor < previous < inf and level > 0:
                share = log(previous / floor) / log(previous / level)
            elapsed = self.level_midpoint - previous_midpoint
            self.settled_at = previous_midpoint + share * elapsed
        is_jump = level > _JUMP * max(previous, floor)
        is_progress = is_jump or level < self.level_to_beat
        if is_jump:
            self.calm_since = self.steps

        self.open_window()
        length = self.window_end - self.window_start
        required = REQUIRED_RATE * length / self.dimension
        # Where a window demands little, it must not coast on its luck for long.
        slack = exp(min(log(_SLACK), _COASTING_WINDOWS * required))
        start = min(self.level_to_beat, slack * level) if is_progress else level
        if previous == inf and mean_is_free:
            start = min(level, self.spread)
        # A jump may have come in the window's last rows, and show in full in the next.
        self.level_to_beat = inf if is_jump else start * exp(-required)

        if self.noise_share < _SMALL and level < _FALLEN * self.stalled_level < inf:
            return Verdict.NOISELESS
        if level <= floor:
            return Verdict.SETTLED if self.noise_share < _SMALL else Verdict.NONE
        if is_progress:
            return Verdict.PROGRESSING
        return Verdict.GROWING if level > _GROWTH * previous else Verdict.STALLED

    def note_new_mode(self, is_averaged: bool) -> None:
        """Look again soon, and remember the level at which an average began."""
        self.calm_since = self.steps
        self.stalled_level = self.level if is_averaged else inf
        self.level_to_beat = inf
        if self.has_begun:
            self.open_window()
