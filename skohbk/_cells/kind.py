"""What a kind of column does. This one, the category, reads each cell as a label."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from math import isfinite, nan
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._base.types import Floats, Indices, Mask
from .._data.labels import BOOLEANS, as_built_in, label_of
from .raw import RawColumn, Sample

# Labels that no cell can have, beside None for a gap.
GAP = None
VALUE = ("value",)  # of each cell that holds a number or a date
OTHER = ("other",)  # stands for all labels that have no feature of their own

Tally = dict[Hashable, int]


class Cell(NamedTuple):
    """One cell, as it has been read."""

    label: Hashable
    value: float = nan  # if the label is VALUE: a number, or an instant in days
    hour: int = 0  # of a date: the hours since 1970 on its local clock


class Cells(NamedTuple):
    """The same for the rows of a batch."""

    codes: Indices  # each row's place among the labels, or -1 if it has none
    labels: list[Hashable]  # which may repeat
    values: Floats | None = None
    hours: Indices | None = None

    @classmethod
    def of_values(cls, values: Floats, hours: Indices | None = None) -> Self:
        """Return cells that are values or, where those are NaN, gaps."""
        return cls(np.isnan(values).astype(int), [VALUE, GAP], values, hours)

    def tally(self, is_counted: Mask) -> Tally:
        """Return how many of some rows have each label."""
        counts = np.bincount(self.codes[is_counted] + 1, minlength=len(self.labels) + 1)
        found: Tally = {}
        for label, count in zip(self.labels, counts[1:].tolist(), strict=True):
            if count:
                found[label] = found.get(label, 0) + count
        return found

    def first_label(self, is_counted: Mask) -> Hashable:
        """Return the first label of some rows that is no gap, if there is one."""
        is_label = np.array([label is not GAP for label in self.labels] + [False])
        codes = self.codes[is_counted & is_label[self.codes]]
        return self.labels[codes[0]] if codes.size else GAP


def label_of_cell(cell: Any) -> Hashable:
    """Return a label of a type that can be saved. An unhashable cell is a TypeError."""
    if type(cell) in (str, int, float, bool) or cell is None:
        return label_of(cell)
    import pandas as pd  # slow to import

    hash(cell)
    label = None if pd.isna(cell) is True else label_of(as_built_in(cell))
    return label if isinstance(label, str | int | float | None) else str(label)


@dataclass(frozen=True)
class Category:
    """The fields of a subclass are the column's spelling."""

    name: ClassVar[str] = "category"

    def read_cell(self, cell: Any) -> Cell:
        """Read one cell. Every other method of reading comes to this one's result."""
        return Cell(label_of_cell(cell))

    def read(self, column: RawColumn) -> Cells:
        """Read a column."""
        codes, cells = column.distinct
        return Cells(codes, list(map(label_of_cell, cells)))

    def refined(self, texts: Iterable[str]) -> Self:
        """Return the kind with what these cells settle of its spelling."""
        return self

    @property
    def spelling(self) -> str:
        """The spelling, for people."""
        return ""


@dataclass(frozen=True)
class Quantity(Category):
    """A kind whose cells have values. Any that do not fit its spelling are labels."""

    is_plain: bool = False  # whether it reads only what format 6 did

    @classmethod
    def proposed(cls, sample: Sample) -> Self:
        """Return the kind in the spelling that most of these cells have."""
        return cls()

    @staticmethod
    def resembles(text: str) -> bool:
        """Tell whether some spelling of this kind reads a text."""
        raise NotImplementedError

    def accepted(self, sample: Sample) -> int:
        """Return how many cells it reads, if those are most, or most distinct ones."""
        values = []
        others = []
        for cell, count in sample.items():
            label = label_of_cell(cell)
            if label not in BOOLEANS and self.read_cell(cell).label is VALUE:
                values.append(count)
            elif label is not GAP:
                others.append(count)
        is_most = sum(values) > sum(others) or len(values) > len(others)
        return sum(values) if is_most else 0

    def read(self, column: RawColumn) -> Cells:
        """Read a column, each distinct cell once."""
        codes, cells = column.distinct
        values = self._values_at_once(cells)
        hours = np.zeros(len(cells), int)
        places = np.zeros(len(cells), int)
        labels: list[Hashable] = [VALUE]
        for k in np.flatnonzero(np.isnan(values)).tolist():
            label, values[k], hours[k] = self.read_cell(cells[k])
            if label is not VALUE:
                places[k] = len(labels)
                labels.append(label)
        return Cells(places[codes], labels, values[codes], hours[codes])

    def _values_at_once(self, cells: list[Any]) -> Floats:
        """Return the values that need no `read_cell` of their own, and else NaN."""
        return np.full(len(cells), nan)

    def label_of_value(self, value: float) -> Hashable:
        """Return the label of a value that is not believed."""
        return label_of(value)

    def shown(self, value: float) -> object:
        """Return a value in the type that people expect."""
        return value


def as_cell(value: float, cell: Any) -> Cell:
    """Return a cell with its value, or with its label if that is not finite."""
    return Cell(VALUE, value) if isfinite(value) else Cell(label_of_cell(cell))
