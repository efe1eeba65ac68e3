"""What scikit-learn's Pipeline runs, a StreamingPipeline runs, and leaks no more."""

import copy
import threading
import tracemalloc

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.decomposition import PCA
from sklearn.ensemble import BaggingRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.pipeline import Pipeline, make_union
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import skohbk.dask
from skohbk import MomentumSearchCV, OHBKRegressor, StreamingPipeline

from ..support import gaussian

X, y, _ = gaussian(200, 3, noise=0.1)
METHODS = ["fit", "partial_fit", "predict_then_fit"]


def pipeline(first, kind=StreamingPipeline):
    return kind([("first", first), ("last", OHBKRegressor())])


def fail(*arguments, **keywords):
    raise RuntimeError("Do not look.")


class Centre(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.mean_ = X.mean(axis=0)
        return self

    def transform(self, X):
        return X - self.mean_


class Mapping(dict):
    def fit(self, X, y=None):
        self["mean"] = X.mean(axis=0)
        return self

    def transform(self, X):
        return X - self["mean"]


def centre_with(**attributes):
    return lambda: type("Odd", (Centre,), attributes)()


ODD_STEPS = {
    "get_params": centre_with(get_params=fail),
    "is_fitted": centre_with(__sklearn_is_fitted__=lambda self: self.mean_ is not None),
    "copying": centre_with(__deepcopy__=fail, __copy__=fail, __getstate__=fail),
    "transformers": centre_with(transformers=[1, 2]),
    "categories": centre_with(categories=property(fail)),
    "dict": Mapping,
    "union": lambda: make_union(StandardScaler(), PCA(1)),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("make", ODD_STEPS.values(), ids=ODD_STEPS)
def test_step_that_cannot_be_inspected_runs(make, method):
    model = pipeline(make())
    getattr(model, method)(X, y)
    expected = pipeline(make(), Pipeline).fit(X, y).predict(X)
    assert_allclose(copy.copy(model).predict(X), expected)


class Lookup(TransformerMixin, BaseEstimator):
    def __init__(self):
        self.tables = {"en": {k: np.full(200, k % 7.0) for k in range(20_000)}}

    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return np.array([self.tables["en"][k][:2] for k in X])


@pytest.mark.parametrize("method", METHODS)
def test_entries_of_a_large_table_are_not_copied(method):
    step = Lookup()
    getattr(pipeline(step), method)(range(200), y)  # which may compile
    model = pipeline(step)
    tracemalloc.start()
    getattr(model, method)(range(200), y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6  # the table has 32 MB
    assert model[0] is step


@pytest.mark.parametrize("method", [*METHODS, "search", "prefixed", "routed"])
@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist])
def test_transformers_are_not_fitted_to_rows_of_weight_zero(method, form):
    weights = np.arange(200) % 3
    model = pipeline(StandardScaler())
    if method == "search":
        search = MomentumSearchCV(model, [0.3]).partial_fit(form(X), y, weights)
        model = search.best_estimator_
    elif method == "prefixed":
        model.fit(form(X), y, last__sample_weight=weights)
    elif method == "routed":
        with config_context(enable_metadata_routing=True):
            model[-1].set_fit_request(sample_weight="w")
            model.fit(form(X), y, w=weights)
    else:
        getattr(model, method)(form(X), y, weights)
    assert_allclose(model[0].mean_, X[weights > 0].mean(axis=0))
    assert_allclose(model.predict(X), OHBKRegressor().fit(X, y, weights).predict(X))


def test_rows_of_weight_zero_are_predicted_and_may_fill_the_first_batch():
    weights = np.arange(200) % 3
    model = pipeline(StandardScaler())
    search = MomentumSearchCV(pipeline(StandardScaler()), [0.3])
    for one in (model, search):
        one.partial_fit(X + 9, y, 0 * weights)
    expected = OHBKRegressor().predict_then_fit(X, y, weights)
    assert_allclose(model.predict_then_fit(X, y, weights)[9:], expected[9:])
    assert_allclose(search.partial_fit(X, y, weights).predict(X), model.predict(X))


def test_bagging_finds_nothing_in_noise():
    rng = np.random.default_rng(1)
    model = pipeline(SelectKBest(f_regression, k=15))
    bagged = BaggingRegressor(model, 25, oob_score=True, random_state=0)
    assert (
        bagged.fit(rng.normal(size=(80, 1500)), rng.normal(size=80)).oob_score_ < 0.15
    )


@pytest.mark.filterwarnings("ignore")
def test_fails_no_check_that_pipeline_passes():
    def checks(kind, status):
        results = check_estimator(pipeline(StandardScaler(), kind), on_fail=None)
        return {one["check_name"] for one in results if one["status"] == status}

    passed = checks(Pipeline, "passed")
    assert len(passed) > 30
    assert not passed & checks(StreamingPipeline, "failed")


def test_dask_shares_the_parameters_of_steps():
    class Guarded(Centre):
        def __init__(self, table):
            self.table = table

    table = {"lock": threading.Lock()}
    given = pipeline(Guarded(table))
    lazy = da.from_array(X, (50, -1))
    model = skohbk.dask.fit(given, lazy, y)
    assert model[0].table is table
    assert not hasattr(given[-1], "coef_")
    assert_allclose(
        skohbk.dask.predict(model, lazy), OHBKRegressor().fit(X, y).predict(X)
    )
