"""Reach the OHBKRegressor inside a pipeline or other meta-estimator."""

from collections.abc import Iterator
from math import inf
from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.pipeline import Pipeline

from .._regressor import OHBKRegressor
from .._solver.state import Beta


class Wrapped:
    """An estimator, and the name under which it takes the momentum."""

    def __init__(self, estimator: Any, beta_param: str | None) -> None:
        if isinstance(estimator, type) or not hasattr(estimator, "get_params"):
            raise TypeError(
                f"estimator must be an estimator instance, got {estimator!r}."
            )
        self.estimator, self.params = estimator, estimator.get_params()
        regressors = {
            f"{name}__beta" if name else "beta": value
            for name, value in {"": estimator, **self.params}.items()
            if isinstance(value, OHBKRegressor)
        }
        if beta_param is None and len(regressors) != 1:
            found = f"several, {sorted(regressors)}" if regressors else "none"
            raise ValueError(
                f"MomentumSearchCV needs one OHBKRegressor in its estimator, but found "
                f"{found}. Name the parameter to tune with beta_param."
            )
        self.beta_param = next(iter(regressors)) if beta_param is None else beta_param
        if self.beta_param not in self.params:
            raise ValueError(
                f"beta_param={beta_param!r} is not a parameter of the estimator. Its "
                f"OHBKRegressor momenta are {sorted(regressors)}."
            )
        # None if a custom estimator takes the momentum under a name of its own.
        self.regressor = regressors.get(self.beta_param)

    def with_beta(self, beta: Beta, seed: int | None = None, **settings: Any) -> Any:
        """Return an unfitted copy; `seed` applies unless the regressor has its own."""
        params = {self.beta_param: beta}
        if self.regressor is not None:
            if self.regressor.random_state is None:
                settings["random_state"] = seed
            prefix = self.beta_param.removesuffix("beta")
            params |= {prefix + name: value for name, value in settings.items()}
        if self.estimator is self.regressor and type(self.regressor) is OHBKRegressor:
            # `clone` and `set_params` take as long as a fit on thousands of rows.
            return OHBKRegressor(**_with_own_generator(self.params) | params)
        return clone(self.estimator).set_params(**params)

    def weight_param(self) -> str:
        """Return the keyword that carries weights through `fit` to the regressor."""
        if get_config()["enable_metadata_routing"]:
            return "sample_weight"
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

    def plain_values(self) -> dict[str, Any]:
        """Return the parameters that can be compared from one call to the next."""
        return {
            name: value
            for name, value in self.params.items()
            if isinstance(value, int | float | str | None) and value == value
        }


def _with_own_generator(params: dict[str, Any]) -> dict[str, Any]:
    """Return a regressor's parameters, with a random generator of their own."""
    return params | {"random_state": clone(params["random_state"], safe=False)}


def rows_to_converge(model: Any, beta: Beta) -> float:
    """Return when a budgeted model's residual reached rounding level, if it did."""
    steps = [
        state.settled_at
        for regressor in _fitted_regressors(model)
        if regressor.beta == beta and regressor.tol is None
        for state in regressor._states
    ]
    return max(steps, default=inf)


def _fitted_regressors(holder: Any) -> Iterator[OHBKRegressor]:
    if isinstance(holder, OHBKRegressor):
        if holder.__sklearn_is_fitted__():
            yield holder
    elif isinstance(holder, BaseEstimator | list | tuple):
        parts = holder if isinstance(holder, list | tuple) else vars(holder).values()
        for part in parts:
            yield from _fitted_regressors(part)
