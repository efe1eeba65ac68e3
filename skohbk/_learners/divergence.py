"""The test for divergence: a budget for residuals that only momentum can exceed.

A projection changes the iterate's squared length by ``(y**2 - (a @ x)**2) / |a|**2``,
and that length is never negative. So without momentum, whatever the data, the sum of
``residual**2 / |a|**2`` stays below a multiple of the starting length, plus a multiple
of the sum of ``|y| * min(|y|, |residual|) / |a|**2``. That bound, with some slack, is
the budget.
"""

from .._base.errors import DivergenceError
from .._base.jit import helper
from .._base.types import TINY
from .residuals import Progress

SLACK = 5.0  # times what a run without momentum can need


class Budget(Progress):
    """A record of progress, with what remains of the budget."""

    remaining: float
    allowance: float  # what a row adds to it, for its target
    # The budget is capped, or a long stable run would hide a later divergence. The cap
    # is what the starting length needs, or so many times the most that a row has added.
    ceiling: float
    rows_saved: float


def reset_budget(
    budget: Budget, length: float, relaxation: float, slack: float, n_features: int
) -> None:
    """Start from an iterate of squared `length`. An infinite one turns the test off."""
    budget.allowance = slack * 4 / min(1.0, 2 - relaxation) ** 2
    budget.ceiling = slack * 2 / (relaxation * (2 - relaxation)) * length
    budget.remaining = budget.ceiling
    budget.rows_saved = max(2, n_features / 8)


@helper
def spend(budget: Budget, target: float, residual: float, per_norm: float) -> None:
    """Count a row, given ``1 / (a @ a)``; raise if it exceeds the budget."""
    size = abs(target)
    added = budget.allowance * size * (min(size, abs(residual)) * per_norm)
    remaining = budget.remaining + (added - residual * (residual * per_norm))
    if not remaining >= -TINY:
        raise DivergenceError
    budget.ceiling = max(budget.ceiling, budget.rows_saved * added)
    budget.remaining = min(remaining, budget.ceiling)
