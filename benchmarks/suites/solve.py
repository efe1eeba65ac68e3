"""Time and peak memory to a stated accuracy, for streaming and batch solvers alike."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import count
from time import perf_counter
from typing import Any, NamedTuple

import kaczmarz
import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import lsqr

from skohbk import OHBKRegressor

from ..common import best_times, figure, peak_megabytes, print_table
from ..data.synthetic import dense_problem, sparse_problem
from ..peers.learners import (
    LEARNERS,
    Learner,
    RecursiveLeastSquares,
    ScaledSGD,
    Sklearn,
    VowpalWabbit,
)

SECONDS_ALLOWED = 3
ROWS_ALLOWED = 10**7
NOT_REACHED, NOT_APPLICABLE = "not reached", "n/a"


class Problem(NamedTuple):
    X: Any
    y: Any
    intercept: bool
    batch_size: int
    is_solved: Callable[[Any, float], bool]


def recovery(X: Any, y: Any, signal: Any, batch_size: int) -> Problem:
    def is_solved(coef: Any, intercept: float) -> bool:
        return np.linalg.norm(coef - signal) < 1e-4 * np.linalg.norm(signal)

    return Problem(X, y, False, batch_size, is_solved)


def noisy_table() -> Problem:
    X, y, _ = dense_problem(200_000, 50, noise=4.0)
    X = (X + X[:, :1] + np.linspace(0, 5, 50)) * np.logspace(-1, 2, 50)
    design = np.column_stack([X, np.ones(len(y))])
    best, gram = np.linalg.lstsq(design, y, rcond=None)[0], design.T @ design / len(y)

    def is_solved(coef: Any, intercept: float) -> bool:
        error = np.append(coef, intercept) - best
        return error @ gram @ error < 0.002 * y.var()

    return Problem(X, y, True, 2000, is_solved)


def cell(seconds: float, megabytes: float | None) -> str:
    memory = "" if megabytes is None else f", {figure(megabytes)} MB"
    return f"{figure(1e3 * seconds)} ms{memory}"


def streamed(make: Callable[[int, bool], Learner], problem: Problem) -> str:
    """Cycle over the rows a batch at a time, timing the learning alone."""
    X, y, intercept, size, is_solved = problem
    learner = make(X.shape[1], intercept)
    if scipy.sparse.issparse(X) and not learner.takes_sparse:
        return NOT_APPLICABLE
    if not isinstance(learner, Sklearn):
        size //= 10  # it loops in Python anyway, so let it stop as early as it can
    batch_at = cache(lambda k: learner.convert(X[k : k + size], y[k : k + size]))
    batches, seconds = [], 0.0
    while seconds < SECONDS_ALLOWED and len(batches) * size < ROWS_ALLOWED:
        batches.append(batch_at(len(batches) * size % len(y)))
        staged, started = learner.stage(batches[-1]), perf_counter()
        learner.learn(staged)
        seconds += perf_counter() - started
        if is_solved(*learner.model()):
            break
    else:
        return NOT_REACHED
    if isinstance(learner, VowpalWabbit):  # its memory is out of Python's sight
        return cell(seconds, None)

    def run() -> None:
        fresh = make(X.shape[1], intercept)
        for batch in batches:
            fresh.learn(batch)

    return cell(best_times(run, repeats=3)[0], peak_megabytes(run))


def least_effort(solver: Callable[..., Any], iterative: bool, problem: Problem) -> str:
    """Give a batch solver hindsight: the fewest rows and iterations that are enough."""
    (n_rows, n), found = problem.X.shape, []
    for m in sorted({min(times * n, n_rows) for times in (2, 10, 200, n_rows)}):
        X, y = problem.X[:m], problem.y[:m]
        if problem.intercept:
            X = np.column_stack([X, np.ones(m)])
        for power in count(2):
            run, started = partial(solver, X, y, int(1.5**power)), perf_counter()
            solution = run()
            if problem.is_solved(solution[:n], solution[n:].sum()):
                found.append((best_times(run, repeats=3)[0], peak_megabytes(run)))
                break
            if (
                not iterative
                or power > 35
                or perf_counter() - started > SECONDS_ALLOWED
            ):
                break
    return cell(*min(found)) if found else NOT_REACHED


def by_lsqr(X: Any, y: Any, iterations: int) -> Any:
    return lsqr(X, y, atol=0, btol=0, conlim=0, iter_lim=iterations)[0]


def by_cholesky(X: Any, y: Any, iterations: int) -> Any:
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(X.T @ X), X.T @ y)


def by_kaczmarz(X: Any, y: Any, iterations: int) -> Any:
    return kaczmarz.Cyclic.solve(X, y, tol=None, maxiter=iterations)


def by_fit(problem: Problem) -> str:
    model = OHBKRegressor(fit_intercept=problem.intercept, random_state=0)
    run = partial(model.fit, problem.X, problem.y)
    [seconds] = best_times(run, repeats=3)
    solved = problem.is_solved(model.coef_, model.intercept_)
    return cell(seconds, peak_megabytes(run)) if solved else NOT_REACHED


def dense_only(method: Callable[[Problem], str], problem: Problem) -> str:
    return NOT_APPLICABLE if scipy.sparse.issparse(problem.X) else method(problem)


def rows(problems: list[Problem]) -> Iterator[list[str]]:
    learners = LEARNERS | {
        "SGDRegressor, scaled and averaged": ScaledSGD,
        "Recursive least squares": RecursiveLeastSquares,
    }
    methods = {name: partial(streamed, make) for name, make in learners.items()} | {
        "kaczmarz-algorithms": partial(
            dense_only, partial(least_effort, by_kaczmarz, True)
        ),
        "LSQR": partial(least_effort, by_lsqr, True),
        "Direct (Cholesky)": partial(
            dense_only, partial(least_effort, by_cholesky, False)
        ),
        "skohbk `fit`, all rows, default `tol`": by_fit,
    }
    for name, method in methods.items():
        with np.errstate(all="ignore"):  # some peers blow up
            yield [name, *map(method, problems)]


def main() -> None:
    problems = {
        "U[0.5, 1], 20,000 x 50": recovery(*dense_problem(20_000, 50, low=0.5), 500),
        "U[0.5, 1], 20,000 x 1,000": recovery(
            *dense_problem(20_000, 1000, low=0.5), 1000
        ),
        "Sparse, 400,000 x 20,000": recovery(
            *sparse_problem(400_000, 20_000, 20), 20_000
        ),
        "Noisy raw table, 200,000 x 50": noisy_table(),
    }
    title = "Time and peak memory to a given accuracy"
    print_table(title, ["Solver", *problems], rows(list(problems.values())))
