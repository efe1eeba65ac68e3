"""Pass a model from partition to partition. No task changes its inputs."""

from typing import Any, NoReturn

import dask
import numpy as np

from .._base.copying import independent_copy
from .._base.types import Estimator, Table
from .._pipeline.pipeline import innermost
from ._partitions import LazyBatch, unpack

# Partitions in one graph. Dask orders a chain in memory that grows as its square.
_STAGE = 500


def fit_in_order(model: Estimator, batches: list[LazyBatch], n_rounds: int) -> Any:
    """Return the model after all rounds."""
    for _ in range(n_rounds):
        start = dask.delayed(model, traverse=False)
        latest = None
        for k in range(0, len(batches), _STAGE):
            link = dask.delayed(latest, traverse=False)
            for batch in batches[k : k + _STAGE]:
                link = dask.delayed(_visit)(start, link, *batch)
            latest = link.compute()
        model = refuse_empty() if latest is None else latest
        # To count the rows again would gain nothing, and change what alpha means.
        if np.isin(getattr(innermost(model), "solver_", ""), ["exact", "ridge"]).all():
            break
    return model


def _visit(start: Estimator, latest: Estimator, *batch: Table) -> Any:
    """Return the model after a partition, or None while there have been no rows."""
    measurements = unpack(*batch)
    if measurements is None:
        return latest
    X, y, weights = measurements
    extra = {} if weights is None else {"sample_weight": weights}
    model = independent_copy(start if latest is None else latest)
    return model.partial_fit(X, y, **extra)


def refuse_empty() -> NoReturn:
    """Raise the error for data without a row to learn."""
    raise ValueError("X has no rows of positive weight, so there is nothing to fit.")
