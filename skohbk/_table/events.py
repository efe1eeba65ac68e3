"""Encode one row from a mapping, without pandas and without copying the encoding.

An event is *usual* if it changes nothing but counts and ranges. Those changes are
returned, to be made once the estimator has learned the row. Any other event goes the
way of a batch, which also has the errors and the warnings.
"""

from collections.abc import Hashable, Mapping
from math import inf, isnan
from typing import Any, NamedTuple

from .._cells.kind import GAP, OTHER, VALUE, Cell
from .._cells.raw import CellError
from .._data.labels import LONGEST_VALUE
from .._data.values import is_instance
from . import remarks
from .admission import Waiting
from .calendar import NO_PART, PARTS, time_of_year
from .column import Column
from .encoding import Encoding
from .terms import MOST_SIGHTINGS, Changes, Row, Term

Event = Mapping[Hashable, Any]

_REMEMBERED_CELLS = 8192  # of all columns together
_REMEMBERED_TYPES = frozenset([str, float, int, type(None)])  # True would equal 1


def as_event(x: Any) -> Event:
    """Check an event."""
    if type(x) is dict or isinstance(x, Mapping):
        return x
    if is_instance(x, "pandas", "Series"):
        return x.to_dict()
    raise TypeError(f"An event must map each column's name to a cell, but got {x!r}.")


class _Reading(NamedTuple):
    """A cell as it is to be predicted."""

    cell: Cell
    labels: list[tuple[Term, Hashable]]
    indicators: Row
    is_known: bool  # whether all those labels have features
    is_literal: bool  # whether learning would read it so too


class Usual(NamedTuple):
    """An event as the estimator is to learn it, and what it changes in the encoding."""

    row: Row
    y: list[float]
    changes: Changes


class UnusualError(Exception):
    """The event must be learned as a batch."""


class Events:
    """Remembers the cells that it has read. It lasts until the next batch."""

    def __init__(self, encoding: Encoding) -> None:
        self.encoding = encoding
        self._memories: list[tuple[Column, dict[Any, _Reading]]] = [
            (column, {}) for column in encoding.columns
        ]
        self._names = {column.name for column in encoding.columns}
        self._most_cells = 1 + _REMEMBERED_CELLS // len(encoding.columns)

    def _readings(self, x: Event) -> list[tuple[Column, _Reading]]:
        found = []
        for column, memory in self._memories:
            raw = x.get(column.name)
            may_remember = type(raw) in _REMEMBERED_TYPES
            reading = memory.get(raw) if may_remember else None
            if reading is None:
                reading = _read(column, raw)
                if may_remember and _stays_true(column, reading, raw):
                    if len(memory) >= self._most_cells:
                        memory.clear()
                    memory[raw] = reading
            found.append((column, reading))
        return found

    def encode(self, x: Event) -> Row:
        """Return the entries of an event that is to be predicted."""
        row: Row = {}
        for column, (cell, _, indicators, is_known, _) in self._readings(x):
            row |= indicators
            if column.slope:
                column.add_values(cell, row)
                # One new level is usual in a stream, but a word among numbers is not.
                if not (
                    is_known or cell.label is GAP or column.own.has_seen(cell.label)
                ):
                    remarks.on_lost_column(column)
        return row

    def usual(self, x: Event, y: Any) -> Usual | None:
        """Return an event that is to be learned, if it is usual. Nothing is changed."""
        if not self._names.issuperset(x) or hasattr(y, "keys"):
            return None
        event = Usual({}, [], [])
        waiting: list[Waiting] = []
        try:
            for column, reading in self._readings(x):
                _count(column, reading, event, waiting)
            cells = [y] if isinstance(y, str) or not hasattr(y, "__len__") else y
            for target, cell in zip(self.encoding.targets, cells, strict=True):
                _count_target(target, cell, event)
        except (UnusualError, TypeError, ValueError):
            return None
        return None if waiting and self._must_act_on(waiting) else event

    def _must_act_on(self, waiting: list[Waiting]) -> bool:
        """Tell whether some labels without a feature are due one, or a warning."""
        may_warn = "room" not in self.encoding.remarks
        if may_warn and any(remarks.is_crowded(one.term) for one in waiting):
            return True
        return bool(self.encoding.admitted(waiting))


def _read(column: Column, raw: Any) -> _Reading:
    """Do `Column.read` and `Column.by_term` for one cell."""
    try:
        cell = column.kind.read_cell(raw)
    except TypeError as error:
        raise CellError(column.name, error) from None
    own = column.own
    is_literal = not isinstance(raw, str) or column.kind.refined([raw]) is column.kind
    if cell.label is VALUE and column.is_far_label(cell.value):
        cell = Cell(column.label_of_value(cell.value))
    elif cell.label not in own.places:
        level = own.best_match(cell.label)
        is_literal &= level is cell.label or not isinstance(cell.label, str)
        cell = Cell(level)
    labels = [(own, cell.label)]
    for term in column.terms[1:] if cell.label is VALUE else ():
        if (part := int(PARTS[term.part](cell.hour))) != NO_PART:
            labels.append((term, part))
    indicators: Row = {}
    is_known = True
    for term, label in labels:
        term.add_entry(label, indicators)
        is_known &= label in term.places
    return _Reading(cell, labels, indicators, is_known, is_literal)


def _stays_true(column: Column, reading: _Reading, raw: Any) -> bool:
    """Tell whether no usual event can change a reading. A far label may be believed."""
    is_long = isinstance(raw, str) and len(raw) > LONGEST_VALUE
    may_be_far = column.slope and reading.cell.label not in (VALUE, GAP)
    is_pooled = not column.slope and OTHER in column.own.places
    return (reading.is_known or is_pooled) and not (is_long or may_be_far)


def _count(
    column: Column, reading: _Reading, event: Usual, waiting: list[Waiting]
) -> None:
    (label, value, hour), labels, indicators, is_known, is_literal = reading
    row, _, changes = event
    if not is_literal:
        raise UnusualError
    if not is_known:
        for term, its_label in labels:
            if its_label not in term.places:
                waiting.append(_waiting(column, term, its_label, changes))
    row |= indicators
    for term, its_label in labels:
        changes += term.counting(its_label, 1)
    slope = column.slope
    if slope and label is VALUE:
        changes += _required(column.span.taking_in(value))
        changes += slope.counting(1, value, value, value)
        row[slope.place] = value - slope.centre
        if curve := column.curve:
            along = time_of_year(hour) if curve.is_closed else value
            changes += _required(curve.taking_in(along, row))
    elif slope and isnan(slope.fill):
        raise UnusualError
    elif slope:
        column.add_values(reading.cell, row)


def _waiting(column: Column, term: Term, label: Hashable, changes: Changes) -> Waiting:
    is_full = len(term.sightings) >= MOST_SIGHTINGS
    if is_full or not (term.n_pooled and column.is_settled):
        raise UnusualError
    is_new = label not in term.sightings
    if is_new:
        changes.append((vars(term), "newest_at", term.n_rows + 1))
    is_declared = column.is_declared or bool(term.part)
    return Waiting(term, {label: 1}, is_declared, not is_new and term.is_complete(1))


def _count_target(target: Column, raw: Any, event: Usual) -> None:
    kind = target.kind
    if isinstance(raw, str) and kind.refined([raw]) is not kind:
        raise UnusualError
    value = kind.read_cell(raw).value if isinstance(raw, str) else float(raw)
    if not abs(value) < inf:
        raise UnusualError
    if not (target.trusts_all or "far" in target.remarks):
        event.changes.extend(_required(target.span.taking_in(value)))
    event.y.append(value)


def _required(changes: Changes | None) -> Changes:
    if changes is None:
        raise UnusualError
    return changes
