"""Find the best blend of merged models, with one pass over the rows for each.

An average of models is biased when their rows differ, as sorted partitions do. But the
loss is quadratic, so its gradient and its curvature along a few directions, which are
sums over partitions, give the exact minimum within their span. The directions lead to
each merged model and down each preconditioned gradient. The loss then never rises, and
falls at least as fast as under conjugate gradients, however the rows are partitioned.
"""

from typing import NamedTuple

import numpy as np

from .._data.rows import Batch, Rows
from .._types import Floats, Linear
from .objective import Objective, Space

_MOST_DIRECTIONS = 40  # twenty rounds' worth; each costs O(n) on the client
_LEAST_CURVATURE = 1e-10  # relative; directions that differ by less are the same


class Probe(NamedTuple):
    """What to measure on every partition."""

    space: Space
    model: Linear
    directions: list[Floats]


def measure(probe: Probe, batch: Batch, target: int) -> Floats:
    """Return the batch's descent gradient, then its curvature along each direction."""
    whole, space = Objective.of(batch, target), probe.space
    sums = np.zeros((1 + len(probe.directions), space.centre.size + 1))
    for block in batch.rows.blocks(small=not batch.rows.sparse):
        chosen = block.selection
        part = Objective(Rows(block.matrix()), whole.y[chosen], whole.weights[chosen])
        vectors = [part.change(direction, space) for direction in probe.directions]
        vectors.insert(0, part.residual(probe.model))
        sums += [part.gradient(vector, space) for vector in vectors]
    return sums


class Blend:
    """The best model so far for one target, and the directions that led to it."""

    def __init__(self, origin: Linear, space: Space, weight: float) -> None:
        self.model, self._space, self._weight = origin, space, weight
        self._directions: list[Floats] = []
        self._curvatures: list[Floats] = []
        if space.fit_intercept:
            self._directions.append(np.append(np.zeros(space.centre.size), 1.0))

    def probe(self, merged: Linear) -> Probe:
        """Return what `absorb` needs to know in order to take in a merged model."""
        space, direction = self._space, np.append(*merged) - np.append(*self.model)
        direction[-1] += space.fit_intercept * (space.centre @ direction[:-1])
        self._directions.append(direction)
        return Probe(space, self.model, self._directions[len(self._curvatures) :])

    def absorb(self, sums: Floats) -> None:
        """Move to the best point in reach, given `measure` summed over all rows."""
        space = self._space
        self._curvatures.extend(sums[1:])
        del self._directions[:-_MOST_DIRECTIONS], self._curvatures[:-_MOST_DIRECTIONS]
        directions = np.array(self._directions)
        curvatures = np.array(self._curvatures)
        curvatures += [space.penalty(direction[:-1]) for direction in directions]
        gradient = sums[0] - space.penalty(self.model.coef)
        changes = directions.copy()  # in the coordinates of the sums
        if not space.fit_intercept:
            changes[:, -1] = directions[:, :-1] @ space.centre
        hessian = changes @ curvatures.T
        lengths = np.sqrt(np.maximum(np.diag(hessian), 0.0))
        lengths[lengths == 0] = np.inf
        scaled = hessian / lengths / lengths[:, None]
        slopes = changes @ gradient / lengths
        amounts = np.linalg.lstsq(scaled, slopes, _LEAST_CURVATURE)[0] / lengths
        self.model = space.moved(self.model, amounts @ directions)
        gradient -= amounts @ curvatures
        self._directions.append(space.descent(gradient / self._weight)[0])
