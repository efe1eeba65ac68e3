"""Saved models resume their streams."""

import copy
import pickle

import joblib
import numpy as np
import pytest
import scipy.sparse
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import skohbk
from skohbk import MomentumSearchCV, OHBKRegressor, RobustErrors
from skohbk import _saving as saving

from ..save_models import FOLDER, begin, cases, described, typed_table
from ..support import GROUPS, feed, panel, raw_table, sparse

CASES = {name: case for name, *case in cases()}


def mapped(model, path):
    joblib.dump(model, path)
    return joblib.load(path, mmap_mode="r")


RESTORERS = {
    "pickle": lambda model, path: pickle.loads(pickle.dumps(model)),
    "memory map": mapped,
    "deepcopy": lambda model, path: copy.deepcopy(model),
    "copy": lambda model, path: copy.copy(model),
}


@pytest.mark.parametrize("restore", RESTORERS.values(), ids=RESTORERS)
@pytest.mark.parametrize("name", CASES)
def test_resumes_exactly(name, restore, tmp_path):
    estimator, X, y, cut = CASES[name]
    original, unsaved = (begin(name, clone(estimator), X[:cut], y[:cut]) for _ in "ab")
    restored = restore(original, tmp_path / "model")
    expected = feed(unsaved, X[cut:], y[cut:], [1, 2, 3, 10]).predict(X)
    for model in (original, restored):
        feed(model, X[cut:], y[cut:], [1, 2, 3, 10])
        assert_array_equal(model.predict(X), expected)


def saved_models():
    for version in range(1, saving.FORMAT_VERSION + 1):
        models = pickle.loads((FOLDER / f"models_{version}.pickle").read_bytes())
        for name, saved in models.items():
            yield pytest.param(name, *saved, id=f"{version}-{name}")


@pytest.mark.parametrize(
    ("name", "saved", "attributes", "then", "later", "score"), list(saved_models())
)
def test_models_of_every_format_open_whole_and_go_on(
    name, saved, attributes, then, later, score
):
    (estimator, X, y, cut), model = CASES[name], pickle.loads(saved)
    assert set(model.get_params()) == set(estimator.get_params())
    # Huber's loss fits the rows that it holds anew, and format 3 took the lower median.
    rtol = 0.005 if name in ("huber, first block", "huber, tracking") else 1e-9
    for attribute, value in attributes.items():
        if np.asarray(value).dtype.kind == "f":
            assert_allclose(described(model)[attribute], value, rtol, 1e-12)
        else:
            assert described(model)[attribute] == value
    assert_allclose(model.predict(X[:20]), then, rtol)
    model.partial_fit(X[cut:], y[cut:])
    assert model.score(X, y) > score - 0.03
    if name.startswith("plain"):  # other solvers may improve; the paper's step may not
        assert_allclose(model.predict(X[:20]), later, 1e-9)
        assert described(model).get("best_score_") == pytest.approx(
            described(clone(estimator).partial_fit(X, y)).get("best_score_")
        )


@pytest.mark.parametrize(
    ("name", "saved"),
    [pytest.param(*one.values[:2], id=one.id) for one in saved_models()],
)
def test_models_of_every_format_resume_as_well_as_one_never_saved(name, saved):
    estimator, X, y, cut = CASES[name]
    estimator = clone(estimator)
    if name == "ten rows" and not hasattr(pickle.loads(saved), "coef_std_"):
        estimator.set_params(solver="scaled")  # format 1 kept no summary
    unsaved = begin(name, estimator, X[:cut], y[:cut])
    models = [
        one.partial_fit(X[cut:], y[cut:]) for one in (pickle.loads(saved), unsaved)
    ]
    late = slice(-len(y) // 4, None)
    errors = [np.mean((one.predict(X[late]) - y[late]) ** 2) for one in models]
    resumed, expected = np.sqrt(errors) / np.std(y)
    if name.startswith("noiseless"):
        assert resumed < 1e-10
    assert resumed < 1.25 * expected + 0.02


def test_first_models_ever_saved_go_on():
    saved = pickle.loads((FOLDER / "format_1.pickle").read_bytes())
    assert len(saved) == 8
    for name, (model, X, y, expected) in saved.items():
        X = scipy.sparse.csr_array(X) if name.startswith("sparse") else X
        predicted = pickle.loads(model).partial_fit(X, y).predict(X)
        if name in ("paper", "sparse"):
            assert_allclose(predicted, expected, 1e-9)
        assert np.std(predicted - y) < 1.1 * np.std(np.subtract(expected, y))


def test_table_of_format_6_reads_its_columns_as_it_did():
    saved, then, later = pickle.loads((FOLDER / "typed_table_6.pickle").read_bytes())
    X, y = typed_table()
    model = pickle.loads(pickle.dumps(pickle.loads(saved)))
    assert_allclose(model.predict(X), then, 1e-9)
    assert_allclose([model.predict_one(x) for x in X[:9].to_dict("records")], then[:9])
    assert_allclose(model.effects(X).sum(axis=1), then)
    # A few rare levels get their features sooner than they did.
    assert_allclose(model.partial_fit(X[400:], y[400:]).predict(X), later, atol=0.2)
    cells = model.read(X)
    assert (
        cells[["day", "price"]].to_numpy().tolist()
        == X[["day", "price"]].to_numpy().tolist()
    )
    assert cells["count"][::9].isna().all()
    assert_array_equal(cells["time"], X["time"].dt.tz_convert(None))


def test_refined_fit_is_saved_too():
    x = np.linspace(5, 9, 80)[:, None]
    model = OHBKRegressor().fit(
        x ** np.arange(1, 9), np.sin(3 * x[:, 0]) + x[:, 0] % 0.3
    )
    assert_array_equal(pickle.loads(pickle.dumps(model)).coef_, model.coef_)


def arrays_in(saved):
    for key, value in saved.items() if isinstance(saved, dict) else enumerate(saved):
        if isinstance(value, np.ndarray) and value.size > 1:
            yield saved, key
        elif isinstance(value, dict | list):
            yield from arrays_in(value)


@pytest.mark.parametrize(
    "name", ["plain", "safeguarded", "sparse, safeguarded", "plain, recovery"]
)
def test_state_whose_shapes_disagree_is_refused(name):
    estimator, X, y, cut = CASES[name]
    model = clone(estimator).partial_fit(X[:cut], y[:cut])
    count = len(list(arrays_in(model.__getstate__()["_model"])))
    assert count
    for k in range(count):
        saved = model.__getstate__()
        holder, key = list(arrays_in(saved["_model"]))[k]
        holder[key] = holder[key][..., :-1]
        with pytest.raises(ValueError, match="damaged"):
            clone(estimator).__setstate__(saved)
    saved = model.__getstate__() | {"n_features_in_": 1000}
    with pytest.raises(ValueError, match="damaged"):
        clone(estimator).__setstate__(saved)


@pytest.mark.parametrize("damage", ["width", "columns", "steps"])
def test_other_damage_is_refused(damage):
    X, y, _ = sparse(500, 300, 5, noise=1.0)
    saved = OHBKRegressor(solver="scaled").partial_fit(X, y).__getstate__()
    [lineup] = saved["_model"]["lineups"]
    if damage == "width":
        saved["_model"]["schema"]["n_features"] = 20
    elif damage == "columns":
        lineup["learners"]["scaled"]["features"][0] = 10**6
    else:
        saved["_model"]["rows"] = np.inf
    with pytest.raises(ValueError, match="damaged"):
        OHBKRegressor().__setstate__(saved)


def test_loaded_candidates_share_one_summary_again():
    X, y = raw_table(300, 60)
    one, nine = (
        MomentumSearchCV(betas=b).partial_fit(X, y) for b in ([0.3], [0.3] * 9)
    )
    nine = pickle.loads(pickle.dumps(nine)).partial_fit(X, y)
    assert len(pickle.dumps(nine)) < 3 * len(pickle.dumps(one))


@pytest.mark.parametrize("model", [OHBKRegressor(), MomentumSearchCV()])
def test_newer_format_is_refused(model, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(saving, "FORMAT_VERSION", saving.FORMAT_VERSION + 1)
        saved = pickle.dumps(model)
    with pytest.raises(ValueError, match="Upgrade skohbk"):
        pickle.loads(saved)


def test_version_names_the_format():
    assert skohbk.__version__.split(".")[:2] == ["0", str(saving.FORMAT_VERSION)]


def through_skops(model):
    saved = skops.io.dumps(model)
    return skops.io.loads(saved, trusted=skops.io.get_untrusted_types(data=saved))


@pytest.mark.parametrize("name", CASES)
def test_round_trip_through_skops(name):
    estimator, X, y, cut = CASES[name]
    original = begin(name, clone(estimator), X[:cut], y[:cut])
    restored = through_skops(original)
    later = slice(cut, cut + 50)
    for model in (original, restored):
        model.partial_fit(X[later], y[later])
    assert_array_equal(restored.predict(X), original.predict(X))


def test_robust_errors_round_trip_through_skops():
    X, y = panel()
    days = np.datetime64("2020-01-01") + GROUPS
    errors = RobustErrors(OHBKRegressor().fit(X, y))
    restored = through_skops(errors.partial_fit(X[:99], y[:99], groups=days[:99]))
    restored.partial_fit(X[99:], y[99:], groups=days[99:])
    assert_allclose(restored.covariance_, errors.fit(X, y, groups=days).covariance_)


def test_every_public_estimator_is_saved_by_these_tests():
    public = [getattr(skohbk, name) for name in skohbk.__all__]
    tested = {RobustErrors, *(type(estimator) for estimator, *_ in CASES.values())}
    assert {one for one in public if hasattr(one, "fit")} == tested


def test_classes_keep_the_paths_that_saved_models_name():
    paths = {
        f"{type(one).__module__}.{type(one).__name__}" for one, *_ in CASES.values()
    }
    assert paths == {
        "skohbk._regressor.OHBKRegressor",
        "skohbk._recovery.OHBKRecovery",
        "skohbk._drift.regressor.DriftRegressor",
        "skohbk._pipeline.StreamingPipeline",
        "skohbk._search.search.MomentumSearchCV",
        "skohbk._table.regressor.TableRegressor",
    }
