"""An input column: its kind, its features, and how its cells become entries."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from math import isnan
from typing import Self

import numpy as np

from .._base.types import Floats, Mask, Params
from .._cells.dates import Date
from .._cells.kind import VALUE, Category, Cell, Cells, Quantity
from .._cells.raw import RawColumn
from .._cells.settling import load_kind, save_kind
from .calendar import NO_PART, PARTS, time_of_year
from .curve import Curve
from .slope import Slope
from .span import Span
from .terms import NO_FEATURE, Entries, Row, Term

UNSETTLED = Category()  # reads a column whose kind is still open
_PART_LABELS: list[Hashable] = list(range(24))
_PARTS = {"span": Span, "slope": Slope, "curve": Curve}


@dataclass
class Column:
    """Only a column of numbers or dates has a `slope`, and perhaps a `curve`."""

    name: Hashable
    kind: Category = UNSETTLED
    is_declared: bool = False  # as a category, by name or by its type
    terms: list[Term] = field(default_factory=lambda: [Term()])
    remarks: tuple[str, ...] = ()  # the kinds of warning that it has drawn
    trusts_all: bool = False  # whether it learns far values as values
    span: Span = field(default_factory=Span)
    slope: Slope | None = None
    curve: Curve | None = None
    spoiled_place: int = NO_FEATURE  # of an earlier slope, which had learned far values

    @property
    def is_settled(self) -> bool:
        """Whether its kind has been decided."""
        return self.kind is not UNSETTLED

    @property
    def own(self) -> Term:
        """The term of the cells themselves. A date's parts follow it."""
        return self.terms[0]

    def copy(self) -> Self:
        """Return a column that can learn on its own."""
        parts: Params = {name: replace(part) for name, part in self._parts().items()}
        return replace(self, terms=[term.copy() for term in self.terms], **parts)

    def _parts(self) -> Params:
        return {name: part for name in _PARTS if (part := getattr(self, name))}

    def label_of_value(self, value: float) -> Hashable:
        """Return the label of a far value."""
        assert isinstance(self.kind, Quantity)
        return self.kind.label_of_value(value)

    def is_far_label(self, value: float) -> bool:
        """Tell whether a value lies outside the span, and is a known label."""
        is_believed = self.trusts_all or self.span.low <= value <= self.span.high
        return not is_believed and self.own.has_seen(self.label_of_value(value))

    def with_far_labels(self, cells: Cells, is_learned: Mask | bool = False) -> Cells:
        """Turn far values into labels, if they are known as such or now learned."""
        codes, labels, values, hours = cells
        if values is None or self.trusts_all:
            return cells
        is_outside = self.span.are_outside(values)
        if not is_outside.any():
            return cells
        distinct = np.unique(values[is_outside]).tolist()
        known = list(filter(self.is_far_label, distinct))
        is_far = is_outside & (is_learned | np.isin(values, known))
        far, places = np.unique(values[is_far], return_inverse=True)
        codes = codes.copy()
        codes[is_far] = len(labels) + places
        labels = [*labels, *map(self.label_of_value, far.tolist())]
        return Cells(codes, labels, np.where(is_far, np.nan, values), hours)

    def read(self, raw: RawColumn) -> Cells:
        """Read cells that are to be predicted."""
        cells = self.kind.refined(raw.texts if self.slope else ()).read(raw)
        labels = list(map(self.own.best_match, cells.labels))
        return self.with_far_labels(cells._replace(labels=labels))

    def by_term(self, cells: Cells) -> list[Cells]:
        """Return the cells of each of the terms."""
        found = [cells]
        for term in self.terms[1:]:
            assert cells.values is not None
            codes = np.where(
                np.isnan(cells.values), NO_PART, PARTS[term.part](cells.hours)
            )
            found.append(Cells(codes, _PART_LABELS))
        return found

    def along_curve(self, cells: Cells) -> Floats:
        """Return where each row lies on the curve. Beyond its values it is level."""
        assert self.slope
        assert cells.values is not None
        if isinstance(self.kind, Date):
            return np.where(np.isnan(cells.values), np.nan, time_of_year(cells.hours))
        return cells.values.clip(self.slope.least, self.slope.greatest)

    def _value_of_label(self, label: Hashable) -> float:
        assert self.slope
        is_average = self.own.stand_in(label) is VALUE or isnan(self.slope.fill)
        return self.slope.mean if is_average else self.slope.fill

    def entries(self, cells: Cells) -> Entries:
        """Return the entries of each row, but for those of `Term.averages`."""
        entries: Entries = []
        if self.slope and cells.values is not None:
            # A far value that is no known label is held, so predictions are continuous.
            values = (
                cells.values
                if self.trusts_all
                else cells.values.clip(*self.span.limits)
            )
            if (is_labelled := np.isnan(values)).any():
                fills = np.array(list(map(self._value_of_label, cells.labels)))
                values = np.where(is_labelled, fills[cells.codes], values)
            entries.append((self.slope.place, values - self.slope.centre))
        if self.curve:
            entries += self.curve.entries(self.along_curve(cells))
        for term, its_cells in zip(self.terms, self.by_term(cells), strict=True):
            entries += term.entries(its_cells)
        return entries

    def add_values(self, cell: Cell, row: Row) -> None:
        """Do `entries` for one row, but for the indicators."""
        label, value, hour = cell
        slope = self.slope
        assert slope
        if label is not VALUE:
            row[slope.place] = self._value_of_label(label) - slope.centre
            return
        if not (self.trusts_all or self.span.low <= value <= self.span.high):
            lowest, highest = self.span.limits
            value = min(max(value, lowest), highest)
        row[slope.place] = value - slope.centre
        if self.curve and self.curve.is_closed:
            self.curve.add_entries(time_of_year(hour), row)
        elif self.curve:
            self.curve.add_entries(min(max(value, slope.least), slope.greatest), row)

    def means(self, n_rows: int) -> Row:
        """Return the mean of each feature, over the rows that have been learned."""
        means: Row = {}
        for term in self.terms:
            share = term.n_rows / n_rows
            means |= {place: share * one for place, one in term.shares().items()}
        if self.slope:
            means[self.slope.place] = self.slope.mean_entry(n_rows)
        if self.slope and self.curve:
            share = self.slope.count / n_rows
            means |= {place: share * one for place, one in self.curve.shares().items()}
        return means

    def features(self, name: str) -> list[tuple[int, str]]:
        """Return the place and name of each: the slope, the curve, the indicators."""
        found = [(self.slope.place, name)] if self.slope else []
        if self.spoiled_place != NO_FEATURE:
            found.append((self.spoiled_place, f"{name} (first rows)"))
        if self.curve:
            found += self.curve.features(
                f"{name}.year" if self.curve.is_closed else name
            )
        return found + [one for term in self.terms for one in term.features(name)]

    def save(self) -> Params:
        """Return built-in types, which later events leave alone."""
        parts = {name: vars(replace(part)) for name, part in self._parts().items()}
        kind = save_kind(self.kind) if self.is_settled else None
        terms = [term.save() for term in self.terms]
        return vars(self) | parts | {"kind": kind, "terms": terms}

    @classmethod
    def load(cls, saved: Params) -> Self:
        """Undo `save`."""
        parts = {
            name: make(**saved[name]) for name, make in _PARTS.items() if saved[name]
        }
        kind = load_kind(saved["kind"]) if saved["kind"] else UNSETTLED
        terms = list(map(Term.load, saved["terms"]))
        fields: Params = saved | parts | {"kind": kind, "terms": terms}
        return cls(**fields)
