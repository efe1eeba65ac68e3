"""Read a column's cells as values and labels, whatever type its chunk was given."""

import re
from collections.abc import Hashable
from typing import Literal, NamedTuple

import numpy as np

from .._base.types import Floats, Indices, Mask, Table
from .._data.labels import distinct, label_of

Kind = Literal["number", "date", "category"]

# Labels that no cell can have, beside None for a gap.
GAP = None
VALUE = ("value",)  # of each cell that holds a number or a date
OTHER = ("other",)  # stands for all labels that have no feature of their own

DATE_PARTS = {"month": "month", "weekday": "day_of_week", "hour": "hour"}  # in pandas
# Far dates, such as 9999-12-31, are placeholders. They count as labels.
_FIRST_YEAR = 1700
_LAST_YEAR = 2199
_ISO_DATE = re.compile(r"(1[789]|2[01])\d\d-\d\d(-\d\d(T[\d:.]+)?)?")


class Cells(NamedTuple):
    """One term of a batch: a column, or a part of a date."""

    codes: Indices  # each row's place among the labels, or -1 if it has none
    labels: list[Hashable]  # which may repeat
    values: Floats | None = None  # NaN unless the label is VALUE

    def tally(self, is_counted: Mask) -> dict[Hashable, int]:
        """Return how many of some rows have each label."""
        counts = np.bincount(self.codes[is_counted] + 1, minlength=len(self.labels) + 1)
        found: dict[Hashable, int] = {}
        for label, count in zip(self.labels, counts[1:].tolist(), strict=True):
            if count:
                found[label] = found.get(label, 0) + count
        return found

    def first_label(self, is_counted: Mask) -> Hashable:
        """Return the first label of some rows that is no gap, if there is one."""
        is_label = np.array([label is not GAP for label in self.labels] + [False])
        codes = self.codes[is_counted & is_label[self.codes]]
        return self.labels[codes[0]] if codes.size else GAP


def read(series: Table, kind: Kind | None, name: Hashable) -> list[Cells]:
    """Return a column's terms. A date has a trend in days, and then its parts."""
    if kind == "number":
        return [_numbers(series, name)]
    return _dates(series, name) if kind == "date" else [_labels(series, name)]


def likely_kind(series: Table, name: Hashable, is_counted: Mask) -> Kind | None:
    """Return what most cells, or most distinct ones, read as; None if all are gaps."""
    series = series[is_counted]
    every_row = np.ones(len(series), bool)
    tally = _labels(series, name).tally(every_row)
    tally.pop(GAP, None)
    if not tally:
        return None
    kinds: tuple[Kind, ...] = "number", "date"
    for kind in kinds:
        rest = read(series, kind, name)[0].tally(every_row)
        rest.pop(GAP, None)
        n_values = rest.pop(VALUE, 0)
        if n_values > sum(rest.values()) or len(tally) > 2 * len(rest):
            return kind
    return "category"


def _labels(series: Table, name: Hashable) -> Cells:
    codes, values = distinct(series, f"The column {name!r}")
    labels = [
        label if isinstance(label, str | int | float | None) else str(label)
        for label in map(label_of, values)
    ]
    return Cells(np.where(codes < 0, len(labels), codes), [*labels, GAP])


def _with_values(cells: Cells, values: Floats) -> Cells:
    """Return labelled cells, given each label's value or NaN."""
    pairs = zip(cells.labels, np.isfinite(values).tolist(), strict=True)
    labels = [VALUE if is_value else label for label, is_value in pairs]
    return Cells(cells.codes, labels, values[cells.codes])


def _numbers(series: Table, name: Hashable) -> Cells:
    if series.dtype.kind == "m":
        series = series.dt.total_seconds()
    if series.dtype.kind in "fiu":
        values = series.to_numpy(float, na_value=np.nan)
        if not np.isinf(values).any():
            return Cells(np.isnan(values).astype(int), [VALUE, GAP], values)
    cells = _labels(series, name)
    numbers = [one if isinstance(one, int | float) else np.nan for one in cells.labels]
    return _with_values(cells, np.array(numbers, float))


def _dates(series: Table, name: Hashable) -> list[Cells]:
    import pandas as pd  # slow to import

    cells = None
    if series.dtype.kind == "M":  # labelling each date would be slow
        codes, values = series.factorize()
        dates = pd.DatetimeIndex(pd.to_datetime(values, utc=True))
        if ((dates.year >= _FIRST_YEAR) & (dates.year <= _LAST_YEAR)).all():
            cells = Cells(codes % (len(dates) + 1), [GAP] * (len(dates) + 1))
            dates = dates.insert(len(dates), pd.NaT)
    if cells is None:
        cells = _labels(series, name)
        texts = [
            one if isinstance(one, str) and _ISO_DATE.fullmatch(one) else None
            for one in cells.labels
        ]
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    days = (dates.as_unit("us").tz_convert(None) - pd.Timestamp("1970")) / pd.Timedelta(
        days=1
    )
    terms = [_with_values(cells, days.to_numpy(float))]
    for part in DATE_PARTS.values():
        numbers = getattr(dates, part).fillna(-1).to_numpy(int)
        terms.append(Cells(numbers[cells.codes], list(range(24))))
    return terms
