"""A second reading of a model's rows: their scores, and whether they are its own.

Rows are centred and whitened first, so that X'WX is the identity. Otherwise the squares
of a column such as a timestamp would round the others away.
"""

from math import inf
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._base.errors import RangeError, ReadingError
from .._base.types import EPS, Floats, Mask
from .._data.block import Block
from .._learners.exact.error_bars import magnitudes, misfit_rounding, solution_rounding
from .._learners.exact.summary import MEAN
from .._model.inference import error_bars_of
from .._model.model import Model

# Of the noise. One wrong row in a hundred million still moves the scores by more.
_TOLERANCE = 1e-5
_ROUNDING_MARGIN = 16.0  # times the usual rounding error


class Checksums(NamedTuple):
    """Sums over the rows that have been read, which the model can check."""

    rows: int = 0
    weight: float = 0.0
    squares: Floats | float = 0.0  # of each target's residuals
    scores: Floats | float = 0.0  # by target and direction


class LeastSquaresFit(NamedTuple):
    """What the model had found when the reading began. Arrays go by target."""

    rows: int
    weight: float
    rank: int  # with the intercept
    centre: Floats  # of the features and then the targets; zero without an intercept
    root: Floats  # times its transpose, the inverse of X'WX
    is_identified: Mask  # by parameter
    coef: Floats  # of least squares
    estimates: Floats  # the model's own parameters
    least_errors: Floats  # what those are off by in any case; infinite if unknown
    misfit: Floats  # the weighted sum of squared residuals
    misfit_slack: Floats  # what rounding may do to that, and to the scores' sum
    score_slack: Floats

    @classmethod
    def of(cls, model: Model) -> "LeastSquaresFit":
        """Read a model, which must be plain least squares with a summary."""
        settings = model.settings
        obstacles = {
            "a penalty, alpha": settings.has_penalty and not settings.is_named_ridge,
            'the penalty of the ridge solver, which solver="exact" lifts': any(
                one.solver == "ridge" for one in model.learners
            ),
            "a halflife": settings.halflife,
            'loss="huber"': settings.loss == "huber",
        }
        if found := [name for name, is_there in obstacles.items() if is_there]:
            raise ValueError(
                "RobustErrors needs plain least squares, but the model has "
                f"{' and '.join(found)}."
            )
        with model.lock:
            bars = error_bars_of(model, "RobustErrors")
            exact = model.summarising("RobustErrors").with_all_rows()
            summary = exact.summary
            solution = exact.solve()
            estimates = [np.append(*answer.linear) for answer in model.answers()]
        design = bars[0].design
        lengths = norm(design.root, axis=1)
        # Collinear columns amplify the solution's rounding, and so do large means
        # unless the solve has kept them apart, as it does when it pivots.
        is_centred = settings.fit_intercept or solution.order is not None
        sizes = summary.lengths(is_centred)
        condition = np.max(sizes[: summary.n_features] * lengths[:-1], initial=1.0)
        rounding = condition * solution_rounding(summary, solution)
        least_errors = np.hypot(
            [one.known_offsets for one in bars], np.outer(rounding, lengths)
        )
        least_errors[np.isinf([one.noise for one in bars])] = inf
        of_means = EPS * magnitudes(summary, solution, is_centred=False)
        return cls(
            rows=summary.rows,
            weight=summary.weight,
            rank=round(summary.rows - bars[0].freedom),
            centre=settings.fit_intercept * summary.moments[MEAN],
            root=design.root,
            is_identified=np.isfinite(design.lengths()),
            coef=solution.coef,
            estimates=np.array(estimates),
            least_errors=least_errors,
            misfit=np.array([one.residual_norm for one in bars]) ** 2,
            misfit_slack=_ROUNDING_MARGIN * misfit_rounding(summary, solution) ** 2,
            score_slack=_ROUNDING_MARGIN * (rounding + condition * of_means),
        )

    def scores(self, block: Block, sums: Checksums) -> tuple[Floats, Checksums]:
        """Return dense rows' scores by row, target and direction, and new `sums`."""
        X, _, _, Y, weights = block
        n = X.shape[1]
        if not weights.size:
            weights = np.ones(len(X))
        with np.errstate(all="ignore"):  # the test below finds what is not finite
            centred = X - self.centre[:n]
            whitened = centred @ self.root[:n]
            whitened[:, -1] = self.root[n, -1]
            residuals = (Y - self.centre[n:]) - centred @ self.coef.T
            weighted = weights[:, None] * residuals
            scores = weighted[:, :, None] * whitened[:, None, :]
            sums = Checksums(
                rows=sums.rows + len(X),
                weight=sums.weight + float(weights.sum()),
                squares=sums.squares + (weighted * residuals).sum(axis=0),
                scores=sums.scores + weighted.T @ whitened,
            )
        if not (np.isfinite(sums.squares).all() and np.isfinite(sums.scores).all()):
            raise RangeError
        return scores, sums

    def require_own(self, sums: Checksums) -> None:
        """Raise unless the rows that have been read are all of the model's own.

        Least squares makes the scores of those add up to zero.
        """
        if sums.rows != self.rows:
            raise ReadingError(
                f"RobustErrors has got {sums.rows:,} rows, but the model has learned "
                f"{self.rows:,}. It needs all the model's own rows, each once."
            )
        noise = np.sqrt(self.misfit / self.rows)
        most_score = _TOLERANCE * noise + self.score_slack
        most_gap = _TOLERANCE * self.misfit + self.misfit_slack
        most_gap += self.score_slack * (self.score_slack + np.sqrt(self.misfit))
        if not (
            abs(sums.weight - self.weight) <= _TOLERANCE * self.weight
            and (abs(sums.squares - self.misfit) <= most_gap).all()
            and (norm(sums.scores, axis=1) <= most_score).all()
        ):
            raise ReadingError(
                "These are not the model's own rows: its least-squares fit does not "
                "hold on them. Pass the same X, y and sample_weight that it learned."
            )

    def ordinary_errors(self) -> Floats:
        """Return the errors for equal, independent noise; zero if there is no noise."""
        misfit = np.where(self.misfit > self.misfit_slack, self.misfit, 0.0)
        noise = np.sqrt(misfit / max(1, self.rows - self.rank))
        return np.outer(noise, norm(self.root, axis=1))

    def covariance(self, target: int, middle: Floats) -> Floats:
        """Return a target's sandwich, given its `middle` in whitened directions."""
        covariance = self.root @ middle @ self.root.T
        covariance = (covariance + covariance.T) / 2
        least_errors = np.where(self.is_identified, self.least_errors[target], inf)
        variances = covariance.diagonal().clip(0) + least_errors**2
        is_unknown = np.isinf(variances)
        covariance[is_unknown] = covariance[:, is_unknown] = np.nan
        np.fill_diagonal(covariance, variances)
        return covariance
