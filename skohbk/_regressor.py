"""OHBKRegressor: least squares on a stream."""

from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import Tags

from ._batch.sweeps import Shuffle
from ._choice import is_averaged, is_preconditioned
from ._estimator import (
    StreamingLinearModel,
    fitted_model,
    install,
    model_of,
    per_target,
    turn_to_write,
)
from ._parameters import is_size, regressor_settings
from ._saving import estimators as migrations
from ._settings import Beta, Settings, Switch
from ._types import Flags, Seed, Solver


class OHBKRegressor(StreamingLinearModel):
    """Linear regression by Online Heavy Ball Kaczmarz.

    Each row ``a`` with target ``y`` moves the coefficients ``x`` once::

        v = beta * v + relaxation * (y - a @ x) / (a @ a) * a
        x = x + v

    That is NLMS, or ART, with momentum. It needs O(n_features) memory and no learning
    rate. On noise or on badly scaled columns it stops making progress, and safeguards
    take over. Up to 256 features, a features x features summary of the rows gives exact
    least squares. Beyond, the step is scaled and averaged, and tends to least squares.
    With ``precondition=False, average=False, fit_intercept=False`` this is Algorithm 1
    of [1]_ on any data.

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
        Whether to shorten the step and report an average of the iterates, which noisy
        targets need. "auto" engages on a stall, and lets go if the residual vanishes.
    exact : bool or "auto", default="auto"
        Whether to keep the summary, with which row order does not matter. "auto" keeps
        it up to 256 features, unless `precondition` or `average` is False, and uses it
        wherever the paper's step is not solving the problem. True always uses it, and
        takes up to 4,096 features. False keeps to O(n_features).
    alpha : float, default=0.0
        Ridge penalty, as in ``Ridge``. With the summary, setting it takes effect at
        once. Without, `partial_fit` only adds it to each row's squared norm, as NLMS
        does with its epsilon.
    halflife : float, optional
        A row's weight halves after this many later rows: exactly with the summary, and
        roughly without, where it takes the place of averaging.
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
        A copy of the coefficients. Assigning to it restarts the stream from the given
        ones, without a summary.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept; zero if not `fit_intercept`. It can be assigned likewise.
    exact_ : bool or ndarray of shape (n_targets,)
        Whether `coef_` is now the summary's solution.
    preconditioned_ : bool or ndarray of shape (n_targets,)
        Whether steps are now preconditioned.
    averaged_ : bool or ndarray of shape (n_targets,)
        Whether the iterates are now averaged. That is `coef_`, unless `exact_`.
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
        beta: Beta = 0.3,
        *,
        solver: Solver | Literal["auto"] = "auto",
        relaxation: float = 1.0,
        fit_intercept: bool = True,
        precondition: Switch = "auto",
        average: Switch = "auto",
        exact: Switch = "auto",
        alpha: float = 0.0,
        halflife: float | None = None,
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
        if not self.alpha:
            options.insert(0, "alpha > 0 if there are many rare or similar features")
        if self.solver == "ohbk" or not (self.precondition or self.average):
            options.append('solver="auto" if y is noisy or the columns differ in scale')
        return options

    @property
    def solver_(self) -> Solver | NDArray[np.str_]:
        """The solver whose answer `coef_` now is."""
        model = fitted_model(self)
        return per_target(model.solvers(), model)

    @property
    def exact_(self) -> bool | Flags:
        """Whether `solver_` is "exact"."""
        return self.solver_ == "exact"

    @property
    def preconditioned_(self) -> bool | Flags:
        """Whether the paper's step has given way to a solver that ignores scales."""
        model = fitted_model(self)
        flags = [is_preconditioned(one, model.settings) for one in model.lineups]
        return per_target(flags, model)

    @property
    def averaged_(self) -> bool | Flags:
        """Whether it has given way to one that averages noise out."""
        model = fitted_model(self)
        with model.lock:
            flags = [is_averaged(one, model.settings) for one in model.lineups]
        return per_target(flags, model)

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if name == "alpha" and model_of(self) and is_size(value):
            with turn_to_write(self):  # a summary answers for any alpha, without rows
                model = fitted_model(self)
                if model.exact and value != model.settings.alpha:
                    settings = replace(model.settings, alpha=float(self.alpha))
                    install(self, model.configured(settings), self.n_iter_)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = not isinstance(self.beta, str)
        return tags
