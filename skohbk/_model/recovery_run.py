"""One target's run of `OHBKRecovery`. It has no safeguards, and so no decisions."""

from typing import Any

import numpy as np

from .._kernels.part import Part, Pieces, require_intact
from .._kernels.recovery import recover
from .._safeguards.monitor import Monitor
from .._types import Indices, Linear
from .heavy_ball import SLACK
from .run import Run
from .settings import RecoverySettings

_RECENT_ROWS = 512  # behind the quantile, whose rank they fix to about 2%
# Thresholds, bounds and signs void the proof behind the divergence check, so it is
# widened for them.
_NONLINEAR_SLACK = 1e3


class RecoveryStep(Part):
    """The state that `_kernels.recovery` describes."""

    decay: float = 0.0  # these two are beta and 1, unless the momentum is smoothed
    carry: float = 1.0
    relaxation: float = 1.0
    quantile: float = 1.0
    l1: float = 0.0
    magnitudes: float = 0.0
    has_intercept: float = 0.0
    intercept: float = 0.0
    velocity: float = 0.0  # the intercept's
    n_distances: float = 0.0

    arrays, kernel = ("x", "z", "v", "distances"), recover

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.x, self.z, self.v, self.lower, self.upper = np.zeros((5, n_features))
        self.distances = np.zeros(_RECENT_ROWS)

    @property
    def state(self) -> tuple[Any, ...]:
        """What the kernel takes."""
        return *super().state, self.lower, self.upper

    def configure(self, settings: RecoverySettings, is_fresh: bool) -> None:
        """Apply settings, keeping the estimate as far as the bounds allow."""
        n = self.x.size
        limits = [np.frombuffer(bound) for bound in (settings.lower, settings.upper)]
        if any(limit.size not in (1, n) for limit in limits):
            raise ValueError(
                f"bounds must be numbers or arrays of length {n}, the number of "
                f"features, but have lengths {[limit.size for limit in limits]}."
            )
        self.lower, self.upper = (np.full(n, limit) for limit in limits)
        clipped = np.clip(self.x, self.lower, self.upper)
        if is_fresh or settings.l1 != self.l1 or (clipped != self.x).any():
            self.x, self.z = clipped, clipped + settings.l1 * np.sign(clipped)
        self.relaxation, self.l1 = settings.relaxation, settings.l1
        pushed = settings.beta * (1 - settings.smoothing)
        self.decay = settings.beta and settings.smoothing + pushed
        self.carry = pushed / self.decay if self.decay else 1.0
        self.quantile, self.magnitudes = settings.quantile or 1.0, settings.magnitudes
        self.has_intercept = settings.fit_intercept
        if not settings.fit_intercept:
            self.intercept = self.velocity = 0.0
        if not settings.beta:
            self.v[:] = 0.0

    def open_account(self, monitor: Monitor) -> None:
        """Restart the divergence check from the iterate's length."""
        length = (
            self.x @ self.x + self.v @ self.v + self.intercept**2 + self.velocity**2
        )
        is_bent = self.l1 or self.magnitudes or self.quantile < 1 or self.carry < 1
        is_bounded = np.isfinite([self.lower, self.upper]).any()
        slack = _NONLINEAR_SLACK if is_bent or is_bounded else SLACK
        monitor.open_account(float(length), self.relaxation, slack)
        # Only momentum diverges. Bounds that exclude zero leave a lasting residual.
        if not self.decay or (self.lower > 0).any() or (self.upper < 0).any():
            monitor.close_account()

    def estimate(self, columns: Any = slice(None)) -> Linear:
        """Return the model, or some of its coefficients."""
        return Linear(self.x[columns].copy(), self.intercept)

    def reach(self, columns: Indices, n_rows: int) -> Pieces | None:
        """Return the places that sparse rows can change, if only their `columns`."""
        whole = (self.numbers, ...), (self.distances, ...)
        return None if self.decay else [(self.x, columns), (self.z, columns), *whole]


class RecoveryRun(Run):
    """Its one step takes both kinds of rows."""

    def __init__(
        self, n_features: int, settings: RecoverySettings, is_sparse: bool, origin: Any
    ) -> None:
        super().__init__(n_features, settings)
        self.step = RecoveryStep(n_features)
        if origin is not None:
            self.step.x[:], self.step.intercept = origin
        self.configure(settings)

    def configure(self, settings: RecoverySettings) -> None:
        """Apply settings."""
        self.settings = settings
        self.step.configure(settings, is_fresh=not self.monitor.steps)
        self.step.open_account(self.monitor)

    def save(self) -> dict[str, Any]:
        """Return plain values and arrays."""
        return self.step.save() | {"monitor": self.monitor.save()}

    def load(self, saved: dict[str, Any]) -> None:
        """Undo `save`."""
        count = self.step.load(saved).n_distances
        steps = self.monitor.load(saved["monitor"]).steps
        require_intact(0 <= count <= steps, "the count of distances")
        self.require_room(False)
