"""Reach the skohbk estimator inside a pipeline or other meta-estimator."""

from collections.abc import Iterator
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import ParameterGrid
from sklearn.pipeline import Pipeline

from .._base.copying import have_equal_values, independent_copy
from .._base.settings import Beta
from .._base.types import Estimator, Params, Table
from .._estimator import StreamingLinearModel, model_of
from .._model.model import Model
from .._pipeline.pipeline import unlearned
from .._recovery import OHBKRecovery
from .._regressor import OHBKRegressor
from .._wrapper import with_defaults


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
        self.estimator = estimator
        self.params = estimator.get_params()
        regressors = {
            f"{name}__beta" if name else "beta": value
            for name, value in with_defaults({"": estimator, **self.params}).items()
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
        # What the names of the regressor's parameters begin with.
        self.prefix = self.beta_param.removesuffix(self.beta_param.split("__")[-1])

    @property
    def own_beta(self) -> Any:
        """The momentum that the estimator came with."""
        return self.params[self.beta_param]

    @cached_property
    def _template(self) -> Estimator:
        """The estimator, with transformers that the user cannot refit later."""
        return independent_copy(self.estimator)

    def candidates(
        self, betas: list[Beta], param_grid: Table, most: int
    ) -> list[Params]:
        """Return the parameters to try: all `betas` for each point of the grid."""
        grid = ParameterGrid(param_grid or {})
        count = len(betas) * grid.__len__()  # len() would overflow
        if count > most:
            raise ValueError(
                f"betas and param_grid make {count:,} candidates, but the limit is "
                f"{most:,}. Use a coarser grid, or one beta if y is noisy."
            )
        points = list(grid)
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
            params = {
                self.prefix + name: value for name, value in settings.items()
            } | params
        return clone(self.estimator).set_params(**clone(params, safe=False))

    def build_for_stream(self, params: Params, winner: Estimator = None) -> Estimator:
        """Return a candidate, which goes on from the `winner` if it has its features.

        Otherwise it has learned nothing, but keeps any transformers that came fitted.
        """
        fresh = unlearned(self._template, set(params)).set_params(**deepcopy(params))
        if type(winner) is type(fresh):
            ours = comparable_params(fresh)
            theirs = comparable_params(winner)
            changed = {
                name
                for name in ours.keys() | theirs.keys()
                if not are_same(ours.get(name), theirs.get(name))
            }
            if all(name.startswith(self.prefix) for name in changed):
                values = fresh.get_params()
                return independent_copy(winner).set_params(
                    **{k: values[k] for k in changed}
                )
        return fresh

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


def comparable_params(estimator: Estimator) -> Params:
    """Return the parameters at all depths, as values that later changes leave alone."""

    def comparable(value: object) -> object:
        if hasattr(value, "get_params"):  # whose own parameters are listed too
            return type(value).__name__
        if isinstance(value, list | tuple):
            return list(map(comparable, value))
        if isinstance(value, dict):
            return {key: comparable(item) for key, item in value.items()}
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        # Other objects, such as functions and generators, may not survive saving.
        is_plain = isinstance(value, int | float | str | None)
        return value if is_plain else getattr(value, "__name__", type(value).__name__)

    return {name: comparable(value) for name, value in estimator.get_params().items()}


def are_same(first: object, second: object) -> bool:
    """Compare parameters, which may hold arrays or NaN, or be copies of each other."""
    try:
        if first == second:
            return True
    except ValueError:
        pass
    return have_equal_values(first, second)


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


def fallback_of(model: Model) -> str:
    """Name what answers in place of the paper's step, if anything does."""
    others = [solver for solver in model.solvers() if solver != "ohbk"]
    return f'the "{others[0]}" solver' if others else ""
