"""StreamingPipeline."""

import copy
import pickle
import sqlite3
import threading

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import BaggingRegressor
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, SGDRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    PolynomialFeatures,
    StandardScaler,
)

import skohbk.dask
from skohbk import MomentumSearchCV, OHBKRegressor, StreamingPipeline

from ..support import assert_same, feed, gaussian, raw_table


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


def scaled(final=None):
    return StreamingPipeline(
        [("scale", StandardScaler()), ("fit", final or OHBKRegressor())]
    )


@pytest.mark.parametrize(
    "final", [OHBKRegressor(), SGDRegressor(random_state=0)], ids=str
)
def test_fit_is_all_or_nothing_and_fits_the_users_own_steps(final):
    (X, y), model = raw_table(300), scaled(clone(final))
    scaler, last = model.named_steps.values()
    expected = model.fit(X, y).predict(X)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(3 * X + 10, np.nan * y)
    assert_array_equal(model.predict(X), expected)
    assert_array_equal(last.predict(scaler.transform(X)), expected)
    assert model[-1] is last


def test_copy_holds_still():
    X, y = raw_table(300)
    model = scaled().partial_fit(X, y)
    held, expected = copy.copy(model), model.predict(X)
    model.partial_fit(X, -y).fit(2 * X, y)
    assert_array_equal(held.predict(X), expected)


def test_stateless_transformer_knows_and_checks_its_columns():
    X, y = raw_table(100, 2)
    frame = pd.DataFrame(X, columns=["a", "b"])
    step = FunctionTransformer(np.tanh, feature_names_out="one-to-one", validate=True)
    model = StreamingPipeline([("t", step), ("fit", OHBKRegressor())]).partial_fit(
        frame, y
    )
    assert model[0].get_feature_names_out().tolist() == ["a", "b"]
    with pytest.raises(ValueError, match="same order"):
        model.partial_fit(frame[["b", "a"]], y)


@pytest.mark.parametrize("in_search", [False, True])
def test_prefit_selector(in_search):
    X, y, _ = gaussian(200, 6)
    select = SelectFromModel(LinearRegression().fit(X, y), prefit=True)
    model = StreamingPipeline([("select", select), ("fit", OHBKRegressor())])
    model = MomentumSearchCV(model, [0.3]) if in_search else model
    kept = select.transform(X)
    expected = LinearRegression().fit(kept, y).predict(kept)
    assert_allclose(model.partial_fit(X, y).predict(X), expected)


@pytest.mark.parametrize("is_nested", [False, True])
def test_first_targets_do_not_leak_into_their_own_predictions(is_nested):
    X, y, _ = gaussian(200, 2000)
    y = np.random.default_rng(5).normal(size=200)
    select = SelectKBest(f_regression, k=20)
    select = make_column_transformer((select, slice(0, 2000))) if is_nested else select
    model = StreamingPipeline([("select", select), ("fit", OHBKRegressor())])
    search = MomentumSearchCV(clone(model), [0.3]).partial_fit(X, y)
    with pytest.warns(UserWarning, match="mean of the targets before them"):
        predictions = model.predict_then_fit(X, y)
    assert_allclose(predictions[1:], np.cumsum(y)[:-1] / np.arange(1, 200))
    assert -search.best_score_ > 0.9 * abs(y).mean()
    assert_allclose(model.predict(X), clone(model).fit(X, y).predict(X))


def test_fit_takes_the_weights_that_partial_fit_does():
    (X, y), weights = table(), np.arange(600) % 3
    expected = pipeline().partial_fit(X, y, weights).predict(X)
    assert_allclose(pipeline().fit(X, y, sample_weight=weights).predict(X), expected)
    with config_context(enable_metadata_routing=True):
        final = OHBKRegressor().set_fit_request(sample_weight=True)
        routed = StreamingPipeline([("fit", final)]).fit(X[["size"]], y, weights)
    assert_allclose(routed[0].coef_, OHBKRegressor().fit(X[["size"]], y, weights).coef_)


@pytest.mark.filterwarnings("error")
def test_transformers_frozen_on_few_rows_or_fitted_in_vain_draw_a_warning():
    X, y = table()

    def learn(step, columns, n_rows):
        encode = make_column_transformer((step, columns))
        model = StreamingPipeline([("encode", encode), ("fit", OHBKRegressor())])
        return model.partial_fit(X[:n_rows], y[:n_rows])

    for step, columns in ((StandardScaler(), ["size"]), (OneHotEncoder(), ["city"])):
        with pytest.warns(UserWarning, match="only 3 rows"):
            learn(step, columns, 3)
    fitted = OneHotEncoder().fit(X[["city"]])
    with pytest.warns(UserWarning, match="FrozenEstimator"):
        learn(fitted, ["city"], 600)
    assert learn(FrozenEstimator(fitted), ["city"], 1)[-1].n_features_in_ == 3
    learn(OneHotEncoder(categories=[list("abc")]), ["city"], 1)
    learn(PolynomialFeatures(), ["size"], 1)
    learn(HashingVectorizer(n_features=8), "note", 1)


@pytest.mark.parametrize("is_nested", [False, True])
@pytest.mark.parametrize("after_fit", [False, True])
@pytest.mark.parametrize(
    "grid",
    [{"poly__degree": [1, 2]}, {"poly": ["passthrough", PolynomialFeatures(2)]}],
    ids=["parameter", "step"],
)
def test_each_candidate_has_its_own_features(is_nested, after_fit, grid):
    X, y, _ = gaussian(1500, 3)
    model = StreamingPipeline(
        [("poly", PolynomialFeatures(1)), ("fit", OHBKRegressor())]
    )
    if is_nested:
        model = StreamingPipeline([("inner", model)])
        grid = {f"inner__{name}": values for name, values in grid.items()}
    search = MomentumSearchCV(model, [0.3], param_grid=grid)
    if after_fit:  # which the linear candidate wins
        assert search.fit(X[:40], y[:40] + X[40:80, 0]).best_index_ == 0
    y = y + X[:, 0] ** 2 + 0.1 * X[::-1, 1]
    assert feed(search, X, y, 300).best_index_ == 1
    assert search.score(X, y) > 0.99


def behind(step):
    return StreamingPipeline([("first", step), ("last", OHBKRegressor())])


class Untagged:
    def __init__(self, form=np.ndarray.tolist):
        self.form = form

    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return self.form(X)

    def get_params(self, deep=True):
        return {"form": self.form}


def holding(thing):
    return FunctionTransformer(lambda X, thing: X, kw_args={"thing": thing})


each_method = pytest.mark.parametrize(
    "method", ["fit", "partial_fit", "predict_then_fit"]
)


@each_method
@pytest.mark.parametrize(
    "make",
    [
        Untagged,
        lambda: make_column_transformer((Untagged(np.asarray), [0, 1, 2])),
        lambda: holding(threading.Lock()),
        lambda: holding(sqlite3.connect(":memory:")),
    ],
)
def test_whatever_works_in_a_pipeline_works(make, method):
    X, y = raw_table(100, 3)
    model = behind(make())
    getattr(model, method)(X, y)
    assert_same(model[-1].coef_, OHBKRegressor().fit(X, y).coef_)


@each_method
def test_step_keeps_its_live_table_and_reads_a_generator_once(method):
    prices = {"a": 1.0}
    step = FunctionTransformer(
        lambda keys, prices: np.array([[prices.get(key, 0.0)] for key in keys]),
        kw_args={"prices": prices},
    )
    model = behind(step)
    getattr(model, method)(iter(["a", "z"] * 100), [1, 0] * 100)
    prices["b"] = 5.0
    assert_allclose(model.predict(["b"]), 5)


def test_step_whose_targets_are_optional_gets_them():
    class BestColumn(TransformerMixin, BaseEstimator):
        def fit(self, X, y=None):
            self.column_ = 0 if y is None else abs(y @ X).argmax()
            return self

        def transform(self, X):
            return X[:, [self.column_]]

    X = gaussian(100, 3)[0]
    model = behind(BestColumn())
    with pytest.warns(UserWarning, match="fitted to the targets"):
        model.predict_then_fit(X, X[:, 2])
    assert model[0].column_ == 2


def test_bagging_with_a_last_step_that_takes_no_weights():
    X, y, _ = gaussian(400, 2)
    steps = [("scale", StandardScaler()), ("near", KNeighborsRegressor())]
    assert BaggingRegressor(StreamingPipeline(steps), 3).fit(X, y).score(X, y) > 0.9
