"""Read targets as a raw file has them: with gaps, and perhaps spelled as text."""

from collections.abc import Hashable, Iterable, Sequence
from itertools import chain, repeat
from typing import NamedTuple, Self

import numpy as np

from .._base.types import Floats, Mask, Table
from .._data.checks import as_weights, labels_of, require_targets
from .._data.frames import column_names, from_arrow, is_frame
from .._data.values import REAL_KINDS, require_real
from .kind import GAP, VALUE, Category
from .numbers import Number
from .raw import RawColumn

_NO_NUMBERS: dict[Hashable, float] = {GAP: np.nan, "inf": np.inf, "-inf": -np.inf}
Spellings = Sequence[Number | None]  # by target; None until some cell has been text


class Targets(NamedTuple):
    """A batch's targets and weights. A row that lacks any target has no weight."""

    values: Floats
    names: list[str] | None
    weights: Floats | None  # None if all are 1
    is_counted: Mask
    spellings: Spellings

    @classmethod
    def of(
        cls, y: Table, sample_weight: Table, n_rows: int, known: Iterable[Category] = ()
    ) -> Self:
        """Check them, and read them in any spellings that are `known`."""
        require_targets(y)
        kinds = [kind if isinstance(kind, Number) else None for kind in known]
        values, spellings = read_targets(y, kinds)
        if len(values) != n_rows:
            raise ValueError(
                "Found input variables with inconsistent numbers of samples: "
                f"X has {n_rows} and y has {len(values)}."
            )
        by_row = values if values.ndim == 2 else values[:, None]
        weights = np.where(np.isnan(by_row).any(axis=1), 0.0, 1.0)
        if sample_weight is not None and n_rows:
            weights *= as_weights(sample_weight, n_rows)
        is_counted = weights > 0
        if (rows := np.flatnonzero(np.isinf(by_row).any(axis=1) & is_counted)).size:
            raise ValueError(
                f"Input y contains infinity in row {rows[0]}. Make it a gap, or drop "
                "the row."
            )
        kept = None if (weights == 1).all() else weights
        return cls(values, labels_of(y), kept, is_counted, spellings)

    def as_given(self) -> Table:
        """Return the targets with their names."""
        import pandas as pd  # slow to import

        return (
            pd.DataFrame(self.values, columns=self.names) if self.names else self.values
        )


def with_gaps(y: Table) -> Floats:
    """Return doubles in the shape of `y`, with NaN for a missing or blank target."""
    if type(y) is np.ndarray and y.dtype == float and 0 < y.ndim < 3:
        return y
    values, _ = read_targets(y, [])
    return values


def read_targets(y: Table, known: Spellings) -> tuple[Floats, Spellings]:
    """Do `with_gaps` in any spellings that are `known`, and return those too."""
    y = from_arrow(y)
    if is_frame(y):
        columns = [y[name] for name in column_names(y)]
    elif hasattr(y, "to_numpy"):
        columns = [y]
    else:
        y = (
            np.ma.filled(y.astype(float), np.nan)
            if np.ma.is_masked(y)
            else np.asarray(y)
        )
        if y.ndim not in (1, 2) or 0 in y.shape[1:]:
            raise ValueError(
                "y must have shape (n_samples,) or (n_samples, n_targets), got "
                f"{y.shape}."
            )
        columns = list(np.atleast_2d(y.T))
    found = map(_column, columns, chain(known, repeat(None)))
    values, spellings = zip(*found, strict=True)
    has_columns = is_frame(y) or getattr(y, "ndim", 1) == 2
    return np.column_stack(values) if has_columns else values[0], spellings


def _column(cells: Table, kind: Number | None) -> tuple[Floats, Number | None]:
    if type(cells) is np.ndarray and cells.dtype.kind in REAL_KINDS:
        return cells.astype(float, copy=False), kind
    if getattr(getattr(cells, "dtype", None), "kind", "") in ("c", "m"):
        require_real(cells.dtype, "y")
    column = RawColumn("y", cells)
    if column.dtype.kind in REAL_KINDS:
        return column.cells.to_numpy(float, na_value=np.nan), kind
    texts = column.texts
    if kind is None and any(map(Number.resembles, texts)):
        kind = Number.proposed(column.sample(np.ones(len(cells), bool)))
    kind = kind and kind.refined(texts)
    codes, labels, values, _ = (kind or Number()).read(column)
    strays = [
        label for label in labels if label is not VALUE and label not in _NO_NUMBERS
    ]
    if strays:
        raise ValueError(
            f"y must be numeric, but holds {strays[0]!r}. {_remedy(strays, kind)}"
        )
    assert values is not None
    others = np.array([_NO_NUMBERS.get(label, np.nan) for label in labels])
    return np.where(codes == 0, values, others[codes]), kind


def _remedy(strays: Sequence[object], kind: Number | None) -> str:
    first = str(strays[0])
    if kind and Number.resembles(first):
        return (
            f"The other targets are spelled like {kind.spelling or '1234'!r}. Convert "
            "all of them to one unit and spelling."
        )
    if any(character.isdigit() for character in first):
        return (
            "Turn each such cell into one number first, or into a gap to skip its row."
        )
    if len(strays) > 1 and not kind:
        return "If the targets are classes or grades, map them to numbers first."
    return "If that marks a missing target, replace it with a gap, which skips its row."
