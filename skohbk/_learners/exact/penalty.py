"""A summary's penalty: fixed, or chosen by evidence. `ridge` has a renewed one."""

from math import inf
from typing import NamedTuple

import numpy as np

from ..._base.ages import effective_rows
from ..._base.settings import Settings
from ..._base.types import Floats, Indices, Params, Solver
from .evidence import Spectrum, most_probable
from .square_root import equivalent_rows
from .summary import Summary


class Penalties(NamedTuple):
    """A column's penalty is a target's alpha times the column's squared scale."""

    alphas: list[float]
    # The least plausible ones, for error bars: a weak signal is easily taken for none.
    least_alphas: list[float]
    squared_scales: Floats | float = 1.0


class Penalty:
    """The given `alpha`, which may be zero. No penalty is ever changed in place."""

    solver: Solver = "exact"

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def of(self, summary: Summary) -> Penalties:
        """Return the penalties for a summary."""
        n_targets = len(summary.products) - summary.n_features
        alphas = list(map(self.settings.alpha_of, range(n_targets)))
        return Penalties(alphas, alphas)

    def allows_forecast(self, has_halflife: bool) -> bool:
        """Tell whether a row leaves the problem as it is, but for that row.

        It does not if the rows fade, since a penalty does not fade with them.
        """
        return not (has_halflife and self.settings.has_penalty)

    def late_columns(self, n_features: int) -> Indices:
        """Return the columns whose scale is their range so far."""
        return np.empty(0, int)

    def rows_to_next_renewal(self, summary: Summary) -> float:
        """Return after how many more rows it is next renewed."""
        return inf

    def rows_to_last_renewal(self, summary: Summary, n_rows: int) -> int:
        """Return after how many of so many more rows it is last renewed, or else 0."""
        return 0

    def renewed(self, summary: Summary) -> "Penalty":
        """Return the penalty as chosen from a summary, which nothing may change."""
        return self

    def save(self, n_features: int) -> Params | None:
        """Return what the settings do not tell."""
        return None


class ByEvidence(Penalty):
    """For ``alpha="auto"``: that of ``BayesianRidge``, chosen anew at each solve."""

    def of(self, summary: Summary) -> Penalties:
        """Return the penalties for a summary."""
        settings = self.settings
        spectrum = Spectrum.of(*equivalent_rows(summary, settings.fit_intercept))
        freedom = (
            effective_rows(summary.rows, settings.halflife) - settings.fit_intercept
        )
        return Penalties(*most_probable(spectrum, freedom))

    def allows_forecast(self, has_halflife: bool) -> bool:
        """Tell that each row changes it."""
        return False
