"""OHBKRegressor: least squares on a stream."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Tags

from ._base.errors import warn_of_unused_beta
from ._base.parameters import as_alpha, regressor_settings
from ._base.settings import MOST_EXACT_FEATURES, Beta, Loss, Settings
from ._base.switches import PAPER, Switch
from ._base.types import Floats, Mask, Seed, Solver, Table
from ._base.undoing import lock_of
from ._batch.sweeps import Shuffle
from ._data.checks import as_rows
from ._estimator import (
    StreamingLinearModel,
    fitted_model,
    install,
    model_of,
    settings_of,
)
from ._learners.exact.square_root import coreset
from ._model.building import configured, merged, widened
from ._model.inference import coef_table, error_bars_of
from ._model.model import Model
from ._saving import estimators as migrations

if TYPE_CHECKING:
    import pandas as pd

_DEFAULT_BETA = 0.3


class OHBKRegressor(StreamingLinearModel):
    """Linear regression by Online Heavy Ball Kaczmarz.

    Each row ``a`` with target ``y`` moves the coefficients ``x`` once::

        v = beta * v + relaxation * (y - a @ x) / (a @ a) * a
        x = x + v

    That is NLMS, or ART, with momentum. It needs O(n_features) memory and no learning
    rate. It cannot cope with noise or with badly scaled columns, so by default
    other solvers run too. With ``solver="ohbk", fit_intercept=False`` this is
    Algorithm 1 of [1]_ on any data.

    Parameters
    ----------
    beta : float in [0, 1) or "adaptive", default=0.3
        Momentum, of the paper's step alone. 0 is plain Kaczmarz, which is fastest on
        uncorrelated rows; 0.4 to 0.5 suits rows that point much the same way; more
        usually diverges. "adaptive" takes the best momentum at each step (dense only).
        `fit` warns if you set it, and "auto" then answers with another solver.
    solver : {"auto", "ohbk", "exact", "ridge", "scaled"}, default="auto"
        "ohbk" is the step above. "exact" is least squares from a summary of the rows,
        X'X and X'y, for up to 4,096 features. "ridge" adds a penalty on each column in
        its own scale, and chooses its strength; with an `alpha`, it is "exact".
        "scaled" centres and scales the columns, and averages its steps, which tends to
        least squares in O(n_features) memory. "auto" is "ohbk" while that works, and
        else "exact" up to 256 features, "ridge" up to 1,024, and "scaled" beyond. With
        `halflife` or Huber's loss, and in `fit` on four rows or more for each unknown,
        it takes "scaled" in place of "ridge".
    relaxation : float in (0, 2), default=1.0
        Share of the full projection to take.
    fit_intercept : bool, default=True
        Whether to learn an intercept, as the coefficient of a column of ones.
    precondition : bool or "auto", default="auto"
        Whether steps may be centred and scaled. This and the next two are finer
        switches behind `solver`, which they must not contradict.
    average : bool or "auto", default="auto"
        Whether steps may be averaged. With both False, the solver is "ohbk".
    exact : bool or "auto", default="auto"
        Whether to keep the summary. "auto" leaves that to `solver`. It then keeps none
        if `precondition` or `average` is False, nor beyond 256 features if one is True.
    alpha : float, array-like of shape (n_targets,) or "auto", default=0.0
        Ridge penalty, as in ``Ridge``. "auto" chooses it from the summary, as
        ``BayesianRidge`` would, and implies ``solver="exact"``. With the summary,
        setting it takes effect at once. With ``solver="ohbk"``, `partial_fit` only adds
        it to each row's squared norm, as NLMS does with its epsilon.
    halflife : float, optional
        A row's weight halves after this many later rows: exactly with the summary, and
        roughly without.
    loss : {"squared_error", "huber"}, default="squared_error"
        "huber" limits the pull of wrong targets. On a stream the model, and so a saved
        copy of it, then holds up to 4,096 of the latest rows, or four for each feature
        of a summary if that is more. A summary holds up to five more for each
        coefficient: those of high leverage, such as a new category's first.
    epsilon : float >= 1, default=1.35
        Where Huber's loss turns linear, in robust standard deviations of the residuals.
    max_iter : int, default=1000
        Most sweeps over the data in `fit`.
    tol : float or None, default=1e-6
        `fit` stops when the residual is below `tol` times the spread of ``y``, or, on
        noisy data, when its correlation with the columns is below `tol`. None makes
        exactly `max_iter` row-by-row sweeps, with no warning.
    shuffle : bool or "norm", default=True
        Row order in `fit`: as given, reshuffled each sweep, or drawn in proportion to
        the weighted squared norms (for the paper's step alone).
    random_state : int, RandomState, Generator or None, default=None
        Seeds the row order in `fit`.
    warm_start : bool, default=False
        Whether `fit` starts from the current coefficients.
    verbose : int, default=0
        If positive, show a progress bar in `fit` and in long `partial_fit` calls.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        A copy of the coefficients. Assigning to it restarts the stream from the given
        ones, without a summary.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept; zero if not `fit_intercept`. It can be assigned likewise.
    coef_std_, intercept_std_ : ndarray or float, shaped as `coef_` and `intercept_`
        Their standard errors, which need the summary. With a penalty, they are the
        posterior's. They are infinite where the rows cannot tell.
    degrees_of_freedom_ : float or ndarray of shape (n_targets,)
        Those of the residuals, for Student's t. They need the summary too.
    alpha_ : float or ndarray of shape (n_targets,)
        The penalty in use. With "ridge", it applies to the scaled columns.
    solver_ : str or ndarray of shape (n_targets,)
        The solver whose answer `coef_` now is.
    exact_ : bool or ndarray of shape (n_targets,)
        Whether that is "exact".
    preconditioned_, averaged_ : bool or ndarray of shape (n_targets,)
        Whether the paper's step has given way to a solver that ignores the columns'
        scales, and to one that averages noise out.
    has_penalty, may_keep_summary : bool
        Whether the parameters ask for a penalty, and whether they allow a summary.
        These and the next need no rows.
    max_features : int or None
        How far `add_features` may go: 4,096 with a summary, and otherwise None.
    n_iter_ : int
        Sweeps made by the last call: 1 for `partial_fit`.
    n_samples_seen_ : int
        Rows of positive weight learned so far, counted again in each sweep.
    n_features_in_ : int
        Number of features.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if ``X`` had string column names.

    See Also
    --------
    MomentumSearchCV : Chooses `beta`, `alpha` and `halflife`.
    OHBKRecovery : For corrupted, sparse, bounded or unsigned measurements.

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

    _migrate = staticmethod(migrations.regressor)

    def __init__(
        self,
        beta: Beta = _DEFAULT_BETA,
        *,
        solver: Solver | Literal["auto"] = "auto",
        relaxation: float = 1.0,
        fit_intercept: bool = True,
        precondition: Switch = "auto",
        average: Switch = "auto",
        exact: Switch = "auto",
        alpha: ArrayLike | Literal["auto"] = 0.0,
        halflife: float | None = None,
        loss: Loss = "squared_error",
        epsilon: float = 1.35,
        max_iter: int = 1000,
        tol: float | None = 1e-6,
        shuffle: Shuffle = True,
        random_state: Seed = None,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.beta = beta
        self.solver = solver
        self.relaxation = relaxation
        self.fit_intercept = fit_intercept
        self.precondition = precondition
        self.average = average
        self.exact = exact
        self.alpha = alpha
        self.halflife = halflife
        self.loss = loss
        self.epsilon = epsilon
        self.max_iter = max_iter
        self.tol = tol
        self.shuffle = shuffle
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose

    def _check_parameters(self) -> Settings:
        return regressor_settings(self)

    def _advice(self) -> list[str]:
        options = super()._advice()
        if not as_alpha(self.alpha):
            options.insert(0, "alpha > 0 if there are many rare or similar features")
        if self._check_parameters().solvers == PAPER:  # by far the likeliest cause
            options.insert(
                0, 'solver="auto" if y is noisy or the columns differ in scale'
            )
        return options

    def _check_answer(self, model: Model) -> None:
        if self.solver == "auto" and self.beta != _DEFAULT_BETA:
            solvers = model.solvers()
            if "ohbk" not in solvers:
                warn_of_unused_beta(self.beta, solvers[0])

    def predict(self, X: Table, return_std: bool = False) -> Table:
        """Return ``X @ coef_.T + intercept_``.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_samples, n_features)
            The rows.
        return_std : bool, default=False
            Whether to return `y_std` too, which needs the summary.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions, in double precision.
        y_std : ndarray of the same shape
            The standard deviation of a new target of weight 1 about its prediction: the
            noise, and the uncertainty of the fit. It is infinite while the noise is
            unknown, and without a penalty for a row outside the span of those learned.

        Examples
        --------
        >>> from skohbk import OHBKRegressor
        >>> model = OHBKRegressor().partial_fit([[0], [1], [2], [3]], [0, 2, 2, 4])
        >>> y, y_std = model.predict([[1.5], [9.0]], return_std=True)
        >>> y.round(2), y_std.round(2)
        (array([ 2., 11.]), array([0.71, 2.24]))
        """
        if not return_std:
            return super().predict(X)
        with lock_of(self):  # so that both belong to the same rows
            y = super().predict(X)
            model = fitted_model(self)
            bars = error_bars_of(model, "return_std=True")
        rows = as_rows(X)
        return y, model.schema.by_row(np.array([one.of_targets(rows) for one in bars]))

    def merge(self, other: "OHBKRegressor") -> Self:
        """Add the rows that another model has learned, as if they had come next.

        Parameters
        ----------
        other : OHBKRegressor
            It is left as it is. Both models need a summary, though this one may be
            unfitted, and they must agree in their columns, `fit_intercept`, `halflife`,
            `loss` and `epsilon`. This model's `alpha` applies.

        Returns
        -------
        self : object
            The updated estimator.

        Examples
        --------
        >>> from skohbk import OHBKRegressor
        >>> here = OHBKRegressor().fit([[0], [1]], [0, 2])
        >>> there = OHBKRegressor().fit([[2], [3]], [2, 4])
        >>> here.merge(there).coef_.round(6)
        array([1.2])
        """
        if not isinstance(other, OHBKRegressor):
            raise TypeError(f"merge takes an OHBKRegressor, but got {other!r}.")
        with lock_of(self):
            model = merged(model_of(self), fitted_model(other), settings_of(self))
            return install(self, model)

    def add_features(self, new: int | Iterable[str]) -> Self:
        """Append features that were zero in all the rows so far.

        For the paper's step, and for a summary under squared error, the result is that
        of a model which had them from the start. The other learners come close. The
        model keeps its solvers, whatever its width becomes.

        Parameters
        ----------
        new : int or list of str
            How many, or their names if the model's features have names. A summary
            takes up to 4,096 features in all.

        Returns
        -------
        self : object
            The updated estimator.

        Examples
        --------
        >>> from skohbk import OHBKRegressor
        >>> model = OHBKRegressor(solver="exact").partial_fit([[0], [1]], [1, 3])
        >>> model.add_features(1).partial_fit([[0, 1]], [6]).coef_.round(6)
        array([2., 5.])
        """
        with lock_of(self):
            model = fitted_model(self)
            schema = model.schema.widened(new)
            if schema == model.schema:
                return self
            return install(self, widened(model, schema), self.n_iter_)

    def coreset(self) -> tuple[Floats, Floats, Floats]:
        """Return a few weighted rows on which least squares is as on all the rows.

        ``Lasso``, ``ElasticNet``, ``Ridge`` and ``LinearRegression`` give on these what
        they would on the whole stream. The rows are made up from the summary.

        Returns
        -------
        X : ndarray of shape (n_rows, n_features)
            At most ``2 * (n_features + 1)`` rows.
        y : ndarray of shape (n_rows,) or (n_rows, n_targets)
            Their targets.
        sample_weight : ndarray of shape (n_rows,)
            Their weights, which add up to those of the stream.

        Examples
        --------
        >>> from sklearn.linear_model import Lasso
        >>> from skohbk import OHBKRegressor
        >>> from skohbk.datasets import stream_gaussian
        >>> model = OHBKRegressor()
        >>> for X, y in stream_gaussian([2, 0, 0], 5000, random_state=0):
        ...     model = model.partial_fit(X, y)
        >>> abs(Lasso(0.1).fit(*model.coreset()).coef_).round(1)
        array([1.9, 0. , 0. ])
        """
        model = fitted_model(self)
        with model.lock:
            X, Y, weights = coreset(
                model.summarising("coreset").with_all_rows().summary
            )
        return X, model.schema.by_row(Y.T), weights

    def coef_table(
        self, confidence: float = 0.95, *, feature_names: ArrayLike | None = None
    ) -> "pd.DataFrame":
        """Return each coefficient with its error, p-value and confidence interval.

        This needs the summary. Without a penalty it is the table of statsmodels' OLS or
        WLS. It assumes that rows of equal weight have equal, independent noise;
        `RobustErrors` does not. A coefficient that the rows do not identify has an
        infinite error, and draws a warning.

        Parameters
        ----------
        confidence : float in (0, 1), default=0.95
            The level of the intervals.
        feature_names : array-like of shape (n_features,), optional
            Names for the rows. By default, `feature_names_in_`, or x0, x1 and so on.

        Returns
        -------
        table : DataFrame
            A row for each feature, by name, and then ``"intercept"`` if there is one.
            That gets an underscore if a feature has its name. The columns are
            ``estimate``, ``std_error``, ``t``, ``p_value``, ``lower`` and ``upper``.
            If ``y`` had columns, the index begins with the target.

        Examples
        --------
        >>> from skohbk import OHBKRegressor
        >>> model = OHBKRegressor().partial_fit([[0], [1], [2], [3]], [0, 2, 2, 4])
        >>> model.coef_table().loc["x0", ["estimate", "p_value"]].round(3).tolist()
        [1.2, 0.051]
        """
        return coef_table(fitted_model(self), confidence, feature_names)

    @property
    def has_penalty(self) -> bool:
        """Whether the parameters ask for a penalty."""
        return settings_of(self).has_penalty

    @property
    def may_keep_summary(self) -> bool:
        """Whether the parameters allow a summary."""
        return settings_of(self).solvers.may_summarise

    @property
    def max_features(self) -> int | None:
        """The most features that it can have, if a summary limits them."""
        model = model_of(self)
        is_limited = (
            model.summariser if model else settings_of(self).solvers.must_summarise
        )
        return MOST_EXACT_FEATURES if is_limited else None

    @property
    def alpha_(self) -> float | Floats:
        """The ridge penalty behind `coef_`."""
        model = fitted_model(self)
        with model.lock:
            alphas = []
            for target, solver in enumerate(model.solvers()):
                if solver == "ridge" or model.settings.alpha == "auto":
                    exact = model.summarising("alpha_").with_all_rows()
                    alphas.append(exact.penalties().alphas[target])
                else:
                    alphas.append(model.settings.alpha_of(target))
        return model.schema.per_target(alphas)

    @property
    def coef_std_(self) -> Floats:
        """The standard errors of `coef_`."""
        return self._standard_errors(slice(-1))

    @property
    def intercept_std_(self) -> float | Floats:
        """The standard error of `intercept_`."""
        return self._standard_errors(-1)

    @property
    def degrees_of_freedom_(self) -> float | Floats:
        """Those of the residuals."""
        model = fitted_model(self)
        bars = error_bars_of(model, "degrees_of_freedom_")
        return model.schema.per_target([max(0.0, one.freedom) for one in bars])

    def _standard_errors(self, part: int | slice) -> Table:
        model = fitted_model(self)
        bars = error_bars_of(model, "A standard error")
        return model.schema.per_target([one.of_parameters()[part] for one in bars])

    @property
    def solver_(self) -> Solver | NDArray[np.str_]:
        """The solver whose answer `coef_` now is."""
        model = fitted_model(self)
        return model.schema.per_target(model.solvers())

    @property
    def exact_(self) -> bool | Mask:
        """Whether `solver_` is "exact"."""
        return self.solver_ == "exact"

    @property
    def preconditioned_(self) -> bool | Mask:
        """Whether the paper's step has given way to a solver that ignores scales."""
        model = fitted_model(self)
        return model.schema.per_target([one.is_preconditioned for one in model.flags()])

    @property
    def averaged_(self) -> bool | Mask:
        """Whether it has given way to one that averages noise out."""
        model = fitted_model(self)
        return model.schema.per_target([one.is_averaged for one in model.flags()])

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if name in ("alpha", "solver") and model_of(self):
            with lock_of(self):  # a summary answers for any penalty, without rows
                model = fitted_model(self)
                settings = self._with_penalty(model, name, value)
                if model.summariser and settings != model.settings:
                    install(self, configured(model, settings), self.n_iter_)

    def _with_penalty(self, model: Model, name: str, value: object) -> Settings:
        """Return the model's settings with a new `alpha`, or to or from "ridge"."""
        old = model.settings
        if name == "alpha":
            alpha = as_alpha(value)
            if alpha is not None and np.size(alpha) in (1, model.schema.n_targets):
                return replace(old, alpha=alpha)
            return old
        with suppress(ValueError):  # the next call that learns says what is wrong
            new = replace(old, solvers=self._check_parameters().solvers)
            width = model.summarising("solver").first_width
            if new.solvers.must_summarise and new.is_ridge(width) != old.is_ridge(
                width
            ):
                return new
        return old

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = not isinstance(self.beta, str)
        return tags
