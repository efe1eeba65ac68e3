"""One target's run over a stream: kernel calls, with the decisions in between."""

from collections.abc import Callable
from math import inf
from typing import Any, NoReturn, Self

import numpy as np

from .._data.moments import Moments
from .._data.rows import Block
from .._errors import diverging, out_of_range, require_finite
from .._kernels import step as status
from .._kernels.part import require_intact
from .._safeguards.modes import PLAIN, Mode, is_reckless, next_mode
from .._safeguards.monitor import Monitor, Verdict
from .._safeguards.scaler import looks_unworkable
from .._types import Floats, Indices, Linear
from .guarded_step import GuardedStep
from .heavy_ball import HeavyBall, restorer
from .settings import Settings
from .transition import Legacy, Step, make_step

NO_LOG = np.empty((0, 0))


class Run:
    """A monitor, a mode, and the step that goes with the mode.

    If a method raises, the run is unusable. `Model` works on copies for that reason.
    """

    step: Step
    is_backup = False  # to a summary

    def __init__(
        self,
        n_features: int,
        settings: Settings,
        is_sparse: bool,
        origin: Linear | None,
    ) -> None:
        self.n_features, self.settings, self.monitor = n_features, settings, Monitor()
        self.monitor.dimension = n_features + settings.fit_intercept
        self.began_at_zero = origin is None
        self.mode = next_mode(PLAIN, Verdict.NONE, settings, can_scale=is_sparse)
        self.resume(Legacy(origin or Linear(np.zeros(n_features), 0.0)), is_sparse)

    def copy(self) -> Self:
        """Return a run that can advance without affecting this one."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin.monitor, twin.step = self.monitor.copy(), self.step.copy()
        return twin

    def estimate(self, columns: Indices | None = None) -> Linear:
        """Return the model, or some of its coefficients."""
        return self.step.estimate(columns)

    def binding(self) -> tuple[Any, tuple[Any, ...]]:
        """Return the kernel, and the arguments in which it takes the step's state."""
        return self.step.binding()

    def room(self, is_sparse: bool) -> int:
        """Return how many steps a kernel can take before Python must look again."""
        step, monitor = self.step, self.monitor
        end = min(monitor.window_end, monitor.survey_end, step.next_refresh)
        return int(end - monitor.steps) if is_sparse == step.is_sparse else 0

    def advance(self, block: Block, y: Floats, weights: Floats, log: Floats) -> None:
        """Take a step for each row of the block."""
        monitor, position, first_try = self.monitor, 0, log[:0]
        if not monitor.has_begun:
            monitor.begin(y[0], block.sparse)
        if block.sparse != self.step.is_sparse:
            self._change_rows(block.sparse)
        rows = *block.arrays, block.order, y, weights, log, monitor.record
        while position < block.size:
            start, stop = position, position + self.room(block.sparse)
            kernel, state = self.step.binding()
            position, why = kernel(*rows, *state, start, min(stop, block.size))
            if log.size:
                logged = log[start : position + (why != status.DONE)]
                logged[:, status.IS_AVERAGED] = self.mode.averaged
                logged[:, status.IS_PLAIN] = self.mode == PLAIN
                # A row that is tried again was predicted before the first try.
                logged[: len(first_try)] = first_try
                first_try = logged[position - start :].copy()
            if position == stop or why != status.DONE:
                with np.errstate(all="ignore"):  # overflow gets a better message
                    if why != status.DONE:
                        self._make_ready(why, block, y, weights, position)
                    self._decide()
        if monitor.has_underflowed:
            raise out_of_range()

    def _make_ready(
        self, why: int, block: Block, y: Floats, weights: Floats, position: int
    ) -> None:
        """Make ready for a row that the kernel would not take, or raise."""
        require_learnable(block, y, position)
        if why == status.SURPRISE and isinstance(self.step, GuardedStep):
            weight = weights[position] if weights.size else 1.0
            row = self.step.moments_of_row(*block.row(position), y[position], weight)
            self.step.absorb_surprise(row, self.settings.alpha, self.monitor.steps)
            return
        if self.mode != PLAIN:  # it has no momentum to blame, so a square overflowed
            raise out_of_range()
        if why == status.DIVERGED and not is_reckless(self.settings):
            self.monitor.take_level()
            self._follow(Verdict.STALLED)
            if self.mode != PLAIN:
                return
        refuse(why, self.settings)

    def _decide(self) -> None:
        """Do whatever is due at this step."""
        monitor, settings = self.monitor, self.settings
        if monitor.steps == monitor.survey_end:
            self._conclude_survey()
        if monitor.steps == monitor.window_end:
            verdict = monitor.close_window(
                settings.fit_intercept and self.began_at_zero
            )
            self.step.end_window(monitor, verdict is Verdict.PROGRESSING)
            self._follow(verdict)
        if isinstance(self.step, GuardedStep):
            if monitor.steps == self.step.next_refresh:
                self.step.refresh_on_schedule(settings, monitor.steps)
            self.step.tune(settings, self.mode, monitor, self.is_backup)

    def _conclude_survey(self) -> None:
        """See how wide sparse rows really are, or whether dense ones need scaling."""
        monitor, settings, survey = self.monitor, self.settings, None
        monitor.survey_end = inf
        if self.step.is_sparse:
            return monitor.take_census(self.step.used)
        if settings.precondition:
            survey = self.step.moments()
        unworkable = survey and looks_unworkable(survey, settings.fit_intercept)
        if unworkable or settings.precondition is True:
            monitor.take_level()
            self._follow(Verdict.STALLED if unworkable else Verdict.NONE)

    def _follow(self, verdict: Verdict) -> None:
        """Go over to the mode that a verdict and the settings call for."""
        monitor, is_sparse = self.monitor, bool(self.step.is_sparse)
        can_scale = is_sparse or (monitor.has_begun and monitor.survey_end == inf)
        mode = next_mode(self.mode, verdict, self.settings, can_scale)
        if mode != self.mode:
            self.mode = mode
            self.resume(Legacy.of(self.step, self.began_at_zero), is_sparse)
            monitor.note_new_mode(mode.averaged)

    def _change_rows(self, is_sparse: bool) -> None:
        if isinstance(self.step, HeavyBall):  # which keeps its momentum
            self.step.set_motion(*self.step.motion(), is_sparse)
        else:
            self.resume(Legacy.of(self.step, self.began_at_zero), is_sparse)

    def configure(self, settings: Settings) -> None:
        """Apply settings, keeping the estimate and the momentum where they allow."""
        self.settings = settings
        self._follow(Verdict.NONE)
        if isinstance(self.step, HeavyBall):
            self.step.configure(settings)
        elif self.step.has_intercept != settings.fit_intercept:
            self._change_rows(self.step.is_sparse)
        self._prepare()

    def resume(self, legacy: Legacy, is_sparse: bool) -> None:
        """Go on from a legacy, in the present mode."""
        steps = self.monitor.steps
        self.step = make_step(legacy, self.mode, self.settings, is_sparse, steps)
        self._prepare()

    def _prepare(self) -> None:
        if isinstance(self.step, HeavyBall):
            self.step.open_account(self.monitor)
        else:
            self.monitor.close_account()
            self.step.tune(self.settings, self.mode, self.monitor, self.is_backup)

    def adopt(
        self, model: Linear, moments: Moments | None, steps: float, stalled: bool
    ) -> None:
        """Rest on a model that so many `steps` found, on rows with these `moments`."""
        if moments and not self.monitor.watched:
            self.monitor.target_mean = moments.target_mean
        self.monitor.skip(steps)
        if stalled:
            self.mode = next_mode(self.mode, Verdict.STALLED, self.settings, True)
        age = steps + (
            self.step.averager.age if isinstance(self.step, GuardedStep) else 0
        )
        legacy = Legacy(model, moments or self.step.moments(), model, age, False, 0.0)
        self.resume(legacy, bool(self.step.is_sparse))

    def checkpoint(self, columns: Indices, n_rows: int) -> Callable[[], None] | None:
        """Return how to undo sparse rows, if they can change only their `columns`."""
        pieces = n_rows < self.room(True) and self.step.reach(columns, n_rows)
        return restorer([*pieces, (self.monitor.numbers, ...)]) if pieces else None

    def try_routine(self, block: Block, y: Floats, weights: Floats) -> bool:
        """Step over a block by one kernel call, and tell whether that was enough."""
        (kernel, state), monitor = self.binding(), self.monitor
        rows = *block.arrays, block.order, y, weights, NO_LOG
        _, why = kernel(*rows, monitor.record, *state, 0, block.size)
        return why == status.DONE and not monitor.has_underflowed

    def save(self) -> dict[str, Any]:
        """Return plain values and arrays."""
        return {
            "mode": self.mode._asdict(),
            "monitor": self.monitor.save(),
            "step": self.step.save(),
            "began_at_zero": self.began_at_zero,
        }

    @classmethod
    def restore(
        cls, saved: dict[str, Any], n_features: int, settings: Settings
    ) -> Self:
        """Undo `save`."""
        run = object.__new__(cls)
        run.n_features, run.settings = n_features, settings
        run.mode, run.began_at_zero = Mode(**saved["mode"]), saved["began_at_zero"]
        run.monitor, step = Monitor().load(saved["monitor"]), saved["step"]
        if run.mode == PLAIN:
            run.step = HeavyBall(n_features, bool(step["is_sparse"])).load(step)
        else:
            run.step = GuardedStep.restore(step, n_features)
        require_room(run, bool(run.step.is_sparse))
        return run


def require_room(run: Any, is_sparse: bool) -> None:
    """Refuse a loaded run whose next decision is overdue."""
    require_intact(
        not run.monitor.has_begun or run.room(is_sparse) > 0, "the step count"
    )


def require_learnable(block: Block, y: Floats, position: int) -> None:
    """Raise if a measurement holds NaN or infinity."""
    block.require_finite(position)
    require_finite(y[position], "y", block.row_number(position))


def refuse(why: int, settings: Any) -> NoReturn:
    """Raise the error for a finite row that a kernel would not take."""
    if why == status.DIVERGED:
        raise diverging(settings.beta, settings.relaxation)
    raise out_of_range()
