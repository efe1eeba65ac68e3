"""Warnings of cells that were probably meant as something else, or that are lost."""

import warnings
from collections.abc import Hashable
from itertools import islice

import numpy as np

from .._base.types import Floats
from .._cells.dates import Date
from .._cells.kind import GAP, VALUE, Cells, Quantity
from .._cells.numbers import Number
from .._model.inference import listing
from .admission import FEW_LEVELS
from .column import Column
from .encoding import Encoding
from .terms import Term

_SAMPLE = 200  # labels of a batch
_MOST_CROWDED_OUT = 0.1  # of a column's rows
_USUALLY_NEW = 0.25  # of a column's rows: with so many new labels, it is one of IDs
_REMEDIES: dict[type[Quantity], str] = {
    Number: "give all its cells one unit and one decimal mark",
    Date: "pass parse_dates and date_format to read_csv, which settles day and month",
}


def _warn_once(owner: Column | Encoding, kind: str, words: str) -> None:
    if kind not in owner.remarks:
        owner.remarks += (kind,)
        warnings.warn(words, stacklevel=3)


def on_spelling(column: Column, cells: Cells) -> None:
    """Warn of a guessed decimal mark, and of labels that look like numbers or dates."""
    on_decimal_mark(column)
    labels = (one for one in cells.labels if one is not GAP and one is not VALUE)
    sample = [] if column.is_declared else list(islice(labels, _SAMPLE))
    for kind, remedy in _REMEDIES.items():
        is_own_kind = isinstance(column.kind, kind)
        if f"{kind.name}s" in column.remarks or (column.slope and not is_own_kind):
            continue
        found = [label for label in sample if kind.resembles(str(label))]
        if found and (is_own_kind or 2 * len(found) > len(sample)):
            _warn_once(
                column,
                f"{kind.name}s",
                f"The column {column.name!r} has text that looks like {kind.name}s, "
                f"such as {found[0]!r}, but is learned as labels. To have it read, "
                f"{remedy}. If these are labels, name the column in categorical.",
            )


def on_decimal_mark(column: Column) -> None:
    """Warn if no cell has shown which mark a column of numbers or targets has."""
    kind = column.kind
    if isinstance(kind, Number) and kind.doubt:
        _warn_once(
            column,
            "decimal",
            f"The column {column.name!r} has {kind.doubt!r}, which is read as "
            f"{kind.read_cell(kind.doubt).value:.10g}. No cell shows whether its "
            "decimal mark is a point or a comma. If it is a comma, convert the column "
            "first, as with decimal and thousands in read_csv.",
        )


def on_far_value(column: Column, value: float) -> None:
    """Warn of the first value that a column does not believe."""
    outcome = (
        "It is learned as it is, which can spoil the slope. If it is a placeholder, "
        "make it a gap."
        if column.trusts_all
        else "Such values are labels, unless ten different ones come in a row."
    )
    _warn_once(
        column,
        "far",
        f"The column {column.name!r} holds {column.label_of_value(value)}, which lies "
        f"far from all its other values. {outcome}",
    )


def on_far_target(target: Column, value: float) -> None:
    """Warn of the first target that lies far from the others."""
    _warn_once(
        target,
        "far",
        f"The target {target.name!r} holds {value:.10g}, which lies far from all its "
        "other values, as a placeholder or a row of totals would. It is learned as it "
        "is. Drop such rows, or limit their pull with Huber's loss: "
        'OHBKRegressor(solver="ridge", loss="huber").',
    )


def on_missing_targets(values: Floats) -> None:
    """Warn if a first batch has rows, and none has its targets."""
    if values.size and np.isnan(values.reshape(len(values), -1)).any(axis=1).all():
        warnings.warn(
            "No row of this first batch has a target, so nothing is learned. If each "
            "line of a CSV file ends in a separator, read_csv shifts the columns: pass "
            "index_col=False.",
            stacklevel=3,
        )


def is_crowded(term: Term) -> bool:
    """Tell whether many of a term's rows have been pooled despite a frequent label."""
    n_rows = term.n_crowded_out
    return n_rows > 0 and n_rows > _MOST_CROWDED_OUT * term.n_rows


def on_levels(encoding: Encoding) -> None:
    """Warn of levels that differ only in case, and of frequent ones without room."""
    for column in encoding.columns:
        own = column.own
        is_few = not own.n_pooled and own.n_levels <= FEW_LEVELS
        if is_few and (pair := _case_variants(own.levels)):
            _warn_once(
                column,
                "case",
                f"The column {column.name!r} has labels that differ only in case, such "
                f"as {pair[0]!r} and {pair[1]!r}. They are learned apart. If they mean "
                "the same, apply str.lower() to the column.",
            )
    crowded = [one for one in encoding.columns if any(map(is_crowded, one.terms))]
    if crowded:
        _warn_once(
            encoding,
            "room",
            f"Frequent levels of {listing([str(one.name) for one in crowded])} find no "
            f'room in max_columns={encoding.max_columns}, and are learned as "other". '
            "Raise it, up to 4,096 for a solver with a summary, or drop some columns.",
        )


def _case_variants(levels: list[Hashable]) -> tuple[str, str] | None:
    seen: dict[str, str] = {}
    for level in levels:
        if isinstance(level, str) and seen.setdefault(level.casefold(), level) != level:
            return seen[level.casefold()], level
    return None


def on_unmatched(column: Column, cells: Cells) -> None:
    """Warn if most cells to be predicted are unlike any that the column has had."""
    own = column.own
    is_unknown = [one is not GAP and not own.has_seen(one) for one in cells.labels]
    is_lost = np.array(is_unknown)[cells.codes]
    if cells.values is not None and not column.trusts_all:
        lowest, highest = column.span.limits
        is_lost |= (cells.values < lowest) | (cells.values > highest)
    if is_lost.any():
        is_filled = np.array([one is not GAP for one in cells.labels])[cells.codes]
        if 2 * is_lost.sum() > is_filled.sum():
            on_lost_column(column)


def on_lost_column(column: Column) -> None:
    """Warn that a column adds nothing to predictions, unless that is usual for it."""
    own = column.own
    n_filled = own.n_rows - own.n_gaps
    if own.n_levels + own.n_pooled >= _USUALLY_NEW * n_filled:
        return
    cause = "match no level that it has learned"
    if column.slope:
        cause = f"cannot be read as {column.kind.name}s like those that it has learned"
    warnings.warn(
        f"Most cells of the column {column.name!r} {cause}, so their predictions make "
        "little use of it. Check their spelling and units against encoding_.",
        stacklevel=3,
    )
