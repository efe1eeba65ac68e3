"""How far a model's answer may be off: its error bars, and their table."""

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from .._base.parameters import require_confidence
from .._base.types import Floats, Mask, Table
from .._data.checks import Schema
from .._learners.exact.error_bars import ErrorBars
from .model import Model

if TYPE_CHECKING:
    import pandas as pd

_MOST_NAMED = 20  # columns in a warning


class Estimates(NamedTuple):
    """One target's parameters: the coefficients, then any intercept."""

    values: Floats
    std_errors: Floats
    freedom: float


def error_bars_of(model: Model, purpose: str) -> list[ErrorBars]:
    """Return each target's error bars, for the answer that the model gives.

    That may be an iterate, whose distance from the summary's solution is known.
    """
    with model.lock:
        summariser = model.summarising(purpose)
        widened = []
        for target, bars in enumerate(summariser.error_bars()):
            answer = np.append(*model.answers()[target].linear)
            distance = answer - np.append(*summariser.solution(target))
            widened.append(bars._replace(known_offsets=bars.known_offsets + distance))
        return widened


def coef_table(model: Model, confidence: float, feature_names: Table) -> "pd.DataFrame":
    """Return the table for equal, independent noise."""
    names = parameter_names(model.schema, model.settings.fit_intercept, feature_names)
    with model.lock:
        answers = model.answers()
        all_bars = error_bars_of(model, "coef_table")
    estimates = [
        Estimates(np.append(*answer.linear), bars.of_parameters(), bars.freedom)
        for answer, bars in zip(answers, all_bars, strict=True)
    ]
    table = as_table(estimates, names, model.schema, confidence)
    lengths = [bars.design.lengths() for bars in all_bars]
    warn_of_unidentified(names, np.isfinite(np.max(lengths, axis=0)))
    if any(bars.is_bound for bars in all_bars):
        warnings.warn(
            "The residuals are as small as rounding errors, so these standard errors "
            "are upper bounds, and may be far too wide. One pass resolves residuals of "
            "about 1e-6 times the spread of y, and fit resolves about 1e-10.",
            stacklevel=3,
        )
    return table


def parameter_names(schema: Schema, has_intercept: bool, given: Table) -> list[str]:
    """Return the features' names, `given` or known, and one for any intercept."""
    names = schema.feature_names or [f"x{j}" for j in range(schema.n_features)]
    if given is not None:
        if np.shape(given) != (len(names),):
            raise ValueError(
                f"feature_names must list {len(names)} names, one for each feature, "
                f"but has shape {np.shape(given)}."
            )
        names = list(map(str, given))
    intercept = "intercept"
    while intercept in names:
        intercept += "_"
    return [*names, intercept] if has_intercept else names


def listing(names: list[str]) -> str:
    """Return the first of some names, for a warning."""
    others = f" and {len(names) - _MOST_NAMED} more" if names[_MOST_NAMED:] else ""
    return f"{names[:_MOST_NAMED]}{others}"


def warn_of_unidentified(parameters: list[str], is_identified: Mask) -> None:
    """Say why some of the named parameters have infinite errors, if any have."""
    names = [parameters[j] for j in np.flatnonzero(~is_identified)]
    if not names:
        return
    warnings.warn(
        f"The rows do not identify {listing(names)}, so their standard "
        "errors are infinite. Each is constant so far, or a combination of other "
        'columns. For categories, leave one level out: drop="first" in OneHotEncoder, '
        "or drop_first=True in get_dummies.",
        stacklevel=4,
    )


def warn_of_pooled_rows(encoding: "pd.DataFrame") -> None:
    """Say if pooled rows keep a table without a penalty from being classical."""
    if pooled := list(map(str, encoding.index[encoding["pooled"] > 0])):
        warnings.warn(
            f'Some rows of the columns {listing(pooled)} were learned as "other", '
            "since there were over 100 levels or too little room. So the table is not "
            "that of one indicator for each level. Name such columns in categorical, "
            "with enough max_columns, to give each level its feature at first sight.",
            stacklevel=3,
        )


def as_table(
    estimates: list[Estimates], names: list[str], schema: Schema, confidence: float
) -> "pd.DataFrame":
    """Return Student's t-test and interval for each of the named parameters."""
    import pandas as pd  # slow to import

    require_confidence(confidence)
    tables = []
    for values, std_errors, freedom in estimates:
        estimate = values[: len(names)]
        std_error = std_errors[: len(names)]
        if np.isinf(std_error).all():  # there may be no degrees of freedom
            freedom = 1.0
        t = estimate / std_error
        margin = stdtrit(freedom, (1 + confidence) / 2) * std_error
        columns = {
            "estimate": estimate,
            "std_error": std_error,
            "t": t,
            "p_value": 2 * stdtr(freedom, -abs(t)),
            "lower": estimate - margin,
            "upper": estimate + margin,
        }
        tables.append(pd.DataFrame(columns, pd.Index(names, name="feature")))
    if not schema.target_shape:
        return tables[0]
    targets = schema.target_names or range(schema.n_targets)
    return pd.concat(tables, keys=targets, names=["target"])
