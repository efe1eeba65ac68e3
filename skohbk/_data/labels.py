"""The rule for labels: a cell means the same, however its chunk was typed.

``read_csv`` types each chunk anew, so one cell may arrive as 7, 7.0 or "7". Its label
is an int or a float if it reads as a number, and otherwise text without the spaces
around it. A date is its ISO 8601 text, in UTC. A blank is a gap, whose label is None.
"""

import datetime
import re
from collections.abc import Hashable
from contextlib import suppress
from decimal import Decimal
from math import isfinite, isnan
from typing import Any

import numpy as np

from .._base.types import Indices, Table
from .values import is_instance

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d[\d:.]* ?(Z|UTC|[+-][\d:]+)?)?", re.ASCII)
_LONGEST_NUMBER = 100  # characters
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
        is_category = type(column.dtype).__name__ in ("Categorical", "Enum")
        return pd.Series(column.to_numpy(), dtype="category" if is_category else None)
    is_pandas = isinstance(column, pd.Index | pd.api.extensions.ExtensionArray)
    return pd.Series(column if is_pandas else np.asarray(column))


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
    if len(text) <= _LONGEST_NUMBER and _NUMBER.fullmatch(text):
        if not isfinite(float(text)):
            return text
        exact = Decimal(text)  # a float would round long integers
        return int(exact) if exact == int(exact) else label_of(float(text))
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
