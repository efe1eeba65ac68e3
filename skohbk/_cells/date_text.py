"""Dates as people type them. Only the order of day and month depends on the column."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo

from .._data.labels import LONGEST_VALUE

DAY_FIRST = "day first"
MONTH_FIRST = "month first"

_NAMES = (
    "january february march april may june july august september october november "
    "december"
)
_MONTHS = {
    short: number
    for number, name in enumerate(_NAMES.split(), 1)
    for short in (name, name[:3], name[:4])
}
_FIELD = r"(?:(\d{1,4})(?:st|nd|rd|th)?|([a-z]{3,9})\.?)"
_BETWEEN = r"(?:[-/]|[.,] ?| +)"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    rf"{_FIELD}{_BETWEEN}{_FIELD}(?:{_BETWEEN}{_FIELD}"
    r"(?:(?:[t:]|,? +(?:at )?)(\d\d?)(?::(\d\d)(?::(\d\d(?:\.\d+)?))?)?"
    r" ?(?:([ap])\.?m\.?)? ?(z|[a-z]{3,4})? ?([-+]\d\d(?::?\d\d)?)?)?)?",
    re.ASCII,
)
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d:\d\dZ?)?", re.ASCII)
_QUARTER = re.compile(r"(\d{4})-?q([1-4])", re.ASCII)
_YEAR_LAST = re.compile(
    r"(\w{3} \w{3} +\d+) (\d+:.*) (\d{4})", re.ASCII
)  # as ctime has it
# Only these are day and month in either order. "1.2.10" is a version.
NUMERIC_DATE = re.compile(
    r"\s*(\d\d?[-/]\d\d?[-/]\d{2,4}|\d\d?\. ?\d\d?\. ?\d{4}|\d\d\.\d\d\.\d\d)", re.ASCII
)
_FIRST_OF_LAST_CENTURY = 69  # as POSIX reads a year of two digits


def parse(text: str, order: str) -> datetime | None:
    """Return the date that a text spells. With no `order`, it must be clear."""
    if len(text) > LONGEST_VALUE:
        return None
    if _PLAIN_ISO.fullmatch(text):  # which is common, and ten times as quick
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    if not order and NUMERIC_DATE.match(text):
        found = {parse(text, DAY_FIRST), parse(text, MONTH_FIRST)} - {None}
        return found.pop() if len(found) == 1 else None
    text = text.strip().lower().replace("\u202f", " ")
    if match := _QUARTER.fullmatch(text):
        text = f"{match[1]}-{3 * int(match[2]) - 2}"
    elif match := _YEAR_LAST.fullmatch(text):
        text = match.expand(r"\1 \3 \2")
    match = _DATE.fullmatch(text)
    if not match:
        return None
    groups = match.groups("")
    fields = [groups[k] + groups[k + 1] for k in (0, 2, 4)]
    try:
        day = _day(fields, order if NUMERIC_DATE.match(text) else "")
        return _with_time(day, *groups[6:])
    except (ValueError, OverflowError):  # there is no such day or time
        return None


def _day(fields: list[str], order: str) -> datetime:
    first, second, third = fields
    if len(first) == 4 and first.isdigit():
        year, month, day = first, second, third or "1"
    elif not third and len(second) == 4:
        year, month, day = second, first, "1"
    elif first in _MONTHS or order == MONTH_FIRST:
        year, month, day = third, first, second
    elif second in _MONTHS or order == DAY_FIRST:
        year, month, day = third, second, first
    else:
        raise ValueError
    if len(year) == 2:
        year = ("19" if int(year) >= _FIRST_OF_LAST_CENTURY else "20") + year
    return datetime(int(year), _MONTHS.get(month) or int(month), int(day))


def _with_time(
    day: datetime,
    hour: str,
    minute: str,
    second: str,
    half: str,
    zone: str,
    offset: str,
) -> datetime:
    hours = int(hour or 0)
    if half:
        hours = hours % 12 + (12 if half == "p" else 0)
    moment = day.replace(
        hour=hours, minute=int(minute or 0), tzinfo=_zone(zone, offset)
    )
    return moment + timedelta(seconds=float(second or 0))


def _zone(name: str, offset: str) -> tzinfo | None:
    """Return a written zone. A name such as "EST" is ambiguous, and is left out."""
    if not offset:
        return UTC if name in ("z", "utc", "gmt") else None
    minutes = 60 * int(offset[1:3]) + int(offset[3:].lstrip(":") or 0)
    return fixed_offset(-minutes if offset[0] == "-" else minutes)


def fixed_offset(minutes: int) -> tzinfo:
    """Return an offset from UTC. Zero is not UTC itself, as London's winter is not."""
    delta = timedelta(minutes=minutes)
    return timezone(delta) if minutes else timezone(delta, "UTC+00:00")
