"""Advance all candidates over a stream, scoring each row before it is learned."""

from collections import defaultdict
from collections.abc import Callable
from itertools import cycle
from math import inf
from typing import NamedTuple

import numpy as np
from sklearn.utils import indexable

from .._base.ages import decay
from .._base.copying import independent_copy
from .._base.errors import DivergenceError, require_intact
from .._base.types import Estimator, Floats, Params, Table
from .._base.undoing import Undo
from .._cells.targets import with_gaps
from .._data.block import NO_VALUES
from .._data.checks import as_weights
from .._data.selecting import rows_of
from .._pipeline.leakage import without_features
from .._pipeline.pipeline import (
    StreamingPipeline,
    final_parameters,
    listed,
    reassembled,
    rows_to_fit,
    transformed,
)
from . import records
from .results import Criteria, Grid, Ranking, rank
from .together import Scored, learn_together, lined_up
from .wrapped import fallback_of, is_bare, models_in

_DIGITS = 10


class Feed(NamedTuple):
    """A batch, and how to undo what has been learned from it so far."""

    X: Table
    y: Table
    metadata: Params
    undos: list[Undo]


class Race(NamedTuple):
    """A stream's candidates. They learn in place, so only copies are handed out."""

    params: list[Params]
    settings: Params  # of the wrapped estimator, to notice a change
    candidates: list[Estimator]  # None once diverged
    records: Floats
    favourite: int  # wins ties
    is_lined_up: bool = False

    @classmethod
    def start(
        cls,
        params: list[Params],
        settings: Params,
        candidates: list[Estimator],
        favourite: int,
    ) -> "Race":
        """Enter candidates with clean records."""
        clean = np.zeros((len(params), records.WIDTH))
        clean[:, records.CONVERGED_AT] = inf
        return cls(params, settings, candidates, clean, favourite)

    def save(self) -> Params:
        """Return the fields, which later batches leave alone."""
        saved = self._asdict() | {"candidates": independent_copy(self.candidates)}
        del saved["is_lined_up"]
        return saved

    @classmethod
    def load(cls, saved: Params) -> "Race":
        """Undo `save`."""
        race = cls(**saved)
        shape = len(race.candidates), records.WIDTH
        require_intact(np.shape(race.records) == shape, "the shape of the records")
        return race

    @property
    def rows(self) -> float:
        """Rows scored so far."""
        return max(self.records[:, records.ROWS].tolist())

    @property
    def is_over(self) -> bool:
        """Whether every candidate has diverged."""
        return all(candidate is None for candidate in self.candidates)

    def advance(
        self, feed: Feed, prefix: str, halflife_of: Callable[[Estimator], float]
    ) -> "Race":
        """Return the race after a batch. The regressor's parameters have a `prefix`."""
        # Candidates that differ only in their regressor see the same features.
        teams = defaultdict(list)
        for k, candidate in enumerate(self.candidates):
            if candidate is not None:
                teams[_front_key(self.params[k], prefix) if prefix else ()].append(k)
        candidates = [None] * len(self.candidates)
        table = np.array(self.records)
        for team in teams.values():
            members = [self.candidates[k] for k in team]
            all_scored, weights = _score_and_learn(members, feed, self.is_lined_up)
            # Only now are the targets and weights known to be valid.
            rows = _sizes_and_weights(feed.y, weights)
            keep = None
            for k, scored in zip(team, all_scored, strict=True):
                if scored is not None:
                    candidates[k], errors = scored
                    keep = keep or decay(1.0, halflife_of(candidates[k]))
                    records.add_errors(errors, *rows, keep, table[k])
        has_rows = self.is_lined_up or bool(table[:, records.ROWS].any())
        return self._replace(candidates=candidates, records=table, is_lined_up=has_rows)

    def ranking(self, grid: Grid) -> Ranking:
        """Return the standings; a score is minus the typical recent absolute error."""
        table = self.records
        with np.errstate(invalid="ignore"):  # no row of positive weight yet
            scores = -np.exp(table[:, records.LOG_SUM] / table[:, records.WEIGHT])
        # Where a batch ends changes a summary's predictions, in their last digits.
        fractions, exponents = np.frexp(scores)
        criteria = Criteria(
            diverged=np.array([candidate is None for candidate in self.candidates]),
            rows_to_converge=table[:, records.CONVERGED_AT],
            scores=np.ldexp(fractions.round(_DIGITS), exponents),
            errors=np.zeros(len(table)),
            fallbacks=[
                max(map(fallback_of, models_in(*pair)), default="")
                for pair in zip(self.candidates, cycle(grid.betas))
            ],
        )
        return rank(grid, criteria, self.favourite)


def _front_key(params: Params, prefix: str) -> object:
    """Return what shapes a candidate's features: all parameters but the regressor's."""
    return tuple((k, id(v)) for k, v in params.items() if not k.startswith(prefix))


def _score_and_learn(
    team: list[Estimator], feed: Feed, is_lined_up: bool
) -> tuple[list[Scored], Table]:
    """Return what becomes of each candidate, and the weights that reached them."""
    X, y, metadata, undos = feed
    first = team[0]
    weights = metadata.get("sample_weight")
    if all(map(is_bare, team)):
        team = team if is_lined_up else lined_up(team, X, y, weights)
        return learn_together(team, X, y, weights, undos), weights
    if isinstance(first, StreamingPipeline):
        others = {k: value for k, value in metadata.items() if k != "sample_weight"}
        metadata = final_parameters(first, weights, others)
        weights = metadata.get("sample_weight")
        X = listed(X)
        if weighted := rows_to_fit(first, X, y, metadata):
            X, y, metadata = weighted
            if not len(y):
                return [(one, NO_VALUES) for one in team], weights
        front, X, has_seen_targets = transformed(first, X, y, True, undos)
        finals, final_weights = _score_and_learn(
            [one[-1] for one in team], Feed(X, y, metadata, undos), is_lined_up
        )
        weights = weights if weighted else final_weights
        featureless = None
        if has_seen_targets:
            featureless = _featureless_errors(y, final_weights)
        return [
            new
            and (
                reassembled(old, front, new[0]),
                new[1] if featureless is None else featureless,
            )
            for old, new in zip(team, finals, strict=True)
        ], weights
    is_wrapper = hasattr(first, "predict_then_fit") and hasattr(first, "estimator")
    score = _in_one_call if is_wrapper else _row_by_row
    return [score(independent_copy(one), X, y, metadata) for one in team], weights


def _in_one_call(model: Estimator, X: Table, y: Table, metadata: Params) -> Scored:
    try:
        predictions = model.predict_then_fit(X, y, **metadata)
    except DivergenceError:
        return None
    targets = with_gaps(y)
    errors = targets - predictions.reshape(targets.shape)
    return model, _sizes_and_weights(errors, metadata.get("sample_weight"))[0]


def _row_by_row(model: Estimator, X: Table, y: Table, metadata: Params) -> Scored:
    X, y = indexable(X, y)
    errors = []
    if y is None or len(y) == 0:
        raise ValueError("partial_fit requires y, with at least one sample.")
    metadata = {name: as_weights(value, len(y)) for name, value in metadata.items()}
    for row in np.flatnonzero(metadata.get("sample_weight", np.ones(len(y)))):
        one_X = rows_of(X, np.array([row]))
        one_y = rows_of(y, np.array([row]))
        guess = model.predict(one_X) if hasattr(model, "n_features_in_") else 0.0
        try:
            model.partial_fit(
                one_X, one_y, **{k: v[[row]] for k, v in metadata.items()}
            )
        except DivergenceError:
            return None
        errors.append(np.abs(np.ravel(one_y) - np.ravel(guess)).mean())
    return model, np.array(errors, float)


def _featureless_errors(y: Table, sample_weight: Table) -> Floats:
    """Return the errors that stand in for those of features which have seen `y`."""
    errors = with_gaps(y) - without_features(y, sample_weight)
    return _sizes_and_weights(errors, sample_weight)[0]


def _sizes_and_weights(y: Table, sample_weight: Table) -> tuple[Floats, Floats]:
    """Return the mean absolute value of each row of positive weight, and its weight."""
    sizes = np.abs(with_gaps(y))
    if sizes.ndim > 1:
        sizes = sizes.mean(axis=1)
    is_counted = ~np.isnan(sizes)  # a table skips the rows that lack a target
    if sample_weight is None or not sizes.size:
        return sizes[is_counted], NO_VALUES
    weights = as_weights(sample_weight, len(sizes))
    is_counted &= weights > 0
    return sizes[is_counted], weights[is_counted]
