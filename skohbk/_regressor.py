"""OHBKRegressor: parameters, validation and fitted attributes."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils import Tags

from . import _input, _saving
from ._parameters import draw_seed, step_settings
from ._progress import progress
from ._solver import modes, products
from ._solver.layout import Floats, Indices
from ._solver.rows import NO_VALUES, Batch, is_readable
from ._solver.shortcut import Shortcut
from ._solver.state import Beta, Settings, State, Switch
from ._solver.sweeps import Shuffle, sweep
from ._solver.update import learn

_CACHES = ("_valid_settings", "_shortcut")


class OHBKRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear regression by Online Heavy Ball Kaczmarz.

    Each row ``a`` with target ``y`` moves the coefficients ``x`` once::

        v = beta * v + relaxation * (y - a @ x) / (a @ a) * a
        x = x + v

    Memory is O(n_features) and there is no learning rate. When that step stalls, on
    noise or on badly scaled columns, preconditioning and averaging engage, and the
    estimate tends to least squares. With ``precondition=False, average=False,
    fit_intercept=False`` this is Algorithm 1 of [1]_ on any data.

    Parameters
    ----------
    beta : float in [0, 1) or "adaptive", default=0.3
        Momentum. 0 is plain Kaczmarz, which is fastest on uncorrelated rows; 0.4 to
        0.5 suits rows that point much the same way; more usually diverges.
        "adaptive" takes the error-minimising momentum at each step (dense input only).
    relaxation : float in (0, 2), default=1.0
        Share of the full projection to take.
    fit_intercept : bool, default=True
        Whether to learn an intercept, as the coefficient of a column of ones.
    precondition : bool or "auto", default="auto"
        Whether to centre and scale the columns online. `coef_` stays in the units of
        the data. "auto" engages when the plain step stalls.
    average : bool or "auto", default="auto"
        Whether to temper the step and report an average of the iterates, which noisy
        targets need. "auto" engages on a stall, and lets go if the residual vanishes.
        Use False to track a signal that drifts.
    max_iter : int, default=1000
        Most sweeps over the data in `fit`.
    tol : float or None, default=1e-6
        `fit` stops when the residual is below `tol` times the spread of ``y``, or, on
        noisy data, when its correlation with the columns is below `tol`. None makes
        exactly `max_iter` row-by-row sweeps, with no warning.
    shuffle : bool or "norm", default=True
        Row order in `fit`: as given, reshuffled each sweep, or drawn in proportion to
        the weighted squared norms (reshuffled once a safeguard has engaged).
    random_state : int, RandomState, Generator or None, default=None
        Seeds the row order in `fit`.
    warm_start : bool, default=False
        Whether `fit` starts from the current coefficients.
    verbose : int, default=0
        If positive, show a progress bar in `fit` and in long `partial_fit` calls.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients. Assigning to it restarts the stream from the given ones;
        editing it in place does not.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept; zero if not `fit_intercept`. It can be assigned likewise.
    preconditioned_ : bool or ndarray of shape (n_targets,)
        Whether steps are now preconditioned.
    averaged_ : bool or ndarray of shape (n_targets,)
        Whether `coef_` is now an average.
    n_iter_ : int
        Sweeps made by the last call: 1 for `partial_fit`.
    n_samples_seen_ : int
        Rows of positive weight learned so far, counted again in each sweep.
    n_features_in_ : int
        Number of features.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if ``X`` had string column names.

    See Also
    --------
    MomentumSearchCV : Chooses `beta`.

    References
    ----------
    .. [1] B. Jarman, Y. Yaniv and D. Needell, "Online Signal Recovery via Heavy Ball
       Kaczmarz", arXiv:2211.06391.

    Examples
    --------
    >>> from skohbk import OHBKRegressor
    >>> from skohbk.datasets import stream_uniform
    >>> model = OHBKRegressor()
    >>> for X, y in stream_uniform([2.0, -1.0, 0.5], 1000, random_state=0):
    ...     model = model.partial_fit(X, y)
    >>> model.coef_.round(6)
    array([ 2. , -1. ,  0.5])
    """

    _states: list[State]  # one for each target
    _flat: bool  # whether y is one-dimensional
    # What the last partial_fit established. Any assignment to the estimator voids both.
    _valid_settings: Settings | None = None
    _shortcut: Shortcut | None = None

    def __init__(
        self,
        beta: Beta = 0.3,
        *,
        relaxation: float = 1.0,
        fit_intercept: bool = True,
        precondition: Switch = "auto",
        average: Switch = "auto",
        max_iter: int = 1000,
        tol: float | None = 1e-6,
        shuffle: Shuffle = True,
        random_state: Any = None,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.beta = beta
        self.relaxation = relaxation
        self.fit_intercept = fit_intercept
        self.precondition = precondition
        self.average = average
        self.max_iter = max_iter
        self.tol = tol
        self.shuffle = shuffle
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        coef_init: ArrayLike | None = None,
        intercept_init: ArrayLike | None = None,
    ) -> Self:
        """Sweep over a data set until `tol` is met.

        Once averaging has engaged, the remaining sweeps take the step on all rows at
        once (conjugate gradients), which ends at the least-squares solution.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_samples, n_features)
            The measurement rows.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The targets.
        sample_weight : array-like of shape (n_samples,), optional
            Weights of the squared errors that an averaged model minimises. Zero skips
            a row. Without averaging, any positive weight gives the full projection.
        coef_init : array-like, optional
            Starting coefficients, in the shape of `coef_`.
        intercept_init : float or array-like of shape (n_targets,), optional
            Starting intercept.

        Returns
        -------
        self : OHBKRegressor
            The fitted estimator.
        """
        settings = step_settings(self)
        batch, flat = self._check_batch(X, y, sample_weight, settings)
        names = _input.feature_names(X)
        if batch.weights is not None and not batch.weights.any():
            raise ValueError("Sample weights are all zero, so there is nothing to fit.")
        if self.warm_start and self.__sklearn_is_fitted__():
            self._check_continuation(X, batch)
            if coef_init is None:
                coef_init = self.coef_
            if intercept_init is None and self.fit_intercept:
                intercept_init = self.intercept_
        states = _start(batch, settings, coef_init, intercept_init)
        most_rows = self.max_iter * batch.rows.n_rows
        with progress(self.verbose, "fit", most_rows) as on_rows:
            outcomes = sweep(
                states,
                batch,
                max_iter=self.max_iter,
                tol=self.tol,
                shuffle=self.shuffle,
                seed=draw_seed(self.random_state) if self.shuffle else 0,
                on_rows=on_rows,
            )
        if not all(outcome.converged for outcome in outcomes):
            # Before anything is stored, in case warnings are errors.
            warnings.warn(self._advice(), ConvergenceWarning, stacklevel=2)
        _input.record_features(self, batch.rows.n_features, names)
        self._flat = flat
        self._store(states, max(outcome.sweeps for outcome in outcomes))
        return self

    def _advice(self) -> str:
        options = ["a larger max_iter or tol"]
        if not self.shuffle:
            options.append("shuffle=True")
        if self.precondition is not True:
            options.append("precondition=True if the columns differ in scale")
        if not self.average:
            options.append('average="auto" if the targets are noisy')
        return (
            f"OHBKRegressor did not reach tol={self.tol} in max_iter={self.max_iter} "
            f"sweeps. Try {', or '.join(options)}."
        )

    def partial_fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        coef_init: ArrayLike | None = None,
        intercept_init: ArrayLike | None = None,
    ) -> Self:
        """Take one step per row, in order, continuing the stream.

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
        self : OHBKRegressor
            The updated estimator.
        """
        shortcut = self._shortcut
        if not (
            shortcut
            and sample_weight is coef_init is intercept_init is None
            and shortcut.learn(X, y)
        ):
            self._learn(X, y, sample_weight, coef_init, intercept_init)
        return self

    def _score_and_learn(self, X: Any, y: Any, sample_weight: Any = None) -> Floats:
        """Do `partial_fit`, and return each row's error before it was learned."""
        return self._learn(X, y, sample_weight, scored=True)

    def _learn(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        coef_init: Any = None,
        intercept_init: Any = None,
        *,
        scored: bool = False,
        order: Indices | None = None,
    ) -> Any:
        settings = self._valid_settings or step_settings(self)
        batch, flat = self._check_batch(X, y, sample_weight, settings)
        is_first = not self.__sklearn_is_fitted__()
        if is_first:
            names = _input.feature_names(X)
            states = _start(batch, settings, coef_init, intercept_init)
        elif coef_init is None and intercept_init is None:
            self._check_continuation(X, batch)
            states = self._states
        else:
            raise ValueError(
                "coef_init and intercept_init apply to the first partial_fit call "
                "only. To move a running model, assign to coef_ or intercept_."
            )
        residuals = None
        if scored:
            counted = batch.rows.n_rows
            if batch.weights is not None:
                counted = int(np.count_nonzero(batch.weights))
            residuals = np.empty((len(states), counted))
        if self.verbose:
            with progress(True, "partial_fit", batch.rows.n_rows, delay=0.5) as on_rows:
                states = learn(states, batch, settings, residuals, on_rows, order)
        else:
            states = learn(states, batch, settings, residuals, order=order)
        if is_first:
            _input.record_features(self, batch.rows.n_features, names)
            self._flat = flat
        self._store(states, n_iter=1)
        self.__dict__["_valid_settings"] = settings
        if self._takes_bare_arrays() and not (
            self.verbose or batch.rows.sparse or states[0].sparse
        ):
            self.__dict__["_shortcut"] = Shortcut(states[0], batch.rows.source)
        return residuals

    def predict(self, X: Any) -> Floats:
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
        states = self._fitted_states()
        if (
            type(X) is np.ndarray
            and X.shape == (1, self.n_features_in_)
            and self._takes_bare_arrays()
            and is_readable(X)
        ):  # the checks below would cost more than the product
            kernel, out = products.dense_forward(X.dtype), np.empty(1)
            if kernel(X, NO_VALUES, *states[0].estimate(), out):
                return out
        rows = _input.as_rows(X)
        _input.check_features(self, X, rows)
        predictions = products.predict_from_states(rows, states)
        return predictions[0] if self._flat else predictions.T

    def _takes_bare_arrays(self) -> bool:
        return self._flat and "feature_names_in_" not in self.__dict__

    def _fork(self) -> Self:
        """Return a copy that can learn without affecting this one, quickly."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        if self.__sklearn_is_fitted__():
            twin._store([state.copy() for state in self._states], self.n_iter_)
        return twin

    def _store(self, states: list[State], n_iter: int) -> None:
        attributes = self.__dict__  # past __setattr__: the settings stay valid
        attributes.update(_states=states, n_iter_=n_iter)
        attributes.pop("_shortcut", None)

    def _check_batch(
        self, X: Any, y: Any, sample_weight: Any, settings: Settings
    ) -> tuple[Batch, bool]:
        batch, flat = _input.as_batch(X, y, sample_weight)
        if batch.rows.sparse and settings.beta == "adaptive":
            raise ValueError(
                'beta="adaptive" does not support sparse input, on which a step would '
                "cost O(n_features). Use a number for beta, or pass dense rows."
            )
        return batch, flat

    def _check_continuation(self, X: Any, batch: Batch) -> None:
        _input.check_features(self, X, batch.rows)
        if batch.targets.shape[1] != len(self._states):
            raise ValueError(
                f"y has {batch.targets.shape[1]} targets, but OHBKRegressor was fitted "
                f"with {len(self._states)}."
            )

    def _fitted_states(self) -> list[State]:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                "This OHBKRegressor instance is not fitted yet. Call 'fit' or "
                "'partial_fit' first."
            )
        return self._states

    def _per_target(self, values: list[Any]) -> Any:
        return values[0] if self._flat else np.array(values)

    def _restart(self, coef: Any, intercept: Any) -> None:
        states = self._fitted_states()
        shape = (len(states), self.n_features_in_)
        origins = _origins(shape, states[0].settings, coef, intercept, "_")
        self._states = [
            modes.restart(*pair) for pair in zip(states, origins, strict=True)
        ]

    @property
    def coef_(self) -> Any:
        """The coefficients."""
        return self._per_target(
            [state.estimate()[0] for state in self._fitted_states()]
        )

    @coef_.setter
    def coef_(self, coef: ArrayLike) -> None:
        self._restart(coef, self.intercept_)

    @property
    def intercept_(self) -> Any:
        """The intercept."""
        states = self._fitted_states()
        return self._per_target([np.float64(state.estimate()[1]) for state in states])

    @intercept_.setter
    def intercept_(self, intercept: ArrayLike) -> None:
        self._restart(self.coef_, intercept)

    @property
    def preconditioned_(self) -> Any:
        """Whether steps are now preconditioned."""
        return self._per_target(
            [state.preconditioned for state in self._fitted_states()]
        )

    @property
    def averaged_(self) -> Any:
        """Whether `coef_` is now an average."""
        return self._per_target([state.averaged for state in self._fitted_states()])

    @property
    def n_samples_seen_(self) -> int:
        """Rows learned so far."""
        return max(state.steps for state in self._fitted_states())

    def __setattr__(self, name: str, value: Any) -> None:
        if "_valid_settings" in self.__dict__:
            for cache in _CACHES:
                self.__dict__.pop(cache, None)
        super().__setattr__(name, value)

    def __sklearn_is_fitted__(self) -> bool:
        return "_states" in self.__dict__

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = not isinstance(self.beta, str)
        return tags

    def __getstate__(self) -> dict[str, Any]:
        saved = _saving.stamped(super().__getstate__())
        for name in _CACHES:
            saved.pop(name, None)
        if "_states" in saved:
            saved["_states"] = [state.save() for state in self._states]
        return saved

    def __setstate__(self, saved: dict[str, Any]) -> None:
        attributes = _saving.upgraded(saved)
        if "_states" in attributes:
            attributes["_states"] = [State.load(one) for one in attributes["_states"]]
        super().__setstate__(attributes)


def _origins(
    shape: tuple[int, int], settings: Settings, coef: Any, intercept: Any, suffix: str
) -> list[tuple[Floats, float]]:
    """Check a given model, and return each target's coefficients and intercept."""
    coef = np.zeros(shape[1]) if coef is None else coef
    coefs = _input.as_coefficients(coef, shape, "coef" + suffix)
    intercept = 0.0 if intercept is None else intercept
    intercepts = _input.as_coefficients(intercept, shape[:1], "intercept" + suffix)
    if intercepts.any() and not settings.fit_intercept:
        raise ValueError(f"intercept{suffix} must be zero when fit_intercept=False.")
    return list(zip(coefs, intercepts, strict=True))


def _start(batch: Batch, settings: Settings, coef: Any, intercept: Any) -> list[State]:
    shape = (batch.targets.shape[1], batch.rows.n_features)
    origins: list[Any] = [None] * shape[0]
    if coef is not None or intercept is not None:
        origins = _origins(shape, settings, coef, intercept, "_init")
    return [modes.start(shape[1], settings, batch.rows.sparse, one) for one in origins]
