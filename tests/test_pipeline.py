"""StreamingPipeline."""

import pickle

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.linear_model import LinearRegression, SGDRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import skohbk.dask
from skohbk import MomentumSearchCV, OHBKRegressor, StreamingPipeline

from .support import assert_same, feed, raw_table


def table(n_rows=600):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"size": rng.normal(50, 9, n_rows)})
    X["city"], X["note"] = (
        rng.choice(list("abc"), n_rows),
        rng.choice(["very good", "bad"], n_rows),
    )
    y = X["size"] + 5 * (X["city"] == "b") - 9 * (X["note"] == "bad")
    return X, y + rng.normal(size=n_rows)


def encoder():
    return make_column_transformer(
        (StandardScaler(), ["size"]),
        (OneHotEncoder(), ["city"]),
        (HashingVectorizer(n_features=32), "note"),
    )


def pipeline(final=None):
    return StreamingPipeline(
        [
            ("encode", encoder()),
            ("skip", "passthrough"),
            ("fit", final or OHBKRegressor()),
        ]
    )


class Centre(TransformerMixin, BaseEstimator):
    """Cannot tell that it is fitted, and counts the calls of all its copies."""

    calls = 0

    def fit(self, X, y=None):
        self.centre = X.mean(axis=0)
        return self

    def transform(self, X):
        Centre.calls += 1
        return X - self.centre


@pytest.mark.parametrize(
    "final", [OHBKRegressor(), MomentumSearchCV(betas=[0.3])], ids=str
)
def test_transformers_are_fitted_on_the_first_batch_and_then_held(final):
    X, y = table()
    model = feed(pipeline(clone(final)), X, y, 100)
    features = encoder().fit(X[:100]).transform(X)
    assert_same(
        model.predict(X), clone(final).partial_fit(features, y).predict(features)
    )
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    assert model.score(X, y) == pytest.approx(
        pipeline(LinearRegression()).fit(X, y).score(X, y)
    )


@pytest.mark.parametrize("in_search", [False, True])
def test_fitted_nested_and_silent_transformers(in_search):
    X, y = raw_table(300)
    scaler = StandardScaler().fit(X)
    steps = [
        ("known", scaler),
        ("nested", make_pipeline(Centre(), FunctionTransformer())),
        ("fit", OHBKRegressor()),
    ]
    model = (
        MomentumSearchCV(StreamingPipeline(steps))
        if in_search
        else StreamingPipeline(steps)
    )
    Centre.calls = 0
    fitted = getattr(feed(model, X, y, 100), "best_estimator_", model)
    assert Centre.calls == 3  # once a batch, however many candidates
    assert_array_equal(fitted["known"].mean_, scaler.mean_)
    assert_allclose(fitted["nested"][0].centre, scaler.transform(X[:100]).mean(axis=0))
    assert_allclose(model.predict(X), LinearRegression().fit(X, y).predict(X))


@pytest.mark.parametrize(
    "final", [OHBKRegressor(), SGDRegressor(random_state=0)], ids=str
)
def test_failed_batch_changes_nothing(final):
    (X, y), model = table(), pipeline(clone(final))
    for _ in range(2):
        before = joblib.hash(model)
        with pytest.raises(ValueError, match="NaN"):
            model.partial_fit(X, y.where(y.index < 599))
        assert joblib.hash(model) == before
        model.partial_fit(X, y)
    before = joblib.hash(model)
    with pytest.raises(ValueError, match="unknown categories"):
        model.partial_fit(X.assign(city="z"), y)
    assert joblib.hash(model) == before


def test_weights_reach_the_last_step():
    (X, y), weights = table(), np.arange(600) % 3
    expected = pipeline().fit(X, y, fit__sample_weight=weights).predict(X)
    assert_allclose(pipeline().partial_fit(X, y, weights).predict(X), expected)
    assert_allclose(
        pipeline().partial_fit(X, y, fit__sample_weight=weights).predict(X), expected
    )
    with pytest.raises(ValueError, match="last step only"):
        pipeline().partial_fit(X, y, encode__sample_weight=weights)
    with config_context(enable_metadata_routing=True):
        routed = pipeline(OHBKRegressor().set_partial_fit_request(sample_weight="w"))
        for model in (MomentumSearchCV(routed, [0.3]), routed):
            assert_allclose(model.partial_fit(X, y, w=weights).predict(X), expected)


def test_predict_then_fit_and_availability():
    X, y = table()
    expected = OHBKRegressor().predict_then_fit(encoder().fit_transform(X), y)
    assert_array_equal(pipeline().predict_then_fit(X, y), expected)
    assert not hasattr(pipeline(LinearRegression()), "partial_fit")


def test_grid_may_reach_a_transformer():
    X, y = table()
    grid = {
        "encode__onehotencoder": ["drop", OneHotEncoder()],
        "fit__halflife": [5, None],
    }
    search = feed(MomentumSearchCV(pipeline(), [0.3], param_grid=grid), X, y, 200)
    assert search.best_index_ == 3


def test_in_dask():
    X, y = table()
    lazy = dd.from_pandas(X.assign(y=y), npartitions=3)
    model = skohbk.dask.fit(pipeline(), lazy, "y")
    expected = feed(pipeline(), X, y, 200).predict(X)
    assert_array_equal(
        skohbk.dask.predict(model, lazy.drop(columns="y")).compute(), expected
    )
