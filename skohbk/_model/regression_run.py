"""One target's run of `OHBKRegressor`, which goes from mode to mode."""

from math import inf
from typing import Any

import numpy as np

from .._data.moments import Moments
from .._data.rows import Block, Feed
from .._errors import out_of_range
from .._kernels.step import DIVERGED, SURPRISE
from .._safeguards.modes import PLAIN, Mode, is_reckless, next_mode
from .._safeguards.monitor import CENSUS_ROWS, Verdict
from .._safeguards.scaler import looks_unworkable
from .._types import Linear
from .guarded_step import GuardedStep
from .heavy_ball import HeavyBall
from .run import Run
from .settings import Settings
from .sparse_step import SparseStep
from .transition import Legacy, make_step


class RegressionRun(Run):
    """Its step is a `HeavyBall` in the plain mode, and else a `GuardedStep`."""

    def __init__(
        self, n_features: int, settings: Settings, is_sparse: bool, origin: Any
    ) -> None:
        super().__init__(n_features, settings)
        self.began_at_zero = origin is None
        self.mode = next_mode(PLAIN, Verdict.NONE, settings, can_scale=is_sparse)
        self.resume(Legacy(origin or Linear(np.zeros(n_features), 0.0)), is_sparse)

    def room(self, is_sparse: bool) -> int:
        """Return how many steps a kernel can take before Python must look again."""
        step, monitor = self.step, self.monitor
        refresh = inf if self.mode == PLAIN else step.scaler.next_refresh
        end = min(monitor.window_end, monitor.survey_end, refresh)
        return int(end - monitor.steps) if is_sparse == step.is_sparse else 0

    def _prepare_for(self, block: Block) -> None:
        if block.sparse == self.step.is_sparse:
            return
        if self.mode == PLAIN:  # which keeps its momentum
            self.step.set_motion(*self.step.motion(), block.sparse)
        else:
            self.resume(Legacy.of(self.step, self.began_at_zero), block.sparse)

    def _remedy(self, why: int, block: Block, feed: Feed, position: int) -> None:
        if why == SURPRISE:
            weight = feed[2][position] if feed[2].size else 1.0
            row = block.row(position), feed[1][position], weight
            self.step.absorb_surprise(*row, self.settings, self.monitor.steps)
            return
        if self.mode != PLAIN:  # it has no momentum to blame, so a square overflowed
            raise out_of_range()
        if why == DIVERGED and not is_reckless(self.settings):
            self.monitor.take_level()
            self._follow(Verdict.STALLED)
        if self.mode == PLAIN:
            super()._remedy(why, block, feed, position)

    def _decide(self) -> None:
        monitor, settings = self.monitor, self.settings
        if monitor.steps == monitor.survey_end:
            self._conclude_survey()
        if monitor.steps == monitor.window_end:
            mean_is_free = settings.fit_intercept and self.began_at_zero
            verdict = monitor.close_window(mean_is_free)
            self.step.end_window(monitor, verdict is Verdict.PROGRESSING)
            self._follow(verdict)
        if self.mode != PLAIN:
            if monitor.steps == self.step.scaler.next_refresh:
                self.step.refresh_on_schedule(settings, monitor.steps)
            self.step.tune(settings, self.mode, monitor, self.is_backup)

    def _conclude_survey(self) -> None:
        """See from the first rows whether the paper's step must stall."""
        monitor, settings = self.monitor, self.settings
        monitor.survey_end, verdict = inf, Verdict.NONE
        if self.step.is_sparse:  # whose columns are too many to be surveyed
            if monitor.steps - monitor.window_start <= CENSUS_ROWS:
                monitor.take_census(self.step.used)
            may_switch = settings.precondition and not is_reckless(settings)
            if self.mode == PLAIN and may_switch:
                verdict = monitor.look_early()
            if verdict is Verdict.STALLED and self.began_at_zero:  # and got worse
                self.step.rest_on(Linear(np.zeros(self.n_features), 0.0))
        elif settings.precondition:
            survey = self.step.moments()
            if survey and looks_unworkable(survey, settings.fit_intercept):
                verdict = Verdict.STALLED
        is_requested = settings.precondition is True and not self.step.is_sparse
        if is_requested or verdict is not Verdict.NONE:
            monitor.take_level()
            self._follow(verdict)

    def _follow(self, verdict: Verdict) -> None:
        """Go over to the mode that a verdict and the settings call for."""
        monitor, is_sparse = self.monitor, bool(self.step.is_sparse)
        can_scale = is_sparse or (monitor.has_begun and monitor.survey_end == inf)
        mode = next_mode(self.mode, verdict, self.settings, can_scale)
        if mode != self.mode:
            self.mode = mode
            self.resume(Legacy.of(self.step, self.began_at_zero), is_sparse)
            monitor.note_new_mode(mode.averaged)

    def configure(self, settings: Settings) -> None:
        """Apply settings, keeping the estimate and the momentum where they allow."""
        self.settings = settings
        self._follow(Verdict.NONE)
        if self.mode == PLAIN:
            self.step.configure(settings)
        elif self.step.has_intercept != settings.fit_intercept:
            self.resume(Legacy.of(self.step, self.began_at_zero), self.step.is_sparse)
        self._prepare()

    def resume(self, legacy: Legacy, is_sparse: bool) -> None:
        """Go on from a legacy, in the present mode."""
        steps = self.monitor.steps
        self.step = make_step(legacy, self.mode, self.settings, is_sparse, steps)
        self._prepare()

    def _prepare(self) -> None:
        if self.mode == PLAIN:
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
        age = steps + (0 if self.mode == PLAIN else self.step.averager.age)
        if stalled:
            self.mode = next_mode(self.mode, Verdict.STALLED, self.settings, True)
        legacy = Legacy(model, moments or self.step.moments(), model, age, False, 0.0)
        self.resume(legacy, bool(self.step.is_sparse))

    def save(self) -> dict[str, Any]:
        """Return plain values and arrays."""
        return {
            "mode": self.mode._asdict(),
            "monitor": self.monitor.save(),
            "step": self.step.save(),
            "began_at_zero": self.began_at_zero,
        }

    def load(self, saved: dict[str, Any]) -> None:
        """Undo `save`."""
        self.mode, self.began_at_zero = Mode(**saved["mode"]), saved["began_at_zero"]
        n, step = self.n_features, saved["step"]
        self.monitor.load(saved["monitor"])
        if self.mode == PLAIN:
            ball = HeavyBall(n, bool(step["is_sparse"]))
            self.step = ball.load(ball.save() | step)  # it can do without probes
        elif step["columns"] is None:
            self.step = GuardedStep(n, n).load(step)
        else:
            self.step = SparseStep.restore(step, n)
        self.require_room(bool(self.step.is_sparse))
