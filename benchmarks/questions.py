"""The paper's last two open questions. `make figures` redraws the answers."""

from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from numba import njit

from skohbk import DivergenceError, OHBKRecovery, OHBKRegressor, theory

from .common import print_table

LENGTHS, LOWS = (10, 30, 100, 300), (-1, -0.5, -0.25, 0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9)
ROWS, FEATURES, TRIALS = 4000, 50, 9


def draw_optimal_beta(path: Path) -> None:
    """Draw the optimum of the exact rate, from 60 rows per feature or more."""
    figure, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
    rng = np.random.default_rng(0)
    # The expected cosine between two U[low, 1] rows is mean**2 / mean square.
    cosines = [3 * (1 + low) ** 2 / (4 * (1 + low + low**2)) for low in LOWS]
    for n in LENGTHS:
        samples = (rng.uniform(low, 1, (max(20_000, 60 * n), n)) for low in LOWS)
        betas = [theory.optimal_beta(X, method="diagonal") for X in samples]
        ax.plot(cosines, betas, "o-", markersize=4, label=f"{n} features")
        print(f"  {n} features:", *(f"{beta:.2f}" for beta in betas))
    ax.set(xlabel="Coherence: typical cosine between two rows", ylabel="Optimal beta")
    ax.set_title("U[low, 1] rows, low from -1 to 0.9")
    ax.legend()
    figure.savefig(path, dpi=100)


@njit
def adam(X: Any, y: Any, rate: float, first: float, fall: float) -> Any:
    """Run Adam on the projections, with a rate that falls by `fall` over the stream."""
    x, mean, square = np.zeros(X.shape[1]), np.zeros(X.shape[1]), np.zeros(X.shape[1])
    for t in range(len(y)):
        step = (y[t] - (X[t] * x).sum()) / (X[t] ** 2).sum() * X[t]
        mean = first * mean + (1 - first) * step
        square = 0.999 * square + 0.001 * step**2
        unbiased = mean / (1 - first ** (t + 1)), square / (1 - 0.999 ** (t + 1))
        x += rate * fall ** (t / len(y)) * unbiased[0] / (np.sqrt(unbiased[1]) + 1e-300)
    return x


def with_momentum(X: Any, y: Any, beta: float, smoothing: float = 0.0) -> Any:
    try:
        return OHBKRecovery(beta, smoothing=smoothing).partial_fit(X, y).coef_
    except DivergenceError:
        return np.full(X.shape[1], np.inf)


def preconditioned(X: Any, y: Any, beta: float) -> Any:
    model = OHBKRegressor(beta, fit_intercept=False, precondition=True, average=False)
    return model.partial_fit(X, y).coef_


METHODS: dict[str, tuple[Callable[..., Any], list[Any]]] = {
    "Heavy ball": (with_momentum, [np.arange(0, 0.95, 0.1)]),
    "Adam": (adam, [(0.01, 0.03, 0.1, 0.3, 1.0), (0.0, 0.5, 0.9), (1.0, 0.1, 0.01)]),
    "Smoothed momentum": (
        with_momentum,
        [(0.3, 0.5, 0.7, 0.8, 0.9, 0.97), (0.9, 0.97, 0.99, 0.997)],
    ),
    "`precondition=True`": (preconditioned, [(0, 0.2, 0.4)]),
}
SOURCES = {
    "Gaussian": lambda rng, shape: rng.normal(size=shape),
    "U[0, 1]": lambda rng, shape: rng.uniform(0, 1, shape),
    "U[0.5, 1]": lambda rng, shape: rng.uniform(0.5, 1, shape),
    "U[0.9, 1]": lambda rng, shape: rng.uniform(0.9, 1, shape),
    "Correlated": lambda rng, shape: np.cumsum(rng.normal(size=shape), axis=1),
}


def best_error(method: Callable[..., Any], grid: list[Any], source: Any) -> str:
    rng = np.random.default_rng(0)
    problems = [
        (source(rng, (ROWS, FEATURES)), rng.normal(size=FEATURES))
        for _ in range(TRIALS)
    ]
    with np.errstate(all="ignore"):
        medians = [
            np.median(
                [
                    np.linalg.norm(method(X, X @ x, *setting) - x) / np.linalg.norm(x)
                    for X, x in problems
                ]
            )
            for setting in product(*grid)
        ]
    return f"{np.nanmin(medians):.0e}"


def main() -> None:
    rows = (
        [name, *(best_error(*method, s) for s in SOURCES.values())]
        for name, method in METHODS.items()
    )
    print_table("Relative error after 4,000 rows", ["Method", *SOURCES], rows)
    draw_optimal_beta(
        Path(__file__).parents[1] / "docs" / "figures" / "optimal_beta.png"
    )


if __name__ == "__main__":
    main()
