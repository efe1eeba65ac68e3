"""Find out whether a transformer would leak a batch's targets into its features."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import NoReturn

import numpy as np

from .._base.copying import estimators_in, have_equal_values, independent_copy
from .._base.types import Estimator, Floats, Table
from .._data.selecting import rows_of
from .._data.values import is_instance
from .._regressor import OHBKRegressor

# A selector of one column out of two repeats its choice so often once in a thousand.
_RESAMPLINGS = 10


def without_features(y: Table, sample_weight: Table) -> Floats:
    """Return each row's prediction from the earlier targets alone: their mean."""
    nothing = np.zeros((len(y), 1))
    return OHBKRegressor(solver="exact").predict_then_fit(nothing, y, sample_weight)


def fit_transform(step: Estimator, X: Table, y: Table) -> Table:
    """Fit a step in place, and return its output, as ``Pipeline`` does."""
    if hasattr(step, "fit_transform"):
        return step.fit_transform(X, y)
    return step.fit(X, y).transform(X)


def fit_without_targets(step: Estimator, X: Table) -> tuple[Estimator, Table] | None:
    """Return a fitted copy and its output, or None if the step looks at the targets."""
    looks = []

    class Withheld:
        """Stands in for the targets. Unlike None, it is not taken for their absence."""

        def __getattribute__(self, name: str) -> NoReturn:
            looks.append(name)
            raise AttributeError(name)

    fitted = independent_copy(step)
    with suppress(Exception):  # a step that needs the targets may raise anything
        output = fit_transform(fitted, X, Withheld())
        if not looks:
            return fitted, output
    return None


def depends_on_targets(step: Estimator, X: Table, y: Table) -> bool:
    """Tell whether other targets change a step's output, or it accepts no others.

    A step may look at the targets only to check them, or to pass them on.
    """
    is_compared = False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they would be about made-up targets
        expected = _seeded_output(step, X, y)
        for other in _other_targets(y):
            with suppress(Exception):  # it may accept only some values
                if not have_equal_values(_seeded_output(step, X, other), expected):
                    return True
                is_compared = True
    return not is_compared


def _seeded_output(step: Estimator, X: Table, y: Table) -> Table:
    """Fit a copy whose output does not change by chance, and return that output."""
    fitted = independent_copy(step)
    for estimator in estimators_in(fitted):
        if "random_state" in vars(estimator):
            estimator.__dict__["random_state"] = 0
    return fit_transform(fitted, X, y)


def _other_targets(y: Table) -> Iterator[Table]:
    """Yield targets of the same form: drawn from these, and then moved and scaled."""
    if y is None:
        return
    rng = np.random.default_rng(0)
    for _ in range(_RESAMPLINGS):
        other = rows_of(y, rng.integers(len(y), size=len(y)))
        is_pandas = is_instance(y, "pandas") or is_instance(y, "pandas", "Series")
        yield other.set_axis(y.index) if is_pandas else other
    with suppress(TypeError):  # they may be no numbers
        yield (np.asarray(y) if isinstance(y, list | tuple) else y) * 2 + 1
