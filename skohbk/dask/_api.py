"""`fit` and `predict`: their arguments, and the way that each takes."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

try:
    import dask
    import dask.array
except ImportError as error:
    raise ImportError(
        "skohbk.dask needs Dask. Install the extra skohbk[dask]: in a clone, run "
        'pip install ".[dask]".'
    ) from error

from .._base.copying import independent_copy
from .._base.parameters import is_count, is_flag
from .._base.types import Estimator, Table
from .._data.checks import require_targets
from .._estimator import StreamingLinearModel, settings_of
from .._pipeline.pipeline import innermost
from .._regressor import OHBKRegressor
from ._in_order import fit_in_order
from ._partitions import known_lengths, lazy_batches, partitions
from ._rounds import fit_in_parallel

_PARALLEL_ROUNDS = 5


def fit(
    estimator: Estimator,
    X: Table,
    y: Table,
    *,
    sample_weight: Table = None,
    parallel: bool = False,
    n_rounds: int | None = None,
) -> Any:
    """Train a copy of an estimator on partitioned data.

    Parameters
    ----------
    estimator : estimator with ``partial_fit``
        Such as `OHBKRegressor`, `OHBKRecovery`, `MomentumSearchCV` or
        `StreamingPipeline`. It is left as it is. If it is fitted, the copy goes on from
        there.
    X : Dask array or DataFrame of shape (n_samples, n_features)
        The rows. An array's blocks may be SciPy sparse.
    y : str, list of str, Dask collection or array-like
        The targets. Best is the name of a column of `X`, or several, which are then not
        features. Anything else is paired with the rows by position, and is cut again if
        it is partitioned differently, which may cost a pass to count the rows.
    sample_weight : str, number, Dask collection or array-like, optional
        As in `OHBKRegressor.fit`, and paired likewise.
    parallel : bool, default=False
        If False, the model visits the partitions in order, and the result is that of
        ``partial_fit``. True takes an `OHBKRegressor` only. If that keeps a summary,
        each partition is read once and the result is exact. If not, all partitions are
        swept at once in each round, and the models are averaged. Unless `average` is
        False, one more pass finds the combination of the rounds' models and gradients
        with the least squared error, so sorted partitions leave no bias.
    n_rounds : int, optional
        Sweeps over the data: by default 1 in order, and 5 in parallel; but only one if
        that gives the exact solution. Each computes `X` afresh unless it is persisted.

    Returns
    -------
    model : estimator
        An ordinary fitted estimator.

    Examples
    --------
    >>> import dask.array as da
    >>> import skohbk.dask
    >>> X = da.random.default_rng(0).random((4000, 2), chunks=(1000, 2))
    >>> model = skohbk.dask.fit(skohbk.OHBKRegressor(), X, X[:, 0] - 2 * X[:, 1])
    >>> model.coef_.round(6)
    array([ 1., -2.])
    """
    _check_arguments(estimator, parallel, n_rounds)
    n_rounds = n_rounds or (_PARALLEL_ROUNDS if parallel else 1)
    require_targets(y)
    batches = lazy_batches(X, y, sample_weight)
    run = fit_in_parallel if parallel else fit_in_order
    return run(independent_copy(estimator), batches, n_rounds)


def _check_arguments(estimator: Estimator, parallel: Any, n_rounds: Any) -> None:
    if not is_flag(parallel):
        raise ValueError(f"parallel must be True or False, got {parallel!r}.")
    if not (n_rounds is None or is_count(n_rounds)):
        raise ValueError(f"n_rounds must be an int >= 1 or None, got {n_rounds!r}.")
    if not hasattr(estimator, "partial_fit"):
        raise TypeError(f"{type(estimator).__name__} has no partial_fit method.")
    if isinstance(estimator, StreamingLinearModel):
        settings_of(estimator)  # before any data is read
    if parallel and not isinstance(estimator, OHBKRegressor):
        raise TypeError(
            f"parallel=True can merge only OHBKRegressor models, not "
            f"{type(estimator).__name__}. Use parallel=False."
        )


def predict(estimator: Estimator, X: Table) -> Any:
    """Predict lazily, partition by partition.

    Parameters
    ----------
    estimator : fitted estimator
        Later training does not affect the result.
    X : Dask array or DataFrame of shape (n_samples, n_features)
        The rows.

    Returns
    -------
    y : Dask array of shape (n_samples,) or (n_samples, n_targets)
        With a chunk for each run of rows of `X`, of unknown size if that one's is.

    Examples
    --------
    >>> import dask.array as da
    >>> import skohbk.dask
    >>> model = skohbk.OHBKRegressor().fit([[0], [1], [2]], [1, 3, 5])
    >>> skohbk.dask.predict(model, da.ones((3, 1), chunks=2)).compute().round(3)
    array([3., 3., 3.])
    """
    check_is_fitted(estimator)
    parts = partitions(X, "X", may_optimise=True)
    targets = _target_shape(estimator)
    model = dask.delayed(independent_copy(estimator), traverse=False)
    chunks = [
        dask.array.from_delayed(
            dask.delayed(_predict)(model, part, targets), (length, *targets), float
        )
        for part, length in zip(
            parts, known_lengths(X) or [np.nan] * len(parts), strict=True
        )
    ]
    return dask.array.concatenate(chunks)


def _target_shape(estimator: Estimator) -> tuple[int, ...]:
    model = innermost(estimator)
    if not hasattr(model, "coef_"):
        raise TypeError(
            "predict takes a linear model, or a search or pipeline that ends in one, "
            f"not {type(model).__name__}."
        )
    return np.shape(model.coef_)[:-1]


def _predict(model: Estimator, X: Table, targets: tuple[int, ...]) -> Any:
    return model.predict(X) if X.shape[0] else np.empty((0, *targets))
