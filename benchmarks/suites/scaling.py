"""How the cost grows with ten times the rows and ten times the features."""

from functools import partial
from typing import Any

from sklearn.linear_model import LinearRegression

from skohbk import OHBKRegressor

from ..common import best_times, plain, print_table, sgd
from ..data.synthetic import dense_problem

RUNS = {
    "`partial_fit`, the paper's step": lambda X, y: plain().partial_fit(X, y),
    "`partial_fit`, defaults": lambda X, y: OHBKRegressor().partial_fit(X, y),
    "`fit`, defaults": lambda X, y: OHBKRegressor(random_state=0).fit(X, y),
    "`SGDRegressor.partial_fit`": lambda X, y: sgd().partial_fit(X, y),
    "`LinearRegression.fit`": lambda X, y: LinearRegression().fit(X, y),
}


def milliseconds(n_rows: int, n_features: int) -> list[Any]:
    X, y, _ = dense_problem(n_rows, n_features, low=0.0, noise=1.0)
    runs = (partial(run, X, y) for run in RUNS.values())
    return [1e3 * seconds for seconds in best_times(*runs, repeats=3)]


def main() -> None:
    shapes = [(100_000, 50), (1_000_000, 50), (100_000, 500)]
    columns = [milliseconds(*shape) for shape in shapes]
    header = ["Call", *(f"{m:,} x {n}" for m, n in shapes)]
    print_table(
        "Growth on noisy rows, milliseconds", header, zip(RUNS, *columns, strict=True)
    )
