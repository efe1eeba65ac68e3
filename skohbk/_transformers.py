"""Fit a stream's transformers on its first batch, and hold them from then on."""

import warnings
from collections.abc import Iterator
from copy import copy, deepcopy
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from ._regressor import OHBKRegressor
from ._types import Estimator, Floats, Table

Steps = list[tuple[str, Estimator]]

# These learn nothing from the values, though not every scikit-learn tags them so.
_FIXED = ("PolynomialFeatures", "HashingVectorizer", "FeatureHasher")
_FEW_ROWS = 30  # fewer say little about a scale, or about which categories there are


class Features(NamedTuple):
    """A transformed batch."""

    steps: Steps  # with fitted copies in place of those that were not fitted
    X: Table
    has_seen_targets: bool = False  # whether X depends on the batch's own targets


def transform(
    steps: Steps, X: Table, y: Table, is_held: bool, is_scored: bool
) -> Features:
    """Transform a batch. If it `is_scored`, try to keep its targets out of that."""
    if is_held:
        return Features(*_through(steps, X, y, may_fit=False))
    if is_scored:
        try:
            features = Features(*_through(steps, X, None, may_fit=True))
        except Exception:  # each library refuses a missing y in its own way
            features = Features(*_through(steps, X, y, may_fit=True), True)
    else:
        features = Features(*_through(steps, X, y, may_fit=True))
    _warn_of_doubtful_fits(steps, features.X.shape[0] if steps else _FEW_ROWS)
    return features


def without_features(y: Table, sample_weight: Table) -> Floats:
    """Return each row's prediction from the earlier targets alone: their mean."""
    nothing = np.zeros((len(y), 1))
    return OHBKRegressor(solver="exact").predict_then_fit(nothing, y, sample_weight)


def _through(steps: Steps, X: Table, y: Table, may_fit: bool) -> tuple[Steps, Table]:
    done = []
    for name, step in steps:
        if step is None or step == "passthrough":
            pass
        elif may_fit and isinstance(step, Pipeline):  # it may be fitted in part
            step = copy(step)
            step.steps, X = _through(step.steps, X, y, may_fit)
        elif may_fit and not _is_fitted(step):
            step = deepcopy(step)  # a clone would lose what is marked as prefit
            has_both = hasattr(step, "fit_transform")
            X = step.fit_transform(X, y) if has_both else step.fit(X, y).transform(X)
        else:
            X = step.transform(X)
        done.append((name, step))
    return done, X


def _is_fitted(step: Estimator) -> bool:
    """Count a stateless step as not fitted, so that it gets the columns' names."""
    try:
        check_is_fitted(step)
    except NotFittedError:
        return False
    return get_tags(step).requires_fit


def _to_be_fitted(step: Estimator, is_inside: bool = False) -> Iterator[Estimator]:
    """Yield the simple transformers that fitting a step would fit."""
    if isinstance(step, Pipeline):
        for _, inner in step.steps:
            yield from _to_be_fitted(inner, is_inside)
    elif (
        hasattr(step, "transform")
        and not isinstance(step, FrozenEstimator)
        and (is_inside or not _is_fitted(step))
    ):
        parts = getattr(step, "transformers", getattr(step, "transformer_list", []))
        for _, inner, *_ in parts:
            yield from _to_be_fitted(inner, is_inside=True)
        if not parts:
            yield step


def _learns_from_data(step: Estimator) -> bool:
    declared = getattr(step, "categories", getattr(step, "vocabulary", None))
    is_declared = not isinstance(declared, str | None) and not hasattr(step, "use_idf")
    is_given = is_declared or getattr(step, "prefit", False)
    is_fixed = type(step).__name__ in _FIXED or not get_tags(step).requires_fit
    return not (is_given or is_fixed)


def _warn_of_doubtful_fits(steps: Steps, n_rows: int) -> None:
    for step in filter(_learns_from_data, _to_be_fitted(Pipeline(steps))):
        name = type(step).__name__
        if _is_fitted(step):
            warnings.warn(
                f"{name} was fitted beforehand, but the transformer that holds it fits "
                "it again on the first batch. To keep it, wrap it in "
                "sklearn.frozen.FrozenEstimator.",
                stacklevel=2,
            )
        elif n_rows < _FEW_ROWS:
            warnings.warn(
                f"{name} is fitted on the first batch of only {n_rows} rows, and is "
                "fixed from now on. Begin with a larger batch, or fit it beforehand.",
                stacklevel=2,
            )
