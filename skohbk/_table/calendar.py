"""The parts of a date, from the hours since 1970 on its clock: one, or an array."""

from collections.abc import Callable
from typing import Any

import numpy as np

NO_PART = -1
_HOURS_A_YEAR = 24 * 365.2425
YEAR_KNOTS = [float(month) for month in range(1, 14)]  # each about where a month begins


def _month(hours: Any) -> Any:
    months = np.asarray(hours).astype("datetime64[h]").astype("datetime64[M]")
    return months.astype(int) % 12 + 1


def _weekday(hours: Any) -> Any:
    return (hours // 24 + 3) % 7  # 1970 began on a Thursday, and Monday is 0


def _hour(hours: Any) -> Any:
    return hours % 24


def _weekend_hour(hours: Any) -> Any:
    return (_weekday(hours) > 4) * (_hour(hours) - NO_PART) + NO_PART


def time_of_year(hours: Any) -> Any:
    """Return a number from 1 to 13. New Year is at 1, to within a day."""
    return 1 + 12 * (hours / _HOURS_A_YEAR % 1)


PARTS: dict[str, Callable[[Any], Any]] = {
    "month": _month,
    "weekday": _weekday,
    "hour": _hour,
    "weekend_hour": _weekend_hour,
}
PLAIN_PARTS = "month", "weekday", "hour"
PARTS_BESIDE_A_CURVE = "weekday", "hour", "weekend_hour"
