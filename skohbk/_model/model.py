"""The one door to the solver: learn, estimate, fork, merge, save."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from threading import RLock
from typing import Any, NamedTuple, Self

import numpy as np

from .._data import products
from .._data.checks import Schema
from .._data.rows import Batch, Block, Rows
from .._errors import out_of_range
from .._kernels.part import require_intact, twin_of
from .._safeguards.modes import Mode
from .._safeguards.monitor import DOUBLE_ROUNDING, SINGLE_ROUNDING
from .._safeguards.summary import Summary
from .._types import Floats, Indices, Linear
from . import few_columns, prequential, resonance
from .choice import prefers_iterate
from .recovery_run import RecoveryRun
from .regression_run import RegressionRun
from .run import NO_LOG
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
        n, self.schema, self.settings = schema.n_features, schema, settings
        # The shape of a row that needs no other check, given one target and no names.
        self.bare_row = None if schema.feature_names or schema.target_shape else (1, n)
        self.summary: Summary | None = None
        if settings.keeps_summary(n) and summarise:
            self.summary = Summary(n, schema.n_targets, settings)
        is_sparse = is_sparse and not self.takes_dense_rows
        kind = RecoveryRun if isinstance(settings, RecoverySettings) else RegressionRun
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
        is_sure = self.settings.exact is True or self.settings.is_regularised
        return bool(self.summary and is_sure)

    @property
    def is_stepping(self) -> bool:
        """Whether the runs follow the stream."""
        return self.paused_at is None

    @property
    def takes_dense_rows(self) -> bool:
        """Whether sparse rows are to be made dense."""
        is_narrow = self.schema.n_features <= _NARROW
        return bool(self.summary) or (is_narrow and self.settings.has_safeguards)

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
        with self.lock:
            twin = twin_of(self, {"runs": [run.copy() for run in self.runs]})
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
        solution, models, exact = self.solve(), [], []
        for k, run in enumerate(self.runs):
            own = not solution or (
                self.is_stepping and prefers_iterate(run, solution, k)
            )
            models.append(run.step.estimate() if own else solution.model(k))
            exact.append(not own)
        return Estimate(models, exact)

    def solve(self) -> Any:
        """Return the summary's `Solution`, or None if there are no rows in one."""
        return self.summary.solve() if self.summary and self.summary.rows else None

    def predict(self, rows: Rows, order: Indices | None = None) -> Floats:
        """Return a row for each target, of predictions for the rows in `order`, or all.

        A few sparse rows cost O(non-zeros).
        """
        columns = few_columns.of(rows)
        if columns is None or self.cached or self.pinned:
            models = self.estimate().models
        else:
            with self.lock:
                models = [run.step.estimate(columns) for run in self.runs]
            rows = few_columns.one_for_each_entry(rows)
        return self.settings.as_measured(products.predict(rows, models, order))

    def learn(
        self, batch: Batch, settings: Any, out: Any = None, on_rows: OnRows = None
    ) -> Self:
        """Return the model after a batch. If this raises, the model is as it was.

        Row k of `out` receives target k's predictions, each from before its row.
        """
        columns = few_columns.of(batch.rows)
        is_routine = out is None and not self.pinned and settings == self.settings
        if columns is not None and is_routine:
            with self.lock:
                self.cached = None
                if few_columns.learn(self.runs, batch, columns):
                    return self
        model = self.configured(settings)
        if out is None:
            model.advance(batch, batch.counted_rows(), on_rows)
        else:
            prequential.predict_and_learn(model, batch, out, on_rows)
        resonance.require_absent(self, model, batch)
        return model

    def configured(self, settings: Any) -> Self:
        """Return a fork with these settings, which keeps what has been learned."""
        model = self.fork()
        if settings == self.settings:
            return model
        summary, keeps = model.summary, settings.keeps_summary(self.schema.n_features)
        if not summary and settings.exact is True and self.settings.exact is not True:
            _warn_of_missing_summary()
        published = summary and model.estimate()
        model.settings, model.cached = settings, None
        for run in model.runs:
            run.configure(settings)
        if summary and published:
            summary.configure(settings)
            if not (keeps and model._summary_rules()):
                model._hand_over(published, every_target=not keeps)
            elif model.is_stepping:
                model.paused_at = summary.rows
            model.summary = summary if keeps else None
        return model

    def _hand_over(self, published: Estimate, every_target: bool) -> None:
        """Put the runs where the summary is, since they are to be relied on again."""
        assert self.summary is not None
        missed = 0.0 if self.paused_at is None else self.summary.rows - self.paused_at
        self.paused_at = None
        for k, (model, exact) in enumerate(zip(*published, strict=True)):
            if exact and (missed or every_target):
                self.adopt(k, model, self.summary.column_moments(k), missed, True)

    def adopt(
        self, k: int, model: Linear, moments: Any, steps: float, stalled: bool
    ) -> None:
        """Rest a fork's run k on a model that `steps` found, on rows of `moments`."""
        self.runs[k].adopt(model, moments, steps, stalled)
        self.cached = None

    def advance(self, batch: Batch, order: Any, on_rows: OnRows = None) -> None:
        """Teach a fork the rows named by `order`, or all."""
        for block in self.blocks(batch, order):
            self.step_over(batch, block)
            self.summarise(batch, block)
            if on_rows:
                on_rows(block.size)

    def gather(self, batch: Batch) -> None:
        """Add rows to a fork's summary alone, if it has one."""
        for block in self.blocks(batch, batch.counted_rows()) if self.summary else ():
            self.summarise(batch, block)

    def blocks(self, batch: Batch, order: Indices | None) -> Iterator[Block]:
        """Return the batch's blocks, in the form that this model learns from."""
        dense = bool(self.summary) or (batch.rows.sparse and self.takes_dense_rows)
        return batch.rows.blocks(order, dense=dense, canonical=True)

    def step_over(
        self, batch: Batch, block: Block, width: int = 0, targets: Sequence[int] = ()
    ) -> list[Floats]:
        """Advance the runs of `targets`, or all; return their logs, of `width`."""
        if not self.is_stepping:
            return []
        is_single = np.float32 in (block.arrays[0].dtype, batch.targets.dtype)
        logs, self.cached = [], None
        for k in targets or range(len(self.runs)):
            run = self.runs[k]
            logs.append(np.zeros((block.size, width)) if width else NO_LOG)
            run.is_backup = bool(self.summary)
            run.monitor.resolution = SINGLE_ROUNDING if is_single else DOUBLE_ROUNDING
            run.advance(block, batch.feed(block, k), logs[-1])
        return logs

    def summarise(self, batch: Batch, block: Block, predict: bool = False) -> Any:
        """Add a block to the summary, if any; return its log if asked to `predict`."""
        if self.summary is None:
            return None
        summary, self.cached = self.summary, None
        add = summary.predict_and_add if predict else summary.add
        log = add(block.arrays[0], *batch.feed(block)[1:])
        if not summary.is_in_range():
            batch.require_finite()
            if not self.is_stepping:
                raise out_of_range()
            self.summary = log = None  # the runs square less, and may yet cope
        return log

    def pooled(self, later: "Model") -> Self:
        """Return a fork whose summary goes on with the rows of another's."""
        assert self.summary
        assert later.summary
        if later.schema.feature_names != self.schema.feature_names:
            raise ValueError("The partitions of X differ in their feature names.")
        summary = self.summary.followed_by(later.summary)
        if not summary.is_in_range():
            raise out_of_range()
        return self.fork(summary)

    def merged(self, later: "Model") -> Self:
        """Return `pooled`, with the runs moved to the solution, which it publishes."""
        model = self.pooled(later)
        if self.summary and self.is_stepping:
            model.paused_at = self.summary.rows
            solved = model.estimate()
            model._hand_over(solved, every_target=True)
            model.pin(solved)
        return model

    def restarted(self, origins: Sequence[Linear]) -> "Model":
        """Return a fresh model at `origins` that keeps the count of rows."""
        if self.summary and self.settings.exact is True:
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
        pin: Any = self.pinned
        return {
            "schema": self.schema._asdict(),
            "settings": dict(vars(self.settings)),
            "runs": [run.save() for run in model.runs],
            "summary": model.summary and model.summary.save(),
            "paused_at": self.paused_at,
            "pinned": pin and ([*map(tuple, pin.models)], pin.exact),
        }

    @classmethod
    def load(cls, saved: dict[str, Any]) -> Self:
        """Undo `save`, copying arrays, since they may be read-only maps."""
        schema = Schema(**saved["schema"])
        kind = RecoverySettings if "l1" in saved["settings"] else Settings
        require_intact(len(saved["runs"]) == schema.n_targets, "the number of targets")
        n, settings = schema.n_features, kind(**saved["settings"])
        model = cls(schema, settings, summarise=False)
        for run, values in zip(model.runs, saved["runs"], strict=True):
            run.load(values)
        if saved["summary"]:
            model.summary = Summary(n, schema.n_targets, settings)
            # What it solves for follows from the settings, so a file may lack that.
            model.summary.load(model.summary.save() | saved["summary"])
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


def _warn_of_missing_summary() -> None:
    warnings.warn(
        "exact=True needs a summary of the whole stream, but this model has learned "
        "from rows that no summary holds. It keeps what they taught, and goes on "
        "without one: exact_ stays False. To start afresh, call fit, or clone it.",
        stacklevel=2,
    )
