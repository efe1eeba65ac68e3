"""When the sweeps of `fit` have solved a target, judged on all the rows."""

from math import inf

import numpy as np
from scipy.linalg import norm, null_space

from .._base.errors import RangeError
from .._base.settings import AUTO_EXACT_FEATURES, RecoverySettings
from .._base.types import EPS, Floats, Linear, Mask
from .._data.rows import Batch
from .._model.model import Model

# Relative to the targets: a residual that is as small as can be, and one that may be.
_EXACT = 4 * EPS
_NEAR_ROUNDING = 1e-12
# The paper's step gives way, if it can, once its residual is this many times what
# falling by a tenth in each sweep would have left.
_TOO_SLOW = 3.0
_LOOSELY = 1e3  # times the tolerance: a row within this is not taken for corrupted


class Goal:
    """Decides when the paper's step has solved one target."""

    def __init__(self, model: Model, batch: Batch, target: int, tol: float) -> None:
        self._settings = model.settings
        self._rows = batch.rows
        self._weights = batch.all_weights()
        self._roots = np.sqrt(self._weights / self._weights.sum())
        self._y = np.where(self._weights, batch.targets[:, target].astype(float), 0.0)
        if not np.isfinite(self._y).all():
            raise RangeError
        self.origin = model.answers()[target].linear
        self.size = self._norm(self._y) or self._norm(self._errors(self.origin)) or 1.0
        spread = self.size
        if model.settings.fit_intercept:
            y = self._y - self._y[self._weights.argmax()]
            spread = self._norm(y - np.average(y, weights=self._weights))
        self.small_enough = max(tol * spread, _EXACT * self.size)
        self.is_met = False
        self.is_too_slow = False
        self._last = self._expected = inf

    def _norm(self, values: Floats) -> float:
        """Return the weighted root mean square, safe from overflow and underflow."""
        return norm(self._roots * values)

    def _errors(self, linear: Linear) -> Floats:
        return self._y - self._settings.as_measured(self._rows.predict([linear])[0])

    def check(self, iterate: Linear) -> Linear | None:
        """Test the iterate on all rows, after a sweep; return any better model."""
        error = self._norm(self._errors(iterate))
        is_stuck_at_rounding = self._last <= error <= _NEAR_ROUNDING * self.size
        self.is_met = error <= self.small_enough or is_stuck_at_rounding
        self.is_too_slow = error > self._expected
        self._expected = 0.9 * min(self._expected, _TOO_SLOW * error)
        self._last = error
        return None


class QuantileGoal(Goal):
    """Is met when the quantile's share of the rows fit, and determine the signal."""

    def __init__(self, model: Model, batch: Batch, target: int, tol: float) -> None:
        super().__init__(model, batch, target, tol)
        assert isinstance(model.settings, RecoverySettings)
        self._recovery = model.settings
        self._quantile = model.settings.quantile or 1.0
        self._counts = self._weights > 0
        # A size that corrupted targets cannot move, unless nearly all others are zero.
        sizes = abs(self._y[self._counts])
        typical = np.quantile(sizes, self._quantile, method="lower")
        if not typical and sizes.any():
            typical = np.median(sizes[sizes > 0])
        self._tolerance = max(tol, _NEAR_ROUNDING / 100) * (typical or self.size)

    def check(self, iterate: Linear) -> Linear | None:
        """Test the iterate on all rows, after a sweep; return any better model."""
        errors = self._errors(iterate)
        self.is_met = False
        if np.mean(abs(errors[self._counts]) <= self._tolerance) < self._quantile:
            return None
        fits = self._counts & (abs(errors) <= _LOOSELY * self._tolerance)
        if better := self._completed(iterate, errors, fits):
            return better
        self.is_met = self._covers_every_column(fits)
        return None

    def _covers_every_column(self, fits: Mask) -> bool:
        """Tell whether each column's rows fit at least half as often as they should."""
        surplus = self._counts * (fits - self._quantile / 2)
        runs = self._rows.runs(small=True)
        return bool(np.min(sum(surplus[rows] @ (X != 0) for rows, X in runs)) >= 0)

    def _completed(self, iterate: Linear, errors: Floats, fits: Mask) -> Linear | None:
        """Move along the directions that the rows which fit leave open, if any.

        The other rows decide, by least absolute errors. That finds a rare level which
        has no column of its own. It is for narrow tables and linear problems.
        """
        settings = self._recovery
        n = self._rows.n_features
        is_bounded = np.isfinite(np.frombuffer(settings.lower + settings.upper)).any()
        if settings.l1 or settings.magnitudes or is_bounded or n > AUTO_EXACT_FEATURES:
            return None
        gram = np.zeros((n + 1, n + 1))
        for _, X in self._rows.runs(np.flatnonzero(fits), dense=True):
            design = np.column_stack(
                [X, np.full(len(X), float(settings.fit_intercept))]
            )
            gram += design.T @ design
        directions = null_space(gram, 1e-11)
        directions[-1] *= settings.fit_intercept
        others = np.flatnonzero(self._counts & ~fits)
        models = [Linear(one[:-1].copy(), one[-1]) for one in directions.T]
        effects = self._rows.predict(models, others).T
        is_open = norm(effects, axis=1) > 1e-5 * np.sqrt(gram.trace() / fits.sum())
        if fits.sum() < 2 * n or not is_open.any():
            return None
        shift = directions @ _least_absolute(effects[is_open], errors[others[is_open]])
        return Linear(iterate.coef + shift[:-1], iterate.intercept + shift[-1])


def _least_absolute(X: Floats, y: Floats) -> Floats:
    """Minimise the absolute errors. How far out an outlier lies makes no difference."""
    from sklearn.linear_model import QuantileRegressor  # slow to import

    unit = np.median(abs(y))
    median = QuantileRegressor(alpha=0, fit_intercept=False)
    return np.asarray(unit * median.fit(X, np.clip(y / unit, -1e6, 1e6)).coef_)


def goal_for(model: Model, batch: Batch, target: int, tol: float) -> Goal:
    """Return the goal that suits a model's settings."""
    skips_rows = (getattr(model.settings, "quantile", None) or 1.0) < 1.0
    return (QuantileGoal if skips_rows else Goal)(model, batch, target, tol)
