"""MomentumSearchCV beside the other solvers, with a grid, and with routed metadata."""

import warnings

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from packaging.version import parse as parse_version
from sklearn import config_context
from sklearn.datasets import load_diabetes
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.linear_model import RANSACRegressor, Ridge
from sklearn.metrics import get_scorer, make_scorer
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from skohbk import MomentumSearchCV, OHBKRegressor
from skohbk.plotting import MomentumSearchDisplay

from ..support import each_path, feed, gaussian, least_squares, raw_table, uniform


def run(search, method, X, y):
    return search.fit(X, y) if method == "fit" else feed(search, X, y, 100)


each_method = pytest.mark.parametrize("method", ["fit", "partial_fit"])


@each_method
@each_path
@pytest.mark.parametrize(("own", "kept"), [(0.3, 0.3), (0.12, 0.1)])
def test_where_beta_makes_no_difference_it_says_so_once(method, exact, own, kept):
    search = MomentumSearchCV(
        OHBKRegressor(own, exact=exact), random_state=int(own * 10)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(search, method, *load_diabetes(return_X_y=True, scaled=False))
    assert ["no difference" in str(warning.message) for warning in caught] == [True]
    assert search.best_beta_ == kept


@each_method
@each_path
@pytest.mark.parametrize("seed", range(2))
def test_stalling_into_another_solver_is_not_converging_faster(method, exact, seed):
    search = MomentumSearchCV(
        OHBKRegressor(fit_intercept=False, exact=exact), random_state=seed
    )
    assert run(search, method, *uniform(4000, 50, seed=seed)[:2]).best_beta_ in (
        0.4,
        0.5,
    )
    search = MomentumSearchCV(search.estimator, random_state=seed)
    assert run(search, method, *gaussian(2000, 50, seed=seed)[:2]).best_beta_ <= 0.2


@each_path
def test_grid_of_alphas_is_scored_as_ridge_is(exact):
    X, y, _ = gaussian(80, 50, noise=6.0)
    grid = {"alpha": [0.1, 30.0, 1e4]}
    search = MomentumSearchCV(
        OHBKRegressor(exact=exact), [0.0, 0.3], param_grid=grid
    ).fit(X, y)
    ridge = GridSearchCV(Ridge(), grid, scoring="neg_root_mean_squared_error").fit(X, y)
    assert search.best_params_ == {"beta": 0.3} | ridge.best_params_
    scores = search.cv_results_["mean_test_score"]
    assert_allclose(scores[::2], ridge.cv_results_["mean_test_score"], rtol=1e-4)
    assert (
        search.cv_results_["param_alpha"].tolist()
        == np.repeat(grid["alpha"], 2).tolist()
    )
    line = MomentumSearchDisplay.from_estimator(search).line_
    assert_allclose(line.get_xydata(), [[0, -scores[2]], [0.3, -scores[3]]])


@each_path
def test_streamed_grid_finds_the_half_life(exact):
    X, y, _ = gaussian(6000, 3, noise=0.3)
    search = MomentumSearchCV(
        OHBKRegressor(exact=exact), param_grid={"halflife": [3, 30, None]}, halflife=500
    )
    assert feed(search, X, y, 500).best_params_ == {"beta": 0.3, "halflife": None}
    y += np.sin(np.arange(6000) / 300) * X[:, 0]
    assert feed(search, X, y, 500).best_params_ == {"beta": 0.3, "halflife": 30}


def test_learning_through_the_winner_leaves_the_others_alone():
    X, y = raw_table(300)
    search = MomentumSearchCV(betas=[0.3, 0.0]).partial_fit(X, y)
    winner = search.best_estimator_
    feed(winner, X[:5], -y[:5], 1)
    other = search._race.candidates[1]
    assert_allclose(other.coef_, least_squares(X, y)[:-1])


@pytest.mark.parametrize("grid", [{"beta": [0.1]}, {"gamma": [1]}, 3], ids=str)
def test_bad_grid(grid):
    with pytest.raises(ValueError, match="param_grid"):
        MomentumSearchCV(param_grid=grid).fit(*raw_table(50))


@pytest.fixture
def routing():
    with config_context(enable_metadata_routing=True):
        yield


@pytest.mark.usefixtures("routing")
@pytest.mark.parametrize("fit_request", [True, False, "w"])
@pytest.mark.parametrize("score_request", [True, False, "v"])
@pytest.mark.parametrize("in_pipeline", [False, True])
def test_routing_matches_a_grid_search(fit_request, score_request, in_pipeline):
    (X, y), rows = raw_table(90), np.arange(90)
    model = OHBKRegressor().set_fit_request(sample_weight=fit_request)
    model.set_score_request(sample_weight=score_request)
    name = "ohbkregressor__beta" if in_pipeline else "beta"
    model = make_pipeline(MaxAbsScaler(), model) if in_pipeline else model
    scorer = get_scorer("neg_root_mean_squared_error").set_score_request(
        sample_weight=score_request
    )
    given = {True: rows % 4 + 1.0, "w": rows % 7 + 1.0, "v": rows % 5 + 1.0}
    params = {
        "sample_weight" if request is True else request: given[request]
        for request in {fit_request, score_request} - {False}
    } | {"groups": rows % 3}
    grid = GridSearchCV(model, {name: [0.3]}, scoring=scorer, cv=GroupKFold(3))
    grid.fit(X, y, **params)
    # scikit-learn 1.6 cannot route to a pipeline's own score.
    is_old = parse_version(sklearn.__version__) < parse_version("1.7")
    for scoring in (scorer,) if in_pipeline and is_old else (scorer, None):
        search = MomentumSearchCV(model, [0.3], scoring=scoring, cv=GroupKFold(3))
        assert search.fit(X, y, **params).best_score_ == pytest.approx(grid.best_score_)
        assert_allclose(search.predict(X), grid.predict(X))


@pytest.mark.usefixtures("routing")
def test_inside_a_routed_pipeline():
    (X, y), weights = raw_table(90), np.arange(90) % 4
    model = OHBKRegressor().set_fit_request(sample_weight=True)
    pipeline = make_pipeline(MaxAbsScaler(), MomentumSearchCV(model, [0.3]))
    with pytest.raises(UnsetMetadataPassedError):
        pipeline.fit(X, y, sample_weight=weights)
    model.set_score_request(sample_weight=True)
    score = pipeline.fit(X, y, sample_weight=weights).score(X, y, sample_weight=weights)
    assert score == pytest.approx(Ridge(1e-12).fit(X, y, weights).score(X, y, weights))


def test_weights_are_visible_to_meta_estimators_and_optional_to_scorers():
    (X, y), weights = raw_table(90), np.arange(90) % 4 + 1
    scorer = make_scorer(lambda y, predicted: -abs(y - predicted).max())
    search, expected = (
        MomentumSearchCV(betas=[0.3], scoring=scorer),
        least_squares(X, y, weights),
    )
    several = MultiOutputRegressor(search).fit(X, y[:, None], sample_weight=weights)
    assert_allclose(several.estimators_[0].best_estimator_.coef_, expected[:-1])
    robust = RANSACRegressor(
        search, min_samples=40, residual_threshold=99, max_trials=1
    )
    robust.fit(X, y, sample_weight=weights)
    assert_allclose(robust.estimator_.best_estimator_.coef_, expected[:-1])


@each_method
def test_search_on_noise_explains_itself(method):
    with pytest.warns(UserWarning, match='the "exact" solver.*solver="ohbk"'):
        search = run(MomentumSearchCV(), method, *raw_table(400))
    assert search.cv_results_["rank_test_score"].tolist() == [1] * 9
    legend = MomentumSearchDisplay.from_estimator(search).ax_.get_legend()
    labels = [text.get_text() for text in legend.get_texts()]
    assert "beta makes no difference" in labels
    assert not any("best" in label for label in labels)


@each_method
def test_equal_candidates_share_a_rank(method):
    search = MomentumSearchCV(OHBKRegressor(solver="ohbk"), [0.3, 0.0, 0.3, 0.45])
    ranks = run(search, method, *uniform(500, 30)[:2]).cv_results_["rank_test_score"]
    assert ranks[0] == ranks[2]
    assert len(set(ranks)) == 3
