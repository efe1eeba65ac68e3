"""DriftRegressor: parameters, calls and fitted attributes."""

from collections.abc import Callable, Iterable
from copy import copy
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import (
    BaseEstimator,
    MetaEstimatorMixin,
    MultiOutputMixin,
    RegressorMixin,
    clone,
)
from sklearn.utils import Tags

from .. import _saving
from .._copying import shallow_copy
from .._data.checks import Schema, as_batch, as_rows
from .._data.rows import Batch, Selection
from .._data.small import as_block, few_rows
from .._errors import EXPECTS_ORDERED_ROWS, not_fitted, require_intact
from .._estimator import checkpoint_of, turn_to_write
from .._learners.base import MANY_ROWS, Undo
from .._regressor import OHBKRegressor
from .._settings import AUTO_EXACT_FEATURES
from .._types import ALL, Floats, Linear, Params, Table
from .._undoing import all_or_nothing, attribute_restorer
from .correctors import Correctors
from .incoming import Given, Incoming, cut

Result = TypeVar("Result")

# The long-run model's first predictions are erratic, so these rows give only scales.
_FIRST_ROWS = 32
_FIT_BATCHES = 20


class DriftRegressor(
    MetaEstimatorMixin, MultiOutputMixin, RegressorMixin, BaseEstimator
):
    """Linear regression that follows a changing signal, with nothing to tune.

    A long-run `OHBKRegressor` learns all rows. Twelve correctors learn its residuals,
    by Kaczmarz steps of different lengths: on the level alone, on the level and the
    long-run prediction, or on the level and the features. The prediction mixes them,
    and the uncorrected model, by their recent absolute errors.

    Each batch is scored before it is learned, so the result depends on where batches
    end. Feed batches as long as you predict ahead.

    Parameters
    ----------
    estimator : OHBKRegressor, optional
        The long-run model, which is cloned. By default, ``OHBKRegressor()``.

    Attributes
    ----------
    estimator_ : OHBKRegressor
        The long-run model, which has learned all rows.
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients of the present mix.
    intercept_ : float or ndarray of shape (n_targets,)
        Its intercept. The level is corrected even if `estimator` fits no intercept.
    n_samples_seen_, n_features_in_, feature_names_in_
        As in `OHBKRegressor`.

    Notes
    -----
    If the first batch is sparse and has more than 256 features, the correctors leave
    the features out, so that a row costs O(non-zeros). They then correct the level and
    rescale the long-run model.

    Examples
    --------
    >>> import numpy as np
    >>> from skohbk import DriftRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(3000, 1))
    >>> y = np.linspace(0, 3, 3000) * X[:, 0] + 0.1 * rng.normal(size=3000)
    >>> model = DriftRegressor()
    >>> predictions = model.predict_then_fit(X, y)
    >>> model.coef_.round(1), model.estimator_.coef_.round(1)
    (array([3.]), array([1.5]))
    """

    estimator_: OHBKRegressor
    _schema: Schema
    _has_features: bool  # whether the correctors have coefficients
    _correctors: list[Correctors] | None = None  # for each target

    def __init__(self, estimator: OHBKRegressor | None = None) -> None:
        self.estimator = estimator

    def fit(self, X: Table, y: Table, sample_weight: ArrayLike | None = None) -> Self:
        """Start afresh, and learn a table in its order, as twenty batches.

        Parameters
        ----------
        X, y, sample_weight
            As in `partial_fit`.

        Returns
        -------
        self : DriftRegressor
            The fitted estimator, which describes the end of the table.
        """
        batch, _ = as_batch(X, y, sample_weight)
        batch.require_weight()
        counted = np.flatnonzero(batch.all_weights())
        batches = np.array_split(counted, min(_FIT_BATCHES, counted.size))
        edges = [rows[0] for rows in batches[1:]]
        with turn_to_write(self), batch.naming_bad_values(ValueError):
            fresh = shallow_copy(self, _correctors=None)
            for part in cut((X, y, sample_weight), batch, edges):
                fresh.partial_fit(*part)
            self.__dict__ = fresh.__dict__
        return self

    def partial_fit(
        self, X: Table, y: Table, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Score the correctors on a batch, and then learn its rows in order.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_samples, n_features)
            The next rows: as many as you predict at a time.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Their targets.
        sample_weight : array-like of shape (n_samples,), optional
            Weights for the long-run model. For the correctors, a row that is lighter
            than the mean counts as that part of a row. Zero skips a row.

        Returns
        -------
        self : DriftRegressor
            The updated estimator.
        """
        self._all_or_nothing(self._partial_fit, (X, y, sample_weight))
        return self

    def predict_then_fit(
        self, X: Table, y: Table, sample_weight: ArrayLike | None = None
    ) -> Floats:
        """Learn one row at a time, and return each row's prediction from before it.

        This equals a loop of one-row calls of `predict` and `partial_fit`, to rounding.

        Parameters
        ----------
        X, y, sample_weight
            As in `partial_fit`. A row of zero weight is predicted, but not learned.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions. Before the first row, the model is zero.
        """
        return self._all_or_nothing(self._predict_then_fit, (X, y, sample_weight))

    def _all_or_nothing(
        self, learn: Callable[[Incoming, list[Undo]], Result], given: Given
    ) -> Result:
        with turn_to_write(self):
            undos: list[Undo] = []
            token = EXPECTS_ORDERED_ROWS.set(True)
            try:
                return all_or_nothing(
                    undos, lambda: learn(self._check(given, undos), undos)
                )
            finally:
                EXPECTS_ORDERED_ROWS.reset(token)

    def _check(self, given: Given, undos: list[Undo]) -> Incoming:
        """Check a batch, and start the stream if it is the first."""
        is_early = not self._correctors or self._rows() < _FIRST_ROWS
        if not is_early and (
            block := as_block(*given, self._schema, self._has_features)
        ):
            return Incoming(given, block, self._has_features, is_early)
        batch, schema = as_batch(*given)
        if self._correctors:
            self._schema.check_features(self, given[0], batch.rows)
            self._schema.check_targets(type(self).__name__, schema)
        else:
            undos.append(attribute_restorer(self))
            self._start(schema, batch.rows.sparse)
        return Incoming(given, batch, self._has_features, is_early)

    def _start(self, schema: Schema, is_sparse: bool) -> None:
        self.estimator_ = clone(self._long_run())
        self._schema = schema
        # A regressor makes such narrow rows dense too.
        self._has_features = not is_sparse or schema.n_features <= AUTO_EXACT_FEATURES
        self._correctors = self._new_correctors()

    def _long_run(self) -> OHBKRegressor:
        if not isinstance(self.estimator, OHBKRegressor | None):
            raise ValueError(
                "The 'estimator' parameter of DriftRegressor must be an OHBKRegressor "
                f"or None. Got {self.estimator!r} instead. For a pipeline, make "
                "DriftRegressor its last step."
            )
        return OHBKRegressor() if self.estimator is None else self.estimator

    def _new_correctors(self) -> list[Correctors]:
        width = self._schema.n_features if self._has_features else 0
        return [Correctors(width) for _ in range(self._schema.n_targets)]

    def _fitted(self) -> list[Correctors]:
        if self._correctors is None:
            raise not_fitted(self)
        return self._correctors

    def _rows(self) -> int:
        return int(self._fitted()[0].state.rows)

    def _checkpoint(self, incoming: Incoming) -> list[Undo]:
        indices, n_rows = incoming.size()
        if incoming.is_early:  # those rows may be learned in several calls
            n_rows += MANY_ROWS
        undos = checkpoint_of(self.estimator_, indices, n_rows)
        return undos + [one.checkpoint() for one in self._fitted()]

    def _partial_fit(self, incoming: Incoming, undos: list[Undo]) -> None:
        if incoming.is_early:
            undos += self._checkpoint(incoming)
            self.estimator_.partial_fit(*incoming.given)
            self._learn_scales(incoming)
            return
        before = self.estimator_.predict(incoming.given[0])
        undos += self._checkpoint(incoming)
        self.estimator_.partial_fit(*incoming.given)
        if len(before) == 1:  # as in predict_then_fit, which has only that prediction
            for target, correctors in enumerate(self._fitted()):
                correctors.predict_then_learn(incoming.pieces(target, before))
            return
        after = self.estimator_.predict(incoming.given[0])
        for target, correctors in enumerate(self._fitted()):
            correctors.learn(
                incoming.pieces(target, before), incoming.pieces(target, after)
            )

    def _learn_scales(self, incoming: Incoming) -> None:
        long_run = self.estimator_.predict(incoming.given[0])
        for target, correctors in enumerate(self._fitted()):
            correctors.learn_scales(incoming.pieces(target, long_run))

    def _predict_then_fit(self, incoming: Incoming, undos: list[Undo]) -> Floats:
        undos += self._checkpoint(incoming)
        if not incoming.is_early:
            return self._predict_then_learn(incoming)
        batch = incoming.checked
        assert isinstance(batch, Batch)
        rows_left = _FIRST_ROWS - self._rows()
        edges = np.flatnonzero(batch.all_weights())[:rows_left] + 1
        with batch.naming_bad_values(ValueError):
            parts = cut(incoming.given, batch, edges.tolist())
            all_incoming = (self._check(part, undos) for part in parts)
            return np.concatenate(list(map(self._predict_then_learn, all_incoming)))

    def _predict_then_learn(self, incoming: Incoming) -> Floats:
        long_run = self.estimator_.predict_then_fit(*incoming.given)
        if incoming.is_early:
            self._learn_scales(incoming)
            return long_run
        columns = [
            correctors.predict_then_learn(incoming.pieces(target, long_run))
            for target, correctors in enumerate(self._fitted())
        ]
        return self._schema.per_target(columns).T

    def predict(self, X: Table) -> Floats:
        """Return ``X @ coef_.T + intercept_``.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions, in double precision.
        """
        with turn_to_write(self):
            correctors = self._fitted()
            long_run = self.estimator_.predict(X)
            out = np.array(long_run.T, order="C", ndmin=2)
            for rows, run in self._runs(X, len(long_run)):
                for target, one in enumerate(correctors):
                    one.correct(run, out[target, rows])
            return self._schema.by_row(out)

    def _runs(self, X: Table, n_rows: int) -> Iterable[tuple[Selection, Floats]]:
        """Return the features that the correctors have, as runs of dense rows."""
        if not self._has_features:
            return [(ALL, np.empty((n_rows, 0)))]
        if arrays := few_rows(X, self._schema, dense=True):
            values, _, _ = arrays
            return [(ALL, values)]
        rows = as_rows(X)
        self._schema.check_features(self, X, rows)
        return rows.runs(dense=True)

    def _models(self) -> list[Linear]:
        with turn_to_write(self):
            correctors = self._fitted()
            coefs = np.atleast_2d(self.estimator_.coef_)
            intercepts = np.atleast_1d(self.estimator_.intercept_)
            long_runs = map(Linear, coefs, intercepts)
            return list(map(Correctors.corrected, correctors, long_runs))

    @property
    def coef_(self) -> Floats:
        """The coefficients of the present mix."""
        coefs = [one.coef for one in self._models()]
        return self._schema.per_target(coefs)

    @property
    def intercept_(self) -> float | Floats:
        """The intercept of the present mix."""
        intercepts = [one.intercept for one in self._models()]
        return self._schema.per_target(intercepts)

    @property
    def n_samples_seen_(self) -> int:
        """Rows learned so far."""
        with turn_to_write(self):
            return self._rows()

    @property
    def n_features_in_(self) -> int:
        """Number of features."""
        return self.estimator_.n_features_in_

    @property
    def feature_names_in_(self) -> Any:
        """Their names, if ``X`` had string column names."""
        return self.estimator_.feature_names_in_

    def set_params(self, **params: Any) -> Self:
        """Set parameters. In mid-stream, those of `estimator` reach `estimator_` too.

        Parameters
        ----------
        **params : dict
            Such as ``estimator__alpha=1.0``.

        Returns
        -------
        self : DriftRegressor
            The estimator.
        """
        with turn_to_write(self):
            super().set_params(**params)
            if self._correctors:
                self.estimator_.set_params(**self._long_run().get_params())
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return self._correctors is not None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = getattr(self.estimator, "beta", None) != "adaptive"
        return tags

    def __getstate__(self) -> Params:
        with turn_to_write(self):
            saved = _saving.stamped(super().__getstate__())
            if self._correctors:
                saved["estimator_"] = copy(self.estimator_)
                saved["_schema"] = self._schema._asdict()
                saved["_correctors"] = [one.save() for one in self._correctors]
        return saved

    def __setstate__(self, saved: Params) -> None:
        attributes = _saving.upgraded(saved, _saving.unchanged)
        correctors = attributes.pop("_correctors", None)
        super().__setstate__(attributes)
        if correctors:
            self._schema = Schema(**attributes["_schema"])
            require_intact(self._schema.n_features == self.n_features_in_, "the width")
            require_intact(self._schema.n_targets == len(correctors), "the targets")
            self._correctors = self._new_correctors()
            for one, values in zip(self._correctors, correctors, strict=True):
                one.load(values)
