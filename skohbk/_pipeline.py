"""StreamingPipeline: a Pipeline that learns batch by batch."""

from copy import deepcopy
from typing import Any, Self

from sklearn import get_config
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MethodMapping, process_routing
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ._estimator import turn_to_write
from ._types import Estimator, Table

Steps = list[tuple[str, Any]]


def _final_has(method: str) -> Any:
    return lambda pipeline: hasattr(pipeline.steps[-1][1], method)


class StreamingPipeline(Pipeline):
    """A ``Pipeline`` with `partial_fit`.

    A transformer that is not yet fitted is fitted on the first batch, and all are then
    held fixed, since features that shift under a learner spoil it. So a category that
    first turns up later is unknown to its encoder, which refuses the batch or ignores
    the category, as its ``handle_unknown`` says. Declare all ``categories``, fit the
    encoder on a sample beforehand, or hash them.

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
    >>> regressor = OHBKRegressor(exact=True)
    >>> model = StreamingPipeline([("hot", encoder), ("fit", regressor)])
    >>> model = model.partial_fit([["a"], ["b"]], [1, 2]).partial_fit([["c"]], [3])
    >>> model.predict([["c"], ["a"]]).round(6)
    array([3., 1.])
    """

    steps: Steps
    _is_held = False  # set once fitted, since not every transformer can tell that it is

    def fit(self, X: Table, y: Table = None, **params: Any) -> Self:
        """Fit every step afresh, as ``Pipeline`` does."""
        with turn_to_write(self):
            super().fit(X, y, **params)
            self._is_held = True
        return self

    @available_if(_final_has("partial_fit"))
    def partial_fit(
        self, X: Table, y: Table, sample_weight: Table = None, **params: Any
    ) -> Self:
        """Transform a batch, and have the last step learn it: all, or nothing.

        Parameters
        ----------
        X : iterable
            The next rows, in any form that the first step takes.
        y : array-like
            Their targets.
        sample_weight : array-like, optional
            Weights for the last step.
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
        self, X: Table, y: Table, sample_weight: Table = None, **params: Any
    ) -> Any:
        """Do `partial_fit`, and return each row's prediction from before it."""
        return self._learn("predict_then_fit", X, y, sample_weight, params)

    def _learn(
        self, method: str, X: Table, y: Table, sample_weight: Table, params: Any
    ) -> Any:
        with turn_to_write(self):
            params = final_parameters(self, sample_weight, params)
            front, X = transformed(self, X, y)
            final = self.steps[-1][1]
            # Ours undo a failed call themselves.
            is_ours = type(final).__module__.startswith("skohbk.")
            before = None if is_ours else deepcopy(vars(final))
            try:
                result = getattr(final, method)(X, y, **params)
            except BaseException:
                if before is not None:
                    final.__dict__ = before
                raise
            self.__dict__.update(steps=[*front, self.steps[-1]], _is_held=True)
            return result

    def __copy__(self) -> "StreamingPipeline":
        with turn_to_write(self):  # the last step changes, and so cannot be shared
            final = deepcopy(self.steps[-1][1])
            return reassembled(self, self.steps[:-1], final, self._is_held)

    def get_metadata_routing(self) -> Any:
        """Return ``Pipeline``'s router, with `partial_fit` added."""
        mapping = MethodMapping().add(caller="partial_fit", callee="partial_fit")
        router = super().get_metadata_routing()
        return router.add(last__step=self.steps[-1][1], method_mapping=mapping)


def final_parameters(
    pipeline: StreamingPipeline, sample_weight: Table, params: Any
) -> Any:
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


def transformed(pipeline: StreamingPipeline, X: Table, y: Table) -> tuple[Steps, Any]:
    """Return the transformers, as fitted copies where they were not fitted, and X."""
    return _through(pipeline.steps[:-1], X, y, may_fit=not pipeline._is_held)


def _through(steps: Steps, X: Table, y: Table, may_fit: bool) -> tuple[Steps, Any]:
    done = []
    for name, step in steps:
        if step is None or step == "passthrough":
            pass
        elif may_fit and isinstance(step, Pipeline):  # it may be fitted in part
            inner, X = _through(step.steps, X, y, may_fit)
            step = clone(step).set_params(steps=inner)
        elif may_fit and not _is_fitted(step):
            step = clone(step)
            has_both = hasattr(step, "fit_transform")
            X = step.fit_transform(X, y) if has_both else step.fit(X, y).transform(X)
        else:
            X = step.transform(X)
        done.append((name, step))
    return done, X


def _is_fitted(step: Estimator) -> bool:
    try:
        check_is_fitted(step)
    except NotFittedError:
        return False
    return True


def reassembled(
    pipeline: StreamingPipeline, front: Steps, final: Estimator, is_held: bool = True
) -> StreamingPipeline:
    """Return a twin of the pipeline with these steps."""
    twin = object.__new__(type(pipeline))
    steps = [*front, (pipeline.steps[-1][0], final)]
    twin.__dict__.update(vars(pipeline), steps=steps, _is_held=is_held)
    return twin


def innermost(estimator: Estimator) -> Any:
    """Return the estimator at the end of any pipelines and fitted searches."""
    if hasattr(estimator, "best_estimator_"):
        return innermost(estimator.best_estimator_)
    return innermost(estimator[-1]) if isinstance(estimator, Pipeline) else estimator
