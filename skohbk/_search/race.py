"""Advance all candidates over a stream, scoring each row before it is learned."""

from collections import defaultdict
from collections.abc import Callable
from copy import deepcopy
from itertools import cycle
from math import inf
from typing import NamedTuple

import numpy as np
from sklearn.utils import _safe_indexing, indexable

from .._data.block import NO_VALUES
from .._data.checks import as_weights
from .._errors import DivergenceError, require_intact
from .._estimator import check_batch, model_of, settings_of, with_model
from .._model import Model
from .._pipeline import StreamingPipeline, final_parameters, reassembled, transformed
from .._transformers import without_features
from .._types import Estimator, Floats, Params, Table
from . import records
from .results import Field, Ranking, rank
from .together import learn_together
from .wrapped import is_assisted, is_bare, models_in

_DIGITS = 10
Outcome = tuple[Estimator, Floats] | None  # a candidate after a batch, and its errors


class Race(NamedTuple):
    """A stream's candidates. Advancing makes a new race, so a failure loses nothing."""

    params: list[Params]
    settings: Params  # of the wrapped estimator, to notice a change
    candidates: list[Estimator]  # None once diverged
    records: Floats
    favourite: int  # wins ties

    @classmethod
    def start(
        cls,
        params: list[Params],
        settings: Params,
        candidates: list[Estimator],
        favourite: int,
    ) -> "Race":
        """Line up candidates with clean records."""
        clean = np.zeros((len(params), records.WIDTH))
        clean[:, records.SETTLED_AT] = inf
        return cls(params, settings, candidates, clean, favourite)

    @classmethod
    def load(cls, saved: Params) -> "Race":
        """Undo `_asdict`."""
        race = cls(**saved)
        shape = len(race.candidates), records.WIDTH
        require_intact(np.shape(race.records) == shape, "the shape of the records")
        return race

    @property
    def rows(self) -> float:
        """Rows scored so far."""
        return float(self.records[:, records.ROWS].max())

    def advance(
        self,
        X: Table,
        y: Table,
        metadata: Params,
        prefix: str,
        halflife_of: Callable[[Estimator], float],
    ) -> "Race":
        """Return the race after a batch. The regressor's parameters have a `prefix`."""
        # Candidates that differ only in their regressor see the same features.
        teams = defaultdict(list)
        for k, candidate in enumerate(self.candidates):
            if candidate is not None:
                teams[_front_key(self.params[k], prefix)].append(k)
        candidates, table = [None] * len(self.candidates), np.array(self.records)
        for team in teams.values():
            members = [self.candidates[k] for k in team]
            outcomes, weights = _score_and_learn(members, X, y, metadata)
            # Only now are the targets and weights known to be valid.
            rows = _sizes_and_weights(y, weights)
            for k, outcome in zip(team, outcomes, strict=True):
                if outcome is not None:
                    candidates[k], errors = outcome
                    keep = 0.5 ** (1 / halflife_of(candidates[k]))
                    records.add_errors(errors, *rows, keep, table[k])
        return self._replace(candidates=candidates, records=table)

    def ranking(self, field: Field) -> Ranking:
        """Return the standings; a score is minus the typical recent absolute error."""
        table = self.records
        with np.errstate(invalid="ignore"):  # no row of positive weight yet
            scores = -np.exp(table[:, records.LOG_SUM] / table[:, records.WEIGHT])
        # Where a batch ends changes a summary's predictions, in their last digits.
        fractions, exponents = np.frexp(scores)
        scores = np.ldexp(fractions.round(_DIGITS), exponents)
        outsiders = np.arange(len(table)) != self.favourite
        diverged = np.array([candidate is None for candidate in self.candidates])
        assisted = [
            any(map(is_assisted, models_in(*pair)))
            for pair in zip(self.candidates, cycle(field.betas))
        ]
        settled_at = table[:, records.SETTLED_AT]
        return rank(field, scores, outsiders, settled_at, np.array(assisted), diverged)


def _front_key(params: Params, prefix: str) -> object:
    """Return what shapes a candidate's features: all parameters but the regressor's."""
    return tuple((k, id(v)) for k, v in params.items() if not k.startswith(prefix))


def _score_and_learn(
    team: list[Estimator], X: Table, y: Table, metadata: Params
) -> tuple[list[Outcome], Table]:
    """Return what becomes of each candidate, and the weights that reached them."""
    first, weights = team[0], metadata.get("sample_weight")
    if all(map(is_bare, team)):
        _, batch, schema = check_batch(first, X, y, weights)
        models = []
        for estimator in team:
            settings = settings_of(estimator)
            settings.require_suited(schema.n_targets, batch.rows.sparse)
            model = model_of(estimator) or Model.start(
                schema, settings, batch.rows.sparse
            )
            models.append(
                model if settings == model.settings else model.configured(settings)
            )
        with batch.blamed():
            learned = zip(team, learn_together(models, batch), strict=True)
        return [
            new and (with_model(old, new[0]), new[1]) for old, new in learned
        ], weights
    if isinstance(first, StreamingPipeline):
        others = {k: value for k, value in metadata.items() if k != "sample_weight"}
        metadata = final_parameters(first, weights, others)
        front, X, has_seen_targets = transformed(first, X, y, is_scored=True)
        finals, weights = _score_and_learn([one[-1] for one in team], X, y, metadata)
        blind = _blind_errors(y, weights) if has_seen_targets else None
        return [
            new
            and (reassembled(old, front, new[0]), new[1] if blind is None else blind)
            for old, new in zip(team, finals, strict=True)
        ], weights
    return [_row_by_row(deepcopy(model), X, y, metadata) for model in team], weights


def _row_by_row(model: Estimator, X: Table, y: Table, metadata: Params) -> Outcome:
    (X, y), errors = indexable(X, y), []
    if y is None or len(y) == 0:
        raise ValueError("partial_fit requires y, with at least one sample.")
    metadata = {name: as_weights(value, len(y)) for name, value in metadata.items()}
    for row in np.flatnonzero(metadata.get("sample_weight", np.ones(len(y)))):
        one_X, one_y = _safe_indexing(X, [row]), _safe_indexing(y, [row])
        guess = model.predict(one_X) if hasattr(model, "n_features_in_") else 0.0
        try:
            model.partial_fit(
                one_X, one_y, **{k: v[[row]] for k, v in metadata.items()}
            )
        except DivergenceError:
            return None
        errors.append(np.abs(np.ravel(one_y) - np.ravel(guess)).mean())
    return model, np.array(errors, float)


def _blind_errors(y: Table, sample_weight: Table) -> Floats:
    """Return the errors that stand in for those of features which have seen `y`."""
    errors = np.asarray(y, float) - without_features(y, sample_weight)
    return _sizes_and_weights(errors, sample_weight)[0]


def _sizes_and_weights(y: Table, sample_weight: Table) -> tuple[Floats, Floats]:
    """Return the mean absolute value of each row of positive weight, and its weight."""
    sizes = np.abs(np.asarray(y, float))
    sizes = sizes.reshape(len(sizes), -1).mean(axis=1)
    if sample_weight is None:
        return sizes, NO_VALUES
    weights = as_weights(sample_weight, len(sizes))
    return sizes[weights > 0], weights[weights > 0]
