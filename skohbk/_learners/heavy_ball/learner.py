"""The learner that takes the paper's step."""

from dataclasses import replace
from functools import partial
from math import inf

import numpy as np

from ..._base.errors import DivergenceError
from ..._base.settings import Settings
from ..._base.switches import PAPER
from ..._base.types import ALL, Columns, Floats, Linear
from ..._data.block import Block
from ..divergence import SLACK, reset_budget
from ..residuals import window_for
from ..stepper import Stepper
from . import dense, resonance, sparse
from .state import COEF, BallState


class HeavyBall(Stepper):
    """The iterate and its velocity, laid out for the kind of rows that came last."""

    solver = "ohbk"
    uses_beta = True
    n_fields = 2
    state: BallState

    def __init__(
        self, n_features: int, target: int, is_sparse: bool, origin: Linear | None
    ) -> None:
        super().__init__(n_features, target, is_sparse)
        self.state = BallState()
        self.state.window = window_for(n_features)
        self.state.velocity_unit = 1.0
        if origin:
            self.state.has_origin = True
            self.table[:, COEF] = origin.coef
            self.state.intercept = origin.intercept

    def configure(self, settings: Settings) -> None:
        """Take on settings, keeping the momentum."""
        self.settings = settings
        # Beside other solvers, the reviews notice a step that diverges.
        self._checks_resonance = settings.beta and settings.solvers == PAPER
        ball = self.state
        beta = 0.0 if settings.beta == "adaptive" else settings.beta
        is_at_zero = not (ball.rows or ball.has_origin)  # a wide table is slow to read
        motion = self._motion(slice(0) if is_at_zero else ALL)
        ball.beta = beta
        if not is_at_zero:
            self._set_motion(motion, self.is_sparse)
        ball.relaxation = settings.relaxation
        ball.alpha = settings.alpha_of(self.target)
        ball.has_intercept = settings.fit_intercept
        if not settings.fit_intercept:
            ball.intercept = ball.velocity = 0.0
        ball.is_adaptive = settings.is_adaptive
        ball.last_step_norm = 0.0
        length = float(np.vdot(motion, motion)) + ball.intercept**2 + ball.velocity**2
        slack = dense.NOISE_LIMIT**2 if ball.is_adaptive else SLACK
        length = length if settings.beta else inf  # only momentum diverges
        reset_budget(ball, length, settings.relaxation, slack, self.n_features)

    def _motion(self, columns: Columns) -> Floats:
        """Return a coefficient and its velocity for each of the columns."""
        rows = self.table[columns]
        return sparse.decode(rows, self.state) if self.is_sparse else rows

    def _set_motion(self, motion: Floats, is_sparse: bool) -> None:
        table = sparse.encode(motion, self.state) if is_sparse else motion
        self._lay_out(table, is_sparse)

    def _step(self, block: Block, log: Floats) -> None:
        X, indices, _, Y, weights = block
        is_sparse = indices is not None
        if is_sparse != self.is_sparse:
            self._set_motion(self._motion(ALL), is_sparse)
        ball = self.state.shared
        if is_sparse:
            sparse.step(*block, self.target, ball, self.memory, log)
            return
        is_checked = self._checks_resonance and len(X) >= resonance.LEAST_ROWS
        before = self.copy() if is_checked else None
        dense.step(X, Y, weights, self.target, ball, self.memory, log)
        if before:
            self._require_no_resonance(block, before)

    def _require_no_resonance(self, block: Block, before: "HeavyBall") -> None:
        """Raise if momentum has made the iterate worse, and far worse than zero."""
        loss_of = partial(resonance.loss, block, self.target)
        loss = loss_of(self.solution(self.target))
        of_zero = loss_of(Linear(np.zeros(self.n_features), 0.0))
        is_far_worse = 0 < resonance.BESIDE_ZERO * of_zero < loss
        if is_far_worse and resonance.are_serial(block.values):
            has_grown = loss > loss_of(before.solution(self.target))
            before.configure(replace(self.settings, beta=0.0))
            before.learn(block)
            without_momentum = loss_of(before.solution(self.target))
            if has_grown and loss > resonance.BESIDE_PLAIN * without_momentum:
                raise DivergenceError

    def _may_change_other_columns(self, n_rows: int) -> bool:
        return sparse.may_wipe_within(self.state, n_rows)

    def solution(self, target: int, columns: Columns = ALL) -> Linear:
        """Return the iterate, or some of its coefficients."""
        return Linear(self._motion(columns)[:, COEF].copy(), self.state.intercept)
