"""Give an encoding the features that a batch calls for, step by step."""

from collections.abc import Hashable

import numpy as np

from .._base.types import Floats, Mask
from .._cells.dates import Date
from .._cells.kind import GAP, VALUE, Category, Cells, Quantity
from .._cells.raw import RawColumn
from .._cells.settling import kind_of
from .._data.labels import BOOLEANS
from .._regressor import OHBKRegressor
from . import remarks
from .admission import Waiting
from .batches import RawRows
from .calendar import PARTS_BESIDE_A_CURVE, PLAIN_PARTS, YEAR_KNOTS
from .column import UNSETTLED, Column
from .curve import INNER_KNOTS, Curve
from .encoding import Encoding
from .slope import Slope
from .span import FIRST_VALUES, LARGEST_VALUE
from .terms import NO_FEATURE, Term


def new_encoding(
    regressor: OHBKRegressor, is_bare: bool, has_curves: bool, is_array: bool
) -> Encoding:
    """Return one that suits a regressor, which `is_bare` or follows drift."""
    if has_curves and not regressor.has_penalty:
        raise ValueError(
            "curves=True needs a penalty, since few rows lie near some knots. Give the "
            'OHBKRegressor solver="ridge" or an alpha, or leave estimator at None.'
        )
    is_classical = is_bare and not regressor.has_penalty
    return Encoding(
        has_references=not regressor.has_penalty,
        lacks_constant=not regressor.fit_intercept,
        fills_zero=is_classical and regressor.may_keep_summary,
        is_classical=is_classical,
        has_curves=has_curves,
        is_array=is_array,
    )


def add_columns(
    encoding: Encoding, rows: RawRows, declared: set[Hashable]
) -> list[RawColumn]:
    """Add those of a first batch or of events, and return all that were unknown."""
    known = {column.name for column in encoding.columns}
    unknown = [raw for raw in rows.columns.values() if raw.name not in known]
    if rows.are_events and unknown and len(known) + len(unknown) > encoding.max_columns:
        raise ValueError(
            f"There is no room for the key {unknown[-1].name!r}: each key is a column, "
            f"and max_columns={encoding.max_columns}. Make such keys the values of one "
            'key, or pass them through FeatureHasher to solver="scaled".'
        )
    n_rows = encoding.n_rows
    for raw in unknown if rows.are_events or not known else ():
        column = Column(raw.name, trusts_all=encoding.is_classical)
        if raw.name in declared:
            column.kind = Category()
            column.is_declared = True
        if n_rows:  # in which it was a gap, and was learned as zeros
            column.terms = [Term("", {GAP: NO_FEATURE}, {GAP: n_rows}, n_gaps=n_rows)]
        encoding.columns.append(column)
    return unknown


def settle(encoding: Encoding, raws: list[RawColumn], is_counted: Mask) -> None:
    """Decide the kinds that are open, and give each new number or date its slope."""
    for column, raw in zip(encoding.columns, raws, strict=True):
        if column.slope:
            column.kind = column.kind.refined(raw.texts)
        elif not column.is_settled:
            column.is_declared = raw.is_categorical
            column.kind = (
                Category() if raw.is_categorical else _kind(column, raw, is_counted)
            )
            if isinstance(column.kind, Quantity):
                _add_slope(encoding, column)
    if encoding.n_features > encoding.max_columns:
        n_values = sum(column.slope is not None for column in encoding.columns)
        raise ValueError(
            f"There is no room for {n_values} numeric columns, beside any levels, in "
            f"max_columns={encoding.max_columns}. Raise it, up to 4,096 for a solver "
            "with a summary."
        )


def _kind(column: Column, raw: RawColumn, is_counted: Mask) -> Category:
    """Leave it open while all cells are gaps or one word, perhaps a placeholder."""
    if raw.dtype.kind in "fiumM":
        return kind_of(raw, is_counted) or UNSETTLED
    labels = UNSETTLED.read(raw).tally(is_counted).keys() - {GAP}
    kind = kind_of(raw, is_counted) if labels - column.own.places.keys() else None
    words = {*labels, *column.own.levels}
    is_one_word = len(words) == 1 and words.isdisjoint(BOOLEANS)
    if kind is None or (is_one_word and not isinstance(kind, Quantity)):
        return UNSETTLED
    return kind


def _add_slope(encoding: Encoding, column: Column) -> None:
    column.slope = Slope(encoding.new_feature())
    own = column.own
    # A gap or a placeholder may have become the reference level.
    own.places[VALUE] = encoding.new_feature() if own.references else NO_FEATURE
    if isinstance(column.kind, Date):
        column.terms += map(
            Term, PARTS_BESIDE_A_CURVE if encoding.has_curves else PLAIN_PARTS
        )
        if encoding.has_curves:
            column.curve = Curve(YEAR_KNOTS, is_closed=True)


def learn(
    encoding: Encoding, raws: list[RawColumn], is_counted: Mask, is_whole: bool
) -> list[Cells]:
    """Learn from the counted rows, and return each column's cells of all rows.

    If the table `is_whole`, no knot or level waits for more rows.
    """
    all_cells = []
    for column, raw in zip(encoding.columns, raws, strict=True):
        cells = column.kind.read(raw)
        cells = cells._replace(labels=column.own.merge_numbers(cells.labels))
        remarks.on_spelling(column, cells)
        if column.slope:
            cells = _take_in_values(encoding, column, cells, is_counted, is_whole)
        if encoding.has_references:
            _choose_references(encoding, column, raw, cells, is_counted)
        all_cells.append(cells)
    _take_in_labels(encoding, all_cells, is_counted, is_whole)
    if encoding.has_curves:
        _take_in_weights(encoding, all_cells, is_counted)
    return all_cells


def _counted_values(values: Floats | None, is_counted: Mask) -> Floats:
    assert values is not None
    return values[is_counted & ~np.isnan(values)]


def _take_in_values(
    encoding: Encoding, column: Column, cells: Cells, is_counted: Mask, is_whole: bool
) -> Cells:
    """Return the cells with far values as labels, and count the others."""
    span = column.span
    cells = column.with_far_labels(cells)
    values = _counted_values(cells.values, is_counted)
    if (largest := abs(values).max(initial=0.0)) > LARGEST_VALUE:
        raise ValueError(
            f"The column {column.name!r} holds a number of size {largest:.0e}, which "
            "is too large for double precision to square. Rescale it, or make it a gap."
        )
    earlier = span.first
    was_judging = span.is_judging
    span.take_in(values)
    so_far = np.append(earlier, values)
    is_far = span.are_outside(so_far)
    if is_far.any():
        remarks.on_far_value(column, so_far[is_far].item(0))
        cells = column.with_far_labels(cells, is_counted)
        values = _counted_values(cells.values, is_counted)

    assert column.slope
    is_late = bool(column.own.counts) and not column.slope.count
    if is_far[: len(earlier)].any() and not column.trusts_all and encoding.n_free > 0:
        _begin_slope_anew(encoding, column, np.array(earlier))
        is_late = True
    column.slope.take_in(values)
    has_labels = values.size < int(is_counted.sum())
    column.slope.fix_constants(is_late, has_labels, encoding.fills_zero)

    are_enough = is_whole or so_far.size >= FIRST_VALUES
    is_due = (
        not was_judging and (span.is_judging or span.first != earlier) and are_enough
    )
    if encoding.has_curves and is_due and not column.curve:
        n_slopes = sum(one.slope is not None for one in encoding.columns)
        n_knots = min(INNER_KNOTS, encoding.max_columns // 2 // n_slopes)
        column.curve = Curve.through(so_far[~is_far], n_knots)
    return cells


def _begin_slope_anew(encoding: Encoding, column: Column, earlier: Floats) -> None:
    """Leave a feature to the first rows, whose far values were learned as numbers."""
    assert column.slope
    is_far = column.span.are_outside(earlier)
    column.spoiled_place = column.slope.place
    column.slope = Slope(encoding.new_feature())
    column.slope.take_in(earlier[~is_far])
    column.curve = column.curve if isinstance(column.kind, Date) else None
    for value in earlier[is_far].tolist():
        column.own.sightings.setdefault(column.label_of_value(value), 0)


def _choose_references(
    encoding: Encoding, column: Column, raw: RawColumn, cells: Cells, is_counted: Mask
) -> None:
    """Give each term that has no levels yet its first label as the reference."""
    for term, its_cells in zip(column.terms, column.by_term(cells), strict=True):
        if VALUE in term.places or term.n_levels or term.n_pooled or term.references:
            continue
        first = its_cells.first_label(is_counted)
        if raw.is_categorical and raw.dtype.ordered and len(raw.dtype.categories):
            lowest = UNSETTLED.read_cell(raw.dtype.categories[0]).label
            first = lowest if lowest in its_cells.tally(is_counted) else first
        elif first == "True":
            first = "False"
        if first is not GAP and encoding.lacks_constant and not term.part:
            encoding.lacks_constant = False
        elif first is not GAP:
            term.places[first] = NO_FEATURE


def _take_in_labels(
    encoding: Encoding, all_cells: list[Cells], is_counted: Mask, is_whole: bool
) -> None:
    """Give features to the labels that are due one, and count all."""
    tallies = []
    all_waiting = []
    for column, cells in zip(encoding.columns, all_cells, strict=True):
        for term, its_cells in zip(column.terms, column.by_term(cells), strict=True):
            tally = its_cells.tally(is_counted)
            tallies.append((term, tally))
            new = {label: n for label, n in tally.items() if label not in term.places}
            if new:
                term.note_newest(its_cells, is_counted)
                is_complete = is_whole or term.is_complete(sum(tally.values()))
                is_declared = column.is_declared or bool(term.part)
                all_waiting.append(Waiting(term, new, is_declared, is_complete))
    for term, label in encoding.admitted(all_waiting):
        term.places[label] = encoding.new_feature()
        term.n_moved += term.sightings.pop(label, 0)
    for term, tally in tallies:
        term.count(tally)
    remarks.on_levels(encoding)


def _take_in_weights(
    encoding: Encoding, all_cells: list[Cells], is_counted: Mask
) -> None:
    """Extend the curves over a batch. They may take half of the room."""
    curves = [column.curve for column in encoding.columns if column.curve]
    n_taken = sum(len(one.places) - one.places.count(NO_FEATURE) for one in curves)
    n_free = min(encoding.n_free, encoding.max_columns // 2 - n_taken)
    last = encoding.n_features + n_free

    def new_feature() -> int:
        return encoding.new_feature() if encoding.n_features < last else NO_FEATURE

    for column, cells in zip(encoding.columns, all_cells, strict=True):
        if column.slope and column.curve:
            if not column.curve.is_closed:
                column.curve.extend(column.slope.least, column.slope.greatest)
            values = _counted_values(column.along_curve(cells), is_counted)
            column.curve.take_in(values, new_feature)
