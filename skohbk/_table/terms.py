"""A term's features: which labels have one, and how its cells become entries."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from math import isnan, nan
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from .._base.types import Floats, Indices, Mask, Params
from .cells import GAP, OTHER, VALUE, Cells

NO_FEATURE = -1  # the place of a reference level
_DICTS = "places", "counts", "sightings"


@dataclass
class Term:
    """A column, or a part of a date. Only a fresh `copy` may be changed."""

    part: str = ""
    places: dict[Hashable, int] = field(default_factory=dict)  # of labels' indicators
    counts: dict[Hashable, int] = field(default_factory=dict)  # of their rows
    sightings: dict[Hashable, int] = field(default_factory=dict)  # of other labels
    n_gaps: int = 0
    n_moved: int = 0  # rows that were pooled before their label got a feature

    value_place: int = NO_FEATURE
    mean: float = 0.0  # of the values
    centre: float = 0.0  # which is subtracted from them
    fill: float = nan  # stands for the value of a labelled cell, once there is one

    def copy(self) -> Self:
        """Return a term that can learn on its own."""
        return replace(self, **{name: getattr(self, name).copy() for name in _DICTS})

    @property
    def levels(self) -> list[Hashable]:
        """The labels of its own that it knows, with any reference level."""
        return [label for label in self.places if label not in (GAP, VALUE, OTHER)]

    @property
    def references(self) -> list[Hashable]:
        """The label that is encoded as zeros, if there is one."""
        return [label for label, place in self.places.items() if place == NO_FEATURE]

    @property
    def n_pooled(self) -> int:
        """The rows that were learned as "other"."""
        return self.counts.get(OTHER, 0)

    def take_in_values(
        self, values: Floats, has_labels: bool, fills_zero: bool
    ) -> None:
        """Update the mean, and fix the constants that are due.

        For least squares any fill gives the same fit, and zero does not depend on the
        batches. Other solvers need one near the mean. If earlier rows were all
        labelled, they were learned as zero, so the values are centred.
        """
        n_earlier = self.counts.get(VALUE, 0)
        if values.size:
            share = values.size / (n_earlier + values.size)
            self.mean += share * (float(values.mean()) - self.mean)
        typical = 0.0 if fills_zero else self.mean
        if self.counts and not n_earlier:
            self.centre = self.fill = typical
        elif has_labels and isnan(self.fill):
            self.fill = typical

    def entries(self, cells: Cells) -> list[tuple[Indices | int, Floats | float]]:
        """Return the features and values of each row's entries.

        A label without a feature counts as "other". Among numbers it may count as a
        gap, or as their mean.
        """
        places = self.places
        stand_ins = [OTHER] if cells.values is None else [OTHER, GAP, VALUE]
        stand_in = next((label for label in stand_ins if label in places), OTHER)
        default = places.get(stand_in, NO_FEATURE)
        found = np.array(
            [places.get(one, default) for one in cells.labels] + [NO_FEATURE]
        )
        entries: list[tuple[Indices | int, Floats | float]] = []
        if cells.values is not None:
            values = cells.values
            if (is_labelled := np.isnan(values)).any():
                unknown = self.mean if stand_in == VALUE else self.fill
                fills = [
                    self.fill if one in places else unknown for one in cells.labels
                ]
                values = np.where(is_labelled, np.array(fills)[cells.codes], values)
            entries.append((self.value_place, values - self.centre))
        if found.max() != NO_FEATURE:
            entries.append((found[cells.codes], 1.0))
        return entries

    def averages(self, cells: Cells, width: int) -> csr_array | None:
        """Return the mean of its indicators for each unknown label, where that is due.

        Zeros mean the reference level if there is one, and otherwise no effect.
        """
        if cells.values is not None or OTHER in self.places or not self.references:
            return None
        is_unknown = [label not in self.places for label in cells.labels]
        rows: Mask = np.array([*is_unknown, False])[cells.codes]
        if not rows.any():
            return None
        shares = np.zeros((1, width + 1))  # the reference level's goes to the last
        total = sum(self.counts.values())
        for label, place in self.places.items():
            shares[0, place] = self.counts.get(label, 0) / total
        return csr_array(rows[:, None].astype(float)) @ csr_array(shares[:, :-1])

    def features(self, column: str) -> list[tuple[int, str]]:
        """Return the place and name of each: the value, the levels, and the rest."""
        name = f"{column}.{self.part}" if self.part else column
        levels = sorted(self.levels, key=lambda one: (isinstance(one, str), one))
        shown = {label: label for label in levels}
        shown |= {VALUE: "<value>", GAP: "<missing>", OTHER: "<other>"}
        found = [(self.value_place, name)]
        for label, text in shown.items():
            found.append((self.places.get(label, NO_FEATURE), f"{name}={text}"))
        return [(place, text) for place, text in found if place != NO_FEATURE]

    def save(self) -> Params:
        """Return built-in types. Not every format allows such keys in a dict."""
        return vars(self) | {name: [*getattr(self, name).items()] for name in _DICTS}

    @classmethod
    def load(cls, saved: Params) -> Self:
        """Undo `save`."""
        fields: Params = saved | {name: dict(saved[name]) for name in _DICTS}
        return cls(**fields)
