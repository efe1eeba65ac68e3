"""Encode a table so that a feature is only ever added, and was zero in earlier rows.

Then nothing that has been learned becomes wrong, and least squares equals that of the
whole file.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from heapq import nlargest
from math import inf
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from .._base.types import Mask, Params, Table
from .cells import DATE_PARTS, GAP, OTHER, VALUE, Cells, Kind, likely_kind, read
from .terms import NO_FEATURE, Term

FEW_LEVELS = 100  # so many get a feature at first sight
_SIGHTINGS = 4096  # of labels without a feature, that a term remembers

Tally = dict[Hashable, int]


@dataclass
class Column:
    """An input column. Until its kind is settled, it is read as a category."""

    name: Hashable
    kind: Kind | None = None
    is_declared: bool = False  # as a category, by name or by its type
    terms: list[Term] = field(default_factory=lambda: [Term()])
    remarks: tuple[str, ...] = ()  # the kinds of warning that it has drawn

    def settle(self, series: Table, is_counted: Mask) -> None:
        """Decide the kind, unless all cells so far are gaps or one and the same word.

        That may be a placeholder, such as "unknown", and numbers may follow.
        """
        kind = likely_kind(series, self.name, is_counted)
        self.is_declared = series.dtype == "category"
        if self.is_declared:
            kind = "category"
        elif kind == "category":
            [cells] = read(series, kind, self.name)
            if len({*cells.tally(is_counted), *self.terms[0].places} - {GAP}) == 1:
                return
        self.kind = kind
        if kind == "date":
            self.terms += map(Term, DATE_PARTS)


class _Candidate(NamedTuple):
    """A label that has no feature yet."""

    sightings: float  # counted many times if its term has few levels
    term: Term
    label: Hashable


@dataclass
class Encoding:
    """The features of all columns. Only a fresh `copy` may learn."""

    columns: list[Column]
    has_references: bool  # whether each category leaves out a level
    lacks_constant: bool  # whether the next category must keep all, for the intercept
    fills_zero: bool
    n_features: int = 0

    @property
    def width(self) -> int:
        """That of the encoded rows, which an estimator needs to be at least 1."""
        return max(1, self.n_features)

    @property
    def terms(self) -> list[Term]:
        """Those of all columns."""
        return [term for column in self.columns for term in column.terms]

    def copy(self) -> Self:
        """Return an encoding that can learn on its own."""
        columns = [
            replace(one, terms=[term.copy() for term in one.terms])
            for one in self.columns
        ]
        return replace(self, columns=columns)

    def read(self, all_series: list[Table]) -> list[Cells]:
        """Return the cells of each of the `terms`."""
        pairs = zip(self.columns, all_series, strict=True)
        return [
            cells for one, series in pairs for cells in read(series, one.kind, one.name)
        ]

    def learn(
        self, all_series: list[Table], is_counted: Mask, max_columns: int
    ) -> list[Cells]:
        """Add the features that some rows call for; return the cells of all rows."""
        for column, series in zip(self.columns, all_series, strict=True):
            if column.kind is None:
                column.settle(series, is_counted)
        all_cells = self.read(all_series)
        terms = self.terms
        tallies = [cells.tally(is_counted) for cells in all_cells]
        for term, cells, tally in zip(terms, all_cells, tallies, strict=True):
            self._take_in(term, cells, tally, is_counted)
        if self.n_features > max_columns:
            n_values = sum(term.value_place != NO_FEATURE for term in terms)
            raise ValueError(
                f"There is no room for {n_values} numeric columns in max_columns="
                f"{max_columns}. Raise it, up to 4,096 for a solver with a summary."
            )
        self._admit(terms, tallies, max_columns)
        for term, tally in zip(terms, tallies, strict=True):
            _count(term, tally)
        return all_cells

    def _new_feature(self) -> int:
        self.n_features += 1
        return self.n_features - 1

    def _take_in(
        self, term: Term, cells: Cells, tally: Tally, is_counted: Mask
    ) -> None:
        """Give a term the feature for its values, or its reference level."""
        if cells.values is not None:
            if term.value_place == NO_FEATURE:
                term.value_place = self._new_feature()
                # A placeholder may have become the reference level.
                term.places[VALUE] = (
                    self._new_feature() if term.references else NO_FEATURE
                )
            values = cells.values[is_counted & ~np.isnan(cells.values)]
            term.take_in_values(values, bool(tally.keys() - {VALUE}), self.fills_zero)
        elif self.has_references and not term.levels and not term.n_pooled:
            first = cells.first_label(is_counted)
            if first is not GAP and self.lacks_constant and not term.part:
                self.lacks_constant = False
            elif first is not GAP:
                term.places["False" if first == "True" else first] = NO_FEATURE

    def _admit(self, terms: list[Term], tallies: list[Tally], max_columns: int) -> None:
        """Give features to gaps, then to the most frequent labels, and then to pools.

        The fuller the model, the more often a label must have been seen. So IDs cost
        nothing, and late levels still find room.
        """
        # A column whose kind is open may yet need features for its values.
        room = max_columns - sum(column.kind is None for column in self.columns)
        for term, tally in zip(terms, tallies, strict=True):
            if GAP in tally and GAP not in term.places and self.n_features < room:
                term.places[GAP] = self._new_feature()

        candidates = [
            c for pair in zip(terms, tallies, strict=True) for c in self._waiting(*pair)
        ]
        if candidates:
            n_levels = sum(len(term.levels) for term in terms)
            owed = sum(
                label not in term.places for term in terms for label in (GAP, OTHER)
            )
            free = room - self.n_features
            free -= min(owed, (free + n_levels) // 2)
            total = n_levels + free
            for sightings, term, label in sorted(
                candidates, key=lambda c: -c.sightings
            ):
                if free > 0 and sightings >= 2 * total / free:
                    term.places[label] = self._new_feature()
                    term.n_moved += term.sightings.pop(label, 0)
                    free -= 1

        for term, tally in zip(terms, tallies, strict=True):
            is_needed = OTHER not in term.places and tally.keys() - term.places.keys()
            if is_needed and self.n_features < room:
                term.places[OTHER] = self._new_feature()

    def _waiting(self, term: Term, tally: Tally) -> Iterator[_Candidate]:
        """Yield the labels of a batch that have no feature, and may deserve one."""
        new = [
            label for label in tally if label not in term.places and label is not GAP
        ]
        n_levels = len(term.levels) + len(new)
        priority = 1.0
        if new and not term.n_pooled and n_levels <= FEW_LEVELS:
            # The classical table needs every level. Otherwise, those of a column with
            # many, which may yet prove to be IDs, must leave room for later ones.
            priority = inf if self.has_references else 4 * FEW_LEVELS / n_levels
        for label in new:
            sightings = priority * (term.sightings.get(label, 0) + tally[label])
            if sightings > 1:
                yield _Candidate(sightings, term, label)

    def encode(self, all_cells: list[Cells]) -> csr_array:
        """Return the sparse rows."""
        pairs = list(zip(self.terms, all_cells, strict=True))
        entries = [one for term, cells in pairs for one in term.entries(cells)]
        n_rows = all_cells[0].codes.size
        features = np.empty((n_rows, len(entries)), np.int32)
        values = np.empty(features.shape)
        for k, (places, numbers) in enumerate(entries):
            features[:, k] = places
            values[:, k] = numbers
        is_stored = (features != NO_FEATURE) & (values != 0)
        indptr = np.append(0, is_stored.sum(axis=1).cumsum()).astype(np.int32)
        X = csr_array(
            (values[is_stored], features[is_stored], indptr), (n_rows, self.width)
        )
        X.sort_indices()
        for term, cells in pairs:
            if (averages := term.averages(cells, self.width)) is not None:
                X += averages
        return X

    def features(self, names: list[str]) -> tuple[list[int], list[str]]:
        """Return the features' places and names, column by column of these `names`."""
        found = [
            feature
            for column, name in zip(self.columns, names, strict=True)
            for term in column.terms
            for feature in term.features(name)
        ]
        return [place for place, _ in found], [name for _, name in found]

    def save(self) -> Params:
        """Return built-in types."""
        columns = [
            vars(one) | {"terms": [term.save() for term in one.terms]}
            for one in self.columns
        ]
        return vars(self) | {"columns": columns}

    @classmethod
    def load(cls, saved: Params) -> Self:
        """Undo `save`."""
        columns = [
            Column(**one | {"terms": list(map(Term.load, one["terms"]))})
            for one in saved["columns"]
        ]
        return replace(cls(**saved), columns=columns)


def _count(term: Term, tally: Tally) -> None:
    """Count a batch's rows, and forget the rarest labels that have no feature."""
    counts = term.counts
    sightings = term.sightings
    term.n_gaps += tally.get(GAP, 0)
    for label, count in tally.items():
        if label not in term.places:
            sightings[label] = sightings.pop(label, 0) + count
            label = OTHER
        counts[label] = counts.get(label, 0) + count
    if len(sightings) > _SIGHTINGS:  # of equally rare ones, the latest stay
        kept = set(
            nlargest(3 * _SIGHTINGS // 4, reversed(sightings), sightings.__getitem__)
        )
        term.sightings = {label: n for label, n in sightings.items() if label in kept}
