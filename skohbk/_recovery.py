"""OHBKRecovery: signals from corrupted, sparse, bounded or unsigned measurements."""

from sklearn.utils import Tags

from ._base.parameters import recovery_settings
from ._base.settings import RecoverySettings
from ._base.types import Seed, Table
from ._batch.sweeps import Shuffle
from ._estimator import StreamingLinearModel
from ._saving import estimators as migrations


class OHBKRecovery(StreamingLinearModel):
    """Recover a signal exactly, from measurements that least squares cannot use.

    With every switch off this is Algorithm 1 of [1]_, and the switches combine. It has
    no other solver to fall back on: it expects columns of similar scale, and on
    noisy targets it comes no closer than the noise allows one step to.

    Parameters
    ----------
    beta : float in [0, 1), default=0.3
        Momentum. On sparse rows a step costs O(non-zeros) at 0, and otherwise
        O(n_features).
    quantile : float in (0, 1], optional
        Skip a row whose distance from the iterate is above this quantile of the last
        512. Set it a little below the share of targets that are not corrupted.
    l1 : float, default=0.0
        Soft threshold, which gives `coef_` exact zeros. Exact measurements are met at
        any value; from too few rows, a few times the largest coefficient finds the
        sparsest signal.
    bounds : (lower, upper), optional
        Limits on `coef_`. Each is a number, an array of shape (n_features,), or None.
    magnitudes : bool, default=False
        Whether the targets are ``abs(X @ signal)``. The signal is then found up to its
        sign, and predictions are magnitudes too.
    relaxation : float in (0, 2), default=1.0
        Share of the full projection to take.
    fit_intercept : bool, default=False
        Whether to learn an intercept, to which `l1` and `bounds` do not apply.
    smoothing : float in [0, 1), default=0.0
        Memory of a moving average of the steps, along which momentum then pushes in
        place of the last step. Near ``1 - 1 / n_features`` it keeps a `beta` of 0.7
        stable, which pays on correlated columns.
    max_iter : int, default=5000
        Most sweeps over the data in `fit`.
    tol : float or None, default=1e-10
        `fit` stops when the residual on all rows is below `tol` times the size of
        ``y``; with `quantile`, when that share of them fit so closely. Otherwise it
        warns. None makes exactly `max_iter` sweeps, and checks nothing.
    shuffle, random_state, warm_start, verbose
        As in `OHBKRegressor`.

    Attributes
    ----------
    coef_, intercept_, n_iter_, n_samples_seen_, n_features_in_, feature_names_in_
        As in `OHBKRegressor`.

    References
    ----------
    .. [1] B. Jarman, Y. Yaniv and D. Needell, "Online Signal Recovery via Heavy Ball
       Kaczmarz", arXiv:2211.06391.

    Examples
    --------
    >>> from skohbk import OHBKRecovery
    >>> from skohbk.datasets import stream_gaussian
    >>> X, y = next(stream_gaussian([2.0, -1.0, 0.5], batch_size=3000, random_state=0))
    >>> y[::5] = 999.0  # a fifth of the targets are wrong
    >>> OHBKRecovery(quantile=0.7).partial_fit(X, y).coef_.round(6)
    array([ 2. , -1. ,  0.5])
    """

    _migrate = staticmethod(migrations.recovery)

    def __init__(
        self,
        beta: float = 0.3,
        *,
        quantile: float | None = None,
        l1: float = 0.0,
        bounds: Table = None,
        magnitudes: bool = False,
        relaxation: float = 1.0,
        fit_intercept: bool = False,
        smoothing: float = 0.0,
        max_iter: int = 5000,
        tol: float | None = 1e-10,
        shuffle: Shuffle = True,
        random_state: Seed = None,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.beta = beta
        self.quantile = quantile
        self.l1 = l1
        self.bounds = bounds
        self.magnitudes = magnitudes
        self.relaxation = relaxation
        self.fit_intercept = fit_intercept
        self.smoothing = smoothing
        self.max_iter = max_iter
        self.tol = tol
        self.shuffle = shuffle
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose

    def _check_parameters(self) -> RecoverySettings:
        return recovery_settings(self)

    def _advice(self) -> list[str]:
        options = [
            *super()._advice(),
            "tol=None and a smaller relaxation if y is noisy",
        ]
        if self.quantile:
            options.append(
                "a lower quantile, since too few rows fit, in all or a column"
            )
        return options

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.regressor_tags.poor_score = True  # on noisy data, as the checks' is
        return tags
