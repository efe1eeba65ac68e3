"""MomentumSearchCV: parameters, validation and fitted attributes."""

import warnings
from copy import deepcopy
from math import ceil
from time import perf_counter
from typing import Any, Literal, Self

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import check_cv
from sklearn.utils import Tags, get_tags, indexable
from sklearn.utils.metaestimators import available_if
from sklearn.utils.parallel import Parallel, delayed

from . import _input, _saving
from ._parameters import check_search, draw_seed
from ._progress import progress
from ._regressor import OHBKRegressor
from ._solver.errors import DivergenceError
from ._solver.state import Beta
from ._tuning.folds import Data, Trial, run_fold, score
from ._tuning.race import Race
from ._tuning.results import Results, is_upper_edge, tabulate_folds, winner
from ._tuning.wrapped import Wrapped

_AUTO_BUDGET_ROWS = 2500


def _can_stream(search: "MomentumSearchCV") -> bool:
    return search.estimator is None or hasattr(search.estimator, "partial_fit")


class MomentumSearchCV(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Choose the momentum that converges fastest, on a data set or on a stream.

    Run to the end, every stable `beta` gives the same solution, so candidates are
    compared after an equal budget of steps. If several bring the residual to rounding
    level, the one that got there first wins. A candidate that diverges ranks last.

    Parameters
    ----------
    estimator : estimator, optional
        An `OHBKRegressor` (the default), or a pipeline or meta-estimator holding one.
    betas : sequence of float or "adaptive", optional
        The candidates; by default 0, 0.1, ..., 0.8.
    scoring : str or callable, optional
        A scikit-learn scorer for `fit` and `score`. By default candidates are ranked by
        negative root mean squared error, since R² rounds to 1 long before they
        converge; that error also breaks the ties of any other scorer.
    cv : int, splitter or iterable, optional
        As in ``GridSearchCV``: five folds by default.
    refit : bool, default=True
        Whether `fit` ends by fitting the winner on all rows, with the estimator's own
        `max_iter` and `tol`.
    n_jobs : int, optional
        Parallel jobs in `fit`; threads, unless a joblib backend is set.
    verbose : int, default=0
        If positive, show a progress bar.
    budget : int or "auto", default="auto"
        Sweeps over its training fold that each candidate gets in `fit`. "auto" is the
        fewest that make 2,500 steps.
    halflife : float or "auto", default="auto"
        Rows after which a streamed row's score counts half. "auto" is five times the
        number of features, within 100 to 5,000.
    beta_param : str, optional
        The parameter to tune, such as ``"first__beta"``; needed only if the estimator
        holds several `OHBKRegressor` or none.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the row order, which all candidates share, unless the regressor has a
        seed of its own.

    Attributes
    ----------
    best_beta_ : float or "adaptive"
        The winner, or the current leader of a stream.
    best_params_ : dict
        The same, under the estimator's name for it.
    best_score_ : float
        Its mean held-out score. On a stream: minus its typical recent absolute error.
    best_index_ : int
        Its position in `cv_results_`.
    best_estimator_ : estimator
        The fitted winner; absent after `fit` with ``refit=False``.
    cv_results_ : dict
        Columns as in ``GridSearchCV``, plus ``diverged`` and ``rows_to_converge`` (the
        steps taken to reach rounding level, or infinity). A stream has no columns for
        splits, spread or times.
    n_splits_, budget_ : int
        Folds, and sweeps per candidate, in the last `fit`.
    refit_time_ : float
        Seconds that refitting took.
    n_features_in_, feature_names_in_
        Those of `best_estimator_`.

    Examples
    --------
    >>> from skohbk import MomentumSearchCV, OHBKRegressor
    >>> from skohbk.datasets import stream_uniform
    >>> X, y = next(stream_uniform(range(-25, 25), batch_size=4000, random_state=0))
    >>> paper = OHBKRegressor(fit_intercept=False, precondition=False, average=False)
    >>> MomentumSearchCV(paper, [0, 0.4, 0.8], random_state=0).fit(X, y).best_beta_
    0.4
    """

    best_estimator_: Any
    _race: Race
    _edge_reported = False

    def __init__(
        self,
        estimator: Any = None,
        betas: Any = None,
        *,
        scoring: Any = None,
        cv: Any = None,
        refit: bool = True,
        n_jobs: int | None = None,
        verbose: int = 0,
        budget: int | Literal["auto"] = "auto",
        halflife: float | Literal["auto"] = "auto",
        beta_param: str | None = None,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.betas = betas
        self.scoring = scoring
        self.cv = cv
        self.refit = refit
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.budget = budget
        self.halflife = halflife
        self.beta_param = beta_param
        self.random_state = random_state

    def fit(
        self, X: Any, y: ArrayLike, *, groups: Any = None, **fit_params: Any
    ) -> Self:
        """Cross-validate the candidates, and refit the winner.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix
            The rows, in any form that the estimator takes.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The targets.
        groups : array-like of shape (n_samples,), optional
            Group labels for the splitter.
        **fit_params
            Passed to the estimator's ``fit``. ``sample_weight`` reaches the regressor
            inside a pipeline too, and weights the scores.

        Returns
        -------
        self : MomentumSearchCV
            The fitted search.
        """
        betas, wrapped = check_search(self), self._wrapped()
        _input.require_targets(y)
        X, y, groups = indexable(X, y, groups)
        weights = fit_params.pop("sample_weight", None)
        if weights is not None:
            weights = _input.as_weights(weights, np.shape(y)[0])
        data = Data(X, y, weights, fit_params)
        splits = list(check_cv(self.cv).split(X, y, groups))
        if not splits:
            raise ValueError("cv gave no splits. Was it an iterator that is used up?")
        budget: Any = self.budget
        if budget == "auto":
            budget = ceil(
                _AUTO_BUDGET_ROWS / max(1, *(len(train) for train, _ in splits))
            )
        seed = draw_seed(self.random_state)
        trials = self._run_trials(wrapped, betas, data, splits, budget, seed)

        fitted: dict[str, Any] = {"n_splits_": len(splits), "budget_": budget}
        diverged = np.zeros(len(betas), bool)
        results = tabulate_folds(wrapped.beta_param, betas, trials, diverged)
        while self.refit and "best_estimator_" not in fitted:
            model, started = (
                wrapped.with_beta(betas[winner(results)], seed),
                perf_counter(),
            )
            try:
                fitted["best_estimator_"] = data.fit(model, wrapped)
                fitted["refit_time_"] = perf_counter() - started
            except DivergenceError:  # too slowly to show within the budget
                diverged[winner(results)] = True
                results = tabulate_folds(wrapped.beta_param, betas, trials, diverged)
        _warn_at_edge(betas, results)
        self._publish(results, fitted)
        return self

    def _run_trials(
        self,
        wrapped: Wrapped,
        betas: list[Beta],
        data: Data,
        splits: list[Any],
        budget: int,
        seed: int,
    ) -> list[list[Trial]]:
        # A job takes as many candidates as it can, since each job slices its fold.
        share = ceil(len(betas) / ceil(effective_n_jobs(self.n_jobs) / len(splits)))
        jobs = (
            delayed(run_fold)(
                wrapped, betas[k : k + share], data, split, self.scoring, budget, seed
            )
            for split in splits
            for k in range(0, len(betas), share)
        )
        mode = "generator" if self.verbose else "list"
        trials: list[Trial] = []
        with progress(
            self.verbose, "search", len(betas) * len(splits), "fit"
        ) as on_fits:
            for some in Parallel(self.n_jobs, prefer="threads", return_as=mode)(jobs):
                trials += some
                on_fits(len(some))
        return [trials[k : k + len(betas)] for k in range(0, len(trials), len(betas))]

    @available_if(_can_stream)
    def partial_fit(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Advance every candidate over a batch, scoring each row before it is learned.

        No rows are kept, and how the stream is cut does not change the result.
        `scoring`, `cv` and `budget` play no part. After `fit`, or a change of `betas`
        or of the estimator's parameters, all candidates go on from the current winner.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_samples, n_features)
            The next rows.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Their targets.
        sample_weight : array-like of shape (n_samples,), optional
            Weights for both learning and scoring.

        Returns
        -------
        self : MomentumSearchCV
            The updated search.
        """
        betas, wrapped = check_search(self), self._wrapped()
        race, settings = getattr(self, "_race", None), wrapped.plain_values()
        if race is None or (race.betas, race.settings) != (betas, settings):
            race = self._start_race(wrapped, betas, settings)
        with progress(self.verbose, "search", len(betas), "candidate", 0.5) as on_one:
            race = race.advance(X, y, sample_weight, self._halflife_of, on_one)
        results = race.results(wrapped.beta_param)
        leader, reported = race.candidates[winner(results)], self._edge_reported
        if not reported and race.rows > 8 * self._halflife_of(leader):
            reported = _warn_at_edge(betas, results)  # early leads are chance
        self._publish(
            results,
            {"best_estimator_": leader, "_race": race, "_edge_reported": reported},
        )
        return self

    def _start_race(
        self, wrapped: Wrapped, betas: list[Beta], settings: dict[str, Any]
    ) -> Race:
        if not hasattr(self, "best_estimator_"):
            return Race.start(betas, settings, [*map(wrapped.with_beta, betas)], 0)
        candidates = [
            deepcopy(self.best_estimator_).set_params(
                **settings | {wrapped.beta_param: beta}
            )
            for beta in betas
        ]
        favourite = betas.index(self.best_beta_) if self.best_beta_ in betas else 0
        return Race.start(betas, settings, candidates, favourite)

    def _halflife_of(self, model: Any) -> float:
        if self.halflife == "auto":
            return min(max(100, 5 * getattr(model, "n_features_in_", 0)), 5000)
        return self.halflife

    def _wrapped(self) -> Wrapped:
        estimator = OHBKRegressor() if self.estimator is None else self.estimator
        return Wrapped(estimator, self.beta_param)

    def _publish(self, results: Results, fitted: dict[str, Any]) -> None:
        """Replace all that an earlier call stored."""
        attributes = self.__dict__
        for name in list(attributes):
            if name.endswith("_") or name in ("_race", "_edge_reported"):
                del attributes[name]
        attributes.update(fitted)
        self.cv_results_, self.best_index_ = results, winner(results)
        self.best_params_ = results["params"][self.best_index_]
        [self.best_beta_] = self.best_params_.values()
        self.best_score_ = float(results["mean_test_score"][self.best_index_])

    def predict(self, X: Any) -> Any:
        """Predict with `best_estimator_`.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix
            The rows.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions.
        """
        return self._best().predict(X)

    def score(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Score `best_estimator_` with `scoring`, or by R² if that is None.

        Parameters
        ----------
        X, y, sample_weight
            The rows, their targets, and optional weights.

        Returns
        -------
        score : float
            Greater is better.
        """
        scoring = "r2" if self.scoring is None else self.scoring
        return score(self._best(), Data(X, y, sample_weight, {}), scoring)

    def _best(self) -> Any:
        if not hasattr(self, "best_estimator_"):
            raise NotFittedError(
                "This MomentumSearchCV instance is not fitted yet, or was fitted with "
                "refit=False. Call 'fit' with refit=True, or 'partial_fit', first."
            )
        return self.best_estimator_

    @property
    def n_features_in_(self) -> int:
        """Number of features."""
        return self._best().n_features_in_

    @property
    def feature_names_in_(self) -> Any:
        """Their names, if ``X`` had string column names."""
        return self._best().feature_names_in_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        inner = get_tags(OHBKRegressor() if self.estimator is None else self.estimator)
        tags.input_tags = deepcopy(inner.input_tags)
        if isinstance(self.betas, list | tuple) and "adaptive" in self.betas:
            tags.input_tags.sparse = False
        tags.target_tags.multi_output = inner.target_tags.multi_output
        return tags

    def __getstate__(self) -> dict[str, Any]:
        saved = _saving.stamped(super().__getstate__())
        if "_race" in saved:
            saved["_race"] = self._race._asdict()
        return saved

    def __setstate__(self, saved: dict[str, Any]) -> None:
        attributes = _saving.upgraded(saved)
        if "_race" in attributes:
            attributes["_race"] = Race(**attributes["_race"])
        super().__setstate__(attributes)


def _warn_at_edge(betas: list[Beta], results: Results) -> bool:
    at_edge = is_upper_edge(betas, winner(results))
    if at_edge:
        warnings.warn(
            f"The best beta, {betas[winner(results)]}, is at the upper edge of the "
            "grid. A larger one may converge faster still: extend betas.",
            stacklevel=3,
        )
    return at_edge
