"""Checks on constructor parameters."""

from collections.abc import Collection, Mapping
from math import inf
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from ._model.settings import Beta, RecoverySettings, Settings


def is_flag(value: Any) -> bool:
    """Tell whether `value` is True or False."""
    return isinstance(value, bool | np.bool_)


def is_number(value: Any) -> bool:
    """Tell whether `value` is a real number and not a flag."""
    return isinstance(value, Real) and not is_flag(value)


def is_count(value: Any, least: int = 1) -> bool:
    """Tell whether `value` is an integer of at least `least`."""
    return isinstance(value, Integral) and not is_flag(value) and int(value) >= least


def is_word(value: Any, word: str) -> bool:
    """Compare with a string, safely even if `value` is an array."""
    return isinstance(value, str) and value == word


def is_beta(value: Any) -> bool:
    """Tell whether `value` is a valid momentum."""
    return is_word(value, "adaptive") or (is_number(value) and 0 <= value < 1)


def require(estimator: Any, name: str, valid: bool, expected: str) -> None:
    """Raise a ValueError that names the parameter, unless it is `valid`."""
    if not valid:
        raise ValueError(
            f"The {name!r} parameter of {type(estimator).__name__} must be {expected}. "
            f"Got {getattr(estimator, name)!r} instead."
        )


def check_common(estimator: Any) -> None:
    """Check `verbose` and `random_state`."""
    verbose, seed = estimator.verbose, estimator.random_state
    valid = is_flag(verbose) or is_count(verbose, 0)
    require(estimator, "verbose", valid, "an int >= 0")
    valid = isinstance(seed, np.random.RandomState | np.random.Generator | None)
    valid = valid or (is_count(seed, 0) and seed < 2**32)
    expected = "None, an int in [0, 2**32) or a generator"
    require(estimator, "random_state", valid, expected)


def draw_seed(random_state: Any) -> int:
    """Return a seed that follows scikit-learn's conventions for `random_state`."""
    if isinstance(random_state, Integral):
        return int(random_state)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))


def _check_stepping(model: Any) -> tuple[float, bool]:
    """Check what both estimators share; return `relaxation` and `fit_intercept`."""
    relaxation, tol = model.relaxation, model.tol
    valid = is_number(relaxation) and 0 < relaxation < 2
    require(model, "relaxation", valid, "a number in (0, 2)")
    require(model, "tol", tol is None or is_size(tol), "a finite number >= 0 or None")
    require(model, "max_iter", is_count(model.max_iter), "an int >= 1")
    for name in ("fit_intercept", "warm_start"):
        require(model, name, is_flag(getattr(model, name)), "True or False")
    _switch(model, "shuffle", "norm")
    check_common(model)
    return float(relaxation), bool(model.fit_intercept)


def is_size(value: Any) -> bool:
    """Tell whether `value` is a finite number of at least zero."""
    return is_number(value) and 0 <= value < inf


def _switch(model: Any, name: str, word: str = "auto") -> Any:
    value = getattr(model, name)
    valid = is_flag(value) or is_word(value, word)
    require(model, name, valid, f'True, False or "{word}"')
    return word if isinstance(value, str) else bool(value)


def regressor_settings(model: Any) -> Settings:
    """Check every parameter of an OHBKRegressor, and return those of the model."""
    beta, halflife = model.beta, model.halflife
    require(model, "beta", is_beta(beta), 'a number in [0, 1) or "adaptive"')
    require(model, "alpha", is_size(model.alpha), "a finite number >= 0")
    valid = halflife is None or (is_number(halflife) and halflife >= 1)
    require(model, "halflife", valid, "None or a number >= 1")
    return Settings(
        "adaptive" if isinstance(beta, str) else float(beta),
        *_check_stepping(model),
        _switch(model, "precondition"),
        _switch(model, "average"),
        _switch(model, "exact"),
        float(model.alpha),
        None if halflife in (None, inf) else float(halflife),
    )


def recovery_settings(model: Any) -> RecoverySettings:
    """Check every parameter of an OHBKRecovery, and return those of the model."""
    beta, quantile = model.beta, model.quantile
    for name, value in (("beta", beta), ("smoothing", model.smoothing)):
        require(model, name, is_number(value) and 0 <= value < 1, "a number in [0, 1)")
    valid = quantile is None or (is_number(quantile) and 0 < quantile <= 1)
    require(model, "quantile", valid, "None or a number in (0, 1]")
    require(model, "l1", is_size(model.l1), "a finite number >= 0")
    require(model, "magnitudes", is_flag(model.magnitudes), "True or False")
    (relaxation, fit_intercept), (lower, upper) = _check_stepping(model), _bounds(model)
    return RecoverySettings(
        beta=float(beta),
        relaxation=relaxation,
        fit_intercept=fit_intercept,
        quantile=None if quantile is None else float(quantile),
        l1=float(model.l1),
        lower=lower,
        upper=upper,
        magnitudes=bool(model.magnitudes),
        smoothing=float(model.smoothing),
    )


def _bounds(model: Any) -> tuple[bytes, bytes]:
    try:
        low, high = (None, None) if model.bounds is None else model.bounds
        lower = np.asarray(-inf if low is None else low, float)
        upper = np.asarray(inf if high is None else high, float)
        valid = bool(((lower <= upper) & (lower < inf) & (upper > -inf)).all())
        valid = valid and max(lower.ndim, upper.ndim) <= 1
    except (TypeError, ValueError):
        valid = False
    expected = "None or a pair (lower, upper) of numbers, vectors or None, in order"
    require(model, "bounds", valid, expected)
    return lower.tobytes(), upper.tobytes()


def check_search(search: Any) -> list[Beta]:
    """Check the parameters of a MomentumSearchCV, and return its candidates."""
    betas = [k / 10 for k in range(9)] if search.betas is None else search.betas
    valid = isinstance(betas, Collection) and getattr(betas, "ndim", 1) == 1
    valid = valid and len(betas) > 0 and all(map(is_beta, betas))
    require(search, "betas", valid, 'a sequence of numbers in [0, 1) or "adaptive"')
    budget, halflife, scoring = search.budget, search.halflife, search.scoring
    valid = is_word(budget, "auto") or is_count(budget)
    require(search, "budget", valid, 'an int >= 1 or "auto"')
    valid = is_word(halflife, "auto") or (is_number(halflife) and halflife >= 1)
    require(search, "halflife", valid, 'a number >= 1 or "auto"')
    valid = scoring is None or isinstance(scoring, str) or callable(scoring)
    require(search, "scoring", valid, "None, the name of one scorer, or a callable")
    require(search, "refit", is_flag(search.refit), "True or False")
    valid = isinstance(search.beta_param, str | None)
    require(search, "beta_param", valid, "None or a parameter's name")
    valid = isinstance(search.param_grid, Mapping | list | tuple | None)
    require(search, "param_grid", valid, "None, a dict of lists, or a list of those")
    check_common(search)
    return ["adaptive" if isinstance(beta, str) else float(beta) for beta in betas]
