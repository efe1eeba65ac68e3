"""A model holds the learners and the lock, and makes each call all or nothing.

Only learning changes one. `building` makes new models out of old ones.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import count
from math import inf
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import (
    DivergenceError,
    NoSummaryError,
    RangeError,
    diverging,
    warn_of_correlated_rows,
    warn_of_ordered_rows,
)
from .._base.settings import AUTO_RIDGE_FEATURES, MOST_EXACT_FEATURES, Settings
from .._base.switches import Flags
from .._base.types import ALL, Columns, Floats, Indices, Linear, Solver
from .._base.undoing import Locked, Undo, all_or_nothing, attribute_restorer
from .._data.block import Block, touched, weight_of
from .._data.checks import Schema
from .._data.rows import Batch, Rows, forward
from .._learners.base import MANY_ROWS, NO_LOGS, Learner, Logs
from .._learners.exact import Summarising
from . import choice
from .choice import Lineup
from .sample import RowSample

OnRows = Callable[[int], object]
_ORDER_PERIOD = 16  # rows between looks at their order


class Answer(NamedTuple):
    """One target's linear model, and the solver behind it. Nothing may change it."""

    linear: Linear
    solver: Solver
    flags: Flags | None = None  # if an earlier format said otherwise than the lineup


class Model(Locked):
    """A lineup of learners for each target. All targets share one that summarises."""

    def __init__(
        self,
        schema: Schema,
        settings: Settings,
        lineups: list[Lineup],
        rows: int = 0,
        pinned: Mapping[int, Answer] = {},
        has_warned: bool = False,
    ) -> None:
        super().__init__()
        self.schema = schema
        self.settings = settings
        self.rows = rows  # of positive weight, counted again in each sweep
        self.pinned = pinned  # the answers until the next row, such as what `fit` found
        self.has_warned = has_warned  # of the rows' order
        self._sample = RowSample(rows)
        self._unknowns = schema.n_features + settings.fit_intercept
        self._set_lineups(lineups)

    def _set_lineups(self, lineups: list[Lineup]) -> None:
        learners = (one for lineup in lineups for one in lineup.learners.values())
        summariser = lineups[0].summariser
        self.lineups = lineups
        self.summariser = summariser
        self.learners = list(dict.fromkeys(learners))
        self._checks_order = self.settings.is_left_to_choose and not summariser
        self.takes_dense_rows = False
        if summariser:  # which costs as much on a few columns as making them dense
            is_narrow = len(self.learners) > 1 and not summariser.is_wide
            self.takes_dense_rows = is_narrow or not summariser.takes_sparse_rows
        is_alone = bool(summariser) and len(self.learners) == 1
        self.may_take_dense_rows = self.takes_dense_rows or is_alone  # for sparse ones
        self._next_review = inf
        if any(len(lineup.learners) > 1 for lineup in lineups):
            self._next_review = choice.next_review(self.rows, self._unknowns)
        self._answers: list[Answer] | None = None

    def replaced(self, **changes: Any) -> "Model":
        """Return a model that takes this one's place, with some other arguments."""
        names = "schema", "settings", "lineups", "rows", "pinned", "has_warned"
        return Model(**{name: getattr(self, name) for name in names} | changes)

    def copy(self) -> "Model":
        """Return a model that can learn on its own."""
        with self.lock:
            copies = {one: one.copy() for one in self.learners}
            lineups = [lineup.mapped(copies.__getitem__) for lineup in self.lineups]
            return self.replaced(lineups=lineups)

    def summarising(self, purpose: str) -> Summarising:
        """Return the learner that has the summary, to be read under the lock."""
        if not self.summariser:
            raise NoSummaryError(purpose)
        return self.summariser

    def answers(self) -> list[Answer]:
        """Return the answers, which are worked out at most once a change."""
        answers = self._answers
        if answers is None:
            with self.lock:
                answers = self._answers = self._choose(ALL)
        return answers

    def _choose(self, columns: Columns) -> list[Answer]:
        answers = []
        for target, lineup in enumerate(self.lineups):
            if target in self.pinned:
                (coef, intercept), solver, _ = self.pinned[target]
                answers.append(Answer(Linear(coef[columns], intercept), solver))
                continue
            learner = choice.answering(lineup, target)
            answers.append(Answer(learner.solution(target, columns), learner.solver))
        return answers

    def solvers(self) -> list[Solver]:
        """Return the name of the learner that answers for each target."""
        with self.lock:
            return [
                self.pinned[target].solver
                if target in self.pinned
                else choice.answering(lineup, target).solver
                for target, lineup in enumerate(self.lineups)
            ]

    def flags(self) -> list[Flags]:
        """Return what has become of the paper's step, for each target."""
        with self.lock:
            started = self.settings.learners(has_summary=bool(self.summariser))
            flags = [
                Flags.of(
                    self.settings.solvers,
                    started,
                    lineup.learners,
                    bool(self.settings.halflife),
                    lineup.last.is_averaging(),
                )
                for lineup in self.lineups
            ]
            for target, answer in self.pinned.items():
                flags[target] = answer.flags or flags[target]
            return flags

    def converged_at(self) -> float:
        """Return the step from which the paper's residuals have stayed at rounding."""
        return max(one.ball.converged_at if one.ball else inf for one in self.lineups)

    def predict_few(self, X: Floats) -> Floats | None:
        """Do `predict` for a small C-ordered array, or return None if that fails."""
        if self.summariser and not self._answers:
            with self.lock:
                is_alone = len(self.learners) == 1 or all(
                    map(choice.is_left_to_summary, self.lineups, count())
                )
                out = None
                if self.summariser and is_alone and not self.pinned:
                    out = self.summariser.forecast(X)
            if out is not None:
                return out
        answers = self.answers()
        out = np.empty((len(answers), len(X)))
        for target, ((coef, intercept), _, _) in enumerate(answers):
            if not forward(X, None, None, coef, intercept, out[target]):
                return None
        return self.settings.as_measured(out)

    def predict(self, rows: Rows) -> Floats:
        """Return a row for each target, of predictions.

        A few sparse rows cost O(non-zeros).
        """
        columns = rows.columns()
        if columns is ALL or self._answers or self.summariser:
            answers = self.answers()
        else:
            with self.lock:
                answers = self._choose(columns)
            rows = rows.one_column_each()
        products = rows.predict([answer.linear for answer in answers])
        return self.settings.as_measured(products)

    def checkpoint(
        self, indices: Indices | None, n_rows: int, others: Collection[Learner] = ()
    ) -> list[Undo]:
        """Return how to undo so many rows, whose entries have `indices` if sparse.

        That leaves out any learners that are among the `others`.
        """
        is_dense = indices is None or self.takes_dense_rows
        columns = ALL if is_dense else touched(indices, self.schema.n_features)
        undos = [attribute_restorer(self)]
        for learner in self.learners:
            if learner not in others:
                undos.append(learner.checkpoint(columns, n_rows))
        return undos

    def learn_block(self, block: Block, predict: bool) -> list[Floats]:
        """Do `step` for a few rows: all, or none. Readers wait."""
        with self.lock:
            undos = self.checkpoint(block.indices, len(block.targets))
            return all_or_nothing(undos, self._learn_block, block, predict)

    def _learn_block(self, block: Block, predict: bool) -> list[Floats]:
        n_rows = len(block.targets)
        if self._checks_order:  # on one row, even a needless call is felt
            self._check_correlation(block)
        if self.rows + n_rows <= self._next_review:
            predictions = self.step(block, None, predict)
        else:
            predictions = self._step_in_pieces(block, predict)
        if self._checks_order and self.rows % _ORDER_PERIOD < n_rows:
            self._check_order()
        return predictions

    def _step_in_pieces(self, block: Block, predict: bool) -> list[Floats]:
        parts = [self.step(one, None, predict) for one in pieces([self], block)]
        return list(map(np.concatenate, zip(*parts, strict=True)))

    def learn(
        self, batch: Batch, on_rows: OnRows, out: Floats | None, needs_rollback: bool
    ) -> None:
        """Learn the rows of positive weight: all or none, if it `needs_rollback`.

        Given `out`, fill a row of it for each target with predictions from before each.
        """
        with self.lock:
            size = batch.rows.stored_columns(), batch.rows.n_rows
            undos = self.checkpoint(*size) if needs_rollback else []
            all_or_nothing(undos, self._learn_batch, batch, on_rows, out)

    def _learn_batch(self, batch: Batch, on_rows: OnRows, out: Floats | None) -> None:
        counted_rows = batch.counted_rows()  # which checks the others
        done = 0
        for block in self.blocks(batch, counted_rows if out is None else None):
            n_rows = len(block.targets)
            self._check_correlation(block)
            if out is not None:
                runs = block.runs_by_weight()
                out[:, done : done + n_rows] = np.hstack(
                    [*map(self._predict_run, runs)]
                )
            else:
                if not self.rows:
                    lineups = choice.reviewed_early(self.lineups, block, self._unknowns)
                    self._set_lineups(lineups)
                self.step_through(block)
            done += n_rows
            on_rows(n_rows)
        self._check_order()

    def _predict_run(self, block: Block) -> Floats:
        """Predict rows that all have weight, and learn each; or rows that have none."""
        if weight_of(block.weights, 0):
            return np.array(self._step_in_pieces(block, predict=True))
        out = None
        if self.summariser and len(block.targets) < MANY_ROWS:
            out = self.predict_few(block.as_dense(self.schema.n_features).values)
        if out is None:
            return self.predict(Batch.of(block, self.schema.n_features).rows)
        return out

    def _check_correlation(self, block: Block) -> None:
        is_due = self._checks_order and not self.has_warned and block.indices is None
        if is_due and self.schema.n_features > AUTO_RIDGE_FEATURES:
            self._sample, are_alike = self._sample.with_rows(block.values, self.rows)
            if are_alike:
                self.has_warned = True
                warn_of_correlated_rows(self.schema.n_features <= MOST_EXACT_FEATURES)

    def _check_order(self) -> None:
        if not self._checks_order or self.has_warned:
            return
        if any(map(choice.has_harmful_order, self.lineups, count())):
            self.has_warned = True
            warn_of_ordered_rows()

    def blocks(self, batch: Batch, order: Indices | None) -> Iterator[Block]:
        """Return the batch's blocks, in the form that this model learns from."""
        is_dense = bool(self.summariser) and not batch.rows.sparse
        return batch.blocks(order, dense=self.takes_dense_rows or is_dense)

    def step_through(self, block: Block, done: Collection[Learner] = ()) -> None:
        """Do `step` for a block of any length, but not for the learners `done`."""
        for piece in pieces([self], block):
            self.step(piece, dict.fromkeys(done, NO_LOGS))

    def step(
        self,
        block: Block,
        logs: dict[Learner, Logs] | None = None,
        predict: bool = False,
    ) -> list[Floats]:
        """Learn rows up to the next review; return each target's predictions if asked.

        The learners in `logs` have learned these rows already. The others are added.
        No other thread may see the model meanwhile.
        """
        logs = {} if logs is None else logs
        for learner in self.learners:
            if learner not in logs:
                try:
                    logs[learner] = learner.learn(block, predict)
                except (DivergenceError, RangeError) as error:
                    self._drop_failed(learner, error)
        predictions = choice.predictions(self.lineups, logs) if predict else []
        self.pinned = {}
        self._answers = None
        self.rows += len(block.targets)
        if self.rows == self._next_review:
            self._review()
        return predictions

    def _review(self) -> None:
        with np.errstate(all="ignore"):  # a square that overflows fails its test
            lineups = choice.reviewed(
                self.lineups, self.rows, self._unknowns, self.settings
            )
        self._set_lineups(lineups)

    def _drop_failed(self, learner: Learner, error: ValueError) -> None:
        """Drop a learner that has failed on rows which another can learn, or raise."""
        lineups = list(self.lineups)
        if isinstance(error, DivergenceError):
            [target] = learner.targets
            lineup = lineups[target]
            if len(lineup.learners) == 1 or self.settings.has_unstable_momentum:
                raise diverging(self.settings.beta, self.settings.relaxation) from None
            lineups[target] = lineup.without(learner)
        elif learner is self.summariser:
            lineups = choice.without_summary(lineups, error)
        else:
            raise error
        self._set_lineups(lineups)


def pieces(models: Collection[Model], block: Block) -> Iterator[Block]:
    """Cut a block wherever one of the models, which learn each piece, is reviewed."""
    while True:
        room = min([one._next_review - one.rows for one in models], default=inf)
        if room >= len(block.targets):
            break
        yield block.cut(0, int(room))
        block = block.cut(int(room), len(block.targets))
    yield block
