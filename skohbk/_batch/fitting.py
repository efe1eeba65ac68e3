"""What `fit` does for each estimator."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._base.errors import DivergenceError
from .._base.types import Indices, Linear
from .._data.rows import Batch
from .._learners.huber.clipping import Clipper
from .._learners.stepper import Stepper
from .._model.building import Start
from .._model.model import Model
from .huber import clipped, with_loss
from .refine import measure_residuals
from .squares import FitResult, fit_squares
from .sweeps import Plan

_FEW_ROWS = 4  # per unknown: with so many, overfitting adds a third to the loss


def fit(start: Start, batch: Batch, plan: Plan) -> FitResult:
    """Solve a data set."""
    settings = start.settings
    if _calls_for_ridge(start, batch):
        start = start._replace(solvers=["exact"])
    start = start._replace(settings=replace(settings, loss="squared_error"))
    whole = start.model(batch.rows.sparse)
    columns = _columns_in_use(start, batch)
    if columns is not None:  # each sweep and pass would read the empty ones too
        start = _narrowed(start, columns)
        batch = batch._replace(rows=batch.rows.only(columns))
    clippers: list[Clipper] = []
    if settings.loss == "huber":
        clippers, batch = clipped(start, settings, batch, plan)
    fresh = whole if columns is None else start.model(is_sparse=True)
    model, n_sweeps, converged = fit_squares(fresh, batch, plan)
    if columns is not None:
        model = _widened(model, columns, whole)
    if clippers:
        model = with_loss(model, settings, clippers)
    if model.summariser:
        measure_residuals(model, batch)
    return FitResult(model, n_sweeps, converged)


def _calls_for_ridge(start: Start, batch: Batch) -> bool:
    """Tell whether the rows are few, and "auto" gives a stream of them to the ridge."""
    schema, settings, solvers, _ = start
    width = schema.n_features
    are_few = batch.n_counted < _FEW_ROWS * (width + settings.fit_intercept)
    may_be_ridge = settings.is_ridge(width) and settings.keeps_summary(width)
    if "ohbk" in solvers and are_few and may_be_ridge:
        stream = Start.usual(schema, settings).model(batch.rows.sparse)
        stream.has_warned = True  # the order of the rows means nothing to `fit`
        with suppress(DivergenceError):  # it is for the sweeps to report that
            stream.learn(batch, lambda rows: None, None, needs_rollback=False)
            return "ridge" in stream.solvers()
    return False


def _columns_in_use(start: Start, batch: Batch) -> Indices | None:
    """Return those of sparse rows and of the origins, or None if all are to be read."""
    if "exact" in start.solvers or not batch.rows.sparse:
        return None
    is_used = np.zeros(batch.rows.n_features, bool)
    is_used[batch.rows.stored_columns()] = True
    for origin in start.origins:
        is_used |= origin.coef != 0
    return np.flatnonzero(is_used) if is_used.any() and not is_used.all() else None


def _narrowed(start: Start, columns: Indices) -> Start:
    return start._replace(
        schema=start.schema._replace(n_features=columns.size, feature_names=None),
        settings=start.settings.narrowed(columns),
        origins=[Linear(coef[columns], intercept) for coef, intercept in start.origins],
    )


def _widened(narrow: Model, columns: Indices, fresh: Model) -> Model:
    """Return a `fresh` model of all columns, which takes over from one of some."""
    lineups = []
    for wide, lineup in zip(fresh.lineups, narrow.lineups, strict=True):
        learners = {name: wide.learners[name] for name in lineup.learners}
        for name, learner in learners.items():
            learned = lineup.learners[name]
            assert isinstance(learner, Stepper)
            assert isinstance(learned, Stepper)
            learner.take_over(learned, columns)
        lineups.append(lineup._replace(learners=learners))
    return fresh.replaced(lineups=lineups, rows=narrow.rows)
