"""Durations in seconds, from objects or text like "1 day, 2:30:00" or "2h 50m"."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from math import isnan, nan
from typing import Any, Self

import numpy as np

from .._base.types import Floats
from .._data.labels import LONGEST_VALUE
from .numbers import Number
from .raw import Sample

_SECONDS = {
    name: seconds
    for names, seconds in {
        "W w wk week weeks": 604_800,
        "D d day days": 86_400,
        "H h hr hrs hour hours": 3600,
        "M m min mins minute minutes": 60,
        "S s sec secs second seconds": 1,
        "ms": 1e-3,
    }.items()
    for name in names.split()
}
_AMOUNT = r"([0-9]+(?:\.[0-9]+)?) ?"
_PART = re.compile(rf"{_AMOUNT}([A-Za-z]+)")
_CLOCK = r"([0-9]+):([0-5][0-9])(?::([0-5][0-9](?:\.[0-9]+)?))?"
_DURATION = re.compile(rf"(-?)((?:[0-9.]+ ?[a-z]+,? ?)*)(?:\+?{_CLOCK})?")
_ISO = re.compile(r"(-?)P((?:[0-9.]+[WD])*(?:T(?:[0-9.]+[HMS])+)?)()()()")
_TIME_OF_DAY = re.compile(r"([01]?\d|2[0-3]):\d\d|([01]\d|2[0-3]):\d\d:00")


def _seconds(text: str) -> float:
    text = text.strip()
    if len(text) > LONGEST_VALUE:
        return nan
    match = _DURATION.fullmatch(text) or _ISO.fullmatch(text)
    if not match:
        return nan
    sign, words, hours, minutes, seconds = match.groups()
    parts = _PART.findall(words.replace("T", " "))
    if not (parts or hours):
        return nan
    total = sum(float(amount) * _SECONDS.get(unit, nan) for amount, unit in parts)
    clock = 3600 * float(hours or 0) + 60 * float(minutes or 0) + float(seconds or 0)
    if sign:  # Python and pandas write an hour less than nothing as "-1 day, 23:00:00"
        return clock - total if parts else -clock
    return total + clock


@dataclass(frozen=True)
class Duration(Number):
    """A number that is typed without any unit counts as seconds."""

    @classmethod
    def proposed(cls, sample: Sample) -> Self:
        """Return the kind, which has one spelling."""
        return cls()

    def accepted(self, sample: Sample) -> int:
        """Count as a number does, but leave times of day, like "08:30", as labels."""
        texts = [cell.strip() for cell in sample if isinstance(cell, str)]
        durations = [text for text in texts if not isnan(_seconds(text))]
        has_objects = any(
            isinstance(cell, timedelta | np.timedelta64) for cell in sample
        )
        if has_objects:  # which a plain number reads too, but not their texts
            return 2 * super().accepted(sample)
        are_few = 2 * len(durations) <= len(texts)  # the others may be plain numbers
        if are_few or all(map(_TIME_OF_DAY.fullmatch, durations)):
            return 0
        return super().accepted(sample)

    def refined(self, texts: Iterable[str]) -> Self:
        """Return it as it is."""
        return self

    def _values_at_once(self, cells: list[Any]) -> Floats:
        return np.full(len(cells), nan)  # a duration's digits do not make one number

    def _value_of_text(self, text: str) -> float:
        seconds = _seconds(text)
        return super()._value_of_text(text) if isnan(seconds) else seconds

    @property
    def spelling(self) -> str:
        """What its values are."""
        return "duration in seconds"
