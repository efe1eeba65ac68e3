"""The ridge solver's penalties: one strength for each target, on scaled columns.

A summary is blind to the order of the rows and to the correlation of the columns, but
with few rows per feature it needs a penalty. That is chosen at fixed row counts, from
the summary of that moment. So it does not depend on where batches end or on when the
model is read, and it is constant in between, which a `Forecast` needs.
"""

from bisect import bisect_right
from math import sqrt
from typing import NamedTuple

import numpy as np

from ..._base.ages import effective_rows
from ..._base.settings import Settings
from ..._base.types import Floats, Indices, Mask, Params
from ..base import checked_array
from .least_squares import jitter_of, rounding
from .penalty import Penalties, Spectrum, most_probable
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


def last_renewal(rows: int) -> int:
    """Return the row count of the latest choice."""
    return _RENEWALS[bisect_right(_RENEWALS, rows) - 1]


def next_renewal(rows: int) -> int:
    """Return the row count of the next choice."""
    return _RENEWALS[bisect_right(_RENEWALS, rows)]


def varies(lowest: Floats, highest: Floats, jitter: float) -> Mask:
    """Tell which columns have varied by more than rounding."""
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


def _late_scales(
    lowest: Floats, highest: Floats, jitter: float, has_intercept: bool
) -> Floats:
    """Return the scales of columns that were constant at the choice: their ranges.

    Without an intercept, one that is still constant and not zero stands for it.
    """
    constant = abs(highest) * (1.0 if has_intercept else _NEXT_TO_NOTHING)
    constant[constant == 0] = 1.0  # so that a new one-hot level changes nothing
    return np.where(varies(lowest, highest, jitter), highest - lowest, constant)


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


class Choice:
    """The penalties of one moment, which are worked out when they are first needed.

    Until then it holds that moment's summary. Copies of a learner share it.
    """

    def __init__(self, source: Summary | _Chosen, settings: Settings) -> None:
        self._source = source
        self.settings = settings

    def _chosen(self) -> _Chosen:
        source = self._source
        if isinstance(source, Summary):
            source = self._source = _choose(source, self.settings)
        return source

    def _late_columns(self, n_features: int) -> Indices:
        scales = self._chosen().scales
        [late] = (scales == 0).nonzero()
        if n_features > scales.size:  # some have been added since
            return np.append(late, np.arange(scales.size, n_features))
        return late

    def penalties(self, summary: Summary) -> Penalties:
        """Return those for a later summary."""
        alphas, least_alphas, scales = self._chosen()
        n = summary.n_features
        late = self._late_columns(n)
        scales = np.pad(scales, (0, n - scales.size))
        scales[late] = self._scales_between(summary, *summary.moments[LOWEST:, late])
        return Penalties(alphas.tolist(), least_alphas.tolist(), scales**2)

    def _scales_between(self, summary: Summary, low: Floats, high: Floats) -> Floats:
        return _late_scales(low, high, jitter_of(summary), self.settings.fit_intercept)

    def steady_rows(self, summary: Summary, X: Floats) -> int:
        """Return how many of these dense rows leave the penalties as they are."""
        X = X[: next_renewal(summary.rows) - summary.rows - 1]
        late = self._late_columns(summary.n_features)
        if not late.size:
            return len(X)
        values = X[:, late]
        lowest, highest = summary.moments[LOWEST:, late]
        if ((lowest <= values) & (values <= highest)).all():
            return len(X)
        with np.errstate(all="ignore"):  # a bad row is refused when it is added
            scales = self._scales_between(
                summary,
                np.minimum.accumulate(np.vstack([lowest, values])),
                np.maximum.accumulate(np.vstack([highest, values])),
            )
        has_changed = (scales[1:] != scales[0]).any(axis=1)
        return int(has_changed.argmax()) if has_changed.any() else len(X)

    def save(self, n_features: int) -> Params:
        """Return arrays. That counts as a read, so that no second summary is saved."""
        chosen = self._chosen()
        scales = np.pad(chosen.scales, (0, n_features - chosen.scales.size))
        return chosen._replace(scales=scales)._asdict()

    @classmethod
    def load(
        cls, saved: Params, settings: Settings, n_features: int, n_targets: int
    ) -> "Choice":
        """Undo `save`."""
        chosen = _Chosen(
            checked_array(saved, "alphas", (n_targets,)),
            checked_array(saved, "least_alphas", (n_targets,)),
            checked_array(saved, "scales", (n_features,)),
        )
        return cls(chosen, settings)
