"""Other people's steps in a StreamingPipeline: their state, their links and targets."""

import copy
import pickle
import threading
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import RANSACRegressor, SGDRegressor
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils.validation import has_fit_parameter

from skohbk import MomentumSearchCV, OHBKRegressor, StreamingPipeline

from ..support import gaussian

X, y, _ = gaussian(200, 3, noise=0.1)


def pipeline(first, last=None):
    return StreamingPipeline([("first", first), ("last", last or OHBKRegressor())])


def refuse(call, *arguments):
    with pytest.raises(ValueError, match=r"NaN|overflow"):
        call(*arguments)


class Shift(TransformerMixin, BaseEstimator):
    """Learns in place, beside a lock, and reads a table that its user changes."""

    def __init__(self, table, make_state=dict):
        self.table = table
        self.make_state = make_state
        self.state = make_state()
        self.state["lock"] = threading.Lock()

    def fit(self, X, y=None):
        self.state["mean"] = X.mean(axis=0)
        return self

    def transform(self, X):
        with self.state["lock"]:
            return X - self.state["mean"] + self.table["shift"]


@pytest.mark.parametrize("make_state", [dict, lambda: defaultdict(lambda: 0)])
@pytest.mark.parametrize("method", ["fit", "partial_fit", "predict_then_fit"])
def test_copies_share_locks_and_tables_but_nothing_learned(make_state, method):
    table = {"shift": 0.0}
    step = Shift(table, make_state)
    model = pipeline(step)
    getattr(model, method)(X, y)
    expected = model.predict(X)
    copied = copy.copy(model)
    pipeline(step).partial_fit(X + 50, y)
    refuse(model.fit, X + 70, y * np.nan)
    assert_array_equal(model.predict(X), expected)
    model.fit(X + 90, y)
    assert_array_equal(copied.predict(X), expected)
    for one in (model, copied):
        assert one[0].table is table
        assert one[0].state["lock"] is step.state["lock"]


def test_candidates_of_a_search_keep_the_table_and_share_one_copy_of_a_step():
    table = {"shift": 0.0}
    search = MomentumSearchCV(pipeline(Shift(table)), [0, 0.3]).partial_fit(X, y)
    assert search.best_estimator_[0].table is table
    wide = gaussian(40, 2000)[:2]
    one, nine = (
        MomentumSearchCV(pipeline(StandardScaler()), betas).partial_fit(*wide)
        for betas in ([0.3], [0.3] * 9)
    )
    sizes = [len(pickle.dumps(search)) for search in (one, nine)]
    final = len(pickle.dumps(one.best_estimator_[-1]))
    assert sizes[1] < sizes[0] + 8.5 * final


def test_refused_fit_leaves_a_warm_start_alone():
    last = SGDRegressor(warm_start=True, random_state=0)
    model = pipeline("passthrough", last).fit(X, y)
    expected = model.predict(X)
    refuse(model.fit, X * 1e160, y)
    assert_array_equal(model.predict(X), expected)
    assert model[-1] is last


class Gradient(RegressorMixin, BaseEstimator):
    """It has two names for its coefficients, as a neural network may."""

    def partial_fit(self, X, y):
        if not hasattr(self, "coef_"):
            self.coef_ = np.zeros(X.shape[1])
            self.layers_ = {"only": self.coef_}
        self.layers_["only"] += 0.5 * X.T @ (y - X @ self.coef_) / len(y)
        if np.isnan(self.coef_).any():
            raise ValueError("NaN")
        return self

    fit = partial_fit

    def predict(self, X):
        return X @ self.coef_


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_links_between_attributes_survive_a_refusal_and_a_copy(method):
    model = pipeline("passthrough", Gradient()).partial_fit(X, y)
    refuse(getattr(model, method), X, y * np.nan)
    for one in (copy.copy(model), model):
        assert one.score(X, y) < 0.9
        for _ in range(20):
            one.partial_fit(X, y)
        assert one.score(X, y) > 0.9


def test_refusal_reaches_our_own_models_inside_a_last_step():
    Y = np.column_stack([y, -y])
    model = pipeline("passthrough", MultiOutputRegressor(OHBKRegressor()))
    expected = model.partial_fit(X, Y).predict(X)
    with pytest.raises(ValueError, match="too large"):
        model.partial_fit(X, Y * [5, 1e200])
    assert_array_equal(model.predict(X), expected)


def test_refused_first_batch_leaves_no_names_in_a_stateless_step():
    step = FunctionTransformer()
    refuse(pipeline(step).partial_fit, pd.DataFrame(X).add_prefix("x"), y * np.nan)
    assert vars(step) == vars(FunctionTransformer())


def test_fit_shows_sample_weight_exactly_when_the_last_step_does():
    model = pipeline(StandardScaler())
    weights = 1.0 + np.arange(200) % 3
    assert has_fit_parameter(StreamingPipeline([("inner", model)]), "sample_weight")
    assert RANSACRegressor(model, min_samples=20).fit(X, y, weights).score(X, y) > 0.9
    both = MultiOutputRegressor(model).fit(X, np.column_stack([y, y]), weights)
    assert_allclose(
        both.predict(X)[:, 0], OHBKRegressor().fit(X, y, weights).predict(X)
    )
    for last in (KNeighborsRegressor(), "passthrough"):
        assert not has_fit_parameter(model.set_params(last=last), "sample_weight")


class Checker(TransformerMixin, BaseEstimator):
    """Checks its targets, and scales its columns at random."""

    def __init__(self, random_state=None):
        self.random_state = random_state

    def fit(self, X, y):
        assert len(y) == len(X)
        assert not isinstance(y, pd.Series) or y.index.equals(X.index)
        rng = np.random.default_rng(self.random_state)
        self.scales_ = rng.uniform(1, 2, X.shape[1])
        return self

    def transform(self, X):
        return X * self.scales_


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", [np.asarray, list, pd.Series])
@pytest.mark.parametrize("is_nested", [False, True])
def test_step_that_only_checks_its_targets_is_not_supervised(form, is_nested):
    step = make_column_transformer((Checker(), [0, 1, 2])) if is_nested else Checker()
    found = pipeline(step).predict_then_fit(pd.DataFrame(X), form(y))
    assert_allclose(found[9:], OHBKRegressor().predict_then_fit(X, y)[9:], atol=1e-6)


class Statistic(TransformerMixin, BaseEstimator):
    def __init__(self, function):
        self.function = function

    def fit(self, X, y):
        self.value_ = self.function(y)
        return self

    def transform(self, X):
        return X + self.value_


@pytest.mark.parametrize(
    "step",
    [*map(Statistic, [np.mean, np.max, np.std]), SelectKBest(f_regression, k=2)],
    ids=["mean", "max", "std", "selector"],
)
def test_any_use_of_the_targets_is_a_leak(step):
    with pytest.warns(UserWarning, match="fitted to the targets"):
        found = pipeline(step).predict_then_fit(X, y)
    assert_allclose(found[1:], np.cumsum(y)[:-1] / np.arange(1, 200))
