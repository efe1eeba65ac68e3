"""Reach the skohbk estimator inside a pipeline or other meta-estimator."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import Pipeline

from .._estimator import StreamingLinearModel, model_of
from .._model import Model
from .._pipeline import StreamingPipeline, reassembled
from .._recovery import OHBKRecovery
from .._regressor import OHBKRegressor
from .._settings import Beta
from .._types import Estimator, Params


def is_bare(estimator: Estimator) -> bool:
    """Tell whether this is one of our two estimators, with no method overridden."""
    return type(estimator) in (OHBKRegressor, OHBKRecovery)


class Wrapped:
    """An estimator, and the name under which it takes the momentum."""

    def __init__(self, estimator: Estimator, beta_param: str | None) -> None:
        if isinstance(estimator, type) or not hasattr(estimator, "get_params"):
            raise TypeError(
                f"estimator must be an estimator instance, got {estimator!r}."
            )
        self.estimator, self.params = estimator, estimator.get_params()
        regressors = {
            f"{name}__beta" if name else "beta": value
            for name, value in {"": estimator, **self.params}.items()
            if isinstance(value, StreamingLinearModel)
        }
        if beta_param is None and len(regressors) != 1:
            found = f"several, {sorted(regressors)}" if regressors else "none"
            raise ValueError(
                "MomentumSearchCV needs one OHBKRegressor or OHBKRecovery in its "
                f"estimator, but found {found}. Name the parameter to tune with "
                "beta_param."
            )
        self.beta_param = next(iter(regressors)) if beta_param is None else beta_param
        if self.beta_param not in self.params:
            raise ValueError(
                f"beta_param={beta_param!r} is not a parameter of the estimator. Its "
                f"momenta are {sorted(regressors)}."
            )
        # None if a custom estimator takes the momentum under a name of its own.
        self.regressor = regressors.get(self.beta_param)

    @property
    def own_beta(self) -> Any:
        """The momentum that the estimator came with."""
        return self.params[self.beta_param]

    def candidates(self, betas: list[Beta], param_grid: Any) -> list[Params]:
        """Return the parameters to try: all `betas` for each point of the grid."""
        points = list(ParameterGrid(param_grid or {}))
        for name in {name for point in points for name in point}:
            if name == self.beta_param:
                raise ValueError(f"param_grid may not hold {name!r}: pass it as betas.")
            if name not in self.params:
                raise ValueError(
                    f"param_grid holds {name!r}, which is not a parameter of the "
                    f"estimator. Those are {sorted(self.params)}."
                )
        return [{self.beta_param: beta} | point for point in points for beta in betas]

    def build(self, params: Params, seed: int | None = None, **settings: Any) -> Any:
        """Return an unfitted copy; `seed` applies unless the regressor has its own."""
        if self.regressor is not None:
            if self.regressor.random_state is None:
                settings["random_state"] = seed
            prefix = self.beta_param.removesuffix("beta")
            params = {prefix + name: value for name, value in settings.items()} | params
        return clone(self.estimator).set_params(**clone(params, safe=False))

    def build_for_stream(self, params: Params) -> Any:
        """Return a copy that has learned nothing, but keeps any fitted transformers."""
        pipeline = self.estimator
        if not isinstance(pipeline, StreamingPipeline):
            return self.build(params)
        final = pipeline.steps[-1][1]
        changed = {name.split("__")[0] for name in params}
        front = [
            (name, clone(step, safe=False) if name in changed else deepcopy(step))
            for name, step in pipeline.steps[:-1]
        ]
        twin = reassembled(pipeline, front, clone(final), is_held=False)
        return twin.set_params(**clone(params, safe=False))

    def weight_param(self) -> str:
        """Return the keyword that carries weights through `fit` to the regressor."""
        path = self.beta_param.split("__")[:-1]
        holders = [self.estimator] + [
            self.params["__".join(path[:depth])] for depth in range(1, len(path))
        ]
        steps = [
            name
            for name, holder in zip(path, holders, strict=False)
            if isinstance(holder, Pipeline)
        ]
        return "__".join([*steps, "sample_weight"])

    def plain_values(self) -> Params:
        """Return the parameters that can be compared from one call to the next."""
        return {
            name: value
            for name, value in self.params.items()
            if isinstance(value, int | float | str | None) and value == value
        }


def models_in(holder: Estimator, beta: Any) -> Iterator[Model]:
    """Yield the models, at any depth, that were fitted with this momentum."""
    if isinstance(holder, StreamingLinearModel):
        model = model_of(holder)
        if model and model.settings.beta == beta:
            yield model
    elif isinstance(holder, BaseEstimator | list | tuple):
        parts = holder if isinstance(holder, list | tuple) else vars(holder).values()
        for part in parts:
            yield from models_in(part, beta)


def is_assisted(model: Model) -> bool:
    """Tell whether any answer is not the paper's step's, and so not beta's doing."""
    return set(model.solvers()) != {"ohbk"}
