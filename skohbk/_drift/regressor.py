"""DriftRegressor: parameters, calls and fitted attributes."""

from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import (
    MultiOutputMixin,
)
from sklearn.utils import Tags, get_tags

from .. import _saving
from .._base.copying import shallow_copy
from .._base.errors import (
    EXPECTS_ORDERED_ROWS,
    context_with,
    not_fitted,
    require_intact,
)
from .._base.parameters import DRIFT, checked, require_confidence
from .._base.settings import AUTO_EXACT_FEATURES
from .._base.types import ALL, Floats, Linear, Params, Table
from .._base.undoing import Undo, all_or_nothing, attribute_restorer, lock_of
from .._data.checks import Schema, as_batch, as_rows
from .._data.events import (
    as_batch_of_one,
    first_prediction,
    plain_row,
    targets_of_one,
    weights_of_one,
)
from .._data.rows import Batch, Selection
from .._data.small import as_block, few_rows
from .._estimator import checkpoint_of, fitted_model
from .._learners.base import MANY_ROWS
from .._regressor import OHBKRegressor
from .._saving import estimators as migrations
from .._wrapper import Wrapper
from .correctors import Correctors
from .incoming import BatchArguments, Incoming, cut

Result = TypeVar("Result")

# The long-run model's first predictions are erratic, so these rows give only scales.
_FIRST_ROWS = 32
_FIT_BATCHES = 20


class DriftRegressor(MultiOutputMixin, Wrapper):
    """Linear regression that follows a changing signal, with nothing to tune.

    A long-run `OHBKRegressor` learns all rows. Twelve correctors learn its residuals,
    by Kaczmarz steps of different lengths: on the level alone, on the level and the
    long-run prediction, or on the level and the features. The prediction mixes them,
    and the uncorrected model, by their recent errors: squared ones, or absolute ones if
    the long-run model has Huber's loss.

    Each batch is scored before it is learned, so the result depends on where batches
    end. Feed batches as long as you predict ahead.

    Parameters
    ----------
    estimator : OHBKRegressor, optional
        The long-run model, which is cloned. By default, ``OHBKRegressor()``.
    delay : int, default=0
        How many rows have been predicted, but not yet learned, when a batch is
        predicted. The mix and the intervals then go by the errors that far ahead.

    Attributes
    ----------
    estimator_ : OHBKRegressor
        The long-run model, which has learned all rows.
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients of the present mix.
    intercept_ : float or ndarray of shape (n_targets,)
        Its intercept. The level is corrected even if `estimator` fits no intercept.
    recent_error_ : float or ndarray of shape (n_targets,)
        The mix's mean absolute error on about the last 200 rows, or ten batches and
        delays if that is longer, each before it was learned. NaN until there is one.
    n_samples_seen_ : int
        Rows of positive weight learned so far.
    n_features_in_ : int
        Number of features.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if ``X`` had string column names.

    See Also
    --------
    backtest : Replays a table, with batches and a delay.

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

    _kinds = (OHBKRegressor,)

    def __init__(
        self, estimator: OHBKRegressor | None = None, *, delay: int = 0
    ) -> None:
        self.estimator = estimator
        self.delay = delay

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
        with lock_of(self), batch.naming_bad_values(ValueError):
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
        It is refused if there is a `delay`.

        Parameters
        ----------
        X, y, sample_weight
            As in `partial_fit`. A row of zero weight is predicted, but not learned.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions. Before the first row, the model is zero.
        """
        if self._checked_delay():
            raise ValueError(
                "predict_then_fit learns each row before it predicts the next, which "
                f"would flatter a model with delay={self.delay}. Use skohbk.backtest."
            )
        return self._all_or_nothing(self._predict_then_fit, (X, y, sample_weight))

    def learn_one(self, x: Table, y: Table, sample_weight: float = 1.0) -> Self:
        """Learn one row, as `partial_fit` would.

        Parameters
        ----------
        x, y, sample_weight
            As in `OHBKRegressor.learn_one`.

        Returns
        -------
        self : DriftRegressor
            The updated estimator.
        """
        with lock_of(self):
            schema = self._schema if self._correctors else None
            weights = weights_of_one(sample_weight)
            return self.partial_fit(self._row(x), targets_of_one(y, schema), weights)

    def predict_one(self, x: Table) -> float | Floats:
        """Predict one row, as `predict` would.

        Parameters
        ----------
        x : one-dimensional array, list or Series, or mapping
            As in `OHBKRegressor.learn_one`.

        Returns
        -------
        y : float, or ndarray of shape (n_targets,)
            The prediction, which is 0 before any row has been learned.
        """
        with lock_of(self):
            if not self._correctors:
                return 0.0
            return first_prediction(self.predict(self._row(x)))

    def _row(self, x: Table) -> Table:
        """Return an event as the X of a batch."""
        schema = self._schema if self._correctors else None
        X = None
        if schema and not schema.feature_names:
            X = plain_row(x, schema, fitted_model(self.estimator_).may_take_dense_rows)
        if X is None or not np.isfinite(X).all():
            return as_batch_of_one(x, schema, get_tags(self).input_tags.sparse)
        return X

    def _checked_delay(self) -> int:
        if not (type(self.delay) is int and self.delay >= 0):  # which is quicker
            checked(self, DRIFT)
        return self.delay

    def _all_or_nothing(
        self, learn: Callable[[Incoming, list[Undo]], Result], given: BatchArguments
    ) -> Result:
        with lock_of(self):
            undos: list[Undo] = []
            return context_with(EXPECTS_ORDERED_ROWS).run(
                all_or_nothing, undos, lambda: learn(self._check(given, undos), undos)
            )

    def _check(self, given: BatchArguments, undos: list[Undo]) -> Incoming:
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
        self.estimator_ = self._new_estimator()
        self._schema = schema
        # A regressor makes such narrow rows dense too.
        self._has_features = not is_sparse or schema.n_features <= AUTO_EXACT_FEATURES
        self._correctors = [Correctors(self._width()) for _ in range(schema.n_targets)]

    def _width(self) -> int:
        """Return how many features the correctors have."""
        return self._schema.n_features if self._has_features else 0

    def _fitted(self) -> list[Correctors]:
        if self._correctors is None:
            raise not_fitted(self)
        return self._correctors

    def _rows(self) -> int:
        return int(self._fitted()[0].state.rows)

    def _prepare(self, incoming: Incoming, undos: list[Undo]) -> None:
        """Note how to undo a batch, and pass the parameters on to the correctors."""
        indices, n_rows = incoming.size()
        if incoming.is_early:  # those rows may be learned in several calls
            n_rows += MANY_ROWS
        undos += checkpoint_of(self.estimator_, indices, n_rows)
        delay = self._checked_delay()
        for correctors in self._fitted():
            undos.append(correctors.checkpoint())
            correctors.configure(delay, is_robust=self.estimator_.loss == "huber")

    def _partial_fit(self, incoming: Incoming, undos: list[Undo]) -> None:
        X, _, _ = incoming.given
        if incoming.is_early:
            self._prepare(incoming, undos)
            self.estimator_.partial_fit(*incoming.given)
            self._learn_scales(incoming)
            return
        before = self.estimator_.predict(X)
        self._prepare(incoming, undos)
        self.estimator_.partial_fit(*incoming.given)
        # One row is learned as in predict_then_fit, which has no later prediction.
        after = before if len(before) == 1 else self.estimator_.predict(X)
        for target, correctors in enumerate(self._fitted()):
            if after is before and not self.delay:
                correctors.predict_then_learn(incoming.pieces(target, before))
                continue
            if not correctors.has_scored:
                correctors.begin_scoring(incoming.pieces(target, before))
            correctors.learn(
                incoming.pieces(target, before), incoming.pieces(target, after)
            )

    def _learn_scales(self, incoming: Incoming) -> None:
        long_run = self.estimator_.predict(incoming.given[0])
        for target, correctors in enumerate(self._fitted()):
            correctors.learn_scales(incoming.pieces(target, long_run))

    def _predict_then_fit(self, incoming: Incoming, undos: list[Undo]) -> Floats:
        self._prepare(incoming, undos)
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

    def add_features(self, new: int | Iterable[str]) -> Self:
        """Append features that were zero in all the rows so far.

        Parameters
        ----------
        new : int or list of str
            As in `OHBKRegressor.add_features`.

        Returns
        -------
        self : DriftRegressor
            The updated estimator.
        """
        with lock_of(self):
            self._fitted()
            schema = self._schema.widened(new)
            names = (schema.feature_names or [])[self._schema.n_features :]
            added = names if schema.feature_names else new
            grown = shallow_copy(self, _schema=schema)
            grown.estimator_ = shallow_copy(self.estimator_).add_features(added)
            grown._correctors = [one.widened(grown._width()) for one in self._fitted()]
            self.__dict__ = grown.__dict__
        return self

    def predict(self, X: Table, return_std: bool = False) -> Table:
        """Return ``X @ coef_.T + intercept_``.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_samples, n_features)
            The rows.
        return_std : bool, default=False
            Whether to return `y_std` too.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions, in double precision.
        y_std : ndarray of the same shape
            The root mean square of the errors behind `predict_interval`. It is the
            same for each row, and infinite until there are two errors.
        """
        with lock_of(self):
            correctors = self._fitted()
            long_run = self.estimator_.predict(X)
            out = np.array(long_run.T, order="C", ndmin=2)
            for rows, run in self._runs(X, len(long_run)):
                for target, one in enumerate(correctors):
                    one.correct(run, out[target, rows])
            y = self._schema.by_row(out)
            if not return_std:
                return y
            deviations = [one.standard_deviation() for one in correctors]
            return y, np.full(y.shape, self._schema.per_target(deviations))

    def predict_interval(self, X: Table, confidence: float = 0.95) -> Floats:
        """Return intervals for new targets, from the mix's errors on unseen rows.

        They use the last 1,000 errors, rescaled to the size of the latest ones, and so
        widen when the signal gets harder. Their coverage holds over time, and not for
        each kind of row: all rows of a call get the same width.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_samples, n_features)
            The rows.
        confidence : float in (0, 1), default=0.95
            The share of the targets that should fall inside. The intervals are infinite
            until there are ``2 / (1 - confidence) - 1`` errors, and always above 0.998.

        Returns
        -------
        ends : ndarray of shape (n_samples, 2) or (n_samples, n_targets, 2)
            The lower and the upper end.

        Examples
        --------
        >>> import numpy as np
        >>> from skohbk import DriftRegressor
        >>> X, noise = np.random.default_rng(0).normal(size=(2, 4000, 1))
        >>> model = DriftRegressor().fit(X, 5 * X[:, 0] + noise[:, 0])
        >>> model.predict_interval([[1.0]]).round()
        array([[3., 7.]])
        """
        require_confidence(confidence)
        with lock_of(self):
            y = self.predict(X)
            margins = [one.margins(confidence) for one in self._fitted()]
            return y[..., None] + self._schema.per_target(margins)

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
        with lock_of(self):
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
    def recent_error_(self) -> float | Floats:
        """The mix's recent mean absolute error."""
        with lock_of(self):
            errors = [one.recent_error() for one in self._fitted()]
        return self._schema.per_target(errors)

    @property
    def n_samples_seen_(self) -> int:
        """Rows learned so far."""
        with lock_of(self):
            return self._rows()

    @property
    def n_features_in_(self) -> int:
        """Number of features."""
        return self.estimator_.n_features_in_

    @property
    def feature_names_in_(self) -> Any:
        """Their names, if ``X`` had string column names."""
        return self.estimator_.feature_names_in_

    def __sklearn_is_fitted__(self) -> bool:
        return self._correctors is not None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = getattr(self.estimator, "beta", None) != "adaptive"
        return tags

    def _saved(self, attributes: Params) -> Params:
        if not self._correctors:
            return {}
        correctors = [one.save() for one in self._correctors]
        return {"_schema": self._schema._asdict(), "_correctors": correctors}

    def __setstate__(self, saved: Params) -> None:
        attributes = _saving.upgraded(saved, migrations.drift)
        correctors = attributes.pop("_correctors", None)
        super().__setstate__(attributes)
        if correctors:
            self._schema = Schema(**attributes["_schema"])
            require_intact(self._schema.n_features == self.n_features_in_, "the width")
            require_intact(self._schema.n_targets == len(correctors), "the targets")
            self._correctors = [
                Correctors.load(one, self._width()) for one in correctors
            ]
