"""StreamingPipeline: a Pipeline that learns batch by batch."""

import inspect
import warnings
from collections.abc import Callable, Collection, Iterator
from functools import wraps
from types import MethodType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn import clone, get_config
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    process_routing,
)
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from .._base.copying import checkpoint, independent_copy, is_ours, shallow_copy
from .._base.types import Estimator, Params, Table
from .._base.undoing import Undo, all_or_nothing, lock_of
from .leakage import without_features
from .transformers import BatchContext, Features, Steps, transform, weighted_rows

if TYPE_CHECKING:
    import pandas as pd


def _final_has(method: str) -> Callable[[Pipeline], bool]:
    return lambda pipeline: hasattr(pipeline.steps[-1][1], method)


class _WeightedAsFinal:
    """A `fit` whose signature has ``sample_weight`` only if the last step's does.

    That is how meta-estimators decide whether to pass weights.
    """

    def __init__(self, fit: Callable[..., Any]) -> None:
        @wraps(fit)
        def unweighted(*arguments: Any, **keywords: Any) -> Any:
            return fit(*arguments, **keywords)

        signature = inspect.signature(fit)
        others = [p for p in signature.parameters.values() if p.name != "sample_weight"]
        vars(unweighted)["__signature__"] = signature.replace(parameters=others)
        self.weighted = fit
        self.unweighted = unweighted

    def __get__(self, pipeline: Pipeline | None, owner: type) -> Callable[..., Any]:
        if pipeline is None:
            return self.weighted
        try:
            takes_weights = has_fit_parameter(pipeline.steps[-1][1], "sample_weight")
        except (AttributeError, LookupError, TypeError):  # `fit` will say what is wrong
            takes_weights = False
        return MethodType(self.weighted if takes_weights else self.unweighted, pipeline)


class StreamingPipeline(Pipeline):
    """A ``Pipeline`` with `partial_fit`.

    A transformer that is not yet fitted is fitted on the first batch, and all are then
    held fixed, since features that shift under a learner spoil it. So a category that
    first turns up later is unknown to its encoder, which refuses the batch or ignores
    the category, as its ``handle_unknown`` says. Declare all ``categories``, hash
    them, or fit the encoder on a sample beforehand. Inside a ``ColumnTransformer``,
    which clones its parts, a fitted encoder needs a ``FrozenEstimator`` around it.

    Parameters
    ----------
    steps : list of (str, estimator)
        The transformers, and last an estimator with ``partial_fit``.
    transform_input, memory, verbose
        As in ``Pipeline``. They apply to ``fit``, which refits every step.

    Examples
    --------
    >>> from sklearn.preprocessing import OneHotEncoder
    >>> from skohbk import OHBKRegressor, StreamingPipeline
    >>> encoder = OneHotEncoder(categories=[["a", "b", "c"]])
    >>> regressor = OHBKRegressor(solver="exact")
    >>> model = StreamingPipeline([("hot", encoder), ("fit", regressor)])
    >>> model = model.partial_fit([["a"], ["b"]], [1, 2]).partial_fit([["c"]], [3])
    >>> model.predict([["c"], ["a"]]).round(6)
    array([3., 1.])
    """

    __module__ = "skohbk._pipeline"  # as saved models and trusted types name it

    steps: Steps
    _is_held = False  # set once fitted, since not every transformer can tell that it is

    @_WeightedAsFinal
    def fit(
        self, X: Table, y: Table = None, sample_weight: Table = None, **params: Table
    ) -> Self:
        """Fit every step afresh and in place, as ``Pipeline`` does: all, or nothing.

        Other threads must not use the pipeline meanwhile.

        Parameters
        ----------
        X, y, sample_weight
            As in `partial_fit`.
        **params
            For any step: named ``step__parameter``, or routed as metadata.

        Returns
        -------
        self : StreamingPipeline
            The fitted pipeline.
        """
        if sample_weight is not None:
            is_routed = get_config()["enable_metadata_routing"]
            prefix = "" if is_routed else f"{self.steps[-1][0]}__"
            params[f"{prefix}sample_weight"] = sample_weight
        with lock_of(self):
            all_or_nothing([checkpoint(self)], self._fit_steps, X, y, params)
        return self

    def _fit_steps(self, X: Table, y: Table, params: Params) -> None:
        final_params = self._final_fit_parameters(params)
        X = listed(X) if final_params else X
        weighted = weighted_rows(X, y, params, final_params)
        if weighted and len(weighted[1]):  # the last step refuses all zeros itself
            X, y, params = weighted
        super().fit(X, y, **params)
        self._is_held = True

    def _final_fit_parameters(self, params: Params) -> Params:
        if not params:
            return {}
        name = self.steps[-1][0]
        if get_config()["enable_metadata_routing"]:
            return dict(process_routing(self, "fit", **params)[name]["fit"])
        return {k: value for k, value in params.items() if k.startswith(f"{name}__")}

    @available_if(_final_has("partial_fit"))
    def partial_fit(
        self, X: Table, y: Table, sample_weight: Table = None, **params: Table
    ) -> Self:
        """Transform a batch, and have the last step learn it: all, or nothing.

        Parameters
        ----------
        X : iterable
            The next rows, in any form that the first step takes.
        y : array-like
            Their targets.
        sample_weight : array-like, optional
            Weights for the last step. No transformer is fitted to rows of weight zero.
        **params
            For the last step: named ``step__parameter``, or routed as metadata.

        Returns
        -------
        self : StreamingPipeline
            The updated pipeline.
        """
        self._learn("partial_fit", X, y, sample_weight, params)
        return self

    @available_if(_final_has("predict_then_fit"))
    def predict_then_fit(
        self, X: Table, y: Table, sample_weight: Table = None, **params: Table
    ) -> Table:
        """Do `partial_fit`, and return each row's prediction from before it.

        A transformer that has to be fitted to the first batch's targets would leak them
        into its predictions. That batch is then predicted without its features.
        """
        return self._learn("predict_then_fit", X, y, sample_weight, params)

    def _learn(
        self, method: str, X: Table, y: Table, sample_weight: Table, params: Params
    ) -> Table:
        undos: list[Undo] = []
        with lock_of(self):
            arguments = method, X, y, final_parameters(self, sample_weight, params)
            return all_or_nothing(undos, self._transform_and_learn, *arguments, undos)

    def _transform_and_learn(
        self, method: str, X: Table, y: Table, params: Params, undos: list[Undo]
    ) -> Table:
        is_scored = method == "predict_then_fit"
        X = listed(X) if params else X
        weighted = rows_to_fit(self, X, y, params)
        X_fit, y_fit, fit_params = weighted or (X, y, params)
        if weighted and not len(y_fit):  # there is nothing to fit the steps to
            return np.zeros(np.shape(y))
        features = transformed(self, X_fit, y_fit, is_scored, undos)
        if weighted and is_scored and not features.has_seen_targets:
            fitted = reassembled(self, features.steps, self.steps[-1][1])
            features = transformed(fitted, X, y, is_scored, undos)  # all the rows
            y_fit = y
            fit_params = params
        if features.has_seen_targets:
            warnings.warn(
                "A transformer is fitted to the targets of this first batch, so "
                "its rows are predicted by the mean of the targets before them. To "
                "score every row, begin with partial_fit on other rows.",
                stacklevel=5,
            )
        final = self.steps[-1][1]
        if not is_ours(final):
            undos.append(checkpoint(final))
        result = getattr(final, method)(features.X, y_fit, **fit_params)
        if not self._is_held:
            steps = [*features.steps, self.steps[-1]]
            self.__dict__.update(steps=steps, _is_held=True)
        if features.has_seen_targets:
            return without_features(y, params.get("sample_weight"))
        return result

    @available_if(_final_has("predict_interval"))
    def predict_interval(self, X: Table, confidence: float = 0.95) -> Table:
        """Transform rows, and return the last step's `predict_interval`.

        Parameters
        ----------
        X : iterable
            The rows, in any form that the first step takes.
        confidence : float in (0, 1), default=0.95
            The level of the intervals.

        Returns
        -------
        ends : ndarray
            As from `DriftRegressor.predict_interval`.
        """
        with lock_of(self):
            check_is_fitted(self)
            front, final = flattened(self)
            for step in front:
                X = step.transform(X)
            return final.predict_interval(X, confidence)

    @available_if(_final_has("coef_table"))
    def coef_table(self, confidence: float = 0.95) -> "pd.DataFrame":
        """Return the last step's `coef_table`, with the transformers' feature names.

        Parameters
        ----------
        confidence : float in (0, 1), default=0.95
            The level of the intervals.

        Returns
        -------
        table : DataFrame
            As from `OHBKRegressor.coef_table`. The names come from each step's
            ``get_feature_names_out``. A warning says if a step has none to give.

        Examples
        --------
        >>> from sklearn.preprocessing import OneHotEncoder
        >>> from skohbk import OHBKRegressor, StreamingPipeline
        >>> steps = [("hot", OneHotEncoder(drop="first")), ("fit", OHBKRegressor())]
        >>> model = StreamingPipeline(steps).fit([["a"], ["b"]] * 2, [1, 3, 2, 5])
        >>> model.coef_table()["estimate"].round(6).to_dict()
        {'x0_b': 2.5, 'intercept': 1.5}
        """
        with lock_of(self):
            check_is_fitted(self)
            front, final = flattened(self)
            names = feature_names(front, final)
            if is_ours(final):
                return final.coef_table(confidence, feature_names=names)
            numbered = {f"x{j}": name for j, name in enumerate(names or ())}
            return final.coef_table(confidence).rename(index=numbered)

    def __copy__(self) -> "StreamingPipeline":
        with lock_of(self):  # learning changes the steps in place
            return independent_copy(self)

    def get_metadata_routing(self) -> MetadataRouter:
        """Return ``Pipeline``'s router, with `partial_fit` added."""
        mapping = MethodMapping().add(caller="partial_fit", callee="partial_fit")
        router = super().get_metadata_routing()
        return router.add(last__step=self.steps[-1][1], method_mapping=mapping)


def final_parameters(
    pipeline: StreamingPipeline, sample_weight: Table, params: Params
) -> Params:
    """Return the keywords that `partial_fit` passes to the last step."""
    weights = {} if sample_weight is None else {"sample_weight": sample_weight}
    if (weights or params) and get_config()["enable_metadata_routing"]:
        routed = process_routing(pipeline, "partial_fit", **weights, **params)
        return dict(routed["last__step"]["partial_fit"])
    prefix = f"{pipeline.steps[-1][0]}__"
    if strays := [name for name in params if not name.startswith(prefix)]:
        raise ValueError(
            f"partial_fit passes parameters to the last step only, as {prefix}name. "
            f"Got {strays}."
        )
    return weights | {
        name.removeprefix(prefix): value for name, value in params.items()
    }


def listed(X: Table) -> Table:
    """Return rows in a form that can be read twice."""
    return list(X) if isinstance(X, Iterator) else X


def rows_to_fit(
    pipeline: StreamingPipeline, X: Table, y: Table, final_params: Params
) -> tuple[Table, Table, Params] | None:
    """Return the `weighted_rows` of a batch, if the steps are to be fitted to it."""
    if pipeline._is_held:
        return None
    return weighted_rows(X, y, final_params, final_params)


def transformed(
    pipeline: StreamingPipeline, X: Table, y: Table, is_scored: bool, undos: list[Undo]
) -> Features:
    """Take a batch through all steps but the last."""
    context = BatchContext(y, pipeline._is_held, is_scored, undos)
    return transform(pipeline.steps[:-1], X, context)


def reassembled(
    pipeline: StreamingPipeline, front: Steps, final: Estimator, is_held: bool = True
) -> StreamingPipeline:
    """Return a copy of the pipeline with these steps."""
    steps = [*front, (pipeline.steps[-1][0], final)]
    return shallow_copy(pipeline, steps=steps, _is_held=is_held)


def unlearned(estimator: Estimator, changed: Collection[str] = ()) -> Estimator:
    """Return a clone, but share the transformers whose parameters are not `changed`."""
    if not isinstance(estimator, StreamingPipeline):
        return clone(estimator)
    *front, (last, final) = estimator.steps
    touched = {name.split("__")[0] for name in changed}
    front = [
        (name, clone(step, safe=False) if name in touched else step)
        for name, step in front
    ]
    prefix = f"{last}__"
    inner = {name.removeprefix(prefix) for name in changed if name.startswith(prefix)}
    return reassembled(estimator, front, unlearned(final, inner), is_held=False)


def afresh(estimator: Estimator) -> Estimator:
    """Return an estimator to begin a stream with, which keeps steps fitted beforehand.

    The steps of a pipeline that has itself learned may know the stream, and are cloned.
    """
    if isinstance(estimator, StreamingPipeline) and not estimator._is_held:
        return unlearned(independent_copy(estimator))
    fresh = clone(estimator)
    if isinstance(getattr(fresh, "estimator", None), StreamingPipeline):  # a search
        fresh.estimator = afresh(estimator.estimator)
    return fresh


def flattened(estimator: Estimator) -> tuple[list[Estimator], Estimator]:
    """Return the transformers of any pipelines and fitted searches, and their end."""
    if isinstance(estimator, FrozenEstimator):
        return flattened(estimator.estimator)
    if hasattr(estimator, "best_estimator_"):
        return flattened(estimator.best_estimator_)
    if not isinstance(estimator, Pipeline):
        return [], estimator
    *front, last = (step for _, step in estimator.steps)
    inner, final = flattened(last)
    return [step for step in front if hasattr(step, "transform")] + inner, final


def innermost(estimator: Estimator) -> Estimator:
    """Return the estimator at the end of any pipelines, fitted searches and tables."""
    _, final = flattened(estimator)
    return getattr(final, "estimator_", final) if encodes(final) else final


def encodes(estimator: Estimator) -> bool:
    """Tell whether it takes raw rows, which it can `encode` for its `estimator_`."""
    return hasattr(estimator, "encode")


def feature_names(front: list[Estimator], final: Estimator) -> list[str] | None:
    """Return the names of what some transformers put out, if they or `final` know."""
    names = None
    for step in front:
        try:
            names = step.get_feature_names_out(names)
        except AttributeError:  # a later step may have seen a frame's names
            names = None
            nameless = type(step).__name__
    if names is not None:
        return list(names)
    if front and not hasattr(final, "feature_names_in_"):
        warnings.warn(
            f"The features are numbered, since {nameless} gives no names: it, or a "
            "part of it, has no get_feature_names_out.",
            stacklevel=3,
        )
    return None
