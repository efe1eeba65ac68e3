"""OHBKRecovery: time to a relative error of 1e-8, beside the peer for each switch."""

import warnings
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

import kaczmarz
import numpy as np
from scipy.optimize import lsq_linear
from sklearn.base import clone
from sklearn.linear_model import HuberRegressor, Lasso, OrthogonalMatchingPursuit

from skohbk import OHBKRecovery

from ..common import against, best_times, figure, print_table, sgd
from ..data.synthetic import dense_problem

GOAL = 1e-8
Problem = tuple[Any, Any, Any]


def corrupted(low: float | None, seed: int) -> Problem:
    rng, shape = np.random.default_rng(seed), (30_000, 50)
    X = rng.normal(size=shape) if low is None else rng.uniform(low, 1, shape)
    signal = rng.normal(size=50)
    return (
        X,
        X @ signal + (rng.random(len(X)) < 0.35) * rng.normal(0, 100, len(X)),
        signal,
    )


def few(n_rows: int, seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    X, signal = rng.normal(size=(n_rows, 1000)), np.zeros(1000)
    signal[rng.choice(1000, 10, replace=False)] = rng.normal(size=10)
    return X, X @ signal, signal


def unsigned(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    X, signal = rng.normal(size=(8000, 50)), rng.normal(size=50)
    return X, np.abs(X @ signal), signal


def binary(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    X, signal = rng.normal(size=(150, 200)), rng.integers(2, size=200).astype(float)
    return X, X @ signal, signal


def error(coef: Any, signal: Any) -> float:
    return float(
        min(np.linalg.norm(coef - s) for s in (signal, -signal))
        / np.linalg.norm(signal)
    )


def huber(X: Any, y: Any) -> Any:
    return (
        HuberRegressor(
            alpha=0, epsilon=1.01, fit_intercept=False, tol=1e-12, max_iter=1000
        )
        .fit(X, y)
        .coef_
    )


def quantile_kaczmarz(X: Any, y: Any) -> Any:
    options = {"quantile": 0.55, "window_size": 512, "tol": None, "maxiter": len(y)}
    return kaczmarz.WindowedQuantile.solve(X, y, **options)


def pursuit(X: Any, y: Any) -> Any:
    return (
        OrthogonalMatchingPursuit(n_nonzero_coefs=10, fit_intercept=False)
        .fit(X, y)
        .coef_
    )


def lasso(X: Any, y: Any) -> Any:
    model = Lasso(fit_intercept=False, tol=1e-14, max_iter=300, warm_start=True)
    for alpha in np.logspace(
        -1, -9, 9
    ):  # its bias is alpha, and small ones need a path
        model.set_params(alpha=alpha).fit(X, y)
    return model.coef_


def bounded(X: Any, y: Any) -> Any:
    return lsq_linear(X, y, (0, 1), method="bvls", tol=1e-12).x


ROBUST = {"HuberRegressor": huber, "kaczmarz-algorithms": quantile_kaczmarz}
SPARSE = {"OrthogonalMatchingPursuit": pursuit, "Lasso": lasso}
CASES: dict[
    str, tuple[Callable[[int], Problem], dict[str, Any], str, dict[str, Any]]
] = {
    "35% corrupted, Gaussian": (
        lambda s: corrupted(None, s),
        {"quantile": 0.55},
        "partial_fit",
        ROBUST,
    ),
    "35% corrupted, U[0, 1]": (
        lambda s: corrupted(0.0, s),
        {"quantile": 0.55},
        "partial_fit",
        ROBUST,
    ),
    "10 of 1,000, streamed": (
        lambda s: few(3000, s),
        {"l1": 3.0},
        "partial_fit",
        SPARSE,
    ),
    "10 of 1,000, 200 rows": (lambda s: few(200, s), {"l1": 3.0}, "fit", SPARSE),
    "Magnitudes": (unsigned, {"magnitudes": True}, "partial_fit", {}),
    "Zeros and ones": (binary, {"bounds": (0, 1)}, "fit", {"lsq_linear": bounded}),
}


def rows_needed(problem: Problem, beta: float, switch: Any, method: str) -> float:
    X, y, signal = problem
    model = OHBKRecovery(beta, **switch, random_state=0)
    if method == "fit":
        is_met = error(model.fit(X, y).coef_, signal) < GOAL
        return model.n_samples_seen_ if is_met else np.inf
    for k in range(0, len(y), 100):
        if (
            error(model.partial_fit(X[k : k + 100], y[k : k + 100]).coef_, signal)
            < GOAL
        ):
            return k + 100
    return np.inf


def accuracy() -> Iterator[list[Any]]:
    for name, (make, switch, method, _) in CASES.items():
        problems = [make(seed) for seed in range(9)]
        model = OHBKRecovery(**switch, random_state=0)
        errors = [
            error(getattr(clone(model), method)(X, y).coef_, s) for X, y, s in problems
        ]
        needed = [
            np.median([rows_needed(p, b, switch, method) for p in problems])
            for b in (0, 0.3)
        ]
        [setting] = (f"`{key}={value}`" for key, value in switch.items())
        yield [
            name,
            setting,
            f"{np.median(errors):.0e}",
            *(f"{n:,.0f}" for n in needed),
        ]


def races() -> Iterator[list[Any]]:
    """Time each on all of the rows, and say what error it reached."""
    for name, (make, switch, method, peers) in CASES.items():
        X, y, signal = make(0)
        model = OHBKRecovery(**switch, random_state=0)
        [ours] = best_times(
            lambda m=model, X=X, y=y, f=method: getattr(clone(m), f)(X, y), repeats=3
        )
        for peer, solve in peers.items():
            started = perf_counter()
            reached, seconds = error(solve(X, y), signal), perf_counter() - started
            if seconds < 1:
                [seconds] = best_times(lambda s=solve, X=X, y=y: s(X, y), repeats=3)
            ratio = against(seconds / ours, 10 if "kaczmarz" in peer else None)
            yield [
                name,
                figure(1e3 * ours),
                peer,
                figure(1e3 * seconds),
                f"{reached:.0e}",
                ratio,
            ]


def throughput() -> Iterator[list[Any]]:
    X, y, _ = dense_problem(400_000, 50, noise=1.0)
    for switch in (
        {"quantile": 0.7},
        {"bounds": (-2, 2)},
        {"magnitudes": True},
        {"l1": 1.0},
    ):
        ours, theirs = best_times(
            lambda s=switch: OHBKRecovery(**s).partial_fit(X, y),
            lambda: sgd().partial_fit(X, y),
        )
        [key] = switch
        yield [
            f"`{key}`",
            1e9 * ours / len(y),
            against(theirs / ours, 1 if key == "bounds" else None),
        ]


def main() -> None:
    header = [
        "Problem",
        "Switch",
        "Error",
        "Rows to 1e-8, beta=0",
        "The same, beta=0.3",
    ]
    print_table("Medians of nine seeds", header, accuracy())
    header = ["Problem", "skohbk", "Peer", "Its time", "Its error", "Speed-up"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the peers', about convergence
        print_table("Time for the whole problem, milliseconds", header, races())
    header = ["Switch", "Nanoseconds a row", "Beside SGDRegressor"]
    print_table("Throughput, 50 features", header, throughput())
