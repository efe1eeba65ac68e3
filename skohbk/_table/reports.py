"""What a fitted table tells: its encoding, its cells as read, and the effects."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from .._base.types import Estimator, Floats, Params, Table
from .._cells.dates import Date
from .._cells.kind import VALUE, Cells, Quantity
from .column import Column
from .encoding import Encoding
from .terms import NO_FEATURE

if TYPE_CHECKING:
    import pandas as pd


def names_as_index(names: list[Hashable]) -> "pd.Index":
    """Return an index with one level, even if the names are tuples."""
    import pandas as pd  # slow to import

    return pd.Index(names, name="column", tupleize_cols=False)


def description(column: Column) -> Params:
    """Return a row of ``encoding_``."""
    own = column.own
    references = [label for label in own.references if label not in (VALUE, None)]
    least = greatest = None
    slope = column.slope
    if slope and slope.least <= slope.greatest and isinstance(column.kind, Quantity):
        least = column.kind.shown(slope.least)
        greatest = column.kind.shown(slope.greatest)
    return {
        "kind": column.kind.name if column.is_settled or own.n_levels else "empty",
        "spelling": column.kind.spelling,
        "least": least,
        "greatest": greatest,
        "levels": sum(term.n_levels for term in column.terms),
        "gaps": own.n_gaps,
        "pooled": sum(term.n_pooled for term in column.terms),
        "moved": sum(term.n_moved for term in column.terms),
        "reference": str(references[0]) if references else "",
    }


def as_read(column: Column, cells: Cells) -> Table:
    """Return a column's values, with a gap for each label; or else its labels."""
    if cells.values is None:
        return np.fromiter(cells.labels, object, len(cells.labels))[cells.codes]
    if not isinstance(column.kind, Date):
        return cells.values
    assert cells.hours is not None
    hours = cells.hours.astype("datetime64[h]").astype("datetime64[s]")
    return np.where(np.isnan(cells.values), np.datetime64("NaT", "s"), hours)


def effects(
    encoding: Encoding, X: csr_array, estimator: Estimator, index: Table
) -> "pd.DataFrame":
    """Return each column's part of the predictions, and the rest, for each target."""
    import pandas as pd  # slow to import

    names = [column.name for column in encoding.columns]
    rest = "rest"
    while rest in names:
        rest += "_"
    coefs = estimator.coef_
    frames = []
    for coef, intercept in zip(
        np.atleast_2d(coefs), np.atleast_1d(estimator.intercept_), strict=True
    ):
        parts = _parts(encoding, X, coef)
        table = np.column_stack([parts, X @ coef + intercept - parts.sum(axis=1)])
        frames.append(pd.DataFrame(table, index, names_as_index([*names, rest])))
    if coefs.ndim == 1:
        return frames[0]
    targets = [one.name for one in encoding.targets] or range(len(frames))
    return pd.concat(frames, axis=1, keys=targets, names=["target"])


def _parts(encoding: Encoding, X: csr_array, coef: Floats) -> Floats:
    """Return each column's part of one target's predictions, less its mean part."""
    parts = np.empty((X.shape[0], len(encoding.columns)))
    by_feature = X.tocsc()
    n_rows = encoding.n_rows
    for k, column in enumerate(encoding.columns):
        means = column.means(n_rows)
        places = list(means)
        mean_part = coef[places] @ list(means.values())
        parts[:, k] = by_feature[:, places] @ coef[places] - mean_part
    return parts


def variances_of_new_levels(
    encoding: Encoding, all_cells: list[Cells], coefs: Floats
) -> Floats:
    """Return, by row and target, the variance of the effects of any unknown levels.

    It is that of the known levels' effects. The noise of a column whose rows were
    pooled has that share of it already.
    """
    variances = np.zeros((all_cells[0].codes.size, len(coefs)))
    for column, cells in zip(encoding.columns, all_cells, strict=True):
        for term, its_cells in zip(column.terms, column.by_term(cells), strict=True):
            is_unknown = term.are_unknown(its_cells)
            levels = [one for one in term.levels if term.counts.get(one)]
            if VALUE in term.places or len(levels) < 2 or not is_unknown.any():
                continue
            places = np.array([term.places[one] for one in levels])
            counts = np.array([term.counts[one] for one in levels])
            known = np.where(places == NO_FEATURE, 0.0, coefs[:, places])
            gaps = known - np.average(known, 1, counts, keepdims=True)
            spread = gaps**2 @ counts / (counts.sum() + term.n_pooled)
            variances[is_unknown] += spread * len(levels) / (len(levels) - 1)
    return variances
