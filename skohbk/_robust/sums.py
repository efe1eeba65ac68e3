"""Sums of the rows' scores, whose products are the middle of a sandwich estimator.

A row's score is ``weight * residual * x``.
"""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._data.values import is_instance
from .._jit import Out, kernel
from .._learners.base import Undo
from .._types import Floats, Indices, Params, Table


class Windows(NamedTuple):
    """Newey and West's (1987) sum, which is White's (1980) if there are no lags.

    Two rows that are ``l`` apart share ``lags + 1 - l`` windows of ``lags + 1`` rows.
    So the products of the windows' totals give each lag its Bartlett weight.
    """

    products: Floats  # of the totals of the windows that have ended
    latest: Floats  # the scores of the last `lags` rows; zero before the first

    @classmethod
    def empty(cls, width: int, lags: int) -> "Windows":
        """Return the sum of no scores."""
        return cls(np.zeros((width, width)), np.zeros((lags, width)))

    def added(self, scores: Floats) -> "Windows":
        """Return the sum with the next rows' scores."""
        lags = len(self.latest)
        if not lags:
            return Windows(self.products + scores.T @ scores, self.latest)
        scores = np.vstack([self.latest, scores])
        running = np.cumsum(scores, axis=0)
        totals = running[lags:].copy()
        totals[1:] -= running[: -lags - 1]
        return Windows(self.products + totals.T @ totals, scores[-lags:].copy())

    def middle(self) -> Floats:
        """Return the sum, with the windows that reach beyond the last row."""
        closed = self.added(np.zeros(self.latest.shape))
        return closed.products / (len(self.latest) + 1)


def cluster_labels(groups: Table, n_rows: int, counted: Indices | None) -> Table:
    """Check a label for each row; return those of the `counted` ones, as a Series."""
    import pandas as pd  # slow to import

    if isinstance(groups, list | tuple):  # NumPy would turn 1 and "1" into the same
        groups = np.fromiter(groups, object, len(groups))
    elif not is_instance(groups, "pandas", "Series"):
        groups = np.asarray(groups)
    if groups.shape != (n_rows,):
        raise ValueError(
            f"groups must have one label for each of the {n_rows} rows, but has shape "
            f"{groups.shape}."
        )
    labels = pd.Series(groups).iloc[slice(None) if counted is None else counted]
    if labels.isna().any():
        raise ValueError("groups has missing labels. Give those rows a label first.")
    return labels


class Clusters:
    """Each cluster's total score (Liang and Zeger, 1986)."""

    def __init__(self, labels: list[Hashable], totals: Floats) -> None:
        self.places = {label: place for place, label in enumerate(labels)}
        self._totals = np.array(totals)  # by cluster and target, with room for more

    def totals(self) -> Floats:
        """Return the totals of the clusters so far."""
        return self._totals[: len(self.places)]

    def places_of(self, labels: Table, undos: list[Undo]) -> Indices:
        """Return the place of each row's cluster, and make room for new ones."""
        try:
            codes, distinct = labels.factorize()
        except TypeError as error:
            raise ValueError(f"groups must hold hashable labels: {error}.") from None
        places = self.places
        undos.append(partial(self._restore, len(places), self._totals))
        found = [places.setdefault(label, len(places)) for label in distinct.tolist()]
        if len(places) > len(self._totals):  # doubling keeps the cost of growth linear
            self._totals = np.pad(self._totals, [(0, len(places)), (0, 0), (0, 0)])
        rows = np.array(found, int)
        undos.append(partial(self._totals.__setitem__, rows, self._totals[rows]))
        return rows[codes]

    def add(self, places: Indices, scores: Floats) -> None:
        """Add rows' scores to the totals at these places, which `places_of` gave."""
        n_clusters = len(self._totals)
        flat = np.ascontiguousarray(scores).reshape(len(scores), -1)
        _add_rows(places, flat, self._totals.reshape(n_clusters, -1))

    def _restore(self, count: int, totals: Floats) -> None:
        self._totals = totals
        while len(self.places) > count:
            self.places.popitem()

    def save(self) -> Params:
        """Return the constructor's arguments, which later rows leave alone."""
        return {"labels": list(self.places), "totals": self.totals().copy()}


@kernel
def _add_rows(places: Indices, scores: Floats, totals: Out) -> None:
    for i in range(len(scores)):
        for j in range(scores.shape[1]):
            totals[places[i], j] += scores[i, j]
