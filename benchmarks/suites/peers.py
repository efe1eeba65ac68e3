"""Rows per second of every streaming peer, each on the input that suits it best."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import kaczmarz
import vowpalwabbit

from ..common import best_times, call_each, print_table
from ..data.synthetic import dense_problem
from ..peers.learners import LEARNERS, Learner, Sklearn, VowpalWabbit


def learner_rates(learner: Learner, X: Any, y: Any) -> list[float]:
    method, calls = learner.single_calls(X[:2000], y[:2000])
    [single] = best_times(lambda: call_each(method, calls), repeats=3)
    if isinstance(learner, VowpalWabbit):
        return [
            cached_file_rate(learner, X[:100_000], y[:100_000]),
            len(calls) / single,
        ]
    n_rows = len(y) if isinstance(learner, Sklearn) else 10_000
    batch = learner.convert(X[:n_rows], y[:n_rows])
    [batched] = best_times(lambda: learner.learn(batch), repeats=3)
    return [n_rows / batched, len(calls) / single]


def cached_file_rate(learner: VowpalWabbit, X: Any, y: Any) -> float:
    """Time Vowpal Wabbit's driver on its binary cache, which a second thread reads."""
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "rows.vw")
        data.write_text("\n".join(learner.convert(X, y)))

        def run() -> None:
            vowpalwabbit.Workspace(data=str(data), cache=True, quiet=True).finish()

        return len(y) / best_times(run, repeats=4)[0]


def rates() -> Iterator[list[Any]]:
    X, y, _ = dense_problem(400_000, 50, low=0.0)
    for name, make in LEARNERS.items():
        yield [name, *learner_rates(make(50, False), X, y)]
    X, y = X[:10_000], y[:10_000]
    [batched] = best_times(
        lambda: kaczmarz.Cyclic.solve(X, y, tol=None, maxiter=len(y))
    )
    yield ["kaczmarz-algorithms", len(y) / batched, "does not stream"]


def main() -> None:
    header = ["Learner", "Batched", "One row a call"]
    print_table("Rows per second, 50 features", header, rates())
