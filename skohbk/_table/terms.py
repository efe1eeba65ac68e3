"""A term's indicators: which labels have one, and how many rows each has had."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from .._base.types import Floats, Indices, Mask, Params
from .._cells.kind import GAP, OTHER, VALUE, Cells, Tally
from .._data.labels import number_of, texts_by_number

NO_FEATURE = -1  # the place of a reference level
MOST_SIGHTINGS = 4096  # of labels without a feature, that a term remembers
_FREQUENT = 20  # sightings
_DICTS = "places", "counts", "sightings"

Entries = list[tuple[Indices | int, Floats | float]]  # features and values, by row
Row = dict[int, float]  # the entries of one row
# Assignments ``holder[key] = value``. An event makes them once it has been learned.
Changes = list[tuple[Any, Hashable, object]]


def apply(changes: Changes) -> None:
    """Make the assignments. It does no harm to make them twice."""
    for holder, key, value in changes:
        holder[key] = value


@dataclass
class Term:
    """A column's own labels, or a part of a date. Only a fresh `copy` gets features."""

    part: str = ""
    places: dict[Hashable, int] = field(default_factory=dict)  # of labels' indicators
    counts: Tally = field(default_factory=dict)  # of their rows
    sightings: Tally = field(default_factory=dict)  # of other labels
    n_gaps: int = 0
    n_moved: int = 0  # rows that were pooled before their label got a feature
    n_crowded_out: int = 0  # rows that were pooled although their label is frequent
    newest_at: int = 0  # the rows up to the last one that brought a new label

    def copy(self) -> Self:
        """Return a term that can learn on its own."""
        return replace(self, **{name: getattr(self, name).copy() for name in _DICTS})

    @property
    def levels(self) -> list[Hashable]:
        """The labels of its own that it knows, with any reference level."""
        return [label for label in self.places if label not in (GAP, VALUE, OTHER)]

    @property
    def n_levels(self) -> int:
        """Their number."""
        places = self.places
        return len(places) - (GAP in places) - (VALUE in places) - (OTHER in places)

    @property
    def references(self) -> list[Hashable]:
        """The label that is encoded as zeros, if there is one."""
        return [label for label, place in self.places.items() if place == NO_FEATURE]

    @property
    def n_pooled(self) -> int:
        """The rows that were learned as "other"."""
        return self.counts.get(OTHER, 0)

    @property
    def n_rows(self) -> int:
        """The rows that it has counted."""
        return sum(self.counts.values())

    def is_complete(self, n_more_rows: int) -> bool:
        """Tell whether, with so many more rows, the later half had no new label."""
        return self.n_rows + n_more_rows >= 2 * self.newest_at

    def note_newest(self, cells: Cells, is_counted: Mask) -> None:
        """Note the last of a batch's rows that brings a new label, if any does."""
        codes, firsts = np.unique(cells.codes[is_counted], return_index=True)
        is_new = [not self.has_seen(label) for label in cells.labels] + [False]
        if (rows := firsts[np.array(is_new)[codes]]).size:
            self.newest_at = self.n_rows + int(rows.max()) + 1

    def has_seen(self, label: Hashable) -> bool:
        """Tell whether it remembers a label, with a feature or without."""
        return label in self.places or label in self.sightings

    def merge_numbers(self, labels: list[Hashable]) -> list[Hashable]:
        """Replace numbers by the texts that they stand for, here and in `labels`."""
        both = [*self.places, *labels]
        if {int, float}.isdisjoint(map(type, both)):
            return labels
        texts = texts_by_number(both)
        for known in (self.places, self.counts):
            for number in texts.keys() & known.keys():
                known[texts[number]] = known.pop(number)
        return [texts.get(label, label) for label in labels]

    @cached_property
    def _texts(self) -> dict[Hashable, Hashable]:
        return texts_by_number(self.places)

    @cached_property
    def _by_case(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for label in self.places:
            if isinstance(label, str):
                found.setdefault(label.casefold(), []).append(label)
        return found

    def level_of(self, label: Hashable) -> Hashable:
        """Return the level that a number stands for or a text reads as, if any."""
        if label in self.places:
            return label
        if not isinstance(label, str):
            return self._texts.get(label, label)
        number = number_of(label)
        return number if number is not None and number in self.places else label

    def best_match(self, label: Hashable) -> Hashable:
        """Do `level_of`, or else find the one level that differs only in case."""
        label = self.level_of(label)
        if isinstance(label, str) and not self.has_seen(label):
            matches = self._by_case.get(label.casefold(), [])
            return matches[0] if len(matches) == 1 else label
        return label

    def stand_in(self, label: Hashable) -> Hashable:
        """Return the label as which one is encoded.

        One without a feature counts as "other". Among values it may count as a gap, or
        as their mean.
        """
        places = self.places
        if label in places:
            return label
        if OTHER in places or VALUE not in places:
            return OTHER
        return GAP if GAP in places else VALUE

    def entries(self, cells: Cells) -> Entries:
        """Return each row's indicator."""
        places = [
            self.places.get(self.stand_in(one), NO_FEATURE) for one in cells.labels
        ]
        if max(places) == NO_FEATURE:
            return []
        return [(np.array([*places, NO_FEATURE])[cells.codes], 1.0)]

    def add_entry(self, label: Hashable, row: Row) -> None:
        """Do `entries` and `averages` for one row."""
        places = self.places
        place = places[label] if label in places else places.get(self.stand_in(label))
        if place is None and self.references:
            row.update(self.shares())
        elif place not in (None, NO_FEATURE):
            row[place] = 1.0

    def shares(self) -> Row:
        """Return the mean of each indicator, over the rows that had a label."""
        total = self.n_rows or 1
        return {
            place: self.counts.get(label, 0) / total
            for label, place in self.places.items()
            if place != NO_FEATURE
        }

    def are_unknown(self, cells: Cells) -> Mask:
        """Tell which rows have a label without a feature."""
        is_unknown = [label not in self.places for label in cells.labels]
        return np.array([*is_unknown, False])[cells.codes]

    def averages(self, cells: Cells, width: int) -> csr_array | None:
        """Return the mean of its indicators for each unknown label, where that is due.

        Zeros mean the reference level if there is one, and otherwise no effect.
        """
        if VALUE in self.places or OTHER in self.places or not self.references:
            return None
        rows = self.are_unknown(cells)
        if not rows.any():
            return None
        means = np.zeros((1, width))
        for place, share in self.shares().items():
            means[0, place] = share
        return csr_array(rows[:, None].astype(float)) @ csr_array(means)

    def counting(self, label: Hashable, n_rows: int) -> Changes:
        """Return the changes that count some rows of one label."""
        counts = self.counts
        if label is not GAP and label in counts:
            return [(counts, label, counts[label] + n_rows)]
        changes: Changes = []
        if label is GAP:
            changes.append((vars(self), "n_gaps", self.n_gaps + n_rows))
        if label not in self.places:
            sightings = self.sightings.get(label, 0) + n_rows
            changes.append((self.sightings, label, sightings))
            if sightings >= _FREQUENT:
                changes.append(
                    (vars(self), "n_crowded_out", self.n_crowded_out + n_rows)
                )
            label = OTHER
        changes.append((counts, label, counts.get(label, 0) + n_rows))
        return changes

    def count(self, tally: Tally) -> None:
        """Count a batch's rows, and forget the rarest labels that have no feature."""
        for label, n_rows in tally.items():
            apply(self.counting(label, n_rows))
        sightings = self.sightings
        if len(sightings) > MOST_SIGHTINGS:  # of equally rare ones, the latest stay
            by_count = sorted(sightings, key=sightings.__getitem__)
            for label in by_count[: -3 * MOST_SIGHTINGS // 4]:
                del sightings[label]

    def features(self, column: str) -> list[tuple[int, str]]:
        """Return the place and name of each: the levels, and then the rest."""
        name = f"{column}.{self.part}" if self.part else column
        shown = {label: label for label in sorted(self.levels, key=_numbers_first)}
        shown |= {VALUE: "<value>", GAP: "<missing>", OTHER: "<other>"}
        return [
            (self.places[label], f"{name}={text}")
            for label, text in shown.items()
            if self.places.get(label, NO_FEATURE) != NO_FEATURE
        ]

    def save(self) -> Params:
        """Return built-in types. Not every format allows such keys in a dict."""
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return fields | {name: [*fields[name].items()] for name in _DICTS}

    @classmethod
    def load(cls, saved: Params) -> Self:
        """Undo `save`."""
        fields: Params = saved | {name: dict(saved[name]) for name in _DICTS}
        return cls(**fields)


def _numbers_first(label: Hashable) -> tuple[bool, Any, str]:
    number = number_of(label) if isinstance(label, str) else label
    return number is None, number or 0, str(label)
