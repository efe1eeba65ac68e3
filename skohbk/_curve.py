"""ParameterSnapshot an estimator converge over a stream."""

import warnings
from collections.abc import Iterable, Iterator
from itertools import count, pairwise
from math import inf, nan, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import norm
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import indexable

from ._base.errors import DivergenceError
from ._base.parameters import is_count
from ._base.progress import progress_bar
from ._base.types import Estimator, Floats, Table
from ._data.checks import as_coefficients
from ._data.selecting import rows_of
from ._pipeline.pipeline import innermost

if TYPE_CHECKING:
    import pandas as pd


def convergence_curve(
    estimator: Estimator,
    stream: Iterable[tuple[Any, Any]],
    *,
    signal: ArrayLike | None = None,
    every: int | Iterable[int] = 100,
    n_samples: int | None = None,
    verbose: int = 1,
) -> "pd.DataFrame":
    """Train an estimator on a stream, and record how its residual and error fall.

    If the run diverges, it ends with a ``ConvergenceWarning`` and a record of infinity.

    Parameters
    ----------
    estimator : estimator with ``partial_fit``
        It is trained in place.
    stream : iterable of (X, y)
        Batches of any size; they are cut where a record is due.
    signal : array-like, optional
        The true coefficients.
    every : int or increasing sequence of int, default=100
        Rows between records, or the row counts at which to record. A sequence ends the
        run at its last entry. The last row is always recorded.
    n_samples : int, optional
        Stop after this many rows, as an endless stream needs.
    verbose : int, default=1
        If positive, show a progress bar.

    Returns
    -------
    curve : DataFrame
        ``rows`` seen; the root mean square ``residual`` of the rows since the last
        record, each predicted before it was learned; and, given `signal`, the relative
        ``error`` of ``coef_``. Estimators without ``predict_then_fit`` predict a piece
        of a batch at a time, and not at all before their first.

    Examples
    --------
    >>> from skohbk import OHBKRegressor, convergence_curve
    >>> from skohbk.datasets import stream_uniform
    >>> stream = stream_uniform([1.0, 2.0], 500, batch_size=64, random_state=0)
    >>> curve = convergence_curve(OHBKRegressor(), stream, signal=[1, 2], verbose=0)
    >>> curve["rows"].tolist(), bool(curve["error"].iloc[-1] < 1e-9)
    ([100, 200, 300, 400, 500], True)
    """
    import pandas as pd  # slow to import

    marks, end = _schedule(every, n_samples)
    records: list[tuple[int, float, float]] = []
    rows, length, scored = 0, 0.0, 0
    with progress_bar(verbose, "stream", None if end == inf else int(end)) as on_rows:
        for X, y, is_due in _pieces(stream, marks, end):
            rows += len(y)
            try:
                residuals = _score_and_learn(estimator, X, y)
            except DivergenceError as error:
                message = f"The run stopped before row {rows}. {error}"
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
                records.append((rows, inf, inf))
                break
            length, scored = np.hypot(length, norm(residuals)), scored + residuals.size
            if is_due:
                records.append(_record(estimator, signal, rows, length, scored))
                length, scored = 0.0, 0
            on_rows(len(y))
    if rows == 0:
        raise ValueError("The stream gave no rows. Was it a generator that is used up?")
    if not records or records[-1][0] < rows:
        records.append(_record(estimator, signal, rows, length, scored))
    curve = pd.DataFrame(records, columns=["rows", "residual", "error"])
    return curve.drop(columns="error") if signal is None else curve


def _schedule(every: Any, n_samples: int | None) -> tuple[Iterator[int], float]:
    """Return the row counts at which to record, and at which to stop."""
    if not (n_samples is None or is_count(n_samples)):
        raise ValueError(f"n_samples must be an int >= 1 or None, got {n_samples!r}.")
    end = n_samples or inf
    if is_count(every):
        return count(every, every), end
    marks = list(every) if isinstance(every, Iterable) else []
    if not (
        marks and all(map(is_count, marks)) and all(a < b for a, b in pairwise(marks))
    ):
        raise ValueError(
            f"every must be an int >= 1 or an increasing list of them, got {every!r}."
        )
    return iter(marks), min(end, marks[-1])


def _pieces(
    stream: Iterable[tuple[Any, Any]], marks: Iterator[int], end: float
) -> Iterator[tuple[Any, Any, bool]]:
    """Cut the batches at the marks, and tell which pieces end on one."""
    rows, mark = 0, next(marks)
    for X, y in stream:
        X, y = indexable(X, y)
        start = 0
        while start < len(y):
            size = int(min(len(y) - start, mark - rows, end - rows))
            piece, start, rows = slice(start, start + size), start + size, rows + size
            yield rows_of(X, piece), rows_of(y, piece), rows == mark
            if rows == end:
                return
            if rows == mark:
                mark = next(marks)


def _score_and_learn(estimator: Estimator, X: Table, y: Table) -> Floats:
    if hasattr(estimator, "predict_then_fit"):
        predictions = estimator.predict_then_fit(X, y)
        return np.asarray(y, float).ravel() - predictions.ravel()
    try:
        residuals = np.ravel(y) - np.ravel(estimator.predict(X))
    except NotFittedError:
        residuals = np.empty(0)
    estimator.partial_fit(X, y)
    return residuals


def _record(
    estimator: Estimator, signal: Table, rows: int, length: float, scored: int
) -> tuple[int, float, float]:
    error = nan
    if signal is not None:
        linear = innermost(estimator)
        coef = linear.coef_
        truth = as_coefficients(signal, np.atleast_2d(coef).shape, "signal")
        errors = norm(coef - truth, axis=-1)
        if getattr(linear, "magnitudes", False):  # which cannot tell the sign
            errors = np.minimum(errors, norm(coef + truth, axis=-1))
        error = norm(errors) / (norm(truth.ravel()) or 1.0)
    return rows, length / sqrt(scored) if scored else nan, error
