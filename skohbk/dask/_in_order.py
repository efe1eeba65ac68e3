"""Pass a model from partition to partition. No task changes its inputs."""

from copy import deepcopy
from typing import Any, NoReturn
from uuid import uuid4

import dask
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from .._pipeline import innermost
from ._partitions import LazyBatch, unpack

# Partitions in one graph. Dask orders a chain in memory that grows as its square.
_STAGE = 500


def fit_in_order(model: Any, batches: list[LazyBatch], n_rounds: int) -> Any:
    """Return the model after all rounds."""
    for _ in range(n_rounds):
        latest = None
        for k in range(0, len(batches), _STAGE):
            latest = _chain(model, latest, batches[k : k + _STAGE]).compute()
        model = refuse_empty() if latest is None else latest
        # To count the rows again would gain nothing, and change what alpha means.
        if np.all(getattr(innermost(model), "exact_", False)):
            break
    return model


def _chain(model: Any, latest: Any, batches: list[LazyBatch]) -> Any:
    """Build the graph at once: link by link, each would copy all before it."""
    name, start = f"visit-{uuid4().hex}", dask.delayed(model, traverse=False)
    inputs = [start, dask.delayed(latest, traverse=False)]
    tasks, latest = {}, inputs[1].key
    for k, batch in enumerate(batches):
        inputs += [part for part in batch if isinstance(part, Delayed)]
        keys = [part.key if isinstance(part, Delayed) else part for part in batch]
        tasks[name, k], latest = (_visit, start.key, latest, *keys), (name, k)
    return Delayed(
        latest, HighLevelGraph.from_collections(name, tasks, inputs), layer=name
    )


def _visit(start: Any, latest: Any, *batch: Any) -> Any:
    """Return the model after a partition, or None while there have been no rows."""
    measurements = unpack(*batch)
    if measurements is None:
        return latest
    X, y, weights = measurements
    extra = {} if weights is None else {"sample_weight": weights}
    return deepcopy(start if latest is None else latest).partial_fit(X, y, **extra)


def refuse_empty() -> NoReturn:
    """Raise the error for data without a row to learn."""
    raise ValueError("X has no rows of positive weight, so there is nothing to fit.")
