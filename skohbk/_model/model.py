"""The one door to the solver: learn, estimate, fork, merge, save."""

import warnings
from collections.abc import Callable, Sequence
from threading import RLock
from typing import Any, NamedTuple, Self

import numpy as np

from .._data import products
from .._data.checks import Schema
from .._data.moments import Moments
from .._data.rows import Batch, Block, Rows
from .._errors import out_of_range
from .._kernels.part import require_intact
from .._safeguards.modes import Mode
from .._safeguards.monitor import DOUBLE_ROUNDING, SINGLE_ROUNDING
from .._safeguards.summary import Summary
from .._types import Floats, Indices, Linear
from . import choice, few_columns, prequential, resonance
from .recovery_run import RecoveryRun
from .run import NO_LOG, Run
from .settings import RecoverySettings, Settings

OnRows = Callable[[int], object] | None
_NARROW = 64  # features: dense rows cost no more, and their scales are known sooner


class Estimate(NamedTuple):
    """What a model publishes, for each target. Nothing may change it."""

    models: list[Linear]
    exact: list[bool]  # whether it is the summary's solution


class Model:
    """A run for each target, and perhaps one summary for all.

    Once others can see a model, it changes only by steps that need no decision, under
    `lock`. All else is done to a fork, which takes its place if nothing fails.
    """

    def __init__(
        self,
        schema: Schema,
        settings: Any,
        is_sparse: bool = False,
        origins: Sequence[Linear] | None = None,
        summarise: bool = True,
    ) -> None:
        """Start at zero or at `origins`; with a summary only if `summarise`."""
        n, kind = schema.n_features, _kind_of_run(settings)
        self.schema, self.settings = schema, settings
        self.summary: Summary | None = None
        if kind is Run and settings.keeps_summary(n) and summarise:
            self.summary = Summary(n, schema.n_targets)
            self.summary.set_halflife(settings.halflife)
        is_sparse = is_sparse and not self.takes_dense_rows
        starts: Sequence[Any] = origins or [None] * schema.n_targets
        self.runs: list[Any] = [kind(n, settings, is_sparse, start) for start in starts]
        # While the summary's answer is sure to be published, the runs take no steps.
        self.paused_at = 0.0 if self._summary_rules() else None
        self._reset()

    def _reset(self) -> None:
        self.lock, self.shares_summary = RLock(), False
        self.pinned: Estimate | None = None  # the answer of `fit`, until the next row
        self.cached: Estimate | None = None

    def _summary_rules(self) -> bool:
        settings = self.settings
        return bool(self.summary) and (
            settings.exact is True or settings.is_regularised
        )

    @property
    def takes_dense_rows(self) -> bool:
        """Whether sparse rows are to be made dense."""
        if self.summary or not isinstance(self.settings, Settings):
            return bool(self.summary)
        is_guarded = bool(self.settings.precondition or self.settings.average)
        return is_guarded and self.schema.n_features <= _NARROW

    @property
    def rows_seen(self) -> int:
        """Rows of positive weight learned, counted again in each sweep."""
        with self.lock:
            steps = max(run.monitor.steps for run in self.runs)
            if self.summary and self.paused_at is not None:
                steps += self.summary.rows - self.paused_at
        return int(steps)

    @property
    def modes(self) -> list[Mode]:
        """Each target's safeguards."""
        return [run.mode for run in self.runs]

    @property
    def settled_at(self) -> float:
        """The step at which all residuals reached rounding level, or infinity."""
        return max(run.monitor.settled_at for run in self.runs)

    @property
    def is_assisted(self) -> bool:
        """Whether the estimate is owed to a safeguard rather than to momentum."""
        for mode in self.modes:
            has_stalled = mode.preconditioned and self.settings.precondition == "auto"
            if has_stalled or mode.averaged or mode.forgetting:
                return True
        return bool(self.summary) and any(self.estimate().exact)

    def fork(self, summary: Summary | None = None) -> Self:
        """Return a copy that can learn on its own; or one that shares `summary`."""
        twin = object.__new__(type(self))
        with self.lock:
            twin.__dict__.update(self.__dict__)
            twin.runs = [run.copy() for run in self.runs]
            twin.summary = summary or (self.summary and self.summary.copy())
        twin._reset()
        return twin

    def estimate(self) -> Estimate:
        """Return the coefficients and intercepts, worked out at most once a change."""
        if cached := self.cached:
            return cached
        with self.lock:
            if self.cached is None:
                self.cached = self.pinned or self._choose()
            return self.cached

    def pin(self, estimate: Estimate) -> None:
        """Have a fork publish `estimate` until it learns another row."""
        self.pinned = self.cached = estimate

    def _choose(self) -> Estimate:
        summary, settings = self.summary, self.settings
        if not (summary and summary.rows):
            return Estimate(
                [run.estimate() for run in self.runs], [False] * len(self.runs)
            )
        solution = summary.solve(settings.alpha, settings.fit_intercept)
        estimate = Estimate([], [])
        for k, run in enumerate(self.runs):
            exact = self.paused_at is not None or not choice.prefers_iterate(
                run, solution, k, summary.rows
            )
            solved = Linear(solution.coef[k], solution.intercept[k])
            estimate.models.append(solved if exact else run.estimate())
            estimate.exact.append(exact)
        return estimate

    def predict(self, rows: Rows) -> Floats:
        """Return a row of predictions for each target, in O(non-zeros) if sparse."""
        columns = few_columns.of(rows)
        if columns is None or self.cached or self.pinned:
            return products.predict(rows, self.estimate().models)
        with self.lock:
            return few_columns.predict(rows, [r.estimate(columns) for r in self.runs])

    def learn(
        self,
        batch: Batch,
        settings: Any,
        out: Floats | None = None,
        on_rows: OnRows = None,
    ) -> Self:
        """Return the model after a batch. If this raises, the model is as it was.

        Row k of `out` receives target k's predictions, each from before its row.
        """
        columns = few_columns.of(batch.rows)
        if (
            not (columns is None or self.pinned)
            and settings == self.settings
            and out is None
        ):
            with self.lock:
                self.cached = None
                if few_columns.learn(self.runs, batch, columns):
                    return self
        model = self.fork()
        model.configure(settings)
        if out is None:
            model.advance(batch, batch.counted_rows(), on_rows)
        else:
            prequential.predict_and_learn(model, batch, out, on_rows)
        resonance.require_absent(self, model, batch)
        return model

    def configure(self, settings: Any) -> None:
        """Apply settings to a fork, keeping what it has learned."""
        if settings == self.settings:
            return
        previous, summary = self.settings, self.summary
        keeps = bool(summary) and settings.keeps_summary(self.schema.n_features)
        if not summary and insists(settings) and not insists(previous):
            settings.keeps_summary(self.schema.n_features)  # which may refuse the width
            _warn_of_missing_summary()
        published = self.estimate() if summary else None
        self.settings, self.cached = settings, None
        for run in self.runs:
            run.configure(settings)
        if summary and published:
            summary.set_halflife(settings.halflife)
            if not (keeps and self._summary_rules()):
                self._hand_over(published, every_target=not keeps)
            elif self.paused_at is None:
                self.paused_at = summary.rows
            self.summary = summary if keeps else None

    def _hand_over(self, published: Estimate, every_target: bool) -> None:
        """Put the runs where the summary is, since they are to be relied on again."""
        assert self.summary is not None
        missed = 0.0 if self.paused_at is None else self.summary.rows - self.paused_at
        self.paused_at = None
        for k, (model, exact) in enumerate(zip(*published, strict=True)):
            if exact and (missed or every_target):
                self.adopt(
                    k, model, self.summary.column_moments(k), missed, stalled=True
                )

    def adopt(
        self,
        target: int,
        model: Linear,
        moments: Moments | None,
        steps: float,
        stalled: bool,
    ) -> None:
        """Rest a fork on a model that `steps` found elsewhere, on rows of `moments`."""
        self.runs[target].adopt(model, moments, steps, stalled)
        self.cached = None

    def advance(
        self, batch: Batch, order: Indices | None, on_rows: OnRows = None
    ) -> None:
        """Teach a fork the rows named by `order`, or all."""
        for block in self.blocks(batch, order):
            self.step_over(batch, block)
            self.summarise(batch, block)
            if on_rows:
                on_rows(block.size)

    def blocks(self, batch: Batch, order: Indices | None) -> Any:
        """Return the batch's blocks, in the form that this model learns from."""
        dense = bool(self.summary) or (batch.rows.sparse and self.takes_dense_rows)
        return batch.rows.blocks(order, dense=dense, canonical=True)

    def step_over(
        self,
        batch: Batch,
        block: Block,
        width: int = 0,
        targets: Sequence[int] | None = None,
    ) -> list[Floats]:
        """Advance the runs of `targets`, or all; return their logs, of `width`."""
        if self.paused_at is not None:
            return []
        is_single = np.float32 in (block.arrays[0].dtype, batch.targets.dtype)
        weights, logs, self.cached = batch.weights_of(block), [], None
        for k in range(len(self.runs)) if targets is None else targets:
            run = self.runs[k]
            logs.append(np.zeros((block.size, width)) if width else NO_LOG)
            run.is_backup = bool(self.summary)
            run.monitor.resolution = SINGLE_ROUNDING if is_single else DOUBLE_ROUNDING
            run.advance(block, batch.targets_of(block, k), weights, logs[-1])
        return logs

    def summarise(self, batch: Batch, block: Block, predict: bool = False) -> Any:
        """Add a block to the summary, if any; return its log if asked to `predict`."""
        if self.summary is None:
            return None
        rows = block.arrays[0], batch.targets_of(block), batch.weights_of(block)
        log = self.cached = None
        if predict:
            settings = self.settings
            log = self.summary.predict_and_add(
                *rows, settings.alpha, settings.fit_intercept
            )
        else:
            self.summary.add(*rows)
        if not self.summary.is_in_range():
            batch.require_finite()
            if self.paused_at is not None:
                raise out_of_range()
            self.summary = log = None  # the runs square less, and may yet cope
        return log

    def pooled_summary(self, later: "Model") -> Summary:
        """Return the summary of this model's rows followed by another's."""
        assert self.summary
        assert later.summary
        if later.schema.feature_names != self.schema.feature_names:
            raise ValueError("The partitions of X differ in their feature names.")
        pooled = self.summary.followed_by(later.summary)
        if not pooled.is_in_range():
            raise out_of_range()
        return pooled

    def merge(self, later: "Model") -> None:
        """Add to a fork's summary that of another model, and publish its solution."""
        assert self.summary
        rows, self.summary = self.summary.rows, self.pooled_summary(later)
        if self.paused_at is None:
            self.paused_at, self.cached = rows, None
            solved = self.estimate()
            self._hand_over(solved, every_target=True)
            self.pin(solved)

    def restarted(self, origins: Sequence[Linear]) -> "Model":
        """Return a fresh model at `origins` that keeps the count of rows."""
        if self.summary and insists(self.settings):
            _warn_of_missing_summary()
        model = Model(self.schema, self.settings, origins=origins, summarise=False)
        for run in model.runs:
            monitor = run.monitor
            monitor.steps = monitor.calm_since = self.rows_seen
            monitor.window_start = monitor.window_end = self.rows_seen
        return model

    def save(self) -> dict[str, Any]:
        """Return built-in types and arrays, which later learning leaves alone."""
        with self.lock:
            model = self.fork(self.summary if self.shares_summary else None)
        pinned: Any = self.pinned
        pinned = pinned and (
            [(*one,) for one in pinned.models],
            pinned.exact,
        )
        return {
            "schema": self.schema._asdict(),
            "settings": self.settings._asdict(),
            "runs": [run.save() for run in model.runs],
            "summary": model.summary and model.summary.save(),
            "paused_at": self.paused_at,
            "pinned": pinned,
        }

    @classmethod
    def load(cls, saved: dict[str, Any]) -> Self:
        """Undo `save`, copying arrays, since they may be read-only maps."""
        schema = Schema(**saved["schema"])
        kind = Settings if "exact" in saved["settings"] else RecoverySettings
        n, settings = schema.n_features, kind(**saved["settings"])
        model, restore = object.__new__(cls), _kind_of_run(settings).restore
        model.schema, model.settings, model.summary = schema, settings, None
        require_intact(len(saved["runs"]) == schema.n_targets, "the number of targets")
        model.runs = [restore(run, n, settings) for run in saved["runs"]]
        model._reset()
        if saved["summary"]:
            model.summary = Summary(n, schema.n_targets).load(saved["summary"])
            require_intact(model.summary.room >= 1, "the summary's count of rows")
        model.paused_at = saved["paused_at"]
        if saved["pinned"]:
            pairs, exact = saved["pinned"]
            models = [Linear(np.array(coef, float), float(b)) for coef, b in pairs]
            shapes = [linear.coef.shape for linear in models]
            require_intact(shapes == [(n,)] * schema.n_targets, "the shape of coef_")
            model.pinned = Estimate(models, exact)
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return Model.load, (self.save(),)


def insists(settings: Any) -> bool:
    """Tell whether the settings ask for the summary's answer whatever the rows."""
    return isinstance(settings, Settings) and settings.exact is True


def _kind_of_run(settings: Any) -> Any:
    return Run if isinstance(settings, Settings) else RecoveryRun


def _warn_of_missing_summary() -> None:
    warnings.warn(
        "exact=True needs a summary of the whole stream, but this model has learned "
        "from rows that no summary holds. It keeps what they taught, and goes on "
        "without one: exact_ stays False. To start afresh, call fit, or clone it.",
        stacklevel=2,
    )
