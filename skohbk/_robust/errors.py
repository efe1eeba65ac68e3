"""RobustErrors: parameters, calls and results."""

import warnings
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin

from .. import _saving
from .._base.copying import shallow_copy
from .._base.errors import ReadingError, not_fitted
from .._base.parameters import ROBUST_ERRORS, checked
from .._base.types import Estimator, Floats, Params, Table
from .._base.undoing import Undo, all_or_nothing, attribute_restorer, lock_of
from .._cells.targets import Targets
from .._data.checks import Schema, as_batch
from .._data.rows import Batch
from .._estimator import fitted_model
from .._model.inference import (
    Estimates,
    as_table,
    listing,
    parameter_names,
    warn_of_pooled_rows,
    warn_of_unidentified,
)
from .._pipeline.pipeline import encodes, feature_names, flattened, innermost
from .._regressor import OHBKRegressor
from .._saving import estimators as migrations
from .reading import Checksums, LeastSquaresFit
from .sums import Clusters, Windows

if TYPE_CHECKING:
    import pandas as pd

_FEW_GROUPS = 10
_FAR_SMALLER = 5  # times than the ordinary error


class RobustErrors(MetaEstimatorMixin, BaseEstimator):
    """Standard errors for unequal, clustered or serially correlated noise.

    They need the final residuals, so this reads a fitted model's rows a second time.
    The errors are clustered if the rows come with `groups`, Newey and West's if there
    are `lags`, and otherwise White's HC1. All three equal those of statsmodels, with
    its small-sample corrections and t-tests.

    The model is left as it is. The results describe it as it was at the first batch.

    Parameters
    ----------
    model : OHBKRegressor, or a TableRegressor, pipeline or search that ends in one
        It may be frozen. It must be fitted and have a summary, with no penalty,
        half-life or Huber's loss.
    lags : int, default=0
        How many rows apart the noise may be correlated. The rows must then be read in
        time order. Those of weight zero do not count.

    Attributes
    ----------
    covariance_ : ndarray of shape (n_rows, n_rows) or (n_targets, n_rows, n_rows)
        Of the parameters, in the order of the rows of `coef_table`. One that the rows
        do not identify has an infinite variance, and NaN for its covariances.
    n_groups_ : int
        The number of clusters, if the rows came with `groups`.

    Examples
    --------
    >>> from skohbk import OHBKRegressor, RobustErrors
    >>> X = [[row] for row in range(30)]
    >>> firms = [row // 3 for row in range(30)]
    >>> y = [row + 4 * (firms[row] % 3) for row in range(30)]
    >>> model = OHBKRegressor().fit(X, y)
    >>> errors = RobustErrors(model).fit(X, y, groups=firms)
    >>> errors.coef_table()["std_error"].round(2).to_dict()
    {'x0': 0.13, 'intercept': 2.09}
    """

    _fit: LeastSquaresFit | None = None
    _schema: Schema
    _shown: list[int]  # the parameters, in the order of the table
    _names: list[str]  # of those
    _checksums: Checksums
    _windows: list[Windows]  # by target
    _clusters: Clusters | None  # in place of those, if there are groups

    def __init__(self, model: Estimator, lags: int = 0) -> None:
        self.model = model
        self.lags = lags

    def fit(
        self,
        X: Table,
        y: Table,
        sample_weight: ArrayLike | None = None,
        groups: Table = None,
    ) -> Self:
        """Start afresh, and read all of the model's rows at once.

        Parameters
        ----------
        X, y, sample_weight, groups
            As in `partial_fit`.

        Returns
        -------
        self : RobustErrors
            Ready for `coef_table`.
        """
        with lock_of(self):
            fresh = shallow_copy(self, _fit=None)
            fresh.partial_fit(X, y, sample_weight, groups)._completed_fit()
            self.__dict__ = fresh.__dict__
        return self

    def partial_fit(
        self,
        X: Table,
        y: Table,
        sample_weight: ArrayLike | None = None,
        groups: Table = None,
    ) -> Self:
        """Read some more of the model's rows. The batches may be cut anywhere.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix
            Rows that the model has learned, in the form in which it took them.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Their targets.
        sample_weight : array-like of shape (n_samples,), optional
            The weights with which it learned them.
        groups : array-like of shape (n_samples,), optional
            The cluster of each row, as any hashable label but a missing value. A
            cluster's rows may come in any order and any batches. 7, 7.0 and "7" are
            one label, as are a date and its ISO 8601 text. "1.1" and "1.10" are two.

        Returns
        -------
        self : RobustErrors
            The updated object.
        """
        with lock_of(self):
            undos = [attribute_restorer(self)]
            all_or_nothing(undos, self._read, X, y, sample_weight, groups, undos)
        return self

    def _check_parameters(self, regressor: Estimator, has_groups: bool) -> None:
        if encodes(regressor):
            raise not_fitted(regressor)
        if not isinstance(regressor, OHBKRegressor):
            raise ValueError(
                "The 'model' parameter of RobustErrors must be an OHBKRegressor, or a "
                "TableRegressor, pipeline or fitted search that ends in one. Got "
                f"{regressor!r}."
            )
        checked(self, ROBUST_ERRORS)
        if has_groups and self.lags:
            raise ValueError("groups cannot be combined with lags. Use one of them.")
        if self._fit and has_groups != (self._clusters is not None):
            raise ValueError("groups must be passed with every batch, or with none.")
        if self._fit and self.lags != len(self._windows[0].latest):
            raise ValueError("lags has changed since the first batch. Call fit.")

    def _read(
        self, X: Table, y: Table, sample_weight: Table, groups: Table, undos: list[Undo]
    ) -> None:
        front, final = flattened(self.model)
        regressor = innermost(final)
        self._check_parameters(regressor, groups is not None)
        fit = self._fit or self._start(front, final, groups is not None)
        for step in front:
            X = step.transform(X)
        if encodes(final):
            X = final.encode(X)
            if not X.shape[0]:
                return
            targets = Targets.of(y, sample_weight, X.shape[0])
            y = targets.as_given()
            sample_weight = targets.weights
        batch, schema = as_batch(X, y, sample_weight)
        self._schema.check_features(regressor, X, batch.rows)
        self._schema.check_targets("the model", schema)
        rows = self._checksums.rows + batch.n_counted
        if rows > fit.rows:
            fit.require_own(Checksums(rows))
        with batch.naming_bad_values():
            self._add(fit, batch, groups, undos)

    def _start(
        self, front: list[Estimator], final: Estimator, has_groups: bool
    ) -> LeastSquaresFit:
        model = fitted_model(innermost(final))
        fit = LeastSquaresFit.of(model)
        if self.lags >= max(1, fit.rows):
            raise ValueError(
                f"lags must be fewer than the model's {fit.rows} rows, got {self.lags}."
            )
        names = feature_names(front, final)
        n = model.schema.n_features
        shown = list(range(n))
        if encodes(final):
            _require_repeatable(final.encoding_)
            shown = [k for some in final.column_features_.values() for k in some]
            names = final.get_feature_names_out(names)
        has_intercept = model.settings.fit_intercept
        all_names = parameter_names(model.schema, has_intercept, names)
        shape = model.schema.n_targets, fit.root.shape[1]
        self._schema = model.schema
        self._shown = [*shown, n] if has_intercept else shown
        self._names = [all_names[j] for j in self._shown]
        self._checksums = Checksums()
        self._windows = [Windows.empty(shape[1], self.lags)] * shape[0]
        self._clusters = Clusters([], np.zeros((0, *shape))) if has_groups else None
        self._fit = fit
        return fit

    def _add(
        self, fit: LeastSquaresFit, batch: Batch, groups: Table, undos: list[Undo]
    ) -> None:
        counted = batch.counted_rows()
        if self._clusters:
            places = self._clusters.places_of(groups, batch.rows.n_rows, counted, undos)
        done = 0
        for block in batch.blocks(counted, dense=True):
            scores, self._checksums = fit.scores(block, self._checksums)
            if self._clusters:
                self._clusters.add(places[done : done + len(scores)], scores)
            else:
                self._windows = [
                    one.added(scores[:, target])
                    for target, one in enumerate(self._windows)
                ]
            done += len(scores)

    def _completed_fit(self) -> LeastSquaresFit:
        if self._fit is None:
            raise not_fitted(self)
        self._fit.require_own(self._checksums)
        if self._clusters and self.n_groups_ < 2:
            raise ReadingError(
                "Clustered errors need at least two groups, but got one."
            )
        return self._fit

    def _covariances(self) -> tuple[LeastSquaresFit, list[Floats], int]:
        """Return the fit, each target's covariance, and the degrees of freedom."""
        fit = self._completed_fit()
        freedom = fit.rows - fit.rank
        # The small-sample corrections are Stata's, as in statsmodels.
        factor = fit.rows / max(1, freedom)
        if self._clusters:
            totals = self._clusters.totals()
            count = len(totals)
            factor *= count / (count - 1) * (fit.rows - 1) / fit.rows
            freedom = count - 1
            middles = [one.T @ one for one in totals.swapaxes(0, 1)]
        else:
            middles = [one.middle() for one in self._windows]
        shown = np.ix_(self._shown, self._shown)
        covariances = [
            fit.covariance(target, factor * middle)[shown]
            for target, middle in enumerate(middles)
        ]
        return fit, covariances, freedom

    @property
    def covariance_(self) -> Floats:
        """The covariance of the parameters."""
        with lock_of(self):
            _, covariances, _ = self._covariances()
        return self._schema.per_target(covariances)

    @property
    def n_groups_(self) -> int:
        """The number of clusters that have had a row of positive weight."""
        with lock_of(self):
            if self._fit is None:
                raise not_fitted(self)
            if self._clusters is None:
                raise ReadingError("n_groups_ needs rows that come with groups.")
            return len(self._clusters.totals())

    def coef_table(self, confidence: float = 0.95) -> "pd.DataFrame":
        """Return each coefficient with its robust error, p-value and interval.

        Parameters
        ----------
        confidence : float in (0, 1), default=0.95
            The level of the intervals.

        Returns
        -------
        table : DataFrame
            As from `OHBKRegressor.coef_table`. A warning says if there are fewer than
            ten groups, and names any errors under a fifth of the ordinary ones.
        """
        with lock_of(self):
            fit, covariances, freedom = self._covariances()
        estimates = [
            Estimates(values[self._shown], np.sqrt(covariance.diagonal()), freedom)
            for values, covariance in zip(fit.estimates, covariances, strict=True)
        ]
        table = as_table(estimates, self._names, self._schema, confidence)
        warn_of_unidentified(self._names, fit.is_identified[self._shown])
        self._warn_of_small_errors(fit, estimates)
        return table

    def _warn_of_small_errors(
        self, fit: LeastSquaresFit, estimates: list[Estimates]
    ) -> None:
        if self._clusters and self.n_groups_ < _FEW_GROUPS:
            warnings.warn(
                f"There are only {self.n_groups_} groups. With fewer than {_FEW_GROUPS}"
                ", clustered errors and their p-values can be far too small.",
                stacklevel=3,
            )
        robust = np.array([one.std_errors for one in estimates])
        ordinary = fit.ordinary_errors()[:, self._shown]
        is_small = (_FAR_SMALLER * robust < ordinary).any(axis=0)
        if names := [self._names[j] for j in np.flatnonzero(is_small)]:
            warnings.warn(
                f"The robust errors of {listing(names)} are over {_FAR_SMALLER} times "
                "smaller than the ordinary ones, so do not trust their p-values. That "
                "happens if a coefficient rests on a few groups or rows, as the dummy "
                "of a cluster does.",
                stacklevel=3,
            )

    def __sklearn_is_fitted__(self) -> bool:
        return self._fit is not None

    def __sklearn_clone__(self) -> Self:
        return type(self)(self.model, self.lags)  # a clone of the model is not fitted

    def __getstate__(self) -> Params:
        with lock_of(self):
            saved = _saving.stamped(super().__getstate__())
            if self._fit:
                for name in ("_fit", "_schema", "_checksums"):
                    saved[name] = saved[name]._asdict()
                saved["_windows"] = [one._asdict() for one in self._windows]
                saved["_clusters"] = self._clusters and self._clusters.save()
        return saved

    def __setstate__(self, saved: Params) -> None:
        attributes = _saving.upgraded(saved, migrations.robust_errors)
        super().__setstate__(attributes)
        if attributes.get("_fit"):
            self._fit = LeastSquaresFit(**attributes["_fit"])
            self._schema = Schema(**attributes["_schema"])
            self._checksums = Checksums(**attributes["_checksums"])
            self._windows = [Windows(**one) for one in attributes["_windows"]]
            clusters = attributes["_clusters"]
            self._clusters = clusters and Clusters(**clusters)


def _require_repeatable(encoding: "pd.DataFrame") -> None:
    """Refuse a table that would now encode some of its rows otherwise."""
    warn_of_pooled_rows(encoding)
    if encoding["moved"].any():
        raise ValueError(
            'Some rows were learned as "other" before their level got a feature, so a '
            "second pass cannot repeat them. Name such columns in categorical, with "
            "enough max_columns, or use fit."
        )
