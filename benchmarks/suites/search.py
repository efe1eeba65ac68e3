"""MomentumSearchCV beside GridSearchCV, on the same estimator, grid, folds, budget."""

import warnings
from typing import Any

from sklearn.model_selection import GridSearchCV

from skohbk import MomentumSearchCV

from ..common import against, best_times, plain, print_table
from ..data.synthetic import dense_problem


def row(n_rows: int, target: float | None) -> list[Any]:
    X, y, _ = dense_problem(n_rows, 50, low=0.0)
    model = plain(fit_intercept=False, max_iter=1, tol=None, random_state=0)
    betas = [k / 10 for k in range(9)]
    grid, ours, two_jobs = best_times(
        lambda: GridSearchCV(model, {"beta": betas}).fit(X, y),
        lambda: MomentumSearchCV(model, betas, budget=1).fit(X, y),
        lambda: MomentumSearchCV(model, betas, budget=1, n_jobs=2).fit(X, y),
    )
    single = [1e3 * grid, 1e3 * ours, against(grid / ours, target)]
    return [f"{n_rows:,} x 50", *single, against(ours / two_jobs)]


def main() -> None:
    header = [
        "Data",
        "GridSearchCV",
        "MomentumSearchCV",
        "Speed-up",
        "Gain from `n_jobs=2`",
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # GridSearchCV's, about diverging candidates
        rows = map(row, (4000, 100_000), (None, 2))
        print_table("Nine betas, five folds, milliseconds", header, rows)
