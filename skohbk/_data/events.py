"""Turn one event into the batch of one row that it stands for."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from .._base.types import Floats, Table
from .checks import Schema
from .values import as_real_array, is_instance

_DOUBLE = np.dtype(float)


def plain_row(x: Any, schema: Schema, may_be_dense: bool) -> Floats | None:
    """Return a usual event quickly, as an array of one row; or else None.

    A mapping of positions is taken only if it `may_be_dense`. Kernels find any NaN.
    """
    n_features, names, _, _ = schema
    if type(x) is np.ndarray:
        is_plain = x.dtype is _DOUBLE and x.shape == (n_features,) and x.flags.carray
        return x[None] if is_plain and not names else None
    if type(x) is not dict or not (names or may_be_dense):
        return None
    row = np.zeros(n_features)
    cells = row.data  # which is quick, and takes only real numbers
    try:
        if names:
            for place, name in enumerate(names):
                cells[place] = x.get(name, 0.0)
            return row[None] if len(x) == sum(map(x.__contains__, names)) else None
        for place, value in x.items():
            cells[place if place >= 0 else n_features] = value
    except (TypeError, ValueError, IndexError):
        return None
    return row[None]


def as_batch_of_one(x: Any, schema: Schema | None, takes_sparse: bool) -> Table:
    """Check an event, and return X for a model with this `schema`, or for a new one."""
    may_have_names = schema is None or schema.feature_names
    is_named = is_instance(x, "pandas", "Series") and x.index.inferred_type == "string"
    if is_named and may_have_names:
        x = x.to_dict()
    if not isinstance(x, Mapping):
        row = as_real_array(x, "x")
        if row.ndim != 1:
            raise ValueError(
                "x must be one row: a one-dimensional array, list or Series, or a "
                f"mapping. Got shape {row.shape}. For several rows, use partial_fit."
            )
        for position in np.flatnonzero(~np.isfinite(row)).tolist():
            _number(position, row[position])
        return row[None]
    values = {key: _number(key, value) for key, value in x.items()}
    schema = schema or _schema_of(values)
    names = schema.feature_names
    places = {name: place for place, name in enumerate(names or ())}
    columns = [_position(key, places, schema.n_features) for key in values]
    entries = [*values.values()], np.array(columns, np.int32), [0, len(columns)]
    X = csr_array(entries, (1, schema.n_features), float)
    X.sum_duplicates()
    X.eliminate_zeros()
    if names:
        import pandas as pd  # slow to import

        return pd.DataFrame(X.toarray(), columns=names)
    return X if takes_sparse else X.toarray()


def _number(key: object, value: Any) -> float:
    try:
        number = float(value) if not isinstance(value, str | bytes) else np.nan
    except (TypeError, ValueError, OverflowError):
        number = np.nan
    if not np.isfinite(number):
        raise ValueError(
            f"The feature {key!r} holds {value!r}, but must be a finite number, and "
            "not NaN or infinity. For text, dates and gaps, use TableRegressor."
        )
    return number


def _schema_of(first: Mapping[Any, float]) -> Schema:
    """Return a first event's names, or else all positions up to its last."""
    if first and all(isinstance(key, str) for key in first):
        return Schema(len(first), list(map(str, first)), ())
    if not (first and all(isinstance(key, Integral) for key in first)):
        raise ValueError(
            "The keys of the first event must be all names or all positions, but are "
            f"{[*first]}. For other keys, use TableRegressor."
        )
    return Schema(max(0, *first) + 1, None, ())


def _position(key: Any, places: dict[str, int], n_features: int) -> int:
    if key in places:
        return places[key]
    if isinstance(key, Integral) and 0 <= int(key) < n_features:
        return int(key)
    raise ValueError(
        f"The key {key!r} is none of the model's {n_features} features, which its "
        "first row has fixed. For keys that come and go, use TableRegressor."
    )


def targets_of_one(y: Any, schema: Schema | None = None) -> Table:
    """Return one event's targets as a batch's, in the shape of the earlier ones."""
    if hasattr(y, "keys"):  # a mapping or a Series, whose names are checked
        import pandas as pd

        return pd.DataFrame([dict(y)])
    targets = np.array([y])
    if schema and targets.size == schema.n_targets:
        return targets.reshape(1, *schema.target_shape)
    return targets


def weights_of_one(sample_weight: Any) -> Table:
    """Return one event's weight as a batch's."""
    return None if sample_weight is None or sample_weight == 1 else [sample_weight]


def first_prediction(predictions: Floats) -> float | Floats:
    """Return that of the only row: a float, or an array for several targets."""
    return predictions.item() if predictions.ndim == 1 else predictions[0]
