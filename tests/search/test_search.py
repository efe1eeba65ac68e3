"""MomentumSearchCV.fit."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import VotingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from skohbk import DivergenceError, MomentumSearchCV, OHBKRegressor
from skohbk.datasets import load_wdbc

from ..support import gaussian, plain, raw_table, relative_error, snapshot, uniform

WRAPPERS = {
    "bare": lambda model: model,
    "pipeline": lambda model: make_pipeline(MaxAbsScaler(), model),
    "nested": lambda model: make_pipeline(
        MaxAbsScaler(), TransformedTargetRegressor(make_pipeline(model))
    ),
}
each_wrapper = pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)


@each_wrapper
@pytest.mark.parametrize("n_rows", [4000, 40_000])
@pytest.mark.parametrize("seed", range(2))
def test_picks_the_fastest_momentum(wrap, n_rows, seed):
    folds = 5 if n_rows < 10_000 else 2
    search = MomentumSearchCV(wrap(plain()), cv=folds, random_state=seed)
    assert 0.3 <= search.fit(*uniform(n_rows, 50, seed=seed)[:2]).best_beta_ <= 0.5
    assert search.fit(*gaussian(n_rows, 50, seed=seed)[:2]).best_beta_ <= 0.2


@pytest.mark.parametrize("n_rows", [5000, 40_000])
def test_r2_ties_are_broken_by_speed(n_rows):
    search = MomentumSearchCV(plain(), scoring="r2", random_state=0)
    assert 0.3 <= search.fit(*uniform(n_rows, 50)[:2]).best_beta_ <= 0.5
    assert search.best_score_ == pytest.approx(1)


def test_wisconsin_winner_beats_no_momentum():
    X, _ = load_wdbc(return_X_y=True)
    signal = np.random.default_rng(0).normal(size=9)
    beta = MomentumSearchCV(plain(), random_state=0).fit(X, X @ signal).best_beta_
    best, still = (plain(b).partial_fit(X, X @ signal).coef_ for b in (beta, 0))
    assert relative_error(best, signal) < relative_error(still, signal) / 10


@pytest.mark.parametrize("budget", [1, 3])
@pytest.mark.parametrize("scoring", [None, "neg_median_absolute_error"])
def test_scores_equal_those_of_a_grid_search_on_the_same_budget(budget, scoring):
    X, y, _ = uniform(300, 20)
    betas = [0.0, 0.2, 0.4]
    search = MomentumSearchCV(plain(random_state=1), betas, budget=budget)
    grid = GridSearchCV(
        plain(random_state=1, max_iter=budget, tol=None),
        {"beta": betas},
        scoring=scoring or "neg_root_mean_squared_error",
    )
    ours = search.set_params(scoring=scoring).fit(X, y).cv_results_
    theirs = grid.fit(X, y).cv_results_
    assert set(ours) - set(theirs) == {"diverged", "rows_to_converge"}
    assert ours["params"] == theirs["params"]
    for name in theirs:
        if name.endswith("test_score"):
            assert_allclose(ours[name], theirs[name])
    assert search.best_params_ == grid.best_params_
    assert search.best_estimator_.max_iter == 1000
    assert search.score(X, y) == pytest.approx(0 if scoring else 1, abs=1e-4)


@pytest.mark.filterwarnings("error")
def test_diverging_candidates_rank_last_quietly():
    X, y, _ = gaussian(2000, 20)
    results = MomentumSearchCV(plain(), [0.8, 0.0, 0.7, 0.3]).fit(X, y).cv_results_
    assert results["diverged"].tolist() == [True, False, True, False]
    assert results["rank_test_score"].tolist() == [3, 1, 3, 2]
    assert len(pd.DataFrame(results)) == 4
    with pytest.raises(DivergenceError, match="Every candidate diverged"):
        MomentumSearchCV(plain(), [0.7, 0.8]).fit(X, y)


def test_winner_that_diverges_in_the_refit_gives_way():
    X, y, _ = gaussian(2000, 20)
    search = MomentumSearchCV(
        plain(),
        [0.0, 0.6],
        scoring=lambda model, X, y: model.beta,
        cv=[(np.arange(20), np.arange(20, 40))],
        budget=1,
    ).fit(X, y)
    assert search.best_beta_ == 0
    assert search.cv_results_["diverged"].tolist() == [False, True]


def test_upper_edge_is_pointed_out():
    with pytest.warns(UserWarning, match="upper edge"):
        MomentumSearchCV(plain(), [0.2, 0.0]).fit(*uniform(3000, 50)[:2])


def test_adaptive_is_a_candidate():
    search = MomentumSearchCV(plain(), [0.0, "adaptive", 0.1])
    assert search.fit(*uniform(3000, 50)[:2]).best_beta_ == "adaptive"


@each_wrapper
@pytest.mark.parametrize("scoring", [None, "r2"])
def test_weights_reach_the_fit_and_the_score(wrap, scoring):
    X, y, _ = uniform(600, 4)
    weights = np.arange(600) % 3
    search = MomentumSearchCV(wrap(plain()), [0.0, 0.3], scoring=scoring)
    search.fit(X, np.where(weights, y, 100.0), sample_weight=weights)
    assert search.best_score_ == pytest.approx(1 if scoring else 0, abs=1e-9)
    assert_allclose(search.predict(X), y, atol=1e-4)


@pytest.mark.parametrize(
    "convert", [pd.DataFrame, pl.DataFrame, scipy.sparse.coo_array, np.ndarray.tolist]
)
@pytest.mark.parametrize("n_jobs", [None, 2, 7])
def test_input_forms_groups_and_jobs(convert, n_jobs):
    X, y, _ = uniform(90, 30)
    groups = np.arange(90) % 3
    search = MomentumSearchCV(plain(), [0, 0.2, 0.4], cv=GroupKFold(3), budget=2)
    search.set_params(random_state=0, refit=False)
    expected = search.fit(X, y, groups=groups).cv_results_["mean_test_score"]
    search.set_params(n_jobs=n_jobs).fit(convert(X), y.tolist(), groups=groups)
    assert_allclose(search.cv_results_["mean_test_score"], expected)
    with pytest.raises(NotFittedError, match="refit=False"):
        search.predict(X)


def test_none_or_several_regressors():
    X, y, _ = uniform(100, 3)
    with pytest.raises(ValueError, match=r"found none.*beta_param"):
        MomentumSearchCV(Ridge()).fit(X, y)
    pair = VotingRegressor([("a", OHBKRegressor(0.1)), ("b", OHBKRegressor(0.1))])
    with pytest.raises(ValueError, match=r"a__beta.*b__beta.*beta_param"):
        MomentumSearchCV(pair).fit(X, y)
    with pytest.raises(ValueError, match="not a parameter"):
        MomentumSearchCV(pair, beta_param="c__beta").fit(X, y)
    search = MomentumSearchCV(pair, [0.2], beta_param="b__beta").fit(X, y)
    assert [model.beta for model in search.best_estimator_.estimators_] == [0.1, 0.2]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("betas", []),
        ("betas", 0.3),
        ("betas", "adaptive"),
        ("betas", [0.1, 1.0]),
        ("budget", 0),
        ("halflife", 0),
        ("scoring", ["r2"]),
        ("refit", "r2"),
    ],
)
def test_invalid_parameters(name, value):
    with pytest.raises(ValueError, match=f"'{name}' parameter"):
        MomentumSearchCV(**{name: value}).fit(*raw_table(50))


def test_failed_fit_changes_nothing():
    X, y = raw_table(200)
    search = MomentumSearchCV().fit(X, y)
    before, X[-1, -1] = snapshot(search), np.nan
    with pytest.raises(ValueError, match="NaN"):
        search.fit(X, y)
    assert snapshot(search) == before


def test_nests_in_cross_validation_and_shows_progress(capsys):
    search = MomentumSearchCV(cv=KFold(2), verbose=1, random_state=0)
    assert cross_val_score(search, *raw_table(600), cv=3).min() > 0.5
    assert "18/18" in capsys.readouterr().err
