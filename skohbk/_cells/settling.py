"""Decide a column's kind from its cells, and save that."""

from dataclasses import asdict

import numpy as np

from .._base.types import Mask, Params
from .dates import Date
from .durations import Duration
from .kind import GAP, Category, Quantity, label_of_cell
from .numbers import Number
from .raw import RawColumn

_QUANTITIES: tuple[type[Quantity], ...] = Number, Duration, Date  # the first wins ties
_KINDS: tuple[type[Category], ...] = Category, *_QUANTITIES
_BY_NAME = {kind.__name__: kind for kind in _KINDS}


def kind_of(column: RawColumn, is_counted: Mask) -> Category | None:
    """Return the kind that reads most of some rows.

    Return None if later rows must tell: these are gaps, or dates in either order.
    """
    if column.numbers is not None:
        return None if np.isnan(column.numbers[is_counted]).all() else Number()
    sample = column.sample(is_counted)
    labels = [label for label in map(label_of_cell, sample) if label is not GAP]
    if not labels:
        return None
    texts = column.texts
    kinds = [kind.proposed(sample).refined(texts) for kind in _QUANTITIES]
    counts = [kind.accepted(sample) for kind in kinds]
    if any(counts):
        return kinds[counts.index(max(counts))]
    n_dates = sum(Date.resembles(str(label)) for label in labels)
    return None if 2 * n_dates > len(labels) else Category()


def save_kind(kind: Category) -> Params:
    """Return built-in types."""
    return {"type": type(kind).__name__, "spelling": asdict(kind)}


def load_kind(saved: Params) -> Category:
    """Undo `save_kind`."""
    return _BY_NAME[saved["type"]](**saved["spelling"])
