"""Copy other people's estimators: all that learning changes, and nothing else.

Their constructor parameters stay shared, such as a table that the user keeps up to
date. So does whatever cannot be copied, such as a lock or a connection. All the rest
goes through one ``deepcopy``, so that links between attributes survive.
"""

import inspect
from collections.abc import Iterable
from copy import copy, deepcopy
from typing import Any

import joblib
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from ._learners.base import Undo
from ._types import Estimator, Params

# As for ``deepcopy``: by the id of an object, what stands for it in the copy.
Memo = dict[int, Any]

_CONTAINERS = (list, tuple, dict)


def shallow_copy(estimator: Estimator, **changes: Any) -> Estimator:
    """Return an estimator that shares all attributes but the `changes`."""
    kind: Any = type(estimator)
    other = kind.__new__(kind)
    vars(other).update(vars(estimator), **changes)
    return other


def independent_copy(value: Any) -> Any:
    """Copy an estimator, or a list of some, so that each can learn on its own.

    A clone would copy the parameters, and lose what has been learned.
    """
    estimators = estimators_in(value)
    copies = {id(one): shallow_copy(one) for one in estimators}
    value, attributes = _deep_copy(value, estimators, copies)
    for one, its_attributes in zip(estimators, attributes, strict=True):
        copies[id(one)].__dict__ = its_attributes
    return value


def checkpoint(estimator: Estimator) -> Undo:
    """Return how to put back the attributes of an estimator, and of those inside it."""
    estimators = estimators_in(estimator)
    _, attributes = _deep_copy(None, estimators, {id(one): one for one in estimators})

    def undo() -> None:
        for one, its_attributes in zip(estimators, attributes, strict=True):
            if changes(its_attributes, vars(one)) or its_attributes.keys() - vars(one):
                one.__dict__ = its_attributes

    return undo


def changes(before: Params, after: Params) -> Params:
    """Return the attributes that are new, or have another value."""
    return {
        name: value
        for name, value in after.items()
        if not (name in before and have_equal_values(before[name], value))
    }


def have_equal_values(first: object, second: object) -> bool:
    """Compare any two objects by value. Two that cannot be pickled count as unequal."""
    try:
        return first is second or bool(joblib.hash(first) == joblib.hash(second))
    except Exception:  # pickling may raise anything
        return False


def is_ours(estimator: Estimator) -> bool:
    """Tell whether it undoes a failed call itself, and is not shared by its copies."""
    return any(kind.__module__.startswith("skohbk.") for kind in type(estimator).mro())


def estimators_in(value: Any) -> list[Estimator]:
    """Return those that a value is or holds: in attributes, lists, tuples and dicts."""
    found = []
    seen = set()
    waiting = [value]
    while waiting:
        one = waiting.pop()
        if id(one) not in seen:
            seen.add(id(one))
            if _can_learn(type(one)) and hasattr(one, "__dict__"):
                found.append(one)
                waiting += _holders(vars(one).values())
            elif type(one) in _CONTAINERS:
                waiting += _holders(_parts(one))
    return found


def _can_learn(kind: type) -> bool:
    can_fit = hasattr(kind, "fit") or hasattr(kind, "partial_fit")
    return can_fit and not issubclass(kind, FrozenEstimator)


def _holders(values: Iterable[Any]) -> list[Any]:
    """Return the values that may hold an estimator. Tables may have millions."""
    values = list(values)
    kinds = {k for k in set(map(type, values)) if k in _CONTAINERS or _can_learn(k)}
    return [value for value in values if type(value) in kinds] if kinds else []


def _parts(container: Any) -> Iterable[Any]:
    return container.values() if isinstance(container, dict) else container


def _deep_copy(
    value: Any, estimators: list[Estimator], stand_ins: Memo
) -> tuple[Any, list[Params]]:
    """Copy a value and the estimators' attributes, with `stand_ins` for those."""
    memo = dict(stand_ins)
    _share_all_but_estimators(value, memo)
    attributes = []
    for one in estimators:
        for parameter in _parameters(one):
            _share_all_but_estimators(parameter, memo)
        attributes.append(_attributes(one, memo))
    try:
        return deepcopy((value, attributes), dict(memo))
    except Exception:  # pickling may raise anything
        _share_what_cannot_be_copied(attributes, memo, set())
        return deepcopy((value, attributes), memo)


def _attributes(estimator: Estimator, memo: Memo) -> Params:
    """Return those to copy. Our own estimators copy their models themselves."""
    if isinstance(estimator, Pipeline) or not is_ours(estimator):
        return dict(vars(estimator))
    attributes = vars(copy(estimator))
    for name, value in attributes.items():
        if value is not vars(estimator).get(name):
            memo[id(value)] = value
    return attributes


def _parameters(estimator: Estimator) -> list[Any]:
    if hasattr(estimator, "get_params"):
        return list(estimator.get_params(deep=False).values())
    names = inspect.signature(type(estimator).__init__).parameters
    return [value for name, value in vars(estimator).items() if name in names]


def _share_all_but_estimators(value: Any, memo: Memo) -> None:
    if not estimators_in(value):
        memo[id(value)] = value
    elif type(value) in _CONTAINERS:
        for part in _parts(value):
            _share_all_but_estimators(part, memo)


def _share_what_cannot_be_copied(value: Any, memo: Memo, seen: set[int]) -> None:
    """Share a lock, but not the list or the dict that holds it."""
    if id(value) in seen or _can_be_copied(value, memo):
        return
    seen.add(id(value))
    if isinstance(value, _CONTAINERS):
        for part in _parts(value):
            _share_what_cannot_be_copied(part, memo, seen)
    if not _can_be_copied(value, memo):
        memo[id(value)] = value


def _can_be_copied(value: Any, memo: Memo) -> bool:
    try:
        deepcopy(value, dict(memo))
    except Exception:
        return False
    return True
