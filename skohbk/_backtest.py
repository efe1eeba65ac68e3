"""Replay a table as a stream, and record the predictions that a user would have had."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import issparse
from scipy.special import ndtri, stdtrit
from sklearn.exceptions import NotFittedError

from ._base.parameters import is_count, require_confidence
from ._base.progress import progress_bar
from ._base.types import Estimator, Floats, Table
from ._cells.targets import with_gaps
from ._data.checks import labels_of, require_targets
from ._data.selecting import index_of, n_rows_of, rows_of
from ._data.sparse import require_valid_indices
from ._pipeline.pipeline import afresh, innermost

if TYPE_CHECKING:
    import pandas as pd

_LONG_RUN = 2.0  # seconds, after which the progress bar appears


def backtest(
    estimator: Estimator,
    X: Table,
    y: Table,
    *,
    batch_size: int = 1,
    delay: int = 0,
    confidence: float | None = None,
    verbose: int = 1,
) -> "pd.DataFrame":
    """Predict each batch of a table from only the rows that were known by then.

    The batch that begins at row ``k`` is predicted by a model that has learned the
    rows before ``k - delay``, a batch at a time.

    Parameters
    ----------
    estimator : estimator with ``partial_fit``
        A clone is trained, though a `StreamingPipeline` that has not learned keeps the
        steps that were fitted beforehand. Give a `DriftRegressor` the same `delay`.
    X : array-like, data frame or sparse matrix
        The rows, in time order.
    y : array-like of shape (n_samples,) or (n_samples, n_targets)
        Their targets.
    batch_size : int, default=1
        How many rows are predicted at a time.
    delay : int, default=0
        How many rows before a batch still lack their targets when it is predicted.
    confidence : float in (0, 1), optional
        The level of intervals. They come from the estimator's ``predict_interval``, or
        else from ``predict(X, return_std=True)``: with Student's t if the estimator has
        ``degrees_of_freedom_``, and otherwise with the normal distribution.
    verbose : int, default=1
        If positive, show a progress bar once the run has taken two seconds.

    Returns
    -------
    results : DataFrame
        On the index of `X`, with the columns ``target`` and ``prediction``, and with
        `confidence` also ``lower`` and ``upper``. A prediction is NaN while the model
        has learned nothing. If `y` has columns, those are a second level.

    Examples
    --------
    >>> from skohbk import OHBKRegressor, backtest
    >>> X, y = [[0], [1], [2], [3], [4], [5]], [0, 2, 4, 6, 8, 11]
    >>> model = OHBKRegressor(solver="exact")
    >>> results = backtest(model, X, y, batch_size=2, verbose=0)
    >>> results["prediction"].round(6).tolist()
    [nan, nan, 4.0, 6.0, 8.0, 10.0]
    """
    import pandas as pd  # slow to import

    _check_arguments(estimator, batch_size, delay, confidence)
    require_targets(y)
    targets = with_gaps(y)
    n_rows = n_rows_of(X)
    if len(targets) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but y has {len(targets)}.")
    names = ["prediction", "lower", "upper"] if confidence else ["prediction"]
    found = np.full((len(names), *targets.shape), np.nan)
    if issparse(X):  # once, and not for each batch
        require_valid_indices(X)
        X = X.tocsr()
    model = afresh(estimator)
    n_learned = 0
    with progress_bar(verbose, "backtest", n_rows, delay=_LONG_RUN) as on_rows:
        for start in range(0, n_rows, batch_size):
            rows = slice(start, start + batch_size)
            if start > delay:
                known = slice(n_learned, start - delay)
                model.partial_fit(rows_of(X, known), rows_of(y, known))
                n_learned = known.stop
                with suppress(NotFittedError):  # none of those rows had a target
                    predicted = _predict(model, rows_of(X, rows), confidence)
                    found[:, rows] = np.reshape(predicted, found[:, rows].shape)
            on_rows(len(targets[rows]))

    index = index_of(X)
    columns = dict(zip(["target", *names], [targets, *found], strict=True))
    if targets.ndim == 1:
        return pd.DataFrame(columns, index)
    frames = {k: pd.DataFrame(one, index, labels_of(y)) for k, one in columns.items()}
    return pd.concat(frames, axis=1)


def _check_arguments(
    estimator: Estimator, batch_size: object, delay: object, confidence: object
) -> None:
    if not hasattr(estimator, "partial_fit"):
        raise TypeError(f"{type(estimator).__name__} has no partial_fit method.")
    if not is_count(batch_size):
        raise ValueError(f"batch_size must be an int >= 1, got {batch_size!r}.")
    if not is_count(delay, 0):
        raise ValueError(f"delay must be an int >= 0, got {delay!r}.")
    if confidence is not None:
        require_confidence(confidence)


def _predict(model: Estimator, X: Table, confidence: float | None) -> list[Floats]:
    """Return the predictions, and the ends of any intervals."""
    if confidence is None:
        return [model.predict(X)]
    if hasattr(model, "predict_interval"):
        ends = model.predict_interval(X, confidence)
        return [model.predict(X), ends[..., 0], ends[..., 1]]
    try:
        predictions, deviations = model.predict(X, return_std=True)
    except TypeError as error:
        if "return_std" not in str(error):
            raise
        raise TypeError(
            "confidence needs predict_interval or predict(X, return_std=True), but "
            f"{type(model).__name__} has neither."
        ) from None
    level = (1 + confidence) / 2
    freedom = getattr(innermost(model), "degrees_of_freedom_", None)
    if freedom is None:
        margins = ndtri(level) * deviations
    else:  # with no degrees of freedom, the deviations are infinite
        margins = stdtrit(np.where(freedom > 0, freedom, 1.0), level) * deviations
    return [predictions, predictions - margins, predictions + margins]
