"""The ridge solver's penalties: one strength for each target, on scaled columns.

A summary is blind to the order of the rows and to the correlation of the columns, but
with few rows per feature it needs a penalty. That is chosen at fixed row counts, from
the summary of that moment. So it does not depend on where batches end or on when the
model is read, and a `Forecast` can follow it in between.
"""

from bisect import bisect_right
from math import sqrt
from typing import Any, NamedTuple, Self

import numpy as np

from ..._base.ages import effective_rows
from ..._base.jit import helper
from ..._base.settings import Settings
from ..._base.types import Floats, Indices, Params
from ..base import checked_array
from .evidence import Spectrum, most_probable
from .least_squares import jitter_of, rounding
from .penalty import ByEvidence, Penalties, Penalty
from .square_root import equivalent_rows
from .summary import HIGHEST, LOWEST, MEAN, Summary

_EVERY_ROW_UNTIL = 16
_MOST_ROWS = 2**64
_NEXT_TO_NOTHING = 1e-6  # a scale, relative to a column's value, that leaves it free


def _renewals() -> list[int]:
    """Return the row counts of the choices: all at first, then a quarter apart."""
    counts = list(range(_EVERY_ROW_UNTIL + 1))
    while counts[-1] < _MOST_ROWS:
        counts.append(counts[-1] + counts[-1] // 4)
    return counts


_RENEWALS = _renewals()


@helper
def varies(lowest: Any, highest: Any, jitter: float) -> Any:
    """Tell whether a column, or each of some, has varied by more than rounding."""
    return highest - lowest > jitter * np.maximum(abs(lowest), abs(highest))


def _scales(summary: Summary) -> Floats:
    """Return 1 for a one-hot column, and two standard deviations for a symmetric one.

    That is the range, times the standard deviation's share of the largest that this
    range and mean allow (Bhatia and Davis, 2000). So rare levels shrink, which they
    would not if they were standardised. A constant column gets zero.
    """
    n = summary.n_features
    mean, lowest, highest = summary.moments[[MEAN, LOWEST, HIGHEST], :n]
    with np.errstate(all="ignore"):  # the mean may have rounded to an extreme
        largest = np.sqrt(mean - lowest) * np.sqrt(highest - mean)
        share = np.fmin(1.0, np.sqrt(summary.feature_moments().variance) / largest)
    return (highest - lowest) * share * varies(lowest, highest, jitter_of(summary))


@helper
def late_scale(
    lowest: float, highest: float, jitter: float, has_intercept: float
) -> float:
    """Return the scale of a column that was constant at the choice: its range.

    Without an intercept, one that is still constant and not zero stands for it.
    """
    if varies(lowest, highest, jitter):
        return highest - lowest
    if not highest:  # so that a new one-hot level changes nothing
        return 1.0
    return abs(highest) * (1.0 if has_intercept else _NEXT_TO_NOTHING)


class _Chosen(NamedTuple):
    alphas: Floats  # by target
    least_alphas: Floats
    scales: Floats  # by feature; zero for a late one, which was constant then


def _choose(summary: Summary, settings: Settings) -> _Chosen:
    scales = _scales(summary)
    is_used = scales > 0
    has_constant = summary.mean[: scales.size][~is_used].any()
    is_centred = settings.fit_intercept or bool(has_constant)
    X, Y = equivalent_rows(summary, is_centred, np.flatnonzero(~is_used).tolist())
    mean_weight = summary.weight / effective_rows(summary.rows, settings.halflife)
    X = X[:, is_used] / (scales[is_used] * sqrt(mean_weight))
    # The mean row of uncentred columns may be too long beside the others to square.
    spectrum = Spectrum.by_eigenvalues(X, Y) if is_centred else Spectrum.of(X, Y)

    freedom = effective_rows(summary.rows, settings.halflife) - is_centred
    rank = spectrum.eigenvalues.size
    floor = summary.weight * rounding(*summary.target_moments())
    if freedom <= min(X.shape[1], 2 * rank) and (spectrum.across <= floor).all():
        freedom = min(freedom, rank)  # a few repeated rows do not rule noise out
    chosen = np.array(most_probable(spectrum, freedom))
    chosen[:, summary.target_moments()[1] == 0] = 1.0  # there is no evidence yet
    alphas, least_alphas = mean_weight * chosen
    return _Chosen(alphas, least_alphas, scales)


class Renewed(Penalty):
    """The penalties of the last renewal, which are worked out when first needed.

    Until then it holds that moment's summary. Before the first row there are none.
    """

    solver = "ridge"

    def __init__(
        self, settings: Settings, source: Summary | _Chosen | None = None
    ) -> None:
        super().__init__(settings)
        self._source = source

    def _chosen(self) -> _Chosen | None:
        source = self._source
        if isinstance(source, Summary):
            source = self._source = _choose(source, self.settings)
        return source

    def _scales(self, n_features: int) -> Floats:
        """Return those of the choice, and zeros for any features added since."""
        scales = np.zeros(n_features)
        if chosen := self._chosen():
            scales[: chosen.scales.size] = chosen.scales
        return scales

    def of(self, summary: Summary) -> Penalties:
        """Return the penalties for a later summary."""
        chosen = self._chosen()
        if not chosen:
            return super().of(summary)
        scales = self._scales(summary.n_features)
        jitter = jitter_of(summary)
        for j in self.late_columns(summary.n_features).tolist():
            lowest, highest = summary.moments[LOWEST:, j].tolist()
            scales[j] = late_scale(lowest, highest, jitter, self.settings.fit_intercept)
        return Penalties(
            chosen.alphas.tolist(), chosen.least_alphas.tolist(), scales**2
        )

    def allows_forecast(self, has_halflife: bool) -> bool:
        """Tell whether the rows keep their weight."""
        return not has_halflife

    def late_columns(self, n_features: int) -> Indices:
        """Return the columns that were constant at the choice."""
        return np.flatnonzero(self._scales(n_features) == 0)

    def rows_to_next_renewal(self, summary: Summary) -> float:
        """Return after how many more rows it is next renewed."""
        return _RENEWALS[bisect_right(_RENEWALS, summary.rows)] - summary.rows

    def rows_to_last_renewal(self, summary: Summary, n_rows: int) -> int:
        """Return after how many of so many more rows it is last renewed, or else 0."""
        earlier = summary.rows
        return max(
            0, _RENEWALS[bisect_right(_RENEWALS, earlier + n_rows) - 1] - earlier
        )

    def renewed(self, summary: Summary) -> Penalty:
        """Return the penalty as chosen from a summary, which nothing may change."""
        return Renewed(self.settings, summary)

    def save(self, n_features: int) -> Params | None:
        """Return arrays. That counts as a read, so that no second summary is saved."""
        chosen = self._chosen()
        return chosen and chosen._replace(scales=self._scales(n_features))._asdict()

    @classmethod
    def load(
        cls, saved: Params, settings: Settings, n_features: int, n_targets: int
    ) -> Self:
        """Undo `save`."""
        chosen = _Chosen(
            checked_array(saved, "alphas", (n_targets,)),
            checked_array(saved, "least_alphas", (n_targets,)),
            checked_array(saved, "scales", (n_features,)),
        )
        return cls(settings, chosen)


def penalty_for(settings: Settings, first_width: int) -> Penalty:
    """Return the penalty of a summary that began with this width, before any rows."""
    if settings.is_ridge(first_width):
        return Renewed(settings)
    return ByEvidence(settings) if settings.alpha == "auto" else Penalty(settings)
