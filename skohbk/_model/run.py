"""One target's run over a stream: kernel calls, with the decisions in between."""

from collections.abc import Callable
from math import inf
from typing import Any, NoReturn, Self

import numpy as np

from .._data.moments import Moments
from .._data.rows import Block
from .._errors import diverging, out_of_range, require_finite
from .._kernels import step as status
from .._kernels.compiling import Kernel
from .._safeguards.modes import PLAIN, Mode, is_reckless, next_mode
from .._safeguards.monitor import CENSUS_ROWS, Monitor, Verdict
from .._safeguards.scaler import looks_unworkable
from .._types import Floats, Indices, Linear
from .guarded_step import GuardedStep
from .heavy_ball import HeavyBall, restorer
from .settings import Settings

NO_LOG = np.empty((0, 0))


class Run:
    """A monitor, a mode, and the step that goes with the mode.

    If a method raises, the run is unusable. `Model` works on copies for that reason.
    """

    step: HeavyBall | GuardedStep
    is_backup = False  # to a summary

    def __init__(
        self,
        n_features: int,
        settings: Settings,
        is_sparse: bool,
        origin: Linear | None,
    ) -> None:
        self.n_features, self.settings, self.mode = n_features, settings, PLAIN
        self.monitor, self.step = Monitor(), HeavyBall(n_features, is_sparse)
        self.monitor.dimension = n_features + settings.fit_intercept
        self.began_at_zero = origin is None
        if origin is not None:
            self.step.rest_on(origin)
        self.mode = next_mode(PLAIN, Verdict.NONE, settings, can_scale=is_sparse)
        if self.mode != PLAIN:
            self._rebuild(is_sparse, origin or Linear(np.zeros(n_features), 0.0))
        self.configure(settings)

    def copy(self) -> Self:
        """Return a run that can advance without affecting this one."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        twin.monitor, twin.step = self.monitor.copy(), self.step.copy()
        return twin

    def estimate(self, columns: Indices | None = None) -> Linear:
        """Return the model, or some of its coefficients."""
        return self.step.estimate() if columns is None else self.step.estimate(columns)

    def configure(self, settings: Settings) -> None:
        """Apply settings, keeping the estimate and the momentum where they allow."""
        self.settings = settings
        self._follow(Verdict.NONE)
        if isinstance(self.step, HeavyBall):
            self.step.configure(settings, self.monitor)
            self.step.open_account(self.monitor)
        elif self.step.has_intercept != settings.fit_intercept:
            self._rebuild(self.step.is_sparse)

    def room(self, is_sparse: bool) -> int:
        """Return how many steps a kernel can take before Python must look again."""
        step, monitor = self.step, self.monitor
        if is_sparse != step.is_sparse:
            return 0
        end = min(monitor.window_end, monitor.survey_end)
        if isinstance(step, GuardedStep):
            end = min(end, step.scaler.next_refresh)
        return int(end - monitor.steps)

    def binding(self) -> tuple[Kernel, tuple[Any, ...]]:
        """Return the kernel, and the arguments in which it takes the step's state."""
        return self.step.binding()

    def try_routine(self, block: Block, y: Floats, weights: Floats) -> bool:
        """Step over a block by one kernel call, and tell whether that was enough."""
        (kernel, state), monitor = self.binding(), self.monitor
        rows = *block.arrays, block.order, y, weights, NO_LOG
        _, why = kernel(*rows, monitor.record, *state, 0, block.size)
        return why == status.DONE and not monitor.has_underflowed

    def checkpoint(self, columns: Indices, n_rows: int) -> Callable[[], None] | None:
        """Return how to undo sparse rows, if they can change only their `columns`."""
        undo_step = n_rows < self.room(True) and self.step.checkpoint(columns, n_rows)
        if not undo_step:
            return None
        undo_monitor = restorer([(self.monitor.numbers, slice(None))])
        return lambda: undo_step() or undo_monitor()

    def advance(self, block: Block, y: Floats, weights: Floats, log: Floats) -> None:
        """Take a step for each row of the block."""
        monitor, position = self.monitor, 0
        if monitor.window_end == monitor.window_start:
            monitor.begin(y[0], block.sparse)
        if block.sparse != self.step.is_sparse:
            self._rebuild(block.sparse)
        rows = *block.arrays, block.order, y, weights, log, monitor.record
        while position < block.size:
            start, stop = position, position + self.room(block.sparse)
            kernel, state = self.step.binding()
            position, why = kernel(*rows, *state, start, min(stop, block.size))
            if log.size:
                log[start:position, status.IS_AVERAGED] = self.mode.averaged
                log[start:position, status.IS_PLAIN] = self.mode == PLAIN
            if position == stop or why != status.DONE:
                with np.errstate(all="ignore"):  # overflow gets a better message
                    if why != status.DONE:
                        self._handle(why, block, y, weights, position)
                    self._decide()
        if monitor.has_underflowed:
            raise out_of_range()

    def _moments(
        self, block: Block, y: Floats, weights: Floats, position: int
    ) -> Moments:
        (columns, values), n = block.row(position), self.n_features
        if isinstance(self.step, GuardedStep) and self.step.sparse:
            columns, n = self.step.sparse.places(columns), self.step.used
        weight = weights[position] if weights.size else 1.0
        return Moments.of_row(n, columns, values, y[position], weight)

    def _conclude_survey(self) -> None:
        """Precondition at once if asked to, or if the first rows show that we must."""
        self.monitor.survey_end, survey = inf, self.step.moments()
        unworkable = bool(self.settings.precondition and survey) and looks_unworkable(
            survey, self.settings.fit_intercept
        )
        if unworkable or self.settings.precondition is True:
            self.monitor.take_level()
            self._follow(Verdict.STALLED if unworkable else Verdict.NONE)
            self.monitor.level_to_beat = inf

    def _handle(
        self, why: int, block: Block, y: Floats, weights: Floats, position: int
    ) -> None:
        """Make ready for a row that the kernel would not take, or raise."""
        require_learnable(block, y, position)
        if why == status.SURPRISE and isinstance(self.step, GuardedStep):
            row = self._moments(block, y, weights, position)
            self.step.absorb_surprise(row, self.settings, self.monitor)
            self._tune()
            return
        if why == status.DIVERGED and not is_reckless(self.settings):
            self.monitor.take_level()
            self._follow(Verdict.STALLED)
            if self.mode != PLAIN:
                return
        refuse(why, self.settings)

    def _decide(self) -> None:
        monitor = self.monitor
        if monitor.steps == monitor.survey_end:
            self._conclude_survey()
        step = self.step
        is_first = not monitor.watched
        if (
            step.is_sparse
            and is_first
            and monitor.steps == monitor.window_start + CENSUS_ROWS
        ):
            self._take_census()
        if monitor.steps == monitor.window_end:
            verdict = monitor.close_window(
                self.settings.fit_intercept and self.began_at_zero
            )
            if isinstance(step, GuardedStep):
                step.averager.keep_up_with(monitor.level, step.used)
            else:
                credit = monitor.credit
                step.open_account(monitor)
                monitor.credit = min(credit, monitor.credit)  # no saving up
                if verdict is not Verdict.PROGRESSING:
                    step.noise_limit = 0.0
                elif self.settings.beta == "adaptive":
                    step.configure(self.settings, monitor)
            self._follow(verdict)
        step = self.step
        if isinstance(step, GuardedStep) and monitor.steps == step.scaler.next_refresh:
            step.refresh_on_schedule(self.settings, monitor)
            self._tune()

    def _take_census(self) -> None:
        step = self.step
        if isinstance(step, GuardedStep):
            self.monitor.take_census(step.used)
        else:
            self.monitor.take_census(int(np.count_nonzero(step.table[:, 0])))

    def _follow(self, verdict: Verdict) -> None:
        """Go over to the mode that a verdict and the settings call for."""
        is_sparse, old = bool(self.step.is_sparse), self.mode
        can_scale = is_sparse or (
            self.monitor.survey_end == inf and self.monitor.steps > 0
        )
        self.mode = next_mode(old, verdict, self.settings, can_scale)
        if self.mode != old:
            self._rebuild(is_sparse)
            if self.monitor.steps > self.monitor.window_start or self.monitor.watched:
                self.monitor.note_new_mode(self.mode.averaged)
        self._tune()

    def _tune(self) -> None:
        if isinstance(self.step, GuardedStep):
            self.step.tune(self.settings, self.mode, self.monitor, self.is_backup)

    def _rebuild(
        self,
        is_sparse: bool,
        start: Linear | None = None,
        moments: Moments | None = None,
    ) -> None:
        """Make the step that suits the mode and the rows, out of the present one."""
        old, settings, monitor = self.step, self.settings, self.monitor
        if self.mode == PLAIN:
            if isinstance(old, HeavyBall) and start is None:
                old.set_motion(*old.motion(), is_sparse)
                return
            self.step = HeavyBall(self.n_features, is_sparse)
            self.step.configure(settings, monitor)
            self.step.rest_on(start or old.iterate())
            self.step.open_account(monitor)
            return
        monitor.credit, monitor.allowance = inf, 0.0
        # Only an iterate of our own unscaled steps is open to doubt.
        is_scaled = isinstance(old, GuardedStep) and old.scaler.is_frozen
        is_new = self.began_at_zero and not (start or is_scaled)
        iterate, moments = start or old.iterate(), moments or old.moments()
        columns = None
        if is_sparse:
            in_use = iterate.coef != 0
            if isinstance(old, GuardedStep):
                in_use |= old.estimate().coef != 0
            columns = np.flatnonzero(
                in_use | (moments.density > 0) if moments else in_use
            )
        step = self.step = GuardedStep(self.n_features, columns)
        step.has_intercept, step.averager.is_on = (
            settings.fit_intercept,
            self.mode.averaged,
        )
        step.rest_on(iterate)
        step.forgetting_since = monitor.steps if self.mode.forgetting else inf
        if self.mode.preconditioned:
            step.scaler.surprised_at = monitor.steps
            packed = moments and moments.of_columns(step.packed)
            step.refresh(packed, settings.alpha, monitor.steps, is_new)
        if isinstance(old, GuardedStep):
            step.forgetting_since = min(step.forgetting_since, old.forgetting_since)
            if (
                old.averager.is_on
                and self.mode.averaged
                and not (is_new and self.mode.preconditioned)
            ):
                coef, intercept = old.estimate()
                model = Linear(step.packed(coef), settings.fit_intercept * intercept)
                step.averager.rest_on(model, old.averager.age)
        self._tune()

    def adopt(
        self, model: Linear, moments: Moments | None, steps: float, stalled: bool
    ) -> None:
        """Rest on a model that `steps` found elsewhere, on rows with these `moments`."""
        if moments and not self.monitor.watched:
            self.monitor.target_mean = moments.target_mean
        self.monitor.skip(steps)
        if stalled:
            self.mode = next_mode(self.mode, Verdict.STALLED, self.settings, True)
        age = self.step.averager.age if isinstance(self.step, GuardedStep) else 0.0
        self.resume(model, moments, age + steps)

    def resume(self, model: Linear, moments: Moments | None, age: float) -> None:
        """Rest on `model`, as if any average had held it for `age` rows."""
        self._rebuild(bool(self.step.is_sparse), model, moments)
        step = self.step
        if isinstance(step, GuardedStep):
            step.averager.age, step.scaler.surprised_at = age * self.mode.averaged, 0.0
            step.rest_on(model)
            self._tune()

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
        run = cls(n_features, settings, False, None)
        run.mode, run.began_at_zero = Mode(**saved["mode"]), saved["began_at_zero"]
        run.monitor.load(saved["monitor"])
        if run.mode == PLAIN:
            is_sparse = bool(saved["step"]["is_sparse"])
            run.step = HeavyBall(n_features, is_sparse).load(saved["step"])
        else:
            run.step = GuardedStep.restore(saved["step"], n_features)
        return run


def require_learnable(block: Block, y: Floats, position: int) -> None:
    """Raise if a measurement holds NaN or infinity."""
    block.require_finite(position)
    require_finite(y[position], "y", block.row_number(position))


def refuse(why: int, settings: Any) -> NoReturn:
    """Raise the error for a finite row that a kernel would not take."""
    if why == status.DIVERGED:
        raise diverging(settings.beta, settings.relaxation)
    raise out_of_range()
