"""Find the best blend of merged models, with one pass over the rows for each.

An average of models is biased when their rows differ, as sorted partitions do. But the
loss is quadratic, so its gradient and its curvature along a few directions, which are
sums over partitions, give the exact minimum within their span. The directions lead to
each merged model and down each preconditioned gradient. The loss then never rises, and
falls at least as fast as under conjugate gradients, however the rows are partitioned.

Vectors here are coefficients followed by the prediction at the centre, or by the
intercept for a model.
"""

from typing import NamedTuple

import numpy as np

from . import preconditioner, products
from .finish import precondition
from .layout import Floats
from .moments import Moments
from .rows import Batch, Rows
from .state import Settings

_MOST_DIRECTIONS = 40


class Probe(NamedTuple):
    """What to measure on every partition."""

    centre: Floats
    fit_intercept: bool
    model: Floats
    directions: list[Floats]


def measure(probe: Probe, batch: Batch, column: int) -> Floats:
    """Return the batch's descent gradient, then its curvature along each direction."""
    centre, model = probe.centre, probe.model
    sums = np.zeros((1 + len(probe.directions), model.size))
    for block in batch.rows.blocks(small=not batch.rows.sparse):
        rows, weights = Rows(block.matrix()), batch.weights_of(block)
        predictions = products.predict(rows, [(model[:-1], model[-1])])[0]
        vectors = [batch.targets_of(block, column) - predictions] + [
            products.centred_product(rows, probe.fit_intercept * centre, d[:-1]) + d[-1]
            for d in probe.directions
        ]
        for total, vector in zip(sums, vectors, strict=True):
            weighted = weights * vector if weights.size else vector
            total[:-1] += products.transposed_product(rows, centre, weighted)
            total[-1] += weighted.sum()
    return sums


class Blend:
    """The best model so far for one target, and the directions that led to it."""

    def __init__(
        self, origin: Floats, moments: Moments, settings: Settings, sparse: bool
    ) -> None:
        self.model, self._centre = origin, moments.mean
        self._fit_intercept, self._weight = settings.fit_intercept, moments.weight
        self._metric = preconditioner.metric_for(moments, sparse)
        wide = moments.rows <= moments.mean.size
        if not settings.scales_columns(wide):
            self._metric[:] = self._metric.min()
        self._directions: list[Floats] = []
        self._curvatures: list[Floats] = []
        if settings.fit_intercept:
            self._directions.append(np.append(np.zeros(moments.mean.size), 1.0))

    def probe(self, merged: Floats) -> Probe:
        """Return what `absorb` needs to know in order to take in a merged model."""
        direction = merged - self.model
        direction[-1] += self._fit_intercept * (self._centre @ direction[:-1])
        self._directions.append(direction)
        fresh = self._directions[len(self._curvatures) :]
        return Probe(self._centre, self._fit_intercept, self.model, fresh)

    def absorb(self, sums: Floats) -> None:
        """Move to the best point in reach, given `measure` summed over all rows."""
        self._curvatures.extend(sums[1:])
        del self._directions[:-_MOST_DIRECTIONS], self._curvatures[:-_MOST_DIRECTIONS]
        directions, curvatures = np.array(self._directions), np.array(self._curvatures)
        changes = directions.copy()  # in the coordinates of the sums
        if not self._fit_intercept:
            changes[:, -1] = directions[:, :-1] @ self._centre
        hessian = changes @ curvatures.T
        lengths = np.sqrt(np.maximum(np.diag(hessian), 0.0))
        lengths[lengths == 0] = np.inf
        scaled = hessian / lengths / lengths[:, None]
        amounts = np.linalg.lstsq(scaled, changes @ sums[0] / lengths, rcond=1e-10)[0]
        amounts /= lengths
        step = amounts @ directions
        step[-1] -= self._fit_intercept * (self._centre @ step[:-1])
        self.model = self.model + step
        gradient = (sums[0] - amounts @ curvatures) / self._weight
        self._directions.append(
            precondition(gradient, self._metric, self._centre, self._fit_intercept)[0]
        )
