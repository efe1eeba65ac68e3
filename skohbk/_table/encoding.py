"""Encode a table so that a feature is only ever added, and was zero in earlier rows.

Then nothing that has been learned becomes wrong, and least squares equals that of the
whole file.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from .._base.jit import Out, kernel
from .._base.types import Floats, Indices, Params
from .._cells.kind import Cells
from .admission import Admitted, Waiting, admitted
from .column import Column
from .terms import NO_FEATURE, Term


@dataclass
class Encoding:
    """The features of all columns. Only a fresh `copy` may get new ones."""

    has_references: bool  # whether each category leaves out a level
    lacks_constant: bool  # whether the next category must keep all, for the intercept
    fills_zero: bool
    is_classical: bool  # whether far values are learned as they are
    has_curves: bool
    is_array: bool  # whether the columns go by position
    columns: list[Column] = field(default_factory=list)
    targets: list[Column] = field(default_factory=list)  # which have no features
    remarks: tuple[str, ...] = ()  # the kinds of warning that the whole has drawn
    n_features: int = 0
    max_columns: int = 0  # as of the last batch

    @property
    def width(self) -> int:
        """That of the encoded rows, which an estimator needs to be at least 1."""
        return max(1, self.n_features)

    @property
    def n_rows(self) -> int:
        """The rows that have been learned."""
        return self.columns[0].own.n_rows if self.columns else 0

    @property
    def n_free(self) -> int:
        """The room that is left. A column whose kind is open may yet need a slope."""
        n_open = sum(not column.is_settled for column in self.columns)
        return self.max_columns - n_open - self.n_features

    @property
    def terms(self) -> list[Term]:
        """Those of all columns."""
        return [term for column in self.columns for term in column.terms]

    def copy(self) -> Self:
        """Return an encoding that can learn on its own."""
        columns = [one.copy() for one in self.columns]
        return replace(
            self, columns=columns, targets=[one.copy() for one in self.targets]
        )

    def new_feature(self) -> int:
        """Return the place of a further feature."""
        self.n_features += 1
        return self.n_features - 1

    def admitted(self, all_waiting: list[Waiting]) -> Admitted:
        """Return which of some labels are due a feature."""
        return admitted(all_waiting, self.terms, self.n_free, self.has_references)

    def encode(self, all_cells: list[Cells]) -> csr_array:
        """Return the sparse rows, given each column's cells."""
        pairs = list(zip(self.columns, all_cells, strict=True))
        entries = [one for column, cells in pairs for one in column.entries(cells)]
        entries.sort(
            key=lambda one: np.max(one[0], initial=0)
        )  # so rows are nearly sorted
        n_rows = all_cells[0].codes.size
        features = np.empty((len(entries), n_rows), np.int32)
        values = np.empty(features.shape)
        for k, (places, numbers) in enumerate(entries):
            features[k] = places
            values[k] = numbers
        data = np.empty(values.size)
        indices = np.empty(values.size, np.int32)
        indptr = np.zeros(n_rows + 1, np.int32)
        _compress(features, values, data, indices, indptr)
        stored = slice(indptr[-1])
        X = csr_array((data[stored], indices[stored], indptr), (n_rows, self.width))
        for column, cells in pairs:
            for term, its_cells in zip(
                column.terms, column.by_term(cells), strict=True
            ):
                if (averages := term.averages(its_cells, self.width)) is not None:
                    X += averages
        return X

    def save(self) -> Params:
        """Return built-in types."""
        names = "columns", "targets"
        return vars(self) | {k: [one.save() for one in getattr(self, k)] for k in names}

    @classmethod
    def load(cls, saved: Params) -> Self:
        """Undo `save`."""
        names = "columns", "targets"
        fields: Params = saved | {k: list(map(Column.load, saved[k])) for k in names}
        return cls(**fields)


@kernel
def _compress(
    features: Indices, values: Floats, data: Out, indices: Out, indptr: Out
) -> None:
    """Fill sorted CSR arrays from entries that have a column for each row."""
    end = 0
    for i in range(features.shape[1]):
        start = end
        for k in range(len(features)):
            feature = features[k, i]
            if feature != NO_FEATURE and values[k, i]:
                place = end
                while place > start and indices[place - 1] > feature:
                    indices[place] = indices[place - 1]
                    data[place] = data[place - 1]
                    place -= 1
                indices[place] = feature
                data[place] = values[k, i]
                end += 1
        indptr[i + 1] = end
