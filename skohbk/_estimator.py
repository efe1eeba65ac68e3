"""What `OHBKRegressor` and `OHBKRecovery` share: calls in, fitted attributes out."""

import warnings
from threading import RLock
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from ._batch.sweeps import Plan, Shuffle
from ._data import checks
from ._data.checks import Schema
from ._data.rows import Batch
from ._kernels.part import require_intact, twin_of
from ._model import saving
from ._model.model import Model
from ._model.shortcut import Shortcut, predict_one
from ._parameters import draw_seed
from ._progress import progress
from ._types import Floats, Linear

LOCK = "_turn"
_UNSAVED = (LOCK, "_valid_settings", "_shortcut")


def turn_to_write(estimator: Any) -> Any:
    """Return the lock by which the threads that change an estimator take turns."""
    attributes = estimator.__dict__
    return attributes.get(LOCK) or attributes.setdefault(LOCK, RLock())


class StreamingLinearModel(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A linear estimator that holds a `Model`.

    A call that learns replaces the model in one assignment, so a reader that has
    fetched it sees all of one model. The search, the curves and Dask go through the
    functions below this class.
    """

    max_iter: int
    tol: float | None
    shuffle: Shuffle
    random_state: Any
    warm_start: bool
    verbose: int
    n_iter_: int

    _model: Model | None = None
    # What the last partial_fit established. Any assignment to the estimator voids both.
    _valid_settings: Any = None
    _shortcut: Shortcut | None = None

    def _check_parameters(self) -> Any:
        """Check all parameters, and return the model's settings."""
        raise NotImplementedError

    def _check_rows(self, batch: Batch, settings: Any) -> None:
        """Refuse measurements that these settings cannot learn from."""

    def _solve(self, model: Model, batch: Batch, plan: Plan) -> tuple[int, bool]:
        """Sweep; return how often, and whether `tol` was met."""
        raise NotImplementedError

    def _advice(self) -> list[str]:
        """Return what to try if it was not."""
        return ["a larger max_iter or tol", *["shuffle=True"] * (not self.shuffle)]

    def fit(
        self,
        X: Any,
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
            Weights of the squared errors. Zero skips a row. The paper's step gives a
            row of any positive weight its full projection.
        coef_init : array-like, optional
            Starting coefficients, in the shape of `coef_`.
        intercept_init : float or array-like of shape (n_targets,), optional
            Starting intercept.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        with turn_to_write(self):
            measurements = X, y, sample_weight
            settings, batch, schema = check_batch(self, *measurements, self.warm_start)
            if batch.weights is not None and not batch.weights.any():
                raise ValueError(
                    "Sample weights are all zero, so there is nothing to fit."
                )
            if self.warm_start and self._model:
                coef_init = self.coef_ if coef_init is None else coef_init
                if intercept_init is None and settings.fit_intercept:
                    intercept_init = self.intercept_
            # Sweeps that run to the end forget where they began, as a summary does.
            start, forgets = _start(coef_init, intercept_init), self.tol is not None
            model = _first_model(schema, settings, batch, start, forgets)
            seed = draw_seed(self.random_state) if self.shuffle else 0
            most_rows = self.max_iter * batch.rows.n_rows
            with progress(self.verbose, "fit", most_rows) as on_rows:
                plan = Plan(self.max_iter, self.tol, self.shuffle, seed, on_rows)
                sweeps, converged = self._solve(model, batch, plan)
            if not converged:  # before anything is stored, in case warnings are errors
                warnings.warn(
                    f"{type(self).__name__} did not reach tol={self.tol} in max_iter="
                    f"{self.max_iter} sweeps. Try {', or '.join(self._advice())}.",
                    ConvergenceWarning,
                    stacklevel=2,
                )
            return install(self, model, sweeps)

    def partial_fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        coef_init: ArrayLike | None = None,
        intercept_init: ArrayLike | None = None,
    ) -> Self:
        """Learn each row once, in order, continuing the stream.

        How the stream is cut into batches does not change the result.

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
        with self.__dict__.get(LOCK) or turn_to_write(self):
            shortcut = self._shortcut
            is_bare = sample_weight is coef_init is intercept_init is None
            if not (shortcut and is_bare and shortcut.is_bare and shortcut.learn(X, y)):
                self._learn(X, y, sample_weight, _start(coef_init, intercept_init))
        return self

    def predict_then_fit(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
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
        >>> model = OHBKRegressor(exact=True)
        >>> model.predict_then_fit([[0], [1], [2], [3]], [1, 3, 5, 7]).round(9)
        array([0., 1., 5., 7.])
        """
        with turn_to_write(self):
            shortcut = self._shortcut if sample_weight is None else None
            out = predict_one(fitted_model(self), X) if shortcut else None
            if shortcut and out is not None and shortcut.learn(X, y):
                return out
            return self._learn(X, y, sample_weight, predict=True)

    def _learn(
        self, X: Any, y: Any, weights: Any, start: Any = None, predict: bool = False
    ) -> Any:
        settings, batch, schema = check_batch(self, X, y, weights)
        model = self._model
        shortcut = self._shortcut if weights is start is None and not predict else None
        if shortcut and shortcut.learn(batch.rows.source, batch.targets[:, 0]):
            return None
        if model is None:
            model = _first_model(schema, settings, batch, start, forgets=False)
        elif start:
            raise ValueError(
                "coef_init and intercept_init apply to the first partial_fit call "
                "only. To move a running model, assign to coef_ or intercept_."
            )
        n_rows = batch.rows.n_rows
        out = np.empty((schema.n_targets, n_rows)) if predict else None
        if self.verbose:
            with progress(True, "partial_fit", n_rows, delay=0.5) as on_rows:
                model = model.learn(batch, settings, out, on_rows)
        else:
            model = model.learn(batch, settings, out)
        install(self, model)
        self.__dict__["_valid_settings"] = settings
        if Shortcut.suits(model, batch):
            self.__dict__["_shortcut"] = Shortcut(model)
        return None if out is None else _by_row(out, model)

    def predict(self, X: Any) -> Floats:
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
        if (out := predict_one(model, X)) is not None:
            return out
        rows = checks.as_rows(X)
        model.schema.check_features(self, X, rows)
        return _by_row(model.predict(rows), model)

    @property
    def coef_(self) -> Any:
        """A copy of the coefficients."""
        model = fitted_model(self)
        return per_target([one.coef.copy() for one in model.estimate().models], model)

    @coef_.setter
    def coef_(self, coef: ArrayLike) -> None:
        with turn_to_write(self):
            self._restart(coef, self.intercept_)

    @property
    def intercept_(self) -> Any:
        """The intercept."""
        model = fitted_model(self)
        return per_target([np.float64(b) for _, b in model.estimate().models], model)

    @intercept_.setter
    def intercept_(self, intercept: ArrayLike) -> None:
        with turn_to_write(self):
            self._restart(self.coef_, intercept)

    def _restart(self, coef: Any, intercept: Any) -> None:
        model = fitted_model(self)
        origins = _origins(model.schema, model.settings, (coef, intercept), "_")
        install(self, model.restarted(origins), self.n_iter_)

    @property
    def n_samples_seen_(self) -> int:
        """Rows learned so far."""
        return fitted_model(self).rows_seen

    def __setattr__(self, name: str, value: Any) -> None:
        if LOCK not in self.__dict__:  # it has learned nothing, so nothing is void
            return super().__setattr__(name, value)
        with turn_to_write(self):
            self.__dict__.update(_valid_settings=None, _shortcut=None)
            return super().__setattr__(name, value)

    def __sklearn_is_fitted__(self) -> bool:
        return self._model is not None

    def __getstate__(self) -> dict[str, Any]:
        saved = saving.stamped(super().__getstate__())
        for name in _UNSAVED:
            saved.pop(name, None)
        if saved.get("_model"):
            saved["_model"] = saved["_model"].save()
        return saved

    def __setstate__(self, saved: dict[str, Any]) -> None:
        attributes = self._upgraded(saved)
        if attributes.get("_model"):
            attributes["_model"] = model = Model.load(attributes["_model"])
            width = model.schema.n_features
            require_intact(attributes["n_features_in_"] == width, "the width")
        super().__setstate__(attributes)

    def _upgraded(self, saved: dict[str, Any]) -> dict[str, Any]:
        return saving.upgraded(saved)


def model_of(estimator: StreamingLinearModel) -> Model | None:
    """Return an estimator's model, or None if it is not fitted."""
    return estimator._model


def fitted_model(estimator: StreamingLinearModel) -> Model:
    """Return an estimator's model, which it must have."""
    model = estimator._model
    if model is None:
        raise NotFittedError(
            f"This {type(estimator).__name__} instance is not fitted yet. Call 'fit' "
            "or 'partial_fit' first."
        )
    return model


def settings_of(estimator: StreamingLinearModel) -> Any:
    """Check an estimator's parameters, and return its model's settings."""
    return estimator._valid_settings or estimator._check_parameters()


def check_batch(
    estimator: Any, X: Any, y: Any, sample_weight: Any, continues: bool = True
) -> tuple[Any, Batch, Schema]:
    """Check parameters and measurements, which may have to match the earlier ones."""
    settings, model = settings_of(estimator), estimator._model
    batch, schema = checks.as_batch(X, y, sample_weight)
    check_rows(estimator, batch, settings)
    if model and continues and schema != model.schema:
        model.schema.check_features(estimator, X, batch.rows)
        model.schema.check_targets(estimator, schema)
    return settings, batch, schema


def check_rows(estimator: StreamingLinearModel, batch: Batch, settings: Any) -> None:
    """Refuse measurements that an estimator's settings cannot learn from."""
    estimator._check_rows(batch, settings)


def install(estimator: Any, model: Model, n_iter: int = 1) -> Any:
    """Make `model` the estimator's own, and return the estimator."""
    attributes, schema, old = estimator.__dict__, model.schema, estimator._model
    fitted: dict[str, Any] = {"_model": model, "_shortcut": None, "n_iter_": n_iter}
    if old is None or old.schema is not schema:
        fitted["n_features_in_"] = schema.n_features
        if schema.feature_names is None:
            attributes.pop("feature_names_in_", None)
        else:
            fitted["feature_names_in_"] = np.array(schema.feature_names, object)
    attributes.update(fitted)
    return estimator


def with_model(estimator: Any, model: Model, n_iter: int = 1) -> Any:
    """Return a twin of the estimator that holds `model`, quicker than a clone."""
    twin = twin_of(estimator, {LOCK: RLock(), "_valid_settings": model.settings})
    return install(twin, model, n_iter)


def per_target(values: list[Any], model: Model) -> Any:
    """Return the one value if y was one-dimensional, and otherwise an array."""
    return np.array(values) if model.schema.target_shape else values[0]


def _by_row(predictions: Floats, model: Model) -> Floats:
    return predictions.T if model.schema.target_shape else predictions[0]


def _start(coef: Any, intercept: Any) -> Any:
    """Return the pair, or None if neither is given."""
    return None if coef is None and intercept is None else (coef, intercept)


def _first_model(
    schema: Schema, settings: Any, batch: Batch, start: Any, forgets: bool
) -> Model:
    """Return a model at `start`, which is a pair (coef, intercept), or None."""
    origins = start and _origins(schema, settings, start, "_init")
    if origins and not any(coef.any() or intercept for coef, intercept in origins):
        origins = None
    # A starting point stands for earlier rows, which a summary would not know.
    summarise = origins is None or forgets or settings.exact is True
    return Model(schema, settings, batch.rows.sparse, origins, summarise)


def _origins(schema: Schema, settings: Any, given: Any, suffix: str) -> list[Linear]:
    """Check a given pair (coef, intercept), and return it by target."""
    (coef, intercept), shape = given, (schema.n_targets, schema.n_features)
    coef = np.zeros(shape[1]) if coef is None else coef
    coefs = checks.as_coefficients(coef, shape, "coef" + suffix)
    intercept = 0.0 if intercept is None else intercept
    intercepts = checks.as_coefficients(intercept, shape[:1], "intercept" + suffix)
    if intercepts.any() and not settings.fit_intercept:
        raise ValueError(f"intercept{suffix} must be zero when fit_intercept=False.")
    return [*map(Linear, coefs, intercepts.tolist())]
