"""Recipes from released manuals, which users may have copied, keep their outcomes."""

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, OneHotEncoder

from skohbk import MomentumSearchCV, OHBKRegressor, StreamingPipeline
from skohbk.datasets import stream_uniform


def noisy_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 5))
    return X, X @ [3, 0, 0, 1, 2] + rng.normal(size=2000)


def test_bands_cover_with_a_chosen_penalty():
    X, y = noisy_rows()
    model = OHBKRegressor(alpha="auto").partial_fit(X, y)
    mean, std = model.predict(X, return_std=True)
    assert 0.94 < np.mean(abs(y - mean) < 1.96 * std) < 0.96


def test_lasso_on_the_coreset_of_merged_models():
    X, y = noisy_rows()
    here = OHBKRegressor().partial_fit(X[:900], y[:900])
    there = OHBKRegressor().partial_fit(X[900:], y[900:])
    lasso = Lasso(0.1).fit(*here.merge(there).coreset())
    assert np.allclose(lasso.coef_, Lasso(0.1).fit(X, y).coef_)


def test_categories_beside_hashed_text():
    flats = pd.DataFrame({"city": ["Oslo", "Rome"], "advert": ["bright", "small dark"]})
    encode = make_column_transformer(
        (OneHotEncoder(categories=[["Oslo", "Rome"]]), ["city"]),
        (HashingVectorizer(), "advert"),
    )
    model = StreamingPipeline([("encode", encode), ("regress", OHBKRegressor())])
    for _ in range(20):
        model.partial_fit(flats, [700, 300])
    assert model.score(flats, [700, 300]) > 0.99


def test_both_searches_find_the_best_beta_without_an_intercept():
    X, y = next(stream_uniform(range(-25, 25), batch_size=4000, random_state=0))
    paper = OHBKRegressor(solver="ohbk", fit_intercept=False)
    search = MomentumSearchCV(make_pipeline(MaxAbsScaler(), paper), random_state=0)
    assert search.fit(X, y).best_beta_ == 0.4

    paper.set_params(max_iter=1, tol=None, random_state=0)
    error = "neg_root_mean_squared_error"
    grid = GridSearchCV(paper, {"beta": [0, 0.2, 0.4, 0.6]}, scoring=error, refit=False)
    assert grid.fit(X, y).best_params_ == {"beta": 0.4}


def test_search_over_the_chunks_of_a_csv_file(tmp_path):
    path = tmp_path / "measurements.csv"
    X, y = next(stream_uniform(range(-25, 25), batch_size=5000, random_state=0))
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv(path, index=False)
    search = MomentumSearchCV(OHBKRegressor(solver="ohbk", fit_intercept=False))
    for chunk in pd.read_csv(path, chunksize=500):
        search.partial_fit(chunk.drop(columns="y"), chunk["y"])
    assert search.best_beta_ in (0.3, 0.4, 0.5)
    assert np.allclose(search.best_estimator_.coef_, range(-25, 25), atol=1e-6)
