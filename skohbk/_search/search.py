"""MomentumSearchCV: parameters, validation and fitted attributes."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from math import ceil
from time import perf_counter
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import check_cv
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags, indexable
from sklearn.utils.metaestimators import available_if
from sklearn.utils.parallel import Parallel, delayed

from .. import _saving
from .._base.copying import independent_copy
from .._base.errors import DivergenceError
from .._base.parameters import check_search, draw_seed
from .._base.progress import progress_bar
from .._base.types import Estimator, Params, Seed, Table
from .._base.undoing import all_or_nothing, attribute_restorer, lock_of
from .._data.checks import require_targets
from .._data.sparse import require_valid_indices
from .._pipeline.pipeline import encodes, flattened, innermost
from .._saving import estimators as migrations
from .._wrapper import Wrapper
from . import metadata
from .folds import Data, FoldResult, FoldSetup, run_fold
from .race import Feed, Race
from .results import Grid, rank_folds, remark, standings
from .snapshot import ParameterSnapshot
from .wrapped import Wrapped, are_same, comparable_params

_AUTO_BUDGET_ROWS = 2500  # enough to tell betas apart on up to a few hundred features
# A streamed score remembers this many rows per feature, within these limits.
_HALFLIFE_PER_FEATURE = 5
_LEAST_HALFLIFE = 100
_MOST_HALFLIFE = 5000
# Candidates. A stream holds all of them in memory at once.
_MOST_FITTED = 100_000
_MOST_STREAMED = 10_000
_EARLY_HALFLIVES = 8  # until then, a lead is chance
_RANKING_PERIOD = 32  # rows between looks for something to warn of


def _can_stream(search: "MomentumSearchCV") -> bool:
    return hasattr(search._template(), "partial_fit")


class _Checked(NamedTuple):
    """What a stream's parameters came to, and how to tell that they still do."""

    wrapped: Wrapped
    grid: Grid
    snapshot: ParameterSnapshot


class _Standing:
    """A fitted attribute, which a stream works out only when it is read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, search: "MomentumSearchCV | None", owner: type) -> Any:
        if search is None:
            return self
        with lock_of(search):
            search._catch_up(self.name)
            if self.name not in vars(search):
                raise AttributeError(f"This search has no {self.name} yet.")
            return vars(search)[self.name]


class MomentumSearchCV(Wrapper):
    """Choose the momentum that converges fastest, on a data set or on a stream.

    Run to the end, every stable `beta` gives the same solution, so candidates are
    compared after an equal budget of steps. If several bring the residual to machine
    precision, the one that got there first wins. A candidate that diverges ranks last.
    Where another solver takes over, as on noisy data, `beta` makes no difference. The
    search then says so, and keeps the estimator's own value or the nearest.

    Parameters
    ----------
    estimator : estimator, optional
        An `OHBKRegressor` (the default) or `OHBKRecovery`, or a pipeline or
        meta-estimator holding one.
    betas : sequence of float or "adaptive", optional
        The candidates; by default 0, 0.1, ..., 0.8.
    param_grid : dict or list of dicts, optional
        Further parameters of the estimator, as in ``GridSearchCV``, such as
        ``{"halflife": [100, 1000, None]}``. Each combination is tried with each beta,
        up to 100,000 candidates in `fit` and 10,000 on a stream.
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
        Parallel jobs in `fit`, a fold each; threads, unless a joblib backend is set.
    verbose : int, default=0
        If positive, show a progress bar.
    budget : int or "auto", default="auto"
        Sweeps over its training fold that each candidate gets in `fit`. "auto" is the
        fewest that make 2,500 steps.
    halflife : float or "auto", default="auto"
        Rows after which a streamed row's score counts half. "auto" is five times the
        number of features, within 100 to 5,000. It is not the regressor's `halflife`.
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
        The same, under the estimator's name for it, with its `param_grid` values.
    best_score_ : float
        Its mean held-out score. On a stream: minus its typical recent absolute error.
    best_index_ : int
        Its position in `cv_results_`.
    best_estimator_ : estimator
        The fitted winner; absent after `fit` with ``refit=False``. On a stream, a copy
        of the leader, which later batches leave alone.
    cv_results_ : dict
        Columns as in ``GridSearchCV``, plus ``diverged`` and ``rows_to_converge`` (the
        steps taken to reach machine precision, or infinity). A stream has none for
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
    >>> paper = OHBKRegressor(solver="ohbk", fit_intercept=False)
    >>> MomentumSearchCV(paper, [0, 0.4, 0.8], random_state=0).fit(X, y).best_beta_
    0.4
    """

    best_estimator_ = _Standing()
    best_params_ = _Standing()
    best_beta_ = _Standing()
    best_score_ = _Standing()
    best_index_ = _Standing()
    cv_results_ = _Standing()
    _race: Race | None = None
    _checked: _Checked | None = None
    _remarks: tuple[str, ...] = ()  # the kinds of warning that this stream has drawn

    def __init__(
        self,
        estimator: Estimator = None,
        betas: Any = None,
        *,
        param_grid: Any = None,
        scoring: Any = None,
        cv: Any = None,
        refit: bool = True,
        n_jobs: int | None = None,
        verbose: int = 0,
        budget: int | Literal["auto"] = "auto",
        halflife: float | Literal["auto"] = "auto",
        beta_param: str | None = None,
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.betas = betas
        self.param_grid = param_grid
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
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: Table = None,
        **fit_params: Any,
    ) -> Self:
        """Cross-validate the candidates, and refit the winner.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix
            The rows, in any form that the estimator takes.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The targets.
        sample_weight : array-like of shape (n_samples,), optional
            Weights for the regressor, inside a pipeline too, and for the scores. With
            metadata routing, they go where they are requested.
        groups : array-like of shape (n_samples,), optional
            Group labels for the splitter.
        **fit_params
            Passed to the estimator's ``fit``, or routed as metadata.

        Returns
        -------
        self : MomentumSearchCV
            The fitted search.
        """
        wrapped, grid = self._grid(_MOST_FITTED)
        require_targets(y)
        if issparse(X):
            require_valid_indices(X)  # before SciPy slices it
        X, y, groups = indexable(X, y, groups)
        params = metadata.given(sample_weight=sample_weight, groups=groups) | fit_params
        data = Data(X, y, metadata.for_fit(self, wrapped, params, np.shape(y)[0]))
        splits = list(check_cv(self.cv).split(X, y, **data.metadata.split))
        if not splits:
            raise ValueError("cv gave no splits. Was it an iterator that is used up?")
        budget: Any = self.budget
        if budget == "auto":
            longest = max(1, *(len(train) for train, _ in splits))
            budget = ceil(_AUTO_BUDGET_ROWS / longest)
        setup = FoldSetup(
            wrapped, data, self.scoring, budget, draw_seed(self.random_state)
        )
        fold_results = self._run_folds(setup, grid.params, splits)

        fitted: Params = {"n_splits_": len(splits), "budget_": budget}
        diverged = np.zeros(len(grid.params), bool)
        ranking = rank_folds(grid, fold_results, diverged)
        while self.refit and "best_estimator_" not in fitted:
            started = perf_counter()
            model = wrapped.build(grid.params[ranking.winner], setup.seed)
            try:
                fitted["best_estimator_"] = data.fit(model)
                fitted["refit_time_"] = perf_counter() - started
            except DivergenceError:  # too slowly to show within the budget
                diverged[ranking.winner] = True
                ranking = rank_folds(grid, fold_results, diverged)
        if worth_knowing := remark(grid, ranking):
            warnings.warn(worth_knowing[1], stacklevel=2)
        with lock_of(self):
            self._replace_fitted(fitted | standings(ranking))
        return self

    def _run_folds(
        self, setup: FoldSetup, candidates: list[Params], splits: list[Any]
    ) -> list[list[FoldResult]]:
        jobs = (delayed(run_fold)(setup, candidates, split) for split in splits)
        mode = "generator" if self.verbose else "list"
        fold_results = []
        with progress_bar(
            self.verbose, "search", len(candidates) * len(splits), "fit"
        ) as on_fits:
            for some in Parallel(self.n_jobs, prefer="threads", return_as=mode)(jobs):
                fold_results.append(some)
                on_fits(len(some))
        return fold_results

    @available_if(_can_stream)
    def partial_fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Advance every candidate over a batch, scoring each row before it is learned.

        No rows are kept, and how the stream is cut changes only the rounding.
        `scoring`, `cv` and `budget` play no part. After `fit`, or a change of `betas`,
        `param_grid` or the estimator's parameters, candidates go on from the current
        winner if they have its transformers, and otherwise start afresh.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix of shape (n_samples, n_features)
            The next rows.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Their targets.
        sample_weight : array-like of shape (n_samples,), optional
            Weights for both learning and scoring.
        **params
            Metadata to route, if that is enabled.

        Returns
        -------
        self : MomentumSearchCV
            The updated search.
        """
        params = metadata.given(sample_weight=sample_weight, **params)
        params = metadata.for_call(self, "partial_fit", "estimator", params)
        with lock_of(self):
            undos = [attribute_restorer(self)]
            with progress_bar(
                self.verbose, "search", 1, "batch", delay=0.5
            ) as on_batch:
                all_or_nothing(undos, self._advance, Feed(X, y, params, undos))
                on_batch(1)
        return self

    def __getattr__(self, name: str) -> Any:
        """Say why `partial_fit` is missing, which ``available_if`` cannot."""
        estimator = vars(self).get("estimator")
        if name == "partial_fit" and type(estimator) is Pipeline:
            raise AttributeError(
                "This search has no partial_fit, since a plain Pipeline has none. Use "
                "skohbk.StreamingPipeline in its place."
            )
        return object.__getattribute__(self, name)

    def _advance(self, feed: Feed) -> None:
        checked = self._checked
        before = self._race
        if not (checked and before) or checked.snapshot.has_changed():
            checked = _Checked(*self._grid(_MOST_STREAMED), ParameterSnapshot(self))
            before = self._race_of(checked.wrapped, checked.grid.params)
        race = before.advance(feed, checked.wrapped.prefix, self._halflife_of)
        remarks = self._remarks
        is_due = race.rows // _RANKING_PERIOD > before.rows // _RANKING_PERIOD
        if is_due or not before.is_lined_up or race.is_over:
            ranking = race.ranking(checked.grid)  # which raises if all have diverged
            leader = race.candidates[ranking.winner]
            kind, words = remark(checked.grid, ranking) or (None, "")
            is_early = race.rows <= _EARLY_HALFLIVES * self._halflife_of(leader)
            if kind and kind not in remarks and not (kind == "edge" and is_early):
                warnings.warn(words, stacklevel=4)
                remarks = (*remarks, kind)
        self._replace_fitted({"_race": race, "_remarks": remarks, "_checked": checked})

    def _race_of(self, wrapped: Wrapped, params: list[Params]) -> Race:
        """Return the present race if it has these candidates, and else a new one."""
        race = self._race
        settings = comparable_params(wrapped.estimator)
        if race and are_same((race.params, race.settings), (params, settings)):
            return race
        winner = getattr(self, "best_estimator_", None)
        candidates = [wrapped.build_for_stream(one, winner) for one in params]
        is_winner = [are_same(one, getattr(self, "best_params_", {})) for one in params]
        return Race.start(params, settings, candidates, int(np.argmax(is_winner)))

    def _halflife_of(self, model: Estimator) -> float:
        if self.halflife != "auto":
            return self.halflife
        rows = _HALFLIFE_PER_FEATURE * getattr(innermost(model), "n_features_in_", 0)
        return min(max(_LEAST_HALFLIFE, rows), _MOST_HALFLIFE)

    def _grid(self, most: int) -> tuple[Wrapped, Grid]:
        betas = check_search(self)
        wrapped = Wrapped(self._template(), self.beta_param)
        params = wrapped.candidates(betas, self.param_grid, most)
        return wrapped, Grid(params, betas, wrapped.own_beta)

    def _replace_fitted(self, fitted: Params) -> None:
        """Replace all that an earlier call stored, in one assignment."""
        self.__dict__ = {
            name: value
            for name, value in vars(self).items()
            if name[-1] != "_" and name not in ("_race", "_remarks", "_checked")
        } | fitted

    def _catch_up(self, name: str) -> None:
        """Work out one of a stream's fitted attributes, if it is missing."""
        attributes = self.__dict__
        race = self._race
        if race and self._checked and "cv_results_" not in attributes:
            attributes.update(standings(race.ranking(self._checked.grid)))
        if race and name == "best_estimator_" and name not in attributes:
            attributes[name] = independent_copy(race.candidates[self.best_index_])

    def predict(self, X: Table, **params: Any) -> Any:
        """Predict with `best_estimator_`.

        Parameters
        ----------
        X : array-like, data frame or sparse matrix
            The rows.
        **params : dict
            Passed on, as ``return_std=True`` is.

        Returns
        -------
        y : ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions, and whatever else `params` ask for.
        """
        params = metadata.for_predict(self, params)
        with self._best() as best:
            return best.predict(X, **params)

    def score(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        **params: Any,
    ) -> float:
        """Score `best_estimator_` with `scoring`, or by R² if that is None.

        Parameters
        ----------
        X, y, sample_weight
            The rows, their targets, and optional weights.
        **params
            Metadata to route, if that is enabled.

        Returns
        -------
        score : float
            Greater is better.
        """
        params = metadata.given(sample_weight=sample_weight, **params)
        params = metadata.for_call(self, "score", "scorer", params)
        # With routing, the weights were requested by the estimator's own `score`.
        with self._best() as best:
            _, final = flattened(best)  # a table's own score skips missing targets
            is_own = metadata.is_routed() or encodes(final)
            scoring = self.scoring or (None if is_own else "r2")
            return metadata.score(best, X, y, scoring, params)

    def get_metadata_routing(self) -> Any:
        """Return a router to the estimator, the scorer and the splitter."""
        return metadata.router(self, self._template())

    @contextmanager
    def _best(self) -> Iterator[Estimator]:
        """Yield the winner. Unless there is a copy of it, a stream waits meanwhile."""
        with lock_of(self):
            best = vars(self).get("best_estimator_")
            if best is None and self._race:
                yield self._race.candidates[self.best_index_]
                return
        if best is None:
            raise NotFittedError(
                "This MomentumSearchCV instance is not fitted yet, or was fitted with "
                "refit=False. Call 'fit' with refit=True, or 'partial_fit', first."
            )
        yield best

    @property
    def n_features_in_(self) -> int:
        """Number of features."""
        with self._best() as best:
            return best.n_features_in_

    @property
    def feature_names_in_(self) -> Any:
        """Their names, if ``X`` had string column names."""
        with self._best() as best:
            return best.feature_names_in_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        inner = get_tags(self._template())
        tags.input_tags = deepcopy(inner.input_tags)
        if isinstance(self.betas, list | tuple) and "adaptive" in self.betas:
            tags.input_tags.sparse = False
        if inner.regressor_tags:
            tags.regressor_tags.poor_score = inner.regressor_tags.poor_score
        tags.target_tags.multi_output = inner.target_tags.multi_output
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return self._race is not None or "cv_results_" in vars(self)

    def __getstate__(self) -> Params:
        with lock_of(self):
            self._catch_up("cv_results_")
            saved = super().__getstate__()
            if self._race:
                saved["_race"] = self._race.save()
                saved.pop("best_estimator_", None)
                saved.pop("_checked", None)
        return saved

    def __setstate__(self, saved: Params) -> None:
        attributes = _saving.upgraded(saved, migrations.search)
        if "_race" in attributes:
            attributes["_race"] = Race.load(attributes["_race"])
        super().__setstate__(attributes)
        if self._race and saved["_format_version"] < _saving.FORMAT_VERSION:
            # Parameters that have been added since are no reason to start a new race.
            settings = comparable_params(self._template()) | self._race.settings
            self._race = self._race._replace(settings=settings)
