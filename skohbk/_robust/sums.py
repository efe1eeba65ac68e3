"""Sums of the rows' scores, whose products are the middle of a sandwich estimator.

A row's score is ``weight * residual * x``.
"""

import warnings
from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.jit import Out, kernel
from .._base.types import ALL, Floats, Indices, Params, Table
from .._base.undoing import Undo
from .._data.labels import as_series, distinct, label_of, number_of, texts_by_number

_LARGEST_EXACT_INTEGER = 2.0**53  # in a double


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


def cluster_values(
    groups: Table, n_rows: int, counted: Indices | None
) -> tuple[Indices, list[Hashable]]:
    """Check a label for each row; return `distinct` of the `counted` ones."""
    shape = (len(groups),) if isinstance(groups, list | tuple) else np.shape(groups)
    if shape != (n_rows,):
        raise ValueError(
            f"groups must have one label for each of the {n_rows} rows, but has shape "
            f"{shape}."
        )
    series = as_series(groups).iloc[ALL if counted is None else counted]
    codes, values = distinct(series, "groups")
    if (codes < 0).any():
        raise ValueError("groups has missing labels. Give those rows a label first.")
    if series.dtype.kind == "f" and (series.abs() > _LARGEST_EXACT_INTEGER).any():
        warnings.warn(
            "groups holds floats so large that distinct integers may have been rounded "
            'to one label. Read the column with dtype="Int64" or dtype=str.',
            stacklevel=2,
        )
    return codes, values


def _as_texts(labels: list[Hashable]) -> list[Hashable]:
    """Return labels with each number as the text that it stands for, also in tuples."""
    all_parts = [one if isinstance(one, tuple) else (one,) for one in labels]
    texts = texts_by_number(part for parts in all_parts for part in parts)
    return [tuple(texts.get(part, part) for part in parts) for parts in all_parts]


class Clusters:
    """Each cluster's total score (Liang and Zeger, 1986).

    There is a total for each value, and values with one label are added up at the end.
    That is not done once a Python list has held both 7 and "7": no reader of files
    gives that, so they are meant to differ.
    """

    def __init__(
        self, labels: list[Hashable], totals: Floats, keeps_types: bool = False
    ) -> None:
        self.places = {label: place for place, label in enumerate(labels)}
        self.keeps_types = keeps_types
        self._totals = np.array(totals)  # by value and target, with room for more

    def totals(self) -> Floats:
        """Return the totals of the clusters so far."""
        by_value = self._totals[: len(self.places)]
        if self.keeps_types:
            return by_value
        clusters: dict[Hashable, int] = {}
        labels = _as_texts(list(map(label_of, self.places)))
        found = [clusters.setdefault(label, len(clusters)) for label in labels]
        totals = np.zeros((len(clusters), *by_value.shape[1:]))
        np.add.at(totals, np.array(found, int), by_value)
        return totals

    def places_of(
        self, groups: Table, n_rows: int, counted: Indices | None, undos: list[Undo]
    ) -> Indices:
        """Return the place of each `counted` row's total, and make room for more."""
        codes, values = cluster_values(groups, n_rows, counted)
        places = self.places
        undos.append(
            partial(self._restore, len(places), self._totals, self.keeps_types)
        )
        if isinstance(groups, list | tuple):
            texts = {number_of(label_of(v)) for v in values if isinstance(v, str)}
            self.keeps_types |= any(
                v in texts for v in values if not isinstance(v, str)
            )
        found = [places.setdefault(value, len(places)) for value in values]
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

    def _restore(self, count: int, totals: Floats, keeps_types: bool) -> None:
        self.keeps_types = keeps_types
        self._totals = totals
        while len(self.places) > count:
            self.places.popitem()

    def save(self) -> Params:
        """Return the constructor's arguments, which later rows leave alone."""
        return {
            "labels": list(self.places),
            "totals": self._totals[: len(self.places)].copy(),
            "keeps_types": self.keeps_types,
        }


@kernel
def _add_rows(places: Indices, scores: Floats, totals: Out) -> None:
    for i in range(len(scores)):
        for j in range(scores.shape[1]):
            totals[places[i], j] += scores[i, j]
