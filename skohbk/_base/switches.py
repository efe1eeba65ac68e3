"""The switches `precondition`, `average` and `exact`, and the flags that go with them.

They are older than `solver`, which is short for some of their combinations. The rest of
the package sees only the `Solvers` that they come to.
"""

from collections.abc import Collection
from typing import Literal, NamedTuple, Self

from .types import Params, Solver

Switch = bool | Literal["auto"]

NAMES = "precondition", "average", "exact"
# What each value of `solver` stands for.
BY_SOLVER: dict[str, dict[str, Switch]] = {
    "auto": {},
    "ohbk": {"precondition": False, "average": False, "exact": False},
    "exact": {"exact": True},
    "ridge": {"exact": True},
    "scaled": {"exact": False},
}


class Solvers(NamedTuple):
    """What `solver` and its three switches come to. By default, the paper's step."""

    may_scale: bool = False
    must_scale: bool = False
    may_average: bool = False
    must_average: bool = False
    may_summarise: bool = False
    must_summarise: bool = False
    must_penalise: bool = False

    @classmethod
    def of(cls, precondition: Switch, average: Switch, exact: Switch) -> Self:
        """Resolve the switches. A summary scales and averages, if it is not forced."""
        may_summarise = precondition and average if exact == "auto" else exact
        return cls(
            may_scale=bool(precondition),
            must_scale=precondition is True,
            may_average=bool(average),
            must_average=average is True,
            may_summarise=bool(may_summarise),
            must_summarise=exact is True,
        )


AUTOMATIC = Solvers.of("auto", "auto", "auto")
PAPER = Solvers()


def resolved(parameters: Params) -> Solvers:
    """Return what a regressor's checked parameters come to, unless they conflict."""
    solver = parameters["solver"]
    switches = {name: parameters[name] for name in NAMES}
    clashes = [
        f"{name}={switches[name]}"
        for name, value in BY_SOLVER[solver].items()
        if switches[name] not in (value, "auto")
    ]
    if solver == "ohbk" and parameters["halflife"]:
        clashes.append("halflife")
    if solver == "scaled":  # which does not wait for the paper's step to fail
        for name in ("precondition", "average"):
            switches[name] = bool(switches[name])
        if not (switches["precondition"] or switches["average"]):
            clashes.append("precondition=False with average=False")
    if clashes:
        raise ValueError(
            f'solver="{solver}" contradicts {" and ".join(clashes)}. Leave one of them '
            "at its default."
        )
    switches |= BY_SOLVER[solver]
    if parameters["alpha"] == "auto":
        if not switches["exact"]:
            raise ValueError(
                'alpha="auto" needs the summary, which these settings do not keep. Use '
                'solver="exact", or a number for alpha.'
            )
        switches["exact"] = True
    return Solvers.of(**switches)._replace(must_penalise=solver == "ridge")


class Flags(NamedTuple):
    """`preconditioned_` and `averaged_`: what has replaced the paper's step."""

    is_preconditioned: bool
    is_averaged: bool

    @classmethod
    def of(
        cls,
        solvers: Solvers,
        started: list[Solver],
        running: Collection[Solver],
        has_halflife: bool,
        is_averaging: bool,
    ) -> Self:
        """Read them off the learners that were `started`, and those still `running`."""
        is_replaced = started != ["exact"] and "ohbk" not in running
        is_preconditioned = solvers.must_scale or (solvers.may_scale and is_replaced)
        if "exact" in running:  # least squares averages, once it runs alone
            is_averaging = len(running) == 1
        is_averaged = solvers.must_average or (
            solvers.may_average and is_replaced and is_averaging
        )
        return cls(is_preconditioned, is_averaged and not has_halflife)
