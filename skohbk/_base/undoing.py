"""Make a call all or nothing: if it fails, is interrupted, or a fork cuts it off.

The locks are here too. They keep other threads from seeing a call half done.
"""

import os
from collections.abc import Callable
from functools import partial
from threading import RLock, get_ident
from typing import TypeVar, TypeVarTuple
from weakref import WeakSet, finalize

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")
Undo = Callable[[], None]

_UNDER_WAY: dict[tuple[int, int], list[Undo]] = {}  # by thread, and by the list's id
_LOCKS: dict[int, RLock] = {}  # by id, since an estimator may define equality


def all_or_nothing(
    undos: list[Undo], call: Callable[[*Arguments], Result], *arguments: *Arguments
) -> Result:
    """Make a call, and on failure take the `undos`, to which it may add."""
    key = get_ident(), id(undos)
    try:
        _UNDER_WAY[key] = undos
        result = call(*arguments)
        del _UNDER_WAY[key]
    except BaseException:
        _roll_back(undos)
        _UNDER_WAY.pop(key, None)
        raise
    return result


def attribute_restorer(owner: object) -> Undo:
    """Return how to undo assignments to attributes, but not changes inside those."""
    return partial(replace_attributes, owner, owner.__dict__.copy())


def replace_attributes(owner: object, attributes: dict[str, object]) -> None:
    """Set all attributes at once, so that no thread sees only some of them."""
    object.__setattr__(owner, "__dict__", attributes)  # past any hook of its own


def lock_of(estimator: object) -> RLock:
    """Return the lock under which an estimator is changed, or read in several steps."""
    lock = _LOCKS.get(id(estimator))
    if lock is None:
        finalize(estimator, _LOCKS.pop, id(estimator), None)
        lock = _LOCKS.setdefault(id(estimator), RLock())
    return lock


class Locked:
    """Has a lock as an attribute, which an estimator cannot, since it is pickled."""

    def __init__(self) -> None:
        self.lock = RLock()
        _LOCKED.add(self)


_LOCKED: WeakSet[Locked] = WeakSet()


def _roll_back(undos: list[Undo]) -> None:
    for undo in reversed(undos):
        undo()


def _after_fork() -> None:
    """Undo the calls of other threads and free their locks: a child lacks them."""
    _LOCKS.clear()
    for key in reversed(list(_UNDER_WAY)):
        thread, _ = key
        if thread != get_ident():
            _roll_back(_UNDER_WAY.pop(key))
    for one in list(_LOCKED):
        one.lock = RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
