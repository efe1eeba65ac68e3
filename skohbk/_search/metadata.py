"""Send weights, groups and other metadata where ``GridSearchCV`` would."""

from contextlib import suppress
from typing import Any, NamedTuple

from sklearn import get_config
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.metrics import check_scoring
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    process_routing,
)

from .._base.types import Estimator, Params, Table
from .._data.checks import as_weights
from .wrapped import Wrapped


class Metadata(NamedTuple):
    """The keywords for each consumer in `fit`."""

    fit: Params
    split: Params
    score: Params
    error: Params  # for the default ranking, which takes only sample_weight


def is_routed() -> bool:
    """Tell whether the user has enabled metadata routing."""
    return bool(get_config()["enable_metadata_routing"])


def given(**params: Any) -> Params:
    """Return the parameters that are not None."""
    return {name: value for name, value in params.items() if value is not None}


def router(search: Estimator, estimator: Estimator) -> Any:
    """Return the search's router."""
    fitting = MethodMapping().add(caller="fit", callee="fit")
    scoring = MethodMapping().add(caller="fit", callee="score")
    splitting = MethodMapping().add(caller="fit", callee="split")
    fitting.add(caller="partial_fit", callee="partial_fit")
    fitting.add(caller="predict", callee="predict")
    scoring.add(caller="score", callee="score")
    return (
        MetadataRouter(owner=type(search).__name__)
        .add(estimator=estimator, method_mapping=fitting)
        .add(scorer=check_scoring(estimator, search.scoring), method_mapping=scoring)
        .add(splitter=search.cv, method_mapping=splitting)
    )


def for_fit(
    search: Estimator, wrapped: Wrapped, params: Params, n_rows: int
) -> Metadata:
    """Share out the parameters of `fit`."""
    if "sample_weight" in params:
        params["sample_weight"] = as_weights(params["sample_weight"], n_rows)
    if not is_routed():
        split = {"groups": params.pop("groups", None)}
        weights = given(sample_weight=params.pop("sample_weight", None))
        fit = params | {wrapped.weight_param(): value for value in weights.values()}
        return Metadata(fit, split, weights, weights)
    routed = process_routing(search, "fit", **params)
    scored = dict(routed.scorer.score)
    name = "sample_weight"
    if name not in scored and wrapped.regressor is not None:  # a pipeline keeps aliases
        name = wrapped.regressor.get_metadata_routing().score.requests.get(name)
    error = (
        {"sample_weight": as_weights(scored[name], n_rows)} if name in scored else {}
    )
    return Metadata(
        dict(routed.estimator.fit), dict(routed.splitter.split), scored, error
    )


def for_call(search: Estimator, method: str, consumer: str, params: Params) -> Params:
    """Return the parameters of `partial_fit` or `score` that reach its consumer."""
    if params and is_routed():
        return dict(process_routing(search, method, **params)[consumer][method])
    if strays := sorted(set(params) - {"sample_weight"}):
        raise TypeError(f"{method} takes {strays} only if metadata routing is enabled.")
    return params


def for_predict(search: Estimator, params: Params) -> Params:
    """Return the parameters of `predict`: routed if requested, and else as given."""
    if params and is_routed():
        with suppress(TypeError, UnsetMetadataPassedError):
            return for_call(search, "predict", "estimator", params)
    return params


def score(model: Estimator, X: Table, y: Table, scoring: Any, params: Params) -> float:
    """Apply a scorer; without routing, it gets the weights only if it takes any."""
    scorer = check_scoring(model, scoring)
    try:
        return float(scorer(model, X, y, **params))
    except TypeError as error:
        if is_routed() or "keyword argument 'sample_weight'" not in str(error):
            raise
    return float(scorer(model, X, y))
