"""Peak memory, and the time of the first fit in a new process."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from skohbk import OHBKRegressor
from skohbk.datasets import stream_uniform

from ..common import call_each, peak_megabytes, print_table, sgd
from ..data.synthetic import dense_problem

FIRST_FIT = """
import time, numpy as np, skohbk
X = np.random.default_rng(0).normal(size=(1000, 10))
y = X[:, 0] + {noise} * X[:, 1] ** 2
started = time.perf_counter()
skohbk.OHBKRegressor().{method}(X, y).coef_
print(time.perf_counter() - started)
"""


def memory_row(name: str, batches: Callable[[], Any]) -> list[Any]:
    OHBKRegressor().partial_fit(*next(iter(batches())))  # compiles
    models = (OHBKRegressor(), sgd())
    peaks = [
        peak_megabytes(lambda m=m: call_each(m.partial_fit, batches())) for m in models
    ]
    return [name, *peaks]


def memory() -> Iterator[list[Any]]:
    for n_rows in (10**6, 10**7):
        yield memory_row(
            f"{n_rows:,} rows, generated 1,000 at a time",
            lambda m=n_rows: stream_uniform(np.ones(50), m, batch_size=1000, noise=1.0),
        )
    X, y, _ = dense_problem(400_000, 50, noise=1.0)
    for name, form in {
        "400,000 rows at once (160 MB), C order": X,
        "The same, float32": X.astype(np.float32),
        "The same, Fortran order": np.asfortranarray(X),
        "The same, DataFrame": pd.DataFrame(X),
    }.items():
        yield memory_row(name, lambda form=form: [(form, y)])


def first_fits() -> Iterator[list[Any]]:
    for name, method, noise in (
        ("`fit`, noisy", "fit", 1),
        ("`fit`, noiseless", "fit", 0),
        ("`partial_fit`, noisy", "partial_fit", 1),
    ):
        with tempfile.TemporaryDirectory() as cache:
            command = [
                sys.executable,
                "-c",
                FIRST_FIT.format(method=method, noise=noise),
            ]
            env = os.environ | {"NUMBA_CACHE_DIR": cache}
            yield [
                name,
                *(float(subprocess.check_output(command, env=env)) for _ in range(2)),
            ]


def main() -> None:
    header = ["Input, 50 features", "skohbk", "SGDRegressor"]
    print_table("Peak memory of `partial_fit`, MB", header, memory())
    header = ["Call", "Uncached", "Cached"]
    print_table(
        "First call in a process, seconds after the imports", header, first_fits()
    )
