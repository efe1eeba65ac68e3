"""The exact learner: least squares from a `Summary` of all the rows."""

from abc import abstractmethod
from functools import partial
from math import inf
from typing import Self

import numpy as np

from ..._ages import effective_rows
from ..._data.block import Block
from ..._data.checks import Schema
from ..._errors import require_intact, warn_of_unresolved
from ..._settings import Settings
from ..._types import ALL, Columns, Floats, Linear, Moments, Params
from ..base import ERROR, PREDICTION, Learner, Logs, Undo, checked_array
from .error_bars import ErrorBars, error_bars
from .forecast import Forecast
from .least_squares import Solution, rounding, solve_each, weight_when_near_constant
from .penalty import best_penalties
from .summary import Summary, apply_update

_BUFFER_ENTRIES = 1 << 17  # added at a time: they stay in the processor's cache
_LEAST_ROWS = 512  # with fewer, BLAS is slow
_MOST_HALFLIVES = 16  # at a time, so that weights stay in a range that suits doubles
_FEW_ROWS = 8  # learned or predicted in turn: for more, solving costs little more
_NO_LOGS = np.empty((0, 0, 2))


class Summarising(Learner):
    """What a model needs of the learner that has the summary, or wraps one that has."""

    @property
    @abstractmethod
    def n_rows(self) -> int:
        """The rows behind it, each counted once."""

    @abstractmethod
    def with_all_rows(self) -> "Exact":
        """Return the exact learner of all the rows. Only reading that is safe."""

    @abstractmethod
    def absorb(self, later: Self) -> None:
        """Go on with the rows of another, which is left as it is."""

    @abstractmethod
    def error_bars(self) -> list[ErrorBars]:
        """Return each target's error bars."""

    def forecast(self, X: Floats) -> Floats | None:
        """Return a row of predictions for each target, if that needs no solving."""
        return None


class Exact(Summarising):
    """One summary for all targets, which is solved when it is read.

    The summary is copied before it changes, if anything else may hold it. So copies,
    such as a search's saved candidates, share one until they learn.

    A few rows are not worth a copy of X'X. They are checked and taken into the moments,
    and their update of X'X stays pending until the next `checkpoint`, when they can no
    longer be undone. So a checkpoint for a few rows ends any earlier one that has
    been followed by learning.
    """

    def __init__(self, schema: Schema) -> None:
        self._summary = Summary.empty(schema.n_features, schema.n_targets)
        self._pending: Floats | None = None  # an update that X'X still lacks
        self._names = schema.feature_names or range(schema.n_features)
        self._targets = range(schema.n_targets)
        self._error_bars: list[ErrorBars] = []
        self._has_warned = False
        self._is_shared = False
        self._unread = inf  # rows since the last prediction
        self._forget_solution()

    def _forget_solution(self) -> None:
        self._solution: Solution | None = None
        self._forecast: Forecast | None = None
        self._residual_norms: Floats | None = None  # if measured on the rows themselves

    def configure(self, settings: Settings) -> None:
        """Take on the problem to solve, and how fast rows are to be forgotten."""
        self.settings = settings
        self.halflife = settings.halflife or inf
        self._forget_solution()
        most_rows = max(_LEAST_ROWS, _BUFFER_ENTRIES // len(self._summary.products))
        self._most_rows = int(min(most_rows, _MOST_HALFLIVES * self.halflife))

    @property
    def n_rows(self) -> int:
        """The rows in the summary."""
        return self._summary.rows

    @property
    def summary(self) -> Summary:
        """The summary of all the rows, to be read."""
        if self._pending is not None:  # in a copy, since those rows may yet be undone
            summary = self._summary.copy()
            apply_update(summary.products, self._pending.copy())
            self.__dict__.update(_summary=summary, _pending=None, _is_shared=False)
        return self._summary

    def with_all_rows(self) -> "Exact":
        """Return the exact learner of all the rows: itself."""
        return self

    def solve(self) -> Solution:
        """Return the solution for the rows so far."""
        if self._solution is None:
            summary = self.summary
            settings = self.settings
            if settings.alpha == "auto":
                self._alphas, self._least_alphas = best_penalties(summary, settings)
            else:
                self._alphas = list(map(settings.alpha_of, self._targets))
                self._least_alphas = self._alphas
            self._error_bars = []
            self._solution = solve_each(summary, self._alphas, settings.fit_intercept)
        return self._solution

    def alphas(self) -> list[float]:
        """Return each target's penalty."""
        self.solve()
        return self._alphas

    def error_bars(self) -> list[ErrorBars]:
        """Return each target's error bars, which are worked out once a solution."""
        solution = self._solve_and_warn()
        if not self._error_bars:
            self._error_bars = error_bars(
                self.summary,
                solution,
                self._least_alphas,
                self.settings,
                self._residual_norms,
            )
        return self._error_bars

    def note_residuals(self, norms: Floats) -> None:
        """Have the error bars use residuals measured on the rows, until any change."""
        self._residual_norms = norms
        self._error_bars = []

    def _solve_and_warn(self) -> Solution:
        solution = self.solve()
        if solution.unresolved and not self._has_warned:
            self._has_warned = True
            names = [self._names[j] for j in solution.unresolved]
            warn_of_unresolved(names, self.settings.halflife)
        return solution

    def noisy_moments(self, target: int) -> Moments | None:
        """Return the moments of the rows that it remembers, unless all of them fit."""
        if not self.error(target):
            return None
        rows = round(effective_rows(self.n_rows, self.settings.halflife))
        return self.summary.feature_moments()._replace(rows=rows)

    def absorb(self, later: Self) -> None:
        """Go on with the rows of another summary."""
        self._summary = self.summary.followed_by(later.summary, self.halflife)
        self._forget_solution()

    def learn(self, block: Block, predict: bool = False) -> Logs:
        """Add dense rows to the summary."""
        n_rows = len(block.targets)
        if predict:
            logs = np.empty((n_rows, len(self._targets), 2))
            done = self._log_and_add(block, logs)
            while done < n_rows:
                done += self._log_and_add(block.cut(done, n_rows), logs[done:])
            return {target: logs[:, target] for target in self._targets}
        if n_rows <= self._most_rows:
            self._add(block)
        else:
            for start in range(0, n_rows, self._most_rows):
                self._add(block.cut(start, start + self._most_rows))
        self._unread += n_rows
        if self._forecast and (
            self._unread > _FEW_ROWS or self._forecast.learn(block, _NO_LOGS) < n_rows
        ):
            self._forecast = None
        return {}

    def _add(self, block: Block) -> None:
        self._solution = None
        self._residual_norms = None
        summary = self.summary
        if len(block.targets) <= _FEW_ROWS:
            self._summary, self._pending = summary.begin_adding(block, self.halflife)
            return
        if self._is_shared:
            self._summary = summary.copy()
            self._is_shared = False
        self._summary.add(block, self.halflife)

    def _log_and_add(self, block: Block, logs: Floats) -> int:
        """Learn the first rows, each logged from all before it; return how many."""
        if len(block.targets) > self._most_rows:
            block = block.cut(0, self._most_rows)
        size = self._log(block, logs)
        self._add(block if size == len(block.targets) else block.cut(0, size))
        return size

    def _log(self, block: Block, logs: Floats) -> int:
        forecast = self._forecast
        if not (forecast and forecast.rows_left):
            forecast = self._new_forecast()
        size = forecast.learn(block, logs) if forecast else 0
        self._forecast = forecast if size == len(block.targets) else None
        if size:
            return size
        solution = self._solve_and_warn()
        with np.errstate(all="ignore"):  # a bad row is refused when it is added
            logs[0, :, PREDICTION] = (
                solution.coef @ block.values[0] + solution.intercept
            )
        logs[0, :, ERROR] = self._errors()
        return 1

    def _new_forecast(self) -> Forecast | None:
        # A penalty that is chosen from the rows, or does not fade with them, changes
        # the problem at each one.
        alpha = self.settings.alpha
        if alpha == "auto" or (alpha and self.halflife < inf) or not self.n_rows:
            return None
        solution = self._solve_and_warn()
        if not solution.has_clear_rank:
            return None
        # Without a penalty, a solve may drop a feature that comes to vary too little.
        most_weight = (
            inf if alpha else weight_when_near_constant(self.summary, solution)
        )
        if most_weight <= self.summary.weight:
            return None
        return Forecast.of(solution, self.summary, self.halflife, most_weight)

    def forecast(self, X: Floats) -> Floats | None:
        """Predict dense rows without solving, if a few are learned between such calls.

        Return a row for each target, or else None.
        """
        is_in_turn = self._unread <= _FEW_ROWS and len(X) <= _FEW_ROWS
        self._unread = 0
        if not is_in_turn:
            return None
        self._forecast = self._forecast or self._new_forecast()
        return self._forecast.predict(X) if self._forecast else None

    def leverages(self, block: Block) -> Floats:
        """Return how far each of these learned rows decides its own prediction."""
        return block.weights * self.solve().leverages(block.values, self.summary)

    def _errors(self) -> Floats:
        mean_squares = self.solve().misfit / (self.summary.weight or 1.0)
        floor = rounding(*self.summary.target_moments())
        return np.sqrt(np.where(mean_squares > floor, mean_squares, 0.0))

    def solution(self, target: int, columns: Columns = ALL) -> Linear:
        """Return a target's ridge solution; of least norm, if it is not unique."""
        solution = self._solve_and_warn()
        return Linear(solution.coef[target, columns], solution.intercept.item(target))

    def error(self, target: int) -> float:
        """Return the root mean square residual; zero if it is rounding."""
        return float(self._errors()[target])

    def checkpoint(self, columns: Columns, n_rows: int) -> Undo:
        """Return how to undo learning."""
        if self._pending is not None:
            if self._is_shared:
                self._summary = self.summary  # which is a copy
            else:
                apply_update(self._summary.products, self._pending)
                self._pending = None
        if n_rows > _FEW_ROWS:
            self._is_shared = True
        rows_left = self._forecast and self._forecast.rows_left
        return partial(self._restore, self.__dict__.copy(), rows_left)

    def _restore(self, attributes: Params, rows_left: float | None) -> None:
        self.__dict__.update(attributes)
        if self._forecast and self._forecast.rows_left != rows_left:
            self._forecast = None  # it has learned since

    def _share(self) -> Summary:
        summary = self.summary
        self._is_shared = True
        return summary

    def copy(self) -> Self:
        """Return a learner that can go on without affecting this one."""
        self._share()
        other = object.__new__(type(self))
        vars(other).update(vars(self), _forecast=None)
        return other

    def save(self) -> Params:
        """Return the summary's own arrays."""
        return self._share()._asdict() | {"residual_norms": self._residual_norms}

    def load(self, saved: Params) -> None:
        """Undo `save`."""
        arrays = []
        for name, empty in self._summary._asdict().items():
            require_intact(np.shape(saved[name]) == empty.shape, f"the shape of {name}")
            # An array of its own, and not a memory map.
            arrays.append(np.require(saved[name], float, ["C", "W", "O", "E"]))
        self._summary = Summary(*arrays)
        self._is_shared = True
        if saved["residual_norms"] is not None:
            shape = (len(self._targets),)
            self.note_residuals(checked_array(saved, "residual_norms", shape))
