"""Numbers as people type them: with currencies, units and separators."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import timedelta
from decimal import Decimal
from itertools import islice
from math import copysign, inf, isclose, log10, nan
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._base.types import Floats
from .._data.labels import BOOLEANS, LONGEST_VALUE, PLAIN_NUMBER, label_of
from .kind import Cell, Cells, Quantity, as_cell
from .raw import RawColumn, Sample

# Only known codes, so that "SKU 1200" stays a label.
_CODES = (
    "AED ARS AUD BDT BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS "
    "INR ISK JPY KES KRW MXN MYR NGN NOK NZD PEN PHP PKR PLN QAR RMB RON RUB SAR SEK "
    r"SGD THB TRY TWD UAH USD VND ZAR Rs\.? Rp kr\.? zł Kč"
)
_CURRENCY = "|".join([r"[$¢-¥฿\u20a0-\u20bf]", r"[A-Z]{1,2}\$", *_CODES.split()])
_SIGN = r"[-+\u2212]"
_SEPARATORS = "'\u2019 \u00a0\u2009\u202f"  # of groups, beside the comma or the point
# "5 May" and "8 am" have no unit.
_NO_UNIT = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|[ap]\.?m\b)"
_EXPONENTS = {None: 0, "k": 3, "K": 3, "M": 6, "B": 9}
_WITHOUT_SEPARATORS = str.maketrans("", "", _SEPARATORS + ".,")
_TO_ONES = bytes.maketrans(b"0123456789", b"1" * 10)
_NO_DIGITS = bytes(set(range(1, 256)) - set(b"0123456789"))
_EXACT_DIGITS = 15  # in a double
_ENOUGH_EVIDENCE = 100  # cells


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    separator = f"[{thousands}{_SEPARATORS}]"
    groups = rf"[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{2}})*(?:{separator}[0-9]{{3}})+"
    return re.compile(
        rf"({_SIGN}|\()?(?:({_CURRENCY})\s?({_SIGN}|\()?)?(?=[{decimal}]?[0-9])"
        rf"({groups}|[0-9]*)(?:[{decimal}]([0-9]*))?([eE][-+]?[0-9]{{1,3}})?"
        rf"(?:\s?([kKMB]))?([)-])?"
        rf"(?:\s?({_CURRENCY}))?(\s?%|\s(?!{_NO_UNIT})[^\s\d().,:+-][^\s()]*)?(\))?"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}  # by the decimal mark


class _Parsed(NamedTuple):
    value: float
    currency: str
    unit: str


def _parse(text: str, decimal: str) -> _Parsed | None:
    """Take a text apart. If no decimal mark is given, a point is tried first."""
    if not decimal:
        return _parse(text, ".") or _parse(text, ",")
    match = len(text) <= LONGEST_VALUE and _PATTERNS[decimal].fullmatch(text.strip())
    if not match:
        return None
    sign, before, inner, whole, fraction, power, size, close, after, unit, end = (
        match.groups()
    )
    sign = sign or inner
    if close == "-" and not sign:  # as accounting systems print it
        sign = "-"
        close = None
    if (sign == "(") != bool(close or end) or (before and after):
        return None
    whole = whole.replace(",", "")
    if not whole.isdigit():
        whole = whole.translate(_WITHOUT_SEPARATORS)
    value = float(f"{whole}.{fraction or 0}{power or f'e{_EXPONENTS[size]}'}")
    if sign and sign != "+":
        value = -value
    return _Parsed(
        value, before or after or "", _singular(unit.strip()) if unit else ""
    )


def _singular(unit: str) -> str:
    """Let "1 year" go with "2 years", but not "m" with "ms"."""
    return unit.removesuffix("s") if len(unit) > 3 else unit


@dataclass(frozen=True)
class Number(Quantity):
    """A part of the spelling is empty until some cell has had it."""

    name: ClassVar[str] = "number"

    decimal: str = ""
    currency: str = ""
    unit: str = ""
    doubt: str = ""  # a cell whose decimal mark had to be guessed

    @classmethod
    def proposed(cls, sample: Sample) -> Self:
        """Return the kind with the unit that most of these cells have."""
        units: Counter[str] = Counter()
        for cell, count in sample.items():
            parsed = _parse(cell, "") if isinstance(cell, str) else None
            if parsed and parsed.value:  # a zero is often typed without its unit
                units[parsed.unit] += count
        return cls(unit=max(units, key=units.__getitem__, default=""))

    @staticmethod
    def resembles(text: str) -> bool:
        """Tell whether some spelling of a number reads a text."""
        return _parse(text, "") is not None

    def refined(self, texts: Iterable[str]) -> Self:
        """Return the kind with any currency and decimal mark that these cells show."""
        if self.is_plain:
            return self
        texts = list(texts)
        kind = self if self.decimal else self._with_decimal(texts)
        if self.currency:
            return kind
        every = len(texts) // _ENOUGH_EVIDENCE + 1
        all_parsed = (_parse(text, kind.decimal) for text in texts[::every])
        found = Counter(one.currency for one in all_parsed if one and one.currency)
        return (
            replace(kind, currency=max(found, key=found.__getitem__)) if found else kind
        )

    def _with_decimal(self, texts: list[str]) -> Self:
        """Count the cells that only one mark reads. Both read 1,200 and 1.200."""
        marked = [text for text in texts if "," in text or "." in text]
        readings = ([mark for mark in ".," if _parse(text, mark)] for text in marked)
        evidence = (marks[0] for marks in readings if len(marks) == 1)
        if votes := Counter(islice(evidence, _ENOUGH_EVIDENCE)):
            return replace(self, decimal=max(".,", key=votes.__getitem__))
        numbers = [text.strip() for text in marked if _parse(text, ".")]
        # Nobody doubts a plain 1.200, which read_csv would have read too.
        doubts = (text for text in numbers if not PLAIN_NUMBER.fullmatch(text))
        return replace(self, decimal=".", doubt=next(doubts, "")) if numbers else self

    def read_cell(self, cell: Any) -> Cell:
        """Read one cell."""
        if type(cell) is float:
            return as_cell(cell, cell)
        if isinstance(cell, str):
            return as_cell(self._value_of_text(cell), cell)
        if isinstance(cell, timedelta | np.timedelta64):  # "90 min" is 90, and not 5400
            is_python = isinstance(cell, timedelta)  # which NumPy 1 cannot divide
            second = timedelta(seconds=1) if is_python else np.timedelta64(1, "s")
            seconds = float(cell / second)
            return as_cell(nan if self.unit else seconds, cell)
        if isinstance(cell, bool | np.bool_):
            return self.read_cell(str(cell))
        is_number = isinstance(cell, Real | Decimal)
        return as_cell(_as_float(cell) if is_number else nan, cell)

    def _value_of_text(self, text: str) -> float:
        if self.is_plain:
            is_number = len(text) <= LONGEST_VALUE and PLAIN_NUMBER.fullmatch(
                text.strip()
            )
            return float(text) if is_number else nan
        parsed = _parse(text, self.decimal)
        if parsed is None:
            return BOOLEANS.get(str(label_of(text)), nan)
        value, currency, unit = parsed
        is_same_currency = not (currency and self.currency) or currency == self.currency
        return value if is_same_currency and unit in ("", self.unit) else nan

    def read(self, column: RawColumn) -> Cells:
        """Read a column, at once if it is typed as numbers or durations."""
        if column.dtype.kind == "m" and not self.unit:
            return Cells.of_values(column.cells.dt.total_seconds().to_numpy(float))
        if column.numbers is None:
            return super().read(column)
        return Cells.of_values(column.numbers)

    def _values_at_once(self, cells: list[Any]) -> Floats:
        """Read one text of each shape, such as $1,111.11, and the digits of the others.

        That is six times as quick. It leaves out texts whose first digit is a zero.
        """
        texts = [
            cell if type(cell) is str and "\0" not in cell else "" for cell in cells
        ]
        joined = "\0".join(texts).encode(errors="replace")
        codes, shapes = RawColumn("", joined.translate(_TO_ONES).split(b"\0")).distinct
        factors, divisors, least = np.transpose(list(map(self._scale_of, shapes[:-1])))[
            :, codes
        ]
        all_digits = joined.translate(None, _NO_DIGITS).split(b"\0")
        numbers = np.array(
            [float(digits[:_EXACT_DIGITS] or 0) for digits in all_digits]
        )
        return np.where(numbers >= least, numbers * factors / divisors, nan)

    def _scale_of(self, shape: bytes) -> tuple[float, float, float]:
        """Return the factor and divisor of a shape's digits, and their least value."""
        n_digits = shape.count(b"1")
        if 0 < n_digits <= _EXACT_DIGITS:
            ratio = self._value_of_text(shape.decode()) / int("1" * n_digits)
            power = round(log10(abs(ratio))) if 0 < abs(ratio) < inf else 0
            if isclose(abs(ratio), 10.0**power):
                factor = copysign(10 ** max(power, 0), ratio)
                return factor, 10 ** max(-power, 0), 10 ** (n_digits - 1)
        return nan, nan, nan

    @property
    def spelling(self) -> str:
        """An example."""
        number = {"": "1234", ".": "1,234.5", ",": "1.234,5"}[self.decimal]
        is_spelled = self.decimal or self.currency or self.unit
        return f"{self.currency} {number} {self.unit}".strip() if is_spelled else ""


def _as_float(number: Any) -> float:
    try:
        return float(number)
    except (OverflowError, ValueError):  # a huge integer, or a signalling NaN
        return nan
