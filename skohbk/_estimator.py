"""What `OHBKRegressor` and `OHBKRecovery` share: calls in, fitted attributes out."""

import warnings
from math import inf
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import get_tags

from . import _saving
from ._base.copying import shallow_copy
from ._base.errors import RangeError, not_fitted, require_intact
from ._base.parameters import draw_seed
from ._base.progress import progress_bar
from ._base.settings import Settings
from ._base.types import NUMBER, Estimator, Floats, Indices, Linear, Params, Seed, Table
from ._base.undoing import Undo, attribute_restorer, lock_of
from ._batch import fitting
from ._batch.sweeps import Plan, Shuffle
from ._data import checks
from ._data.block import NO_VALUES, Block
from ._data.checks import Schema
from ._data.events import (
    as_batch_of_one,
    first_prediction,
    plain_row,
    targets_of_one,
    weights_of_one,
)
from ._data.rows import Batch
from ._data.small import as_block, few_rows
from ._model.building import Start, configured, restarted
from ._model.model import Model
from ._saving import model as saved_model


class StreamingLinearModel(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A linear estimator that holds a `Model`.

    The search, the curves and Dask go through the functions below this class.
    """

    max_iter: int
    tol: float | None
    shuffle: Shuffle
    random_state: Seed
    warm_start: bool
    verbose: int
    n_iter_: int

    _migrate: _saving.Migration
    _model: Model | None = None
    # Whether the model has the present parameters, and has just done `partial_fit`.
    _is_streaming = False

    def _check_parameters(self) -> Settings:
        """Check all parameters, and return the model's settings."""
        raise NotImplementedError

    def _advice(self) -> list[str]:
        """Return what to try if `fit` does not reach `tol`."""
        return ["a larger max_iter or tol", *["shuffle=True"] * (not self.shuffle)]

    def _check_answer(self, model: Model) -> None:
        """Warn if what `fit` has found is not what the parameters suggest."""

    def fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        coef_init: ArrayLike | None = None,
        intercept_init: ArrayLike | None = None,
    ) -> Self:
        """Solve a data set, sweeping over it until `tol` is met.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_samples, n_features)
            The measurement rows.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The targets.
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the squared errors. Zero skips a row, whose target may then be
            NaN. The paper's step takes a full projection for any positive weight.
        coef_init : array-like, optional
            Starting coefficients, in the shape of `coef_`.
        intercept_init : float or array-like of shape (n_targets,), optional
            Starting intercept.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        with lock_of(self):
            settings, batch, schema = check_batch(
                self, X, y, sample_weight, continues=self.warm_start
            )
            batch.require_weight()
            if self.warm_start and self._model:
                coef_init = self.coef_ if coef_init is None else coef_init
                if intercept_init is None and settings.fit_intercept:
                    intercept_init = self.intercept_
            origins = _origins(schema, settings, coef_init, intercept_init, "_init")
            # Sweeps that run to the end forget where they began, as a summary does.
            start = _start(
                schema, settings, origins, self.tol is not None, is_stream=False
            )
            seed = draw_seed(self.random_state) if self.shuffle else 0
            most_rows = self.max_iter * batch.rows.n_rows
            with (
                progress_bar(self.verbose, "fit", most_rows) as on_rows,
                batch.naming_bad_values(),
            ):
                plan = Plan(self.max_iter, self.tol, self.shuffle, seed, on_rows)
                model, sweeps, converged = fitting.fit(start, batch, plan)
            if not converged:  # before anything is stored, in case warnings are errors
                warnings.warn(
                    f"{type(self).__name__} did not reach tol={self.tol} in max_iter="
                    f"{self.max_iter} sweeps. Try {', or '.join(self._advice())}.",
                    ConvergenceWarning,
                    stacklevel=2,
                )
            self._check_answer(model)
            return install(self, model, sweeps)

    def partial_fit(
        self,
        X: Table,
        y: Table,
        sample_weight: ArrayLike | None = None,
        *,
        coef_init: ArrayLike | None = None,
        intercept_init: ArrayLike | None = None,
    ) -> Self:
        """Learn each row once, in order, continuing the stream.

        How the stream is cut into batches changes the result by rounding at most.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_samples, n_features)
            The next rows.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Their targets.
        sample_weight : array-like of shape (n_samples,), optional
            As in `fit`.
        coef_init, intercept_init : array-like, optional
            As in `fit`; allowed in the first call only.

        Returns
        -------
        self : object
            The updated estimator.
        """
        with lock_of(self):
            is_usual = coef_init is intercept_init is None
            if not is_usual or self._learn_few(X, y, sample_weight, False) is None:
                self._learn(X, y, sample_weight, coef_init, intercept_init)
        return self

    def predict_then_fit(
        self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Floats:
        """Do `partial_fit`, and return each row's prediction from just before it.

        This equals a loop of one-row calls of `predict` and `partial_fit`, to rounding.
        It is how a stream is scored, and it is an adaptive filter's output.

        Parameters
        ----------
        X, y, sample_weight
            As in `partial_fit`. A row of zero weight is predicted, but not learned.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions. Before the first row, the model is zero.

        Examples
        --------
        >>> from skohbk import OHBKRegressor
        >>> model = OHBKRegressor(solver="exact")
        >>> model.predict_then_fit([[0], [1], [2], [3]], [1, 3, 5, 7]).round(9)
        array([0., 1., 5., 7.])
        """
        with lock_of(self):
            few = self._learn_few(X, y, sample_weight, True)
            if few is not None:
                return fitted_model(self).schema.per_target(few).T
            out = self._learn(X, y, sample_weight, predict=True)
            return fitted_model(self).schema.by_row(out)

    def learn_one(self, x: Table, y: Table, sample_weight: float = 1.0) -> Self:
        """Learn one row, as `partial_fit` would.

        Parameters
        ----------
        x : one-dimensional array, list or Series, or mapping
            The row. A mapping's keys are the features' names or positions, and an
            absent one is zero. The first row that is learned fixes the features.
        y : float, or array-like of shape (n_targets,)
            Its target.
        sample_weight : float, default=1.0
            Its weight.

        Returns
        -------
        self : object
            The updated estimator.

        Examples
        --------
        >>> from skohbk import OHBKRegressor
        >>> model = OHBKRegressor(solver="exact")
        >>> for area, price in [(30, 100), (50, 160), (40, 130)]:
        ...     model = model.learn_one({"area": area}, price)
        >>> round(model.predict_one({"area": 60}), 6)
        190.0
        """
        with lock_of(self):
            model = self._model
            if model and self._is_streaming:
                X = plain_row(x, model.schema, model.may_take_dense_rows)
                if X is not None and self._learn_row(model, X, y, sample_weight):
                    return self
            schema = model.schema if model else None
            X = as_batch_of_one(x, schema, get_tags(self).input_tags.sparse)
            weights = weights_of_one(sample_weight)
            return self.partial_fit(X, targets_of_one(y, schema), weights)

    def _learn_row(self, model: Model, X: Floats, y: Table, weight: float) -> bool:
        """Learn a plain row with a plain target, or return False and learn nothing."""
        is_plain = isinstance(y, NUMBER) and isinstance(weight, NUMBER)
        if not (is_plain and 0 < weight < inf and model.schema.n_targets == 1):
            return False
        targets = np.array(y, float, ndmin=2)
        weights = NO_VALUES if weight == 1 else np.array([weight], float)
        try:
            model.learn_block(
                tuple.__new__(Block, (X, None, None, targets, weights)), False
            )
        except RangeError:  # the way of a batch names the cause
            return False
        return True

    def predict_one(self, x: Table) -> float | Floats:
        """Predict one row, as `predict` would.

        Parameters
        ----------
        x : one-dimensional array, list or Series, or mapping
            As in `learn_one`.

        Returns
        -------
        y : float, or ndarray of shape (n_targets,)
            The prediction, which is 0 before any row has been learned.
        """
        model = self._model
        if model is None:
            return 0.0
        X = plain_row(x, model.schema, model.may_take_dense_rows)
        out = None if X is None else model.predict_few(X)
        if out is None:
            return first_prediction(
                self.predict(as_batch_of_one(x, model.schema, True))
            )
        return out[:, 0] if model.schema.target_shape else out.item()

    def _learn_few(
        self, X: Table, y: Table, sample_weight: Table, predict: bool
    ) -> list[Floats] | None:
        """Do `_learn` quickly for a small batch, or return None and learn nothing."""
        model = self._model
        if model and self._is_streaming:
            block = one_block(X, y, sample_weight, model)
            try:
                return model.learn_block(block, predict) if block else None
            except RangeError:
                pass  # `_learn` has the whole batch, and names the cause
        return None

    def _learn(
        self,
        X: Table,
        y: Table,
        sample_weight: Table,
        coef_init: Table = None,
        intercept_init: Table = None,
        predict: bool = False,
    ) -> Floats:
        """Learn a batch; if asked to `predict`, return a row for each target."""
        settings, batch, schema = check_batch(self, X, y, sample_weight)
        model = self._model
        if model is None:
            origins = _origins(schema, settings, coef_init, intercept_init, "_init")
            model = _start(schema, settings, origins, False).model(batch.rows.sparse)
        elif not (coef_init is intercept_init is None):
            raise ValueError(
                "coef_init and intercept_init apply to the first partial_fit call "
                "only. To move a running model, assign to coef_ or intercept_."
            )
        elif settings != model.settings:
            model = configured(model, settings)
        n_rows = batch.rows.n_rows
        out = np.empty((schema.n_targets, n_rows if predict else 0))
        bar = progress_bar(self.verbose, "partial_fit", n_rows, delay=0.5)
        with bar as on_rows, batch.naming_bad_values():
            # Nobody sees a new model unless it succeeds.
            model.learn(batch, on_rows, out if predict else None, model is self._model)
        install(self, model)
        self.__dict__["_is_streaming"] = True
        return out

    def predict(self, X: Table) -> Floats:
        """Return ``X @ coef_.T + intercept_``, or its size if fitted to magnitudes.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions, in double precision.
        """
        model = fitted_model(self)
        stays_sparse = not model.summariser and issparse(X)
        if not stays_sparse and (arrays := few_rows(X, model.schema, dense=True)):
            values, _, _ = arrays
            out = model.predict_few(values)
            if out is not None:
                return model.schema.by_row(out)
        rows = checks.as_rows(X)
        model.schema.check_features(self, X, rows)
        return model.schema.by_row(model.predict(rows))

    @property
    def coef_(self) -> Floats:
        """A copy of the coefficients."""
        model = fitted_model(self)
        return model.schema.per_target(
            [one.linear.coef.copy() for one in model.answers()]
        )

    @coef_.setter
    def coef_(self, coef: ArrayLike) -> None:
        with lock_of(self):
            self._restart(coef, self.intercept_)

    @property
    def intercept_(self) -> float | Floats:
        """The intercept."""
        model = fitted_model(self)
        intercepts = [np.float64(one.linear.intercept) for one in model.answers()]
        return model.schema.per_target(intercepts)

    @intercept_.setter
    def intercept_(self, intercept: ArrayLike) -> None:
        with lock_of(self):
            self._restart(self.coef_, intercept)

    def _restart(self, coef: Table, intercept: Table) -> None:
        old = fitted_model(self)
        origins = _origins(old.schema, old.settings, coef, intercept, "_")
        install(self, restarted(old, origins), self.n_iter_)

    @property
    def n_samples_seen_(self) -> int:
        """Rows learned so far."""
        model = fitted_model(self)
        with model.lock:
            return model.rows

    def __setattr__(self, name: str, value: object) -> None:
        if self._model is None:  # which keeps the constructor quick
            return super().__setattr__(name, value)
        with lock_of(self):
            self.__dict__["_is_streaming"] = False
            return super().__setattr__(name, value)

    def __sklearn_is_fitted__(self) -> bool:
        return self._model is not None

    def __getstate__(self) -> Params:
        saved = _saving.stamped(super().__getstate__())
        saved.pop("_is_streaming", None)
        if saved.get("_model"):
            saved["_model"] = saved_model.save(saved["_model"])
        return saved

    def __setstate__(self, saved: Params) -> None:
        attributes = _saving.upgraded(saved, self._migrate)
        if attributes.get("_model"):
            model = attributes["_model"] = saved_model.load(attributes["_model"])
            width = model.schema.n_features
            require_intact(attributes["n_features_in_"] == width, "the width")
        super().__setstate__(attributes)


def model_of(estimator: StreamingLinearModel) -> Model | None:
    """Return an estimator's model, or None if it is not fitted."""
    return estimator._model


def fitted_model(estimator: StreamingLinearModel) -> Model:
    """Return an estimator's model, which it must have."""
    model = estimator._model
    if model is None:
        raise not_fitted(estimator)
    return model


def settings_of(estimator: StreamingLinearModel) -> Settings:
    """Check an estimator's parameters, and return its model's settings."""
    if estimator._is_streaming:
        return fitted_model(estimator).settings
    return estimator._check_parameters()


def check_batch(
    estimator: StreamingLinearModel,
    X: Table,
    y: Table,
    sample_weight: Table,
    continues: bool = True,
) -> tuple[Settings, Batch, Schema]:
    """Check parameters and measurements, which may have to match the earlier ones."""
    settings = settings_of(estimator)
    batch, schema = checks.as_batch(X, y, sample_weight)
    settings.require_suited(schema.n_targets, batch.rows.sparse)
    model = estimator._model
    if model and continues and schema != model.schema:
        model.schema.check_features(estimator, X, batch.rows)
        model.schema.check_targets(type(estimator).__name__, schema)
    return settings, batch, schema


def install(estimator: Estimator, model: Model, n_iter: int = 1) -> Estimator:
    """Make `model` the estimator's own, and return the estimator."""
    attributes = estimator.__dict__
    old = estimator._model
    fitted: Params = {"_model": model, "_is_streaming": False, "n_iter_": n_iter}
    if old is None or old.schema is not model.schema:
        fitted["n_features_in_"] = model.schema.n_features
        if model.schema.feature_names is None:
            attributes.pop("feature_names_in_", None)
        else:
            fitted["feature_names_in_"] = np.array(model.schema.feature_names, object)
    attributes.update(fitted)
    return estimator


def with_model(estimator: Estimator, model: Model, n_iter: int = 1) -> Estimator:
    """Return a copy of the estimator that holds `model`, quicker than a clone."""
    return install(shallow_copy(estimator), model, n_iter)


def checkpoint_of(
    estimator: StreamingLinearModel, indices: Indices | None, n_rows: int
) -> list[Undo]:
    """Return how to undo so many rows, whose entries have `indices` if sparse."""
    undos = [attribute_restorer(estimator)]
    if model := estimator._model:
        with model.lock:
            undos += model.checkpoint(indices, n_rows)
    return undos


def one_block(X: Table, y: Table, sample_weight: Table, model: Model) -> Block | None:
    """Return a small batch as the model takes it, or None if it needs `check_batch`."""
    if type(X) is not np.ndarray and model.settings.is_adaptive and issparse(X):
        return None
    return as_block(X, y, sample_weight, model.schema, model.takes_dense_rows)


def _start(
    schema: Schema,
    settings: Settings,
    origins: list[Linear],
    forgets: bool,
    is_stream: bool = True,
) -> Start:
    if origins and not forgets and not settings.solvers.must_summarise:
        # A starting point stands for earlier rows, which a summary would not know. And
        # if they are noisy, the paper's step would spoil it before a review notices.
        return Start(
            schema, settings, settings.learners(has_summary=False)[-1:], origins
        )
    return Start.usual(schema, settings, origins, is_stream)


def _origins(
    schema: Schema, settings: Settings, coef: Table, intercept: Table, suffix: str
) -> list[Linear]:
    """Check a given model, and return it by target; or nothing, if it is zero."""
    if coef is intercept is None:
        return []
    shape = (schema.n_targets, schema.n_features)
    coefs = checks.as_coefficients(coef, shape, "coef" + suffix)
    intercepts = checks.as_coefficients(intercept, shape[:1], "intercept" + suffix)
    if intercepts.any() and not settings.fit_intercept:
        raise ValueError(f"intercept{suffix} must be zero when fit_intercept=False.")
    if not (coefs.any() or intercepts.any()):
        return []
    return list(map(Linear, coefs, intercepts.tolist()))
