"""Fit least squares: when the sweeps stop, and how they are finished."""

from collections.abc import Iterable
from typing import NamedTuple

from .._base.errors import RangeError
from .._base.types import Floats, Linear, Moments
from .._data.rows import Batch
from .._learners.exact import Exact
from .._model.building import continuing_from
from .._model.choice import left_to_summary, without_summary
from .._model.model import Answer, Model
from .conjugate_gradients import Probe, Problem, column_moments, descend, residual_sums
from .goals import Goal, goal_for
from .refine import refine
from .sweeps import Plan, Sweeper

# The summary's solution has about ten correct digits while each feature has this share
# of its variance to itself.
_TRUSTED_INDEPENDENCE = 1e-5


class FitResult(NamedTuple):
    """What `fit` found."""

    model: Model
    sweeps: int
    converged: bool


class _Descent(NamedTuple):
    """What conjugate gradients found."""

    found: dict[int, Linear]  # by target
    moments: Moments | None
    sweeps: int  # with those before them
    converged: bool


def fit_squares(model: Model, batch: Batch, plan: Plan) -> FitResult:
    """Bring a fresh model to least squares."""
    model = _summarised(model, batch)
    if plan.tol is None:
        sweep = Sweeper(batch, plan, model.settings).sweep
        counted_sweeps = max(1, sum(sweep(model) for _ in range(plan.max_iter)))
        model = model.replaced(rows=counted_sweeps * batch.n_counted)
        return FitResult(model, plan.max_iter, True)

    aged = batch  # with each row's weight lowered by its age
    if halflife := model.settings.halflife:
        aged = batch._replace(weights=batch.weights_by_age(halflife))
    finish = _fit_with_summary if model.summariser else _fit_without_summary
    model, n_sweeps, converged = finish(model, batch, aged, plan)
    n_sweeps = max(1, n_sweeps)
    model = model.replaced(rows=n_sweeps * batch.n_counted)
    return FitResult(model, n_sweeps, converged)


def _fit_without_summary(
    model: Model, batch: Batch, aged: Batch, plan: Plan
) -> FitResult:
    """Sweep, and finish by conjugate gradients whatever the sweeps have not solved."""
    goals = _goals(model, aged, plan, range(model.schema.n_targets))
    model, n_sweeps = _sweep(model, batch, plan, goals)
    unmet = {target: goal for target, goal in goals.items() if not goal.is_met}
    descent = _descend(model, aged, plan, unmet, n_sweeps)
    model = _continuing_from(model, descent.found, descent.moments)
    return FitResult(model, descent.sweeps, descent.converged)


def _fit_with_summary(model: Model, batch: Batch, aged: Batch, plan: Plan) -> FitResult:
    """Take the summary's solution, but for noiseless targets that steps can solve."""
    exact = model.summarising("fit").with_all_rows()
    lineups = left_to_summary(model.lineups, lambda target: exact.error(target) > 0)
    model = model.replaced(lineups=lineups)
    stepped = [target for target, one in enumerate(lineups) if len(one.learners) > 1]
    goals = _goals(model, aged, plan, stepped)
    model, n_sweeps = _sweep(model, batch, plan, goals)
    met = {target for target, goal in goals.items() if goal.is_met}

    # With more features than rows, only steps give the least norm in unscaled columns.
    is_wide = batch.n_counted <= batch.rows.n_features
    solvers = model.settings.solvers
    unmet = {}
    if is_wide and solvers.may_scale and not solvers.must_scale:
        unmet = {target: goal for target, goal in goals.items() if target not in met}
    descent = _descend(model, aged, plan, unmet, n_sweeps)
    pinned = _final_answers(model, exact, aged, descent.found, met)
    lineups = left_to_summary(model.lineups, lambda target: target not in met)
    model = model.replaced(lineups=lineups, pinned=pinned)
    return FitResult(model, descent.sweeps, descent.converged)


def _goals(
    model: Model, batch: Batch, plan: Plan, targets: Iterable[int]
) -> dict[int, Goal]:
    return {t: goal_for(model, batch, t, plan.tol or 0.0) for t in targets}


def _continuing_from(
    model: Model, found: dict[int, Linear], moments: Moments | None
) -> Model:
    lineups = list(model.lineups)
    for target, linear in found.items():
        lineups[target] = continuing_from(
            model.schema, model.settings, target, linear, moments
        )
    return model.replaced(lineups=lineups)


def _summarised(model: Model, batch: Batch) -> Model:
    """Fill the summary: only once, or alpha and halflife would change meaning."""
    if exact := model.summariser:
        try:
            for block in model.blocks(batch, batch.counted_rows()):
                exact.learn(block)
            exact.with_all_rows().choose_penalty()
        except RangeError as error:
            batch.require_finite()
            return model.replaced(lineups=without_summary(model.lineups, error))
    return model


def _sweep(
    model: Model, batch: Batch, plan: Plan, goals: dict[int, Goal]
) -> tuple[Model, int]:
    """Sweep while the paper's step is on its way to a goal; count how often."""
    sweep = Sweeper(batch, plan, model.settings).sweep
    n_sweeps = 0
    is_needed = True
    while is_needed and n_sweeps < plan.max_iter and sweep(model):
        n_sweeps += 1
        is_needed = False
        for target, goal in goals.items():
            learners = model.lineups[target].learners
            goal.is_met = False
            if "ohbk" in learners and not model.settings.alpha:
                if better := goal.check(learners["ohbk"].solution(target)):
                    model = _continuing_from(model, {target: better}, None)
                gives_way = goal.is_too_slow and len(learners) > 1
                is_needed |= not (goal.is_met or gives_way)
    return model, n_sweeps


def _descend(
    model: Model, batch: Batch, plan: Plan, goals: dict[int, Goal], n_sweeps: int
) -> _Descent:
    """Reach the goals by conjugate gradients, in the passes that the sweeps left."""
    if not goals or n_sweeps == plan.max_iter:
        return _Descent({}, None, n_sweeps, converged=not goals)
    moments = column_moments(batch)
    # Scaled steps leave the span of the rows, where the solution of least norm lies.
    restarts = model.settings.changes_objective or moments.rows <= moments.mean.size
    problems = {}
    for target, goal in goals.items():
        start = goal.origin if restarts else model.lineups[target].last.solution(target)
        problems[target] = Problem(start, goal.size, plan.tol or 0, goal.small_enough)

    def sum_over_rows(probes: list[Probe]) -> list[Floats]:
        plan.on_rows(batch.n_counted)
        return [residual_sums(probe, batch) for probe in probes]

    found, passes, converged = descend(
        problems, moments, model.settings, sum_over_rows, plan.max_iter - n_sweeps
    )
    return _Descent(found, moments, n_sweeps + passes, converged)


def _final_answers(
    model: Model, exact: Exact, batch: Batch, found: dict[int, Linear], met: set[int]
) -> dict[int, Answer]:
    """Return the answers that the learners of a model with a summary would not give."""
    answers = {}
    is_needed = len(met) + len(found) < model.schema.n_targets
    if is_needed and exact.solve().independence < _TRUSTED_INDEPENDENCE:
        alphas, _, squared_scales = exact.penalties()
        refined = {
            alpha: refine(batch, exact.summary, alpha * squared_scales, exact.solve())
            for alpha in set(alphas)
        }
        for target, alpha in enumerate(alphas):
            answers[target] = Answer(refined[alpha][target], exact.solver)
    for target in met:
        ball = model.lineups[target].learners["ohbk"]
        answers[target] = Answer(ball.solution(target), "ohbk")
    return answers | {target: Answer(one, "scaled") for target, one in found.items()}
