"""The exact learner: least squares from a `Summary` of all the rows."""

from abc import abstractmethod
from functools import partial
from math import inf
from typing import Self

import numpy as np

from ..._base.ages import effective_rows
from ..._base.copying import shallow_copy
from ..._base.errors import require_intact, warn_of_unresolved
from ..._base.settings import AUTO_EXACT_FEATURES, Settings
from ..._base.types import ALL, Columns, Floats, Linear, Moments, Params, Solver
from ..._base.undoing import Undo, attribute_restorer
from ..._data.block import Block
from ..._data.checks import Schema
from ..base import ERROR, MANY_ROWS, PREDICTION, Learner, Logs, checked_array
from . import sparse
from .error_bars import ErrorBars, error_bars
from .forecast import Forecast, Forecasts, forecast_for
from .least_squares import Solution, jitter_of, rounding, solve, solve_each
from .penalty import Penalties, Penalty
from .ridge import Renewed, penalty_for, varies
from .summary import LOOPED_ROWS, LOWEST, Summary, apply_pending

_BUFFER_ENTRIES = 1 << 17  # added at a time: they stay in the processor's cache
_LEAST_ROWS = 1024  # with fewer, NumPy spends too long on the second triangle
_MOST_HALFLIVES = 16  # at a time, so that weights stay in a range that suits doubles
_FEW_ROWS = 8  # learned or predicted in turn: for more, solving costs little more
_FEATURES_A_ROW = 12  # a solve costs as much as forecasting features / 12 rows
_FEW_FEATURES = 32  # for which a copy of X'X costs next to nothing
_NO_LOGS = np.empty((0, 0, 2))


class Summarising(Learner):
    """What a model needs of the learner that has the summary, or wraps one that has."""

    summarises = True
    takes_sparse_rows = True

    @property
    @abstractmethod
    def first_width(self) -> int:
        """The width that has decided the solvers. Features may have been added."""

    @property
    def is_wide(self) -> bool:
        """Whether it is too slow for "auto" to keep on noiseless rows."""
        return self.first_width > AUTO_EXACT_FEATURES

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

    A small batch is not worth a copy of X'X. Its rows are checked and taken into the
    moments, and their update of X'X stays pending until the next `checkpoint`, when
    they can no longer be undone. If X'X is large, the updates of a few calls wait for
    one sweep over it.

    Its `Penalty` decides whether it is the solver "exact" or "ridge".
    """

    def __init__(self, schema: Schema) -> None:
        self._summary = Summary.empty(schema.n_features, schema.n_targets)
        self._pending: list[Floats] = []  # an update that X'X still lacks, if any
        self._names = schema.feature_names or range(schema.n_features)
        self.targets = range(schema.n_targets)
        self._first_width = schema.n_features
        self._penalty = Penalty(Settings(0.0, 1.0, True))  # until it is configured
        self._error_bars: list[ErrorBars] = []
        self._has_warned = False
        self._is_shared = False
        self._unread = inf  # rows since the last prediction
        self._forget_solution()

    def _forget_solution(self) -> None:
        self._solution: Solution | None = None
        self._unpenalised: Solution | None = None
        self._forecast: Forecast | Forecasts | None = None
        self._residual_norms: Floats | None = None  # if measured on the rows themselves

    def configure(self, settings: Settings) -> None:
        """Take on the problem to solve, and how fast rows are to be forgotten."""
        self.settings = settings
        self.halflife = settings.halflife or inf
        self._forget_solution()
        old = self._penalty
        new = penalty_for(settings, self.first_width)
        is_suited = old.settings.fit_intercept == settings.fit_intercept
        if not (old.solver == new.solver == "ridge" and is_suited):
            self._penalty = new
            self.choose_penalty()
        self._set_sizes()

    def _set_sizes(self) -> None:
        width, n = self._summary.products.shape
        most_rows = max(_LEAST_ROWS, _BUFFER_ENTRIES // width)
        self._most_rows = int(min(most_rows, _MOST_HALFLIVES * self.halflife))
        most_pending = _FEW_ROWS if n <= _FEW_FEATURES else MANY_ROWS - 1
        self._most_pending = min(most_pending, self._most_rows)
        self._most_waiting = LOOPED_ROWS if n > AUTO_EXACT_FEATURES else 0
        self._most_in_turn = max(_FEW_ROWS, n // _FEATURES_A_ROW)

    def choose_penalty(self) -> None:
        """Renew the penalty from all the rows so far, if it is one that is renewed."""
        if self.n_rows and self._penalty.rows_to_next_renewal(self._summary) < inf:
            self._penalty = self._penalty.renewed(self._share())
            self._forget_solution()

    @property
    def first_width(self) -> int:
        """The width that has decided the solvers."""
        return self._first_width

    @property
    def solver(self) -> Solver:
        """The name under which it answers."""
        return self._penalty.solver

    @property
    def n_rows(self) -> int:
        """The rows in the summary."""
        return self._summary.rows

    @property
    def summary(self) -> Summary:
        """The summary of all the rows, to be read."""
        if self._pending:  # in a copy, since those rows may yet be undone
            summary = self._summary.copy()
            apply_pending(summary.products, [self._pending[0].copy()])
            self.__dict__.update(_summary=summary, _pending=[], _is_shared=False)
        return self._summary

    def with_all_rows(self) -> "Exact":
        """Return the exact learner of all the rows: itself."""
        return self

    def solve(self) -> Solution:
        """Return the solution for the rows so far."""
        if self._solution is None:
            summary = self.summary
            self._penalties = self._penalty.of(summary)
            self._error_bars = []
            has_intercept = self.settings.fit_intercept
            self._solution = solve_each(summary, self._penalties, has_intercept)
        return self._solution

    def penalties(self) -> Penalties:
        """Return those behind the solution."""
        self.solve()
        return self._penalties

    def has_spare_rows(self) -> bool:
        """Tell whether there are more rows than least squares can fit at will."""
        summary = self._summary
        has_intercept = self.settings.fit_intercept
        if not self.is_wide:
            return summary.rows > summary.n_features + has_intercept
        lowest, highest = summary.moments[LOWEST:, : summary.n_features]
        is_fitted = varies(lowest, highest, jitter_of(summary))
        unknowns = is_fitted.sum() + (has_intercept or highest[~is_fitted].any())
        return bool(summary.rows > unknowns)

    def has_shown_noise(self, target: int) -> bool:
        """Tell whether no linear model fits all the rows, whatever the penalty."""
        if not self.has_spare_rows():
            return False
        if self._unpenalised is None:
            self._unpenalised = solve(self.summary, 0.0, self.settings.fit_intercept)
        return bool(self._errors(self._unpenalised)[target])

    def error_bars(self) -> list[ErrorBars]:
        """Return each target's error bars, which are worked out once a solution."""
        solution = self._solve_and_warn()
        if not self._error_bars:
            self._error_bars = error_bars(
                self.summary,
                solution,
                self._penalties,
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
        self.choose_penalty()

    def learn(self, block: Block, predict: bool = False) -> Logs:
        """Add rows to the summary."""
        n_rows = len(block.targets)
        if predict:
            logs = np.empty((n_rows, len(self.targets), 2))
            done = self._log_and_add(block, logs)
            while done < n_rows:
                done += self._log_and_add(block.cut(done, n_rows), logs[done:])
            return {target: logs[:, target] for target in self.targets}
        self._unread += n_rows
        if self._forecast:
            is_kept = self._unread <= self._most_in_turn
            if is_kept and block.indptr is not None:
                block = block.as_dense(self._summary.n_features)
            if not (is_kept and self._forecast.learn(block, _NO_LOGS) == n_rows):
                self._forecast = None
        self._add(block)
        return {}

    def _add(self, block: Block) -> None:
        """Add rows, and keep the summary at the last renewal of a ridge's penalty."""
        self._solution = None
        self._unpenalised = None
        self._residual_norms = None
        n_rows = len(block.targets)
        due = self._penalty.rows_to_last_renewal(self._summary, n_rows)
        if 0 < due < n_rows:
            self._add(block.cut(0, due))
            self._add(block.cut(due, n_rows))
            return
        if block.indptr is None and n_rows <= self._most_pending:
            is_due = self._pending and not self._may_wait_for(n_rows)
            summary = self.summary if is_due else self._summary
            self._summary, update = summary.begin_adding(block, self.halflife)
            if self._pending:
                update = np.concatenate([*self._pending, update])
            self._pending = [update]
        elif block.indptr is None:
            self._add_dense(block)
        else:
            self._add_sparse(block)
        if due == n_rows:
            self.choose_penalty()

    def _may_wait_for(self, n_rows: int) -> bool:
        """Tell whether so many more rows may join the pending update."""
        return len(self._pending[0]) + n_rows <= self._most_waiting

    def _add_dense(self, block: Block) -> None:
        summary = self.summary
        if self._is_shared:
            summary = self._summary = summary.copy()
            self._is_shared = False
        if len(block.targets) <= self._most_rows:  # cutting would slow small batches
            summary.add(block, self.halflife)
            return
        for part in block.parts(self._most_rows):
            summary.add(part, self.halflife)

    def _add_sparse(self, block: Block) -> None:
        n = self._summary.n_features
        most_rows = int(min(sparse.MOST_ROWS, _MOST_HALFLIVES * self.halflife))
        for part in block.parts(most_rows):
            if sparse.is_worth_it(part, n):
                with np.errstate(all="ignore"):  # pooling checks the result
                    later = sparse.summary_of(part, n, self.halflife)
                pooled = self.summary.followed_by(later, self.halflife, True)
                self.__dict__.update(_summary=pooled, _is_shared=False)
            else:
                for piece in part.parts(self._most_rows):
                    self._add(piece.as_dense(n))

    def _log_and_add(self, block: Block, logs: Floats) -> int:
        """Learn the first rows, each logged from all before it; return how many."""
        if len(block.targets) > self._most_rows:
            block = block.cut(0, self._most_rows)
        if block.indptr is not None:  # on one row, even a needless call is felt
            block = block.as_dense(self._summary.n_features)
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
        logs[0, :, ERROR] = self._errors(solution)
        return 1

    def _new_forecast(self) -> Forecast | Forecasts | None:
        if not (self.n_rows and self._penalty.allows_forecast(self.halflife < inf)):
            return None
        solution = self._solve_and_warn()
        return forecast_for(
            self.summary, solution, self._penalties, self._penalty, self.halflife
        )

    def forecast(self, X: Floats) -> Floats | None:
        """Predict dense rows without solving, if a few are learned between such calls.

        Return a row for each target, or else None.
        """
        is_in_turn = max(self._unread, len(X)) <= self._most_in_turn
        self._unread = 0
        if not is_in_turn:
            return None
        self._forecast = self._forecast or self._new_forecast()
        return self._forecast.predict(X) if self._forecast else None

    def leverages(self, block: Block) -> Floats:
        """Return how far each of these learned rows decides its own prediction."""
        return block.weights * self.solve().leverages(block.values, self.summary)

    def _errors(self, solution: Solution) -> Floats:
        mean_squares = solution.misfit / (self.summary.weight or 1.0)
        floor = rounding(*self.summary.target_moments())
        return np.sqrt(np.where(mean_squares > floor, mean_squares, 0.0))

    def solution(self, target: int, columns: Columns = ALL) -> Linear:
        """Return a target's ridge solution; of least norm, if it is not unique."""
        solution = self._solve_and_warn()
        return Linear(solution.coef[target, columns], solution.intercept.item(target))

    def error(self, target: int) -> float:
        """Return the root mean square residual; zero if it is rounding."""
        return float(self._errors(self.solve())[target])

    def checkpoint(self, columns: Columns, n_rows: int) -> Undo:
        """Return how to undo learning."""
        if self._pending and not self._may_wait_for(n_rows):
            if self._is_shared:
                self._summary = self.summary  # which is a copy
            else:
                apply_pending(self._summary.products, self._pending)
        if n_rows > self._most_pending:
            self._is_shared = True
        rows_left = self._forecast and self._forecast.rows_left
        return partial(self._restore, attribute_restorer(self), rows_left)

    def _restore(self, restore_attributes: Undo, rows_left: float | None) -> None:
        restore_attributes()
        if self._forecast and self._forecast.rows_left != rows_left:
            self._forecast = None  # it has learned since

    def _share(self) -> Summary:
        summary = self.summary
        self._is_shared = True
        return summary

    def copy(self) -> Self:
        """Return a learner that can go on without affecting this one."""
        self._share()
        return shallow_copy(self, _forecast=None)

    def widened(self, schema: Schema) -> Self:
        """Return a copy with the further features of `schema`."""
        n = self._summary.n_features
        count = schema.n_features - n
        other = shallow_copy(
            self,
            _summary=self._summary.widened(count),
            _pending=[
                np.insert(one, [n] * count, 0.0, axis=1) for one in self._pending
            ],
            _is_shared=False,
            _names=schema.feature_names or range(schema.n_features),
        )
        other._set_sizes()
        other._forget_solution()
        if self._forecast and self._forecast.most_features >= schema.n_features:
            other._forecast = self._forecast  # which only one of the two may have
            self._forecast = None
        return other

    def save(self) -> Params:
        """Return the summary's own arrays, and any choice of penalties."""
        return self._share()._asdict() | {
            "residual_norms": self._residual_norms,
            "first_width": self.first_width,
            "choice": self._penalty.save(len(self._names)),
        }

    def load(self, saved: Params) -> None:
        """Undo `save`."""
        arrays = []
        for name, empty in self._summary._asdict().items():
            require_intact(np.shape(saved[name]) == empty.shape, f"the shape of {name}")
            # An array of its own, and not a memory map.
            arrays.append(np.require(saved[name], float, ["C", "W", "O", "E"]))
        self._summary = Summary(*arrays)
        self._is_shared = True
        self._first_width = saved["first_width"]
        n_targets = len(self.targets)
        self._penalty = Penalty(self.settings)
        if choice := saved["choice"]:
            self._penalty = Renewed.load(
                choice, self.settings, len(self._names), n_targets
            )
        self.configure(self.settings)
        if saved["residual_norms"] is not None:
            self.note_residuals(checked_array(saved, "residual_norms", (n_targets,)))
