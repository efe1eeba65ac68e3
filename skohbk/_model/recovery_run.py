"""One target's run of `OHBKRecovery`. It has no safeguards, and so no decisions."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .._data.rows import Block
from .._errors import out_of_range
from .._kernels import step as status
from .._kernels.part import Part, require_intact
from .._kernels.recovery import recover
from .._safeguards.modes import PLAIN
from .._safeguards.monitor import Monitor
from .._types import Floats, Indices, Linear
from .heavy_ball import SLACK, restorer
from .run import NO_LOG, refuse, require_learnable, require_room
from .settings import RecoverySettings

_RECENT_ROWS = 512  # behind the quantile, whose rank they fix to about 2%
# Thresholds, bounds and signs void the proof behind the divergence check, so it is
# widened for them.
_NONLINEAR_SLACK = 1e3


class RecoveryRun(Part):
    """The state that `_kernels.recovery` describes, with the methods of `Run`."""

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

    arrays = ("x", "z", "v", "distances")
    mode = PLAIN

    def __init__(
        self,
        n_features: int,
        settings: RecoverySettings,
        is_sparse: bool,
        origin: Linear | None,
    ) -> None:
        super().__init__()
        self.x, self.z, self.v = np.zeros((3, n_features))
        self.distances, self.monitor = np.zeros(_RECENT_ROWS), Monitor()
        self.monitor.dimension = n_features + settings.fit_intercept
        if origin is not None:
            self.x[:], self.intercept = origin
        self.configure(settings)

    def configure(self, settings: RecoverySettings) -> None:
        """Apply settings, keeping the estimate as far as the bounds allow."""
        n, self.settings = self.x.size, settings
        limits = [np.frombuffer(bound) for bound in (settings.lower, settings.upper)]
        if any(limit.size not in (1, n) for limit in limits):
            raise ValueError(
                f"bounds must be numbers or arrays of length {n}, the number of "
                f"features, but have lengths {[limit.size for limit in limits]}."
            )
        self.lower, self.upper = (np.full(n, limit) for limit in limits)
        clipped = np.clip(self.x, self.lower, self.upper)
        if (
            settings.l1 != self.l1
            or not self.monitor.steps
            or (clipped != self.x).any()
        ):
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
        self._open_account()

    def _open_account(self) -> None:
        length = (
            self.x @ self.x + self.v @ self.v + self.intercept**2 + self.velocity**2
        )
        is_linear = not (
            self.l1 or self.magnitudes or self.quantile < 1 or self.carry < 1
        )
        is_linear &= bool(np.isinf([self.lower, self.upper]).all())
        self.monitor.open_account(
            float(length), self.relaxation, SLACK if is_linear else _NONLINEAR_SLACK
        )
        # Only momentum diverges. Bounds that exclude zero leave a lasting residual.
        if not self.decay or (self.lower > 0).any() or (self.upper < 0).any():
            self.monitor.close_account()

    def copy(self, live: int | None = None) -> Self:
        """Return a run that can advance without affecting this one."""
        twin = super().copy()
        twin.settings, twin.monitor = self.settings, self.monitor.copy()
        twin.lower, twin.upper = self.lower, self.upper
        return twin

    def estimate(self, columns: Indices | slice = slice(None)) -> Linear:
        """Return the model, or some of its coefficients."""
        return Linear(self.x[columns].copy(), self.intercept)

    def room(self, is_sparse: bool) -> int:
        """Return how many steps the kernel can take before Python must look again."""
        return int(self.monitor.window_end - self.monitor.steps)

    def binding(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """Return the kernel for dense rows, and the arguments that hold the state."""
        state = (
            self.record,
            self.x,
            self.z,
            self.v,
            self.lower,
            self.upper,
            self.distances,
        )
        return _OnDenseRows(), state

    def _run(
        self, block: Block, y: Floats, weights: Floats, log: Floats, *span: int
    ) -> Any:
        kernel, state = self.binding()
        rows = *block.arrays, block.order, y, weights, log, self.monitor.record
        return (recover if block.sparse else kernel)(*rows, *state, *span)

    def checkpoint(self, columns: Indices, n_rows: int) -> Callable[[], None] | None:
        """Return how to undo sparse rows, if they can change only their `columns`."""
        if self.decay or n_rows >= self.room(True):
            return None
        whole = (self.numbers, self.monitor.numbers, self.distances)
        return restorer(
            [(self.x, columns), (self.z, columns), *((a, slice(None)) for a in whole)]
        )

    def try_routine(self, block: Block, y: Floats, weights: Floats) -> bool:
        """Step over a block by one kernel call, and tell whether that was enough."""
        why = self._run(block, y, weights, NO_LOG, 0, block.size)[1]
        return why == status.DONE and not self.monitor.has_underflowed

    def advance(self, block: Block, y: Floats, weights: Floats, log: Floats) -> None:
        """Take a step for each row of the block."""
        monitor, position = self.monitor, 0
        if not monitor.has_begun:
            monitor.begin(y[0], is_sparse=False)
        while position < block.size:
            stop = min(block.size, position + self.room(block.sparse))
            position, why = self._run(block, y, weights, log, position, stop)
            if why != status.DONE:
                require_learnable(block, y, position)
                refuse(why, self.settings)
            if monitor.steps == monitor.window_end:
                monitor.close_window(mean_is_free=False)  # which notes when it settles
        if monitor.has_underflowed:
            raise out_of_range()

    def save(self, live: int | None = None) -> dict[str, Any]:
        """Return plain values and arrays."""
        return super().save() | {"monitor": self.monitor.save()}

    @classmethod
    def restore(
        cls, saved: dict[str, Any], n_features: int, settings: RecoverySettings
    ) -> Self:
        """Undo `save`."""
        run = cls(n_features, settings, False, None).load(saved)
        run.monitor.load(saved["monitor"])
        require_intact(
            0 <= run.n_distances <= run.monitor.steps, "the count of distances"
        )
        require_room(run, False)
        return run


class _OnDenseRows:
    """The kernel, with the two arrays that dense rows lack filled in."""

    def __call__(self, X: Floats, *rest: Any) -> Any:
        return recover(X, None, None, *rest)

    def unchecked(self, *_: Any) -> Self:
        return self
