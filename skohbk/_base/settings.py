"""The parameters that shape what a model learns, once they have been checked."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from .errors import NoSummaryError
from .switches import AUTOMATIC, PAPER, Solvers
from .types import Floats, Indices, Solver

Beta = float | Literal["adaptive"]
Alpha = float | tuple[float, ...] | Literal["auto"]
Loss = Literal["squared_error", "huber"]

# Up to this width a summary costs about what scaling the rows for SGD does.
AUTO_EXACT_FEATURES = 256
# Up to this one a row costs some tens of microseconds, which beats a poor answer.
AUTO_RIDGE_FEATURES = 1024
# Here it takes 134 MB, and many seconds to solve.
MOST_EXACT_FEATURES = 4096


@dataclass(frozen=True)
class Settings:
    """Those of `OHBKRegressor`."""

    beta: Beta
    relaxation: float
    fit_intercept: bool
    solvers: Solvers = PAPER
    alpha: Alpha = 0.0
    halflife: float | None = None
    loss: Loss = "squared_error"
    epsilon: float = 1.35

    def alpha_of(self, target: int) -> float:
        """Return a target's penalty, where no summary is there to choose it."""
        if self.alpha == "auto":
            raise NoSummaryError('alpha="auto"')
        return self.alpha[target] if isinstance(self.alpha, tuple) else self.alpha

    def keeps_summary(self, n_features: int, is_stream: bool = True) -> bool:
        """Tell whether a model of this width is to have the exact learner.

        `fit` reaches least squares without one, and so needs none for wide rows.
        """
        if not self.solvers.must_summarise:
            may_be_wide = is_stream and self.is_left_to_choose and self.loss != "huber"
            most = AUTO_RIDGE_FEATURES if may_be_wide else AUTO_EXACT_FEATURES
            return self.solvers.may_summarise and n_features <= most
        if n_features > MOST_EXACT_FEATURES:
            name = "ridge" if self.solvers.must_penalise else "exact"
            raise ValueError(
                f"The {name} solver takes up to {MOST_EXACT_FEATURES} features, but X "
                f'has {n_features}: its memory is their square. Use solver="auto", '
                "with a number for alpha."
            )
        return True

    def is_ridge(self, n_features: int) -> bool:
        """Tell whether a summary that began with this width is the solver "ridge"."""
        is_wide = self.solvers == AUTOMATIC and n_features > AUTO_EXACT_FEATURES
        return self.is_named_ridge or (is_wide and not self.alpha)

    @property
    def is_named_ridge(self) -> bool:
        """Whether that solver was asked for, and no `alpha` was given."""
        return self.solvers.must_penalise and not self.alpha

    @property
    def has_penalty(self) -> bool:
        """Whether one was asked for, by the solver or by `alpha`."""
        is_given = self.alpha == "auto" or bool(np.any(self.alpha))
        return self.is_named_ridge or is_given

    def learners(self, has_summary: bool) -> list[Solver]:
        """Return those that run from the first row. "exact" stands for "ridge" too."""
        solvers = self.solvers
        needs_more = self.changes_objective or solvers.must_average
        if has_summary and (needs_more or solvers.must_summarise):
            return ["exact"]
        if not (solvers.may_scale or solvers.may_average or self.halflife):
            return ["ohbk"]
        last: list[Solver] = ["exact"] if has_summary else []
        if needs_more or solvers.must_scale:
            return ["scaled", *last]
        return ["ohbk", "scaled", *last]

    def require_suited(self, n_targets: int, is_sparse: bool = False) -> None:
        """Refuse measurements that these settings cannot learn from."""
        if is_sparse and self.is_adaptive:
            raise ValueError(
                'beta="adaptive" does not support sparse input, on which a step would '
                "cost O(n_features). Use a number for beta, or pass dense rows."
            )
        if isinstance(self.alpha, tuple) and len(self.alpha) != n_targets:
            raise ValueError(
                f"alpha has {len(self.alpha)} penalties, but y has {n_targets} targets."
            )

    def as_measured(self, products: Floats) -> Floats:
        """Return the targets of rows that have these products with the signal."""
        return products

    def narrowed(self, columns: Indices) -> Self:
        """Return the settings for only some of the features."""
        return self

    @property
    def is_adaptive(self) -> bool:
        """Whether each step chooses its own momentum."""
        return self.beta == "adaptive"

    @property
    def is_left_to_choose(self) -> bool:
        """Whether no solver has been named, and nothing is to be forgotten."""
        return self.solvers == AUTOMATIC and not self.halflife

    @property
    def weighs_rows_by_others(self) -> bool:
        """Whether what a row counts for depends on the rows that come with it."""
        return bool(self.halflife) or self.loss == "huber"

    @property
    def changes_objective(self) -> bool:
        """Whether the objective differs from a plain fit to all the rows."""
        return bool(self.alpha) or self.weighs_rows_by_others

    @property
    def has_unstable_momentum(self) -> bool:
        """Whether momentum carries a step so far that independent rows may diverge."""
        return self.beta != "adaptive" and self.relaxation > 2 * (1 - self.beta)


@dataclass(frozen=True, kw_only=True)
class RecoverySettings(Settings):
    """Those of `OHBKRecovery`. Bounds are bytes of doubles, so that == works."""

    beta: float
    quantile: float | None
    l1: float
    lower: bytes
    upper: bytes
    magnitudes: bool
    smoothing: float

    def as_measured(self, products: Floats) -> Floats:
        """Return the targets of rows that have these products with the signal."""
        return abs(products) if self.magnitudes else products

    def narrowed(self, columns: Indices) -> Self:
        """Return the settings for only some of the features."""

        def some(bound: bytes) -> bytes:
            values = np.frombuffer(bound)
            return bound if values.size == 1 else values[columns].tobytes()

        return replace(self, lower=some(self.lower), upper=some(self.upper))
