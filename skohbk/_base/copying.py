"""Copy other people's estimators: all that learning changes, and nothing else.

Their constructor parameters stay shared, such as a table that the user keeps up to
date. So does any part that cannot be inspected or copied, such as a lock or a
connection, and so do the entries of a large table. All the rest goes through one
``deepcopy``, so that two names for one object stay so.

Other people's code may raise anything, and so all of it is called under `suppress`.
"""

import inspect
import pickle
from collections.abc import Iterable
from contextlib import suppress
from copy import copy, deepcopy
from operator import is_
from typing import Any

import joblib
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from .types import Estimator, Params
from .undoing import Undo, replace_attributes

# As for ``deepcopy``: by the id of an object, what stands for it in the copy.
Memo = dict[int, Any]

_CONTAINERS = (list, tuple, dict, set)
_LARGE_TABLE = 10_000  # entries


def shallow_copy(estimator: Estimator, **changes: Any) -> Estimator:
    """Return an estimator that shares all attributes but the `changes`."""
    other = object.__new__(type(estimator))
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
        replace_attributes(copies[id(one)], its_attributes)
    return value


def checkpoint(estimator: Estimator) -> Undo:
    """Return how to put back the attributes of an estimator, and of those inside it."""
    estimators = estimators_in(estimator)
    _, attributes = _deep_copy(None, estimators, {id(one): one for one in estimators})

    def undo() -> None:
        for one, its_attributes in zip(estimators, attributes, strict=True):
            if changes(its_attributes, vars(one)) or its_attributes.keys() - vars(one):
                replace_attributes(one, its_attributes)

    return undo


def changes(before: Params, after: Params) -> Params:
    """Return the attributes that are new, or have another value."""
    return {
        name: value
        for name, value in after.items()
        if not (name in before and _is_unchanged(before[name], value))
    }


def _is_unchanged(first: Any, second: Any) -> bool:
    """Compare a value with its copy, part by part, so as to skip what they share."""
    if first is second:
        return True
    with suppress(Exception):
        if type(first) is type(second) and _is_plain(first):
            return _is_unchanged(first.__getstate__(), second.__getstate__())
        if type(first) is type(second) and type(first) is not set and _parts(first):
            ours = [*first, *_parts(first)]
            theirs = [*second, *_parts(second)]
            is_same = is_ if len(first) > _LARGE_TABLE else _is_unchanged
            return len(first) == len(second) and all(map(is_same, ours, theirs))
    return have_equal_values(first, second)


def have_equal_values(first: object, second: object) -> bool:
    """Compare any two objects by value. Two that cannot be pickled count as unequal."""
    with suppress(Exception):
        # The hash ignores the order of sets, but takes ten times as long.
        return (
            first is second
            or pickle.dumps(first) == pickle.dumps(second)
            or bool(joblib.hash(first) == joblib.hash(second))
        )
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
            if _can_learn(type(one)) and _is_plain(one):
                found.append(one)
                waiting += _holders(vars(one).values())
            elif type(one) in _CONTAINERS:
                waiting += _holders(_parts(one))
    return found


def _is_plain(value: object) -> bool:
    """Tell whether an object consists of its attributes."""
    kind = type(value)
    return kind.__new__ is object.__new__ and bool(kind.__dictoffset__)


def _can_learn(kind: type) -> bool:
    can_fit = hasattr(kind, "fit") or hasattr(kind, "partial_fit")
    return can_fit and not issubclass(kind, FrozenEstimator)


def _holders(values: Iterable[Any]) -> list[Any]:
    """Return the values that may hold an estimator. Tables may have millions."""
    values = list(values)
    kinds = {k for k in set(map(type, values)) if k in _CONTAINERS or _can_learn(k)}
    return [value for value in values if type(value) in kinds] if kinds else []


def _parts(value: Any) -> Any:
    """Return the entries of a container, and none for anything else."""
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, _CONTAINERS) else ()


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
    with suppress(Exception):
        _share_entries_of_tables(attributes, memo, set())
    with suppress(Exception):
        return deepcopy((value, attributes), dict(memo))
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
    with suppress(Exception):
        return list(estimator.get_params(deep=False).values())
    with suppress(Exception):
        names = inspect.signature(type(estimator).__init__).parameters
        return [
            one for name, one in vars(estimator).items() if name.lstrip("_") in names
        ]
    return []


def _share_all_but_estimators(value: Any, memo: Memo) -> None:
    if not estimators_in(value):
        memo[id(value)] = value
    elif type(value) in _CONTAINERS:
        for part in _parts(value):
            _share_all_but_estimators(part, memo)


def _share_entries_of_tables(value: Any, memo: Memo, seen: set[int]) -> None:
    """Copy large containers one level deep: copying each entry would take seconds."""
    if id(value) in memo or id(value) in seen:
        return
    seen.add(id(value))
    parts = vars(value).values() if _is_plain(value) else _parts(value)
    if len(_parts(value)) > _LARGE_TABLE and not estimators_in(value):
        memo[id(value)] = copy(value)
        return
    for part in parts:
        _share_entries_of_tables(part, memo, seen)


def _share_what_cannot_be_copied(value: Any, memo: Memo, seen: set[int]) -> None:
    """Share a lock, but not the list or the dict that holds it."""
    if id(value) in seen or _can_be_copied(value, memo):
        return
    seen.add(id(value))
    for part in _parts(value):
        _share_what_cannot_be_copied(part, memo, seen)
    if not _can_be_copied(value, memo):
        memo[id(value)] = value


def _can_be_copied(value: Any, memo: Memo) -> bool:
    with suppress(Exception):
        deepcopy(value, dict(memo))
        return True
    return False
