"""Make a call all or nothing: if it fails, is interrupted, or a fork cuts it off."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar, TypeVarTuple

from ._learners.base import Undo

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")

_UNDER_WAY: dict[int, list[Undo]] = {}


def all_or_nothing(
    undos: list[Undo], call: Callable[[*Arguments], Result], *arguments: *Arguments
) -> Result:
    """Make a call, and on failure take the `undos`, to which it may add."""
    key = id(undos)
    try:
        _UNDER_WAY[key] = undos
        result = call(*arguments)
        del _UNDER_WAY[key]
    except BaseException:
        _roll_back(undos)
        _UNDER_WAY.pop(key, None)
        raise
    return result


@contextmanager
def undone_on_failure(undos: list[Undo]) -> Iterator[None]:
    """Take the `undos` if a block fails. Unlike `all_or_nothing`, not after a fork."""
    try:
        yield
    except BaseException:
        _roll_back(undos)
        raise


def attribute_restorer(owner: object) -> Undo:
    """Return how to undo assignments to attributes, but not changes inside those."""
    return partial(setattr, owner, "__dict__", vars(owner).copy())


def _roll_back(undos: list[Undo]) -> None:
    for undo in reversed(undos):
        undo()


def _after_fork() -> None:
    """Undo what other threads were learning, since a child process lacks them."""
    while _UNDER_WAY:
        _roll_back(_UNDER_WAY.popitem()[1])


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
