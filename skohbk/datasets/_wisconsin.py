"""The two Wisconsin breast cancer tables."""

from collections.abc import Iterator
from importlib.resources import files
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._base.types import Floats, Seed
from ._checks import check_count, check_signal

Version = Literal["original", "diagnostic"]
Missing = Literal["median", "drop", "keep"]


def load_wdbc(
    *,
    version: Version = "original",
    missing: Missing = "median",
    return_X_y: bool = False,
    as_frame: bool = False,
) -> Any:
    """Load a Wisconsin breast cancer table, with target 1 for malignant.

    The paper's "WDBC, 699 rows" is the *original* table. The name usually means the
    later *diagnostic* one, which scikit-learn ships with the opposite target coding.

    Parameters
    ----------
    version : {"original", "diagnostic"}, default="original"
        The 699 x 9 table, without its ID column, or the 569 x 30 one.
    missing : {"median", "drop", "keep"}, default="median"
        Fill the original table's 16 missing cells with their column's median, drop
        their rows, or leave them as NaN.
    return_X_y : bool, default=False
        Return ``(data, target)`` alone.
    as_frame : bool, default=False
        Return pandas objects.

    Returns
    -------
    dataset : Bunch or tuple
        With ``data``, ``target``, ``feature_names``, ``target_names``, ``frame`` (None
        unless `as_frame`) and ``DESCR``, which credits the source.

    Examples
    --------
    >>> from skohbk.datasets import load_wdbc
    >>> X, y = load_wdbc(return_X_y=True)
    >>> X.shape, int(y.sum())
    ((699, 9), 241)
    """
    if version not in ("original", "diagnostic"):
        raise ValueError(
            f'version must be "original" or "diagnostic", got {version!r}.'
        )
    if missing not in ("median", "drop", "keep"):
        raise ValueError(
            f'missing must be "median", "drop" or "keep", got {missing!r}.'
        )
    X, y, names, description = _original() if version == "original" else _diagnostic()
    gaps = np.isnan(X)
    if missing == "median":
        X = np.where(gaps, np.nanmedian(X, axis=0), X)
    elif missing == "drop":
        X, y = X[~gaps.any(axis=1)], y[~gaps.any(axis=1)]
    data, target, frame = np.ascontiguousarray(X), y, None
    if as_frame:
        import pandas as pd  # slow to import, and mostly unused

        data, target = pd.DataFrame(X, columns=names), pd.Series(y, name="target")
        frame = pd.concat([data, target], axis=1)
    if return_X_y:
        return data, target
    return Bunch(
        data=data,
        target=target,
        feature_names=names,
        target_names=["benign", "malignant"],
        frame=frame,
        DESCR=description,
    )


def _original() -> tuple[Floats, Any, list[str], str]:
    folder = files("skohbk.datasets")
    header, *lines = (folder / "wisconsin.csv").read_text("utf-8").splitlines()
    table = np.genfromtxt(lines, delimiter=",")
    names = header.split(",")[1:-1]
    description = (folder / "wisconsin.txt").read_text("utf-8")
    return table[:, 1:-1], table[:, -1].astype(int), names, description


def _diagnostic() -> tuple[Floats, Any, list[str], str]:
    from sklearn.datasets import load_breast_cancer  # slow to import

    source = load_breast_cancer()
    description = "The target is recoded here: 1 is malignant.\n\n" + source.DESCR
    return source.data, 1 - source.target, source.feature_names.tolist(), description


def stream_wdbc(
    *,
    batch_size: int = 1,
    signal: ArrayLike | None = None,
    version: Version = "original",
    missing: Missing = "median",
    shuffle: bool = False,
    random_state: Seed = None,
) -> Iterator[tuple[Floats, Floats]]:
    """Stream a Wisconsin table once, in batches ready for ``partial_fit``.

    Parameters
    ----------
    batch_size : int, default=1
        Rows in each batch; the last may be shorter.
    signal : array-like of shape (n_features,), optional
        If given, ``y = X @ signal``, the paper's noiseless model. Otherwise ``y`` is
        the diagnosis.
    version, missing : str
        As in `load_wdbc`.
    shuffle : bool, default=False
        Whether to shuffle the rows.
    random_state : int, Generator or None, default=None
        Seeds the shuffle.

    Returns
    -------
    batches : generator of (X, y)
        Arrays of shape (batch_size, n_features) and (batch_size,).

    Examples
    --------
    >>> from skohbk.datasets import stream_wdbc
    >>> next(stream_wdbc(signal=[1.0] * 9))
    (array([[5., 1., 1., 1., 2., 1., 3., 1., 1.]]), array([16.]))
    """
    check_count("batch_size", batch_size)
    X, y = load_wdbc(version=version, missing=missing, return_X_y=True)
    y = y.astype(float) if signal is None else X @ check_signal(signal, X.shape[1])
    if shuffle:
        order = np.random.default_rng(random_state).permutation(len(X))
        X, y = X[order], y[order]
    starts = range(0, len(X), batch_size)
    return ((X[k : k + batch_size], y[k : k + batch_size]) for k in starts)
