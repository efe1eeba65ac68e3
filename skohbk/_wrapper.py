"""What the estimators that wrap another share: its default, parameters and saving."""

from copy import copy
from typing import Any, ClassVar, Self

from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone

from . import _saving
from ._base.types import Estimator, Params
from ._base.undoing import lock_of
from ._regressor import OHBKRegressor


class Wrapper(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Its `estimator` may be None, and then a default's parameters stand for it.

    If it trains one clone of that, the clone is `estimator_`.
    """

    estimator: Estimator
    estimator_: Estimator
    _default_parameters: ClassVar[Params] = {}  # of an OHBKRegressor
    _kinds: ClassVar[tuple[type, ...]] = (object,)  # that it can wrap

    def _template(self) -> Estimator:
        """Return the `estimator`, or a new default."""
        if self.estimator is None:
            return OHBKRegressor(**self._default_parameters)
        return self.estimator

    def _new_estimator(self) -> Estimator:
        """Check the `estimator`, and return a clone."""
        template = self._template()
        if not isinstance(template, self._kinds):
            name = type(self).__name__
            kinds = ", ".join(kind.__name__ for kind in self._kinds)
            raise ValueError(
                f"The 'estimator' parameter of {name} must be an {kinds} or None. Got "
                f"{template!r} instead. For a pipeline, make {name} its last step."
            )
        return clone(template)

    def get_params(self, deep: bool = True) -> Params:
        """Return the parameters.

        Parameters
        ----------
        deep : bool, default=True
            Whether to include those of `estimator`, or of its default.

        Returns
        -------
        params : dict
            The values by name.
        """
        params = super().get_params(deep)
        if deep and self.estimator is None:
            inner = self._template().get_params()
            params |= {f"estimator__{name}": value for name, value in inner.items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. In mid-stream, those of `estimator` reach its clone too.

        Parameters
        ----------
        **params : dict
            Such as ``estimator__alpha=1.0``, which works on the default too.

        Returns
        -------
        self : object
            The estimator.
        """
        with lock_of(self):
            nested = {k: v for k, v in params.items() if k.startswith("estimator__")}
            super().set_params(**{k: v for k, v in params.items() if k not in nested})
            if nested:
                self.estimator = self._template()
                super().set_params(**nested)
            template = self._template()
            if hasattr(self, "estimator_") and isinstance(
                template, type(self.estimator_)
            ):
                self.estimator_.set_params(**template.get_params(deep=False))
        return self

    def _saved(self, attributes: Params) -> Params:
        """Return the attributes that are not yet built-in types and arrays, as such."""
        return {}

    def __getstate__(self) -> Params:
        with lock_of(self):
            saved = _saving.stamped(super().__getstate__())
            if "estimator_" in saved:
                saved["estimator_"] = copy(self.estimator_)
            return saved | self._saved(saved)


def with_defaults(holders: Params) -> Params:
    """Return parameters by their nested names, with the default of each wrapper."""
    defaults = {
        f"{name}__estimator".removeprefix("__"): value._template()
        for name, value in holders.items()
        if isinstance(value, Wrapper)
    }
    return holders | defaults
