"""Fit a stream's transformers on its first batch, and hold them from then on."""

import warnings
from collections.abc import Iterator, Sized
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from .._base.copying import changes, estimators_in, independent_copy, shallow_copy
from .._base.types import Estimator, Params, Table
from .._base.undoing import Undo, attribute_restorer
from .._data.checks import as_weights
from .._data.selecting import n_rows_of, rows_of, rows_of_each
from .leakage import depends_on_targets, fit_transform, fit_without_targets

Steps = list[tuple[str, Estimator]]

# These learn nothing from the values, though not every scikit-learn tags them so.
_FIXED = ("PolynomialFeatures", "HashingVectorizer", "FeatureHasher")
_FEW_ROWS = 30  # fewer say little about a scale, or about which categories there are


class Features(NamedTuple):
    """A transformed batch."""

    steps: Steps  # with fitted copies in place of those that were not fitted
    X: Table
    has_seen_targets: bool  # whether X depends on the batch's own targets


class BatchContext(NamedTuple):
    """What all the steps are told of a call."""

    y: Table
    is_held: bool  # whether all steps have been fitted
    is_scored: bool  # whether to find out if the features depend on `y`
    undos: list[Undo]  # to which any change of the user's own steps is added


def weighted_rows(
    X: Table, y: Table, params: Params, final_params: Params
) -> tuple[Table, Table, Params] | None:
    """Return a batch without the rows to which the last step's weights are zero.

    No transformer may be fitted to those: bagging passes its left-out rows that way.
    Return None if there are none, or if the rows cannot be selected.
    """
    for name, value in final_params.items():
        if name.split("__")[-1] == "sample_weight" and value is not None:
            with suppress(Exception):  # the steps will say what is wrong
                weights = as_weights(value, len(y))
                rows = np.flatnonzero(weights)
                if rows.size < weights.size == n_rows_of(X):
                    params = rows_of_each(params, rows, weights.size)
                    return rows_of(X, rows), rows_of(y, rows), params
    return None


def transform(steps: Steps, X: Table, context: BatchContext) -> Features:
    """Transform a batch, and fit copies of the steps that need it."""
    features = _through(steps, X, context)
    if not context.is_held and isinstance(context.y, Sized):
        remarks: list[str] = []
        with suppress(Exception):  # other people's steps may raise anything
            remarks += _poor_fits(steps, len(context.y))
        for remark in remarks:
            warnings.warn(remark, stacklevel=2)
    return features


def _through(steps: Steps, X: Table, context: BatchContext) -> Features:
    done = []
    has_seen_targets = False
    for name, step in steps:
        has_seen = False
        if isinstance(step, str | None):  # "passthrough"
            pass
        elif not context.is_held and isinstance(
            step, Pipeline
        ):  # it may be partly fitted
            inner_steps, X, has_seen = _through(step.steps, X, context)
            step = shallow_copy(step, steps=inner_steps)
        elif context.is_held or _is_fitted(step):
            X = step.transform(X)
        else:
            fitted, X, has_seen = _fit_copy(step, X, context)
            step = _step_to_keep(step, fitted, context.undos)
        done.append((name, step))
        has_seen_targets |= has_seen
    return Features(done, X, has_seen_targets)


def _fit_copy(
    step: Estimator, X: Table, context: BatchContext
) -> tuple[Estimator, Table, bool]:
    """Return a fitted copy, its output, and whether that is known to depend on y."""
    has_seen_targets = False
    if context.is_scored:
        X = list(X) if isinstance(X, Iterator) else X  # it may be needed again
        if found := fit_without_targets(step, X):
            return *found, False
        has_seen_targets = depends_on_targets(step, X, context.y)
    fitted = independent_copy(step)
    return fitted, fit_transform(fitted, X, context.y), has_seen_targets


def _step_to_keep(step: Estimator, fitted: Estimator, undos: list[Undo]) -> Estimator:
    """Return the user's own step if it learns nothing, and else its fitted copy."""
    learned = {} if fitted is step else changes(step.__dict__, fitted.__dict__)
    if not learned:
        return step
    if _requires_fit(step) or len(estimators_in(step)) > 1:
        return fitted
    undos.append(attribute_restorer(step))
    step.__dict__.update(learned)  # the names of its columns, at most
    return step


def _requires_fit(step: Estimator) -> bool:
    with suppress(Exception):  # it may have no tags
        return get_tags(step).requires_fit
    return True


def _is_fitted(step: Estimator) -> bool:
    """Count a stateless step as not fitted, so that it gets the columns' names."""
    with suppress(Exception):  # as an unfitted FeatureUnion raises
        if not _requires_fit(step):
            return False
        if hasattr(step, "__sklearn_is_fitted__"):
            return step.__sklearn_is_fitted__()
        # As check_is_fitted does, which insists on tags.
        return any(one.endswith("_") and not one.startswith("__") for one in vars(step))
    return False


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
    is_fixed = type(step).__name__ in _FIXED or not _requires_fit(step)
    return not (is_given or is_fixed)


def _poor_fits(steps: Steps, n_rows: int) -> Iterator[str]:
    """Yield a warning for each transformer that the first batch may not serve."""
    for step in filter(_learns_from_data, _to_be_fitted(Pipeline(steps))):
        name = type(step).__name__
        if _is_fitted(step):
            yield (
                f"{name} was fitted beforehand, but the transformer that holds it fits "
                "it again on the first batch. To keep it, wrap it in "
                "sklearn.frozen.FrozenEstimator."
            )
        elif n_rows < _FEW_ROWS:
            yield (
                f"{name} is fitted on the first batch of only {n_rows} rows, and is "
                "fixed from now on. Begin with a larger batch, or fit it beforehand."
            )
