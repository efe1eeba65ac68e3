"""Checks on constructor parameters."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from math import inf
from numbers import Integral, Real
from typing import NamedTuple, TypeGuard, get_args

import numpy as np
from sklearn.utils import check_random_state

from .settings import Alpha, Beta, Loss, RecoverySettings, Settings
from .switches import BY_SOLVER, PAPER, resolved
from .types import Estimator, Floats, Params, Seed, Table


def is_flag(value: object) -> bool:
    """Tell whether `value` is True or False."""
    return isinstance(value, bool | np.bool_)


def is_number(value: object) -> TypeGuard[float]:
    """Tell whether `value` is a real number, and no flag or NumPy duration."""
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def is_count(value: object, least: int = 1) -> TypeGuard[int]:
    """Tell whether `value` is an integer of at least `least`."""
    return isinstance(value, Integral) and is_number(value) and int(value) >= least


def is_size(value: object) -> bool:
    """Tell whether `value` is a finite number of at least zero."""
    return is_number(value) and 0 <= value < inf


def require_confidence(value: object) -> None:
    """Refuse what is not the level of an interval."""
    if not (is_number(value) and 0 < value < 1):
        raise ValueError(f"confidence must be a number in (0, 1), got {value!r}.")


def _is_fraction(value: object) -> bool:
    return is_number(value) and 0 <= value < 1


def _is_whole(value: object) -> bool:
    return is_count(value, 0)


def _is_seed(value: object) -> bool:
    is_generator = isinstance(value, np.random.RandomState | np.random.Generator)
    return is_generator or (is_count(value, 0) and value < 2**32)


def _is_list_of(test: Callable[[object], bool], value: Table) -> bool:
    is_list = isinstance(value, Collection) and getattr(value, "ndim", 1) == 1
    return is_list and len(value) > 0 and all(map(test, value))


def as_alpha(value: Table) -> Alpha | None:
    """Return a penalty in the form that compares with ==, or None if it is not one."""
    if isinstance(value, str):
        return "auto" if value == "auto" else None
    values = [value] if is_number(value) else value
    if not _is_list_of(is_size, values):
        return None
    alphas = tuple(map(float, values))
    return alphas if len(alphas) > 1 else alphas[0]


def _limits(bounds: Table) -> tuple[Floats, Floats]:
    low, high = (None, None) if bounds is None else bounds
    lower = np.asarray(-inf if low is None else low, float)
    return lower, np.asarray(inf if high is None else high, float)


def _are_bounds(value: object) -> bool:
    try:
        lower, upper = _limits(value)
        in_order = (lower <= upper) & (lower < inf) & (upper > -inf)
    except (TypeError, ValueError):
        return False
    return bool(in_order.ndim <= 1 and in_order.all())


class _Rule(NamedTuple):
    """What a parameter may be: whatever passes a test, or one of some `words`."""

    description: str
    test: Callable[[object], bool]
    words: tuple[str | None, ...] = ()

    def allows(self, value: object) -> bool:
        is_word = isinstance(value, str | None) and value in self.words
        return is_word or self.test(value)


_FLAG = _Rule("True or False", is_flag)
_SWITCH = _Rule('True, False or "auto"', is_flag, ("auto",))
_SIZE = _Rule("a finite number >= 0", is_size)
_FRACTION = _Rule("a number in [0, 1)", _is_fraction)
_BETA = _Rule('a number in [0, 1) or "adaptive"', _is_fraction, ("adaptive",))
_HALFLIFE = _Rule(
    "None or a number >= 1, which counts rows and not time",
    lambda v: is_number(v) and v >= 1,
    (None,),
)
_COMMON = {
    "verbose": _Rule("an int >= 0", lambda v: is_flag(v) or is_count(v, 0)),
    "random_state": _Rule(
        "None, an int in [0, 2**32) or a generator", _is_seed, (None,)
    ),
}
_STEPPING = _COMMON | {
    "relaxation": _Rule("a number in (0, 2)", lambda v: is_number(v) and 0 < v < 2),
    "tol": _Rule("a finite number >= 0 or None", is_size, (None,)),
    "max_iter": _Rule("an int >= 1", is_count),
    "fit_intercept": _FLAG,
    "warm_start": _FLAG,
    "shuffle": _Rule('True, False or "norm"', is_flag, ("norm",)),
}
_REGRESSOR = _STEPPING | {
    "beta": _BETA,
    "solver": _Rule(f"one of {list(BY_SOLVER)}", lambda v: False, tuple(BY_SOLVER)),
    "precondition": _SWITCH,
    "average": _SWITCH,
    "exact": _SWITCH,
    "alpha": _Rule(
        'a finite number >= 0, one for each target, or "auto"',
        lambda v: as_alpha(v) is not None,
    ),
    "loss": _Rule('"squared_error" or "huber"', lambda v: False, get_args(Loss)),
    "epsilon": _Rule("a finite number >= 1", lambda v: is_number(v) and 1 <= v < inf),
    "halflife": _HALFLIFE,
}
_RECOVERY = _STEPPING | {
    "beta": _FRACTION,
    "smoothing": _FRACTION,
    "quantile": _Rule(
        "None or a number in (0, 1]", lambda v: is_number(v) and 0 < v <= 1, (None,)
    ),
    "l1": _SIZE,
    "magnitudes": _FLAG,
    "bounds": _Rule(
        "None or a pair (lower, upper) of numbers, vectors or None, in order",
        _are_bounds,
    ),
}
_SEARCH = _COMMON | {
    "betas": _Rule(
        'a sequence of numbers in [0, 1) or "adaptive"',
        partial(_is_list_of, _BETA.allows),
        (None,),
    ),
    "budget": _Rule('an int >= 1 or "auto"', is_count, ("auto",)),
    "halflife": _Rule(
        '"auto" or a number >= 1, which counts rows and not time',
        _HALFLIFE.test,
        ("auto",),
    ),
    "scoring": _Rule(
        "None, the name of one scorer, or a callable",
        lambda v: isinstance(v, str | None) or callable(v),
    ),
    "refit": _FLAG,
    "beta_param": _Rule(
        "None or a parameter's name", lambda v: isinstance(v, str | None)
    ),
    "param_grid": _Rule(
        "None, a dict of lists, or a list of those",
        lambda v: isinstance(v, Mapping | list | tuple | None),
    ),
}
TABLE = {
    "max_columns": _Rule("an int >= 1", is_count),
    "categorical": _Rule(
        "a list of column names",
        lambda v: isinstance(v, Collection) and not isinstance(v, str),
    ),
    "curves": _FLAG,
}
DRIFT = {"delay": _Rule("an int >= 0, which counts rows and not time", _is_whole)}
ROBUST_ERRORS = {"lags": _Rule("an int >= 0", _is_whole)}


def checked(estimator: Estimator, rules: dict[str, _Rule]) -> Params:
    """Return the parameters, with flags and numbers as Python's bools and floats."""
    values = {}
    for name, rule in rules.items():
        value = getattr(estimator, name)
        if not rule.allows(value):
            raise ValueError(
                f"The {name!r} parameter of {type(estimator).__name__} must be "
                f"{rule.description}. Got {value!r} instead."
            )
        value = float(value) if is_number(value) else value
        values[name] = bool(value) if is_flag(value) else value
    return values


def _fields(kind: type[Settings], values: Params) -> Params:
    return {name: values[name] for name in kind.__dataclass_fields__ if name in values}


def regressor_settings(estimator: Estimator) -> Settings:
    """Check every parameter of an OHBKRegressor, and return those of the model."""
    values = checked(estimator, _REGRESSOR)
    if values["halflife"] == inf:
        values["halflife"] = None
    values["alpha"] = as_alpha(values["alpha"])
    solvers = resolved(values)
    if values["loss"] == "huber" and solvers == PAPER:
        raise ValueError(
            'loss="huber" needs solver="auto", "exact", "ridge" or "scaled". '
            "OHBKRecovery with a quantile is the paper's step for corrupted targets."
        )
    return Settings(**_fields(Settings, values), solvers=solvers)


def recovery_settings(estimator: Estimator) -> RecoverySettings:
    """Check every parameter of an OHBKRecovery, and return those of the model."""
    values = _fields(RecoverySettings, checked(estimator, _RECOVERY))
    lower, upper = _limits(estimator.bounds)
    return RecoverySettings(**values, lower=lower.tobytes(), upper=upper.tobytes())


def check_search(search: Estimator) -> list[Beta]:
    """Check the parameters of a MomentumSearchCV, and return its candidates."""
    checked(search, _SEARCH)
    betas = [k / 10 for k in range(9)] if search.betas is None else search.betas
    return ["adaptive" if isinstance(beta, str) else float(beta) for beta in betas]


def draw_seed(random_state: Seed) -> int:
    """Return a seed that follows scikit-learn's conventions for `random_state`."""
    if isinstance(random_state, Integral):
        return int(random_state)
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    return int(check_random_state(random_state).randint(2**31 - 1))
