"""The rule for labels: a cell means the same, however its chunk was typed.

``read_csv`` types each chunk anew, so one cell may arrive as 7, 7.0 or "007". A number
therefore stands for the text that reads as it. Two different texts are two labels, as
"1.1" and "1.10" are, except that "7.0" is "7" and that spaces around a text do not
count. A date is its ISO 8601 text, in UTC. A blank is a gap, whose label is None.
"""

import datetime
import re
from collections.abc import Hashable, Iterable
from contextlib import suppress
from decimal import Decimal
from math import isfinite, isnan
from typing import Any

import numpy as np

from .._base.types import Indices, Table
from .values import is_instance

PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
LONGEST_VALUE = 100  # characters of a number or a date
BOOLEANS: dict[Hashable, int] = {"False": 0, "True": 1}
_WHOLE_FLOAT = re.compile(r"-?\d+\.0", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d[\d:.]* ?(Z|UTC|[+-][\d:]+)?)?", re.ASCII)
# The spellings that `read_csv` turns into something else than text.
_WORDS = {
    **dict.fromkeys(["", "nan", "NaN"]),
    **dict.fromkeys(["true", "TRUE"], "True"),
    **dict.fromkeys(["false", "FALSE"], "False"),
    **dict.fromkeys(["Inf", "INF", "Infinity"], "inf"),
    **dict.fromkeys(["-Inf", "-INF", "-Infinity"], "-inf"),
}


def as_series(column: Table) -> Any:
    """Return a column of any library as a pandas Series, with no digit lost."""
    import pandas as pd  # slow to import

    if isinstance(column, pd.Series):
        return column
    if isinstance(column, list | tuple):  # NumPy would turn them into one type
        return pd.Series(np.fromiter(column, object, len(column)), dtype=object)
    if any(is_instance(column, "pyarrow", kind) for kind in ("Array", "ChunkedArray")):
        return column.to_pandas(integer_object_nulls=True)
    if is_instance(column, "polars", "Series"):
        if column.dtype.is_integer() and column.has_nulls():  # NumPy has only NaN
            return as_series(column.to_list())
        return _from_polars(column)
    if isinstance(column, pd.MultiIndex):
        column = column.to_flat_index()
    is_pandas = isinstance(column, pd.Index | pd.api.extensions.ExtensionArray)
    return pd.Series(column if is_pandas else np.asarray(column))


def _from_polars(column: Table) -> Any:
    """Keep what NumPy has no type for: categories, their order, and a time zone."""
    import pandas as pd

    series = pd.Series(column.to_numpy())
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return series.astype(
            pd.CategoricalDtype(column.dtype.categories.to_list(), True)
        )
    if zone := getattr(column.dtype, "time_zone", None):
        return series.dt.tz_localize("UTC").dt.tz_convert(zone)
    return series.astype("category") if kind == "Categorical" else series


def distinct(series: Table, name: str) -> tuple[Indices, list[Hashable]]:
    """Return each cell's place among the distinct values, or -1 if missing, and those.

    Values of NumPy's and pandas' types, and all dates, come as built-in types.
    """
    try:
        codes, values = series.factorize()
    except (TypeError, NotImplementedError) as error:
        raise ValueError(f"{name} must hold hashable labels: {error}.") from None
    return codes, list(map(as_built_in, values.tolist()))


def as_built_in(value: Any) -> Hashable:
    """Return a value as a built-in type if it has one, and a date or time as text."""
    if type(value) in (str, int, float):
        return value
    if isinstance(value, datetime.date | np.datetime64):
        return _date_label(value)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        import pandas as pd

        return str(pd.Timedelta(value))
    if isinstance(value, datetime.time | Decimal):
        return str(value)
    if isinstance(value, tuple):
        return tuple(map(as_built_in, value))
    return value.item() if isinstance(value, np.generic) else value


def label_of(value: Hashable) -> Hashable:
    """Return the label of one of the `distinct` values."""
    if isinstance(value, str):
        return _text_label(value.strip())
    if isinstance(value, bool):  # which would equal 0 or 1
        return str(value)
    if isinstance(value, float):
        if not isfinite(value):
            return None if isnan(value) else str(value)
        return int(value) if value.is_integer() else value
    if isinstance(value, tuple):
        return tuple(map(label_of, value))
    return value


def _text_label(text: str) -> Hashable:
    if text in _WORDS:
        return _WORDS[text]
    if text[0].isalpha():  # most labels need no closer look
        return text
    if _WHOLE_FLOAT.fullmatch(text):
        return text.removesuffix(".0")
    if _DATE.fullmatch(text):
        with suppress(ValueError):  # there may be no such day
            return _date_label(text)
    return text


def _date_label(value: Any) -> str:
    import pandas as pd

    moment = pd.Timestamp(value)
    if moment.tzinfo:
        moment = moment.tz_convert(None)
    return moment.isoformat().removesuffix("T00:00:00")


def number_of(label: Hashable) -> Hashable:
    """Return the number that a text reads as, or else None. True reads as 1."""
    if not isinstance(label, str) or len(label) > LONGEST_VALUE:
        return None
    if not (PLAIN_NUMBER.fullmatch(label) and isfinite(float(label))):
        return BOOLEANS.get(label)
    exact = Decimal(label)  # a float would round long integers
    return int(exact) if exact == int(exact) else label_of(float(label))


def texts_by_number(labels: Iterable[Hashable]) -> dict[Hashable, Hashable]:
    """Return the text that each number stands for: its plain one, or else the first."""
    found: dict[Hashable, Hashable] = {}
    for label in labels:
        number = number_of(label)
        if number is not None and (number not in found or label == str(number)):
            found[number] = label
    return found
