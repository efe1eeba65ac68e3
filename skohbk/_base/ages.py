"""How a half-life lowers the weight of a row as later rows arrive."""

from math import expm1, inf, log
from typing import TypeVar

from .jit import helper
from .types import Floats

Ages = TypeVar("Ages", float, Floats)


@helper
def decay(later_rows: Ages, halflife: float) -> Ages:
    """Return the share of its weight that a row keeps. `halflife` may be infinite."""
    return 0.5 ** (later_rows / halflife)


def mean_age(halflife: float) -> float:
    """Return the mean age of a long stream's rows, each weighted by its `decay`."""
    return halflife / log(2)


def effective_rows(rows: float, halflife: float | None, power: int = 1) -> float:
    """Return the sum of `decay`, to some power, over so many consecutive rows."""
    if halflife is None or halflife == inf:
        return rows
    rate = -power / mean_age(halflife)
    return expm1(rate * rows) / expm1(rate)
