"""Dates: an instant for the trend, and a local clock for the calendar."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from functools import cached_property
from typing import Any, ClassVar, Self
from zoneinfo import ZoneInfo

import numpy as np

from .._data.values import is_instance
from .date_text import DAY_FIRST, MONTH_FIRST, NUMERIC_DATE, fixed_offset, parse
from .kind import VALUE, Cell, Cells, Quantity, label_of_cell
from .raw import RawColumn, Sample

# Dates beyond these years, such as 9999-12-31, are placeholders. They count as labels.
_FIRST_YEAR = 1700
_LAST_YEAR = 2199
_EPOCH = datetime(1970, 1, 1)
_DAY = timedelta(days=1)
_HOUR = timedelta(hours=1)
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d(T[\d:.]+)?)?")


def _is_offset(zone: tzinfo) -> bool:
    return type(zone) is timezone and zone is not UTC


def _zone_of(moment: datetime) -> str | int | None:
    """Return a zone as it is saved: by its name, or else as an offset in minutes."""
    offset = moment.utcoffset()
    if offset is None:
        return None
    zone = moment.tzinfo
    name = "UTC" if zone is UTC else getattr(zone, "key", getattr(zone, "zone", None))
    return name or offset // timedelta(minutes=1)


@dataclass(frozen=True)
class Date(Quantity):
    """The values are days since 1970, in UTC."""

    name: ClassVar[str] = "date"

    order: str = ""  # of day and month, once some cell has shown it
    zone: str | int | None = None

    @classmethod
    def proposed(cls, sample: Sample) -> Self:
        """Return the kind in the zone of the first date."""
        kinds = cls(order=DAY_FIRST), cls(order=MONTH_FIRST)
        moments = (kind._moment(cell) for cell in sample for kind in kinds)
        first = next(filter(None, moments), None)
        return cls(zone=_zone_of(first) if first else None)

    @staticmethod
    def resembles(text: str) -> bool:
        """Tell whether a text is a date in either order, and in the years believed."""
        moment = parse(text, DAY_FIRST) or parse(text, MONTH_FIRST)
        return moment is not None and _FIRST_YEAR <= moment.year <= _LAST_YEAR

    def refined(self, texts: Iterable[str]) -> Self:
        """Return the kind with the order that reads more of these cells, if any."""
        if self.order or self.is_plain:
            return self
        days = {match[0] for match in map(NUMERIC_DATE.match, texts) if match}
        orders = DAY_FIRST, MONTH_FIRST
        votes = Counter(one for one in orders for day in days if parse(day, one))
        if votes[DAY_FIRST] == votes[MONTH_FIRST]:
            return self
        return replace(self, order=max(orders, key=votes.__getitem__))

    @cached_property
    def _own_zone(self) -> tzinfo | None:
        if isinstance(self.zone, int):
            return fixed_offset(self.zone)
        if self.zone == "UTC":
            return UTC
        return ZoneInfo(self.zone) if self.zone else None

    def _local_zone(self, given: tzinfo) -> tzinfo:
        """Return the zone whose clock counts, for a cell in the `given` one.

        A column of written offsets knows no rules for summer time. So it keeps a cell's
        clock, unless that is of a zone which never has the column's offset.
        """
        own = self._own_zone
        if own is None or (_is_offset(own) and _is_offset(given)):
            return given
        if _is_offset(own):
            seasons = (datetime(2020, month, 1, tzinfo=UTC) for month in (1, 7))
            if own.utcoffset(None) in {
                s.astimezone(given).utcoffset() for s in seasons
            }:
                return given
        return own

    def _moment(self, cell: Any) -> datetime | None:
        if self.is_plain:
            text = str(label_of_cell(cell))
            return parse(text, "") if _ISO_DATE.fullmatch(text) else None
        if isinstance(cell, str):
            return parse(cell, self.order)
        if is_instance(cell, "pandas", "Period"):
            cell = cell.start_time
        if isinstance(cell, np.datetime64):
            cell = cell.astype("datetime64[us]").item()
        if not isinstance(cell, date) or cell != cell:  # which NaT is not
            return None
        if not isinstance(cell, datetime):
            return datetime.combine(cell, time())
        if not _FIRST_YEAR <= cell.year <= _LAST_YEAR:
            return None
        return datetime.combine(cell.date(), cell.timetz())  # quicker than a Timestamp

    def read_cell(self, cell: Any) -> Cell:
        """Read one cell. One without a zone is on the column's clock."""
        moment = self._moment(cell)
        if moment is None or not _FIRST_YEAR <= moment.year <= _LAST_YEAR:
            return Cell(label_of_cell(cell))
        if moment.tzinfo:
            moment = moment.astimezone(self._local_zone(moment.tzinfo))
        elif self.zone is not None:
            moment = moment.replace(tzinfo=self._own_zone)
        clock = moment.replace(tzinfo=None) - _EPOCH
        instant = clock - (moment.utcoffset() or timedelta())
        return Cell(VALUE, instant / _DAY, clock // _HOUR)

    def read(self, column: RawColumn) -> Cells:
        """Read a column, at once if it is typed as dates and all are believed."""
        if column.dtype.kind != "M":
            return super().read(column)
        dates = column.cells.dt
        lacks_zone = dates.tz is None and self.zone is not None
        if lacks_zone or not dates.year.dropna().between(_FIRST_YEAR, _LAST_YEAR).all():
            return super().read(column)
        instants = clocks = column.cells
        if dates.tz is not None:
            instants = dates.tz_convert(None)
            clocks = dates.tz_convert(self._local_zone(dates.tz)).dt.tz_localize(None)
        since_epoch = instants.to_numpy("datetime64[us]") - np.datetime64(_EPOCH)
        days = since_epoch / np.timedelta64(1, "D")
        hours = clocks.to_numpy().astype("datetime64[h]").astype(int)
        return Cells.of_values(days, np.where(np.isnan(days), 0, hours))

    def label_of_value(self, value: float) -> Hashable:
        """Return the ISO 8601 text of a date that is not believed, to the second."""
        moment = _EPOCH + timedelta(seconds=round(86_400 * value))
        return moment.isoformat().removesuffix("T00:00:00")

    def shown(self, value: float) -> object:
        """Return a value as a date in the column's zone."""
        moment = _EPOCH + timedelta(milliseconds=round(86_400_000 * value))
        zone = self._own_zone
        return moment.replace(tzinfo=UTC).astimezone(zone) if zone else moment

    @property
    def spelling(self) -> str:
        """The order of day and month, and the zone."""
        return ", ".join(str(part) for part in (self.order, self._own_zone) if part)
