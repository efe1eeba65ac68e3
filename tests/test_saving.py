"""Saved models resume their streams."""

import copy
import pickle

import joblib
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skohbk import MomentumSearchCV, OHBKRegressor
from skohbk._model import saving as _saving

from .save_models import FOLDER, cases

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
    original = clone(estimator).partial_fit(X[:cut], y[:cut])
    restored = restore(original, tmp_path / "model")
    expected = clone(estimator).partial_fit(X, y).predict(X)
    for model in (original, restored):
        for k in range(cut, len(y)):
            model.partial_fit(X[k : k + 1], y[k : k + 1])
        assert_array_equal(model.predict(X), expected)


@pytest.mark.parametrize("version", range(1, _saving.FORMAT_VERSION + 1))
def test_models_of_every_format_resume(version):
    saved = pickle.loads((FOLDER / f"format_{version}.pickle").read_bytes())
    assert saved
    for name, (model, X, y, expected) in saved.items():
        X = scipy.sparse.csr_array(X) if name.startswith("sparse") else X
        assert_allclose(
            pickle.loads(model).partial_fit(X, y).predict(X), expected, 1e-7
        )


@pytest.mark.parametrize("model", [OHBKRegressor(), MomentumSearchCV()])
def test_newer_format_is_refused(model, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_saving, "FORMAT_VERSION", _saving.FORMAT_VERSION + 1)
        saved = pickle.dumps(model)
    with pytest.raises(ValueError, match="Upgrade skohbk"):
        pickle.loads(saved)
