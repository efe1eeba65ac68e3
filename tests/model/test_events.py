"""learn_one and predict_one equal partial_fit and predict on that one row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from sklearn.base import clone

from skohbk import DriftRegressor, OHBKRecovery, OHBKRegressor

from ..support import algorithm_1, gaussian, plain, snapshot, sparse

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAMES = list("abcdef")
ESTIMATORS = [
    OHBKRegressor(),
    OHBKRegressor("adaptive", solver="ohbk"),
    OHBKRegressor(solver="ridge"),
    OHBKRegressor(solver="scaled"),
    OHBKRegressor(loss="huber"),
    OHBKRecovery(quantile=0.9),
    DriftRegressor(),
    DriftRegressor(OHBKRegressor(solver="scaled"), delay=3),
]


def framed(X):
    return pd.DataFrame(X, columns=NAMES)


# An event, and the batch that it stands for.
FORMS = {
    "array": (np.asarray, np.asarray),
    "list": (list, np.asarray),
    "plain series": (pd.Series, np.asarray),
    "series": (lambda a: pd.Series(a, NAMES), framed),
    "names": (lambda a: {k: v for k, v in zip(NAMES, a, strict=True) if v}, framed),
    "positions": (lambda a: {j: v for j, v in enumerate(a) if v}, csr_array),
}


@pytest.mark.parametrize("n_targets", [1, 2])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
def test_events_equal_batches_of_one_row(estimator, form, n_targets):
    X, y, _ = sparse(60, 6, 4, noise=0.1)
    X = X.toarray()
    X[0] += 1
    y = y if n_targets == 1 else np.c_[y, -y]
    as_event, as_batch = FORMS[form]
    if as_batch is csr_array and getattr(estimator, "beta", 0) == "adaptive":
        as_batch = np.asarray
    model, twin = clone(estimator), clone(estimator)
    assert model.predict_one(as_event(X[0])) == 0
    for k in range(60):
        weight = [1, 2.5, 0][k % 9 // 4]
        rows = as_batch(X[[k]])
        if k:
            found = model.predict_one(as_event(X[k]))
            assert type(found) is (float if n_targets == 1 else np.ndarray)
            assert_allclose(found, twin.predict(rows)[0], 1e-6, 1e-9)
        twin.partial_fit(rows, y[[k]], [weight])
        if k % 7 == 6:
            model.partial_fit(rows, y[[k]], [weight])
        else:
            model.learn_one(as_event(X[k]), y[k], weight)
    assert_allclose(model.coef_, twin.coef_, 1e-6, 1e-9)


def test_events_take_the_papers_step():
    X, y, _ = gaussian(100, 5)
    model = plain()
    for event in zip(X, y, strict=True):
        model.learn_one(*event)
    assert_allclose(model.coef_, algorithm_1(X, y, 0.3), 1e-12)


@pytest.mark.parametrize(
    "estimator", [OHBKRegressor(), plain(), DriftRegressor()], ids=str
)
@pytest.mark.parametrize(
    ("names", "x", "message"),
    [
        (True, {"a": 1, "z": 2}, "key 'z'.*TableRegressor"),
        (True, {"b": "7"}, "'b' holds '7'"),
        (True, {"b": None}, "'b' holds None"),
        (True, {"b": np.nan}, "'b' holds nan"),
        (False, {6: 1.0}, "key 6"),
        (False, {-1: 1.0}, "key -1"),
        (False, {"a": 1.0}, "key 'a'.*TableRegressor"),
        (False, {2: np.inf}, "feature 2 holds inf"),
        (False, np.array([0, 0, np.nan, 0, 0, 0]), "feature 2 holds"),
        (False, np.ones(5), "has 5 features"),
        (False, np.ones((1, 6)), "must be one row"),
    ],
)
def test_bad_event_names_its_key_and_changes_nothing(estimator, names, x, message):
    X, y, _ = gaussian(50, 6, noise=1.0)
    model = clone(estimator).partial_fit(framed(X) if names else X, y)
    before = snapshot(model)
    for call in (lambda: model.learn_one(x, 1.0), lambda: model.predict_one(x)):
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(ValueError, match="y contains NaN"):
        model.learn_one({"a" if names else 0: 1.0}, np.nan)
    assert snapshot(model) == before


def test_series_is_matched_by_name():
    X, y, _ = gaussian(50, 6)
    model = OHBKRegressor(solver="exact").fit(framed(X), y)
    assert model.predict_one(framed(X).iloc[0, ::-1]) == pytest.approx(y[0])
