"""Encode a table so that a feature is only ever added, and was zero in earlier rows.

Then nothing that has been learned becomes wrong, and least squares equals that of the
whole file.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from .._base.types import Params
from .._cells.kind import GAP, Category, Cells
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
        return sum(self.columns[0].own.counts.values()) if self.columns else 0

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

    def add_columns(self, names: list[Hashable], declared: set[Hashable]) -> None:
        """Append columns, which were gaps in any earlier rows."""
        n_rows = self.n_rows
        for name in names:
            column = Column(name, trusts_all=self.is_classical)
            if name in declared:
                column.kind = Category()
                column.is_declared = True
            if n_rows:  # those were learned as zeros
                column.terms = [
                    Term("", {GAP: NO_FEATURE}, {GAP: n_rows}, n_gaps=n_rows)
                ]
            self.columns.append(column)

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
        n_rows = all_cells[0].codes.size
        features = np.empty((len(entries), n_rows), np.int32)
        values = np.empty(features.shape)
        for k, (places, numbers) in enumerate(entries):
            features[k] = places
            values[k] = numbers
        is_stored = ((features != NO_FEATURE) & (values != 0)).T
        indptr = np.append(0, is_stored.sum(axis=1).cumsum()).astype(np.int32)
        arrays = values.T[is_stored], features.T[is_stored], indptr
        X = csr_array(arrays, (n_rows, self.width))
        X.sort_indices()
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
        return cls(**saved | {k: list(map(Column.load, saved[k])) for k in names})
