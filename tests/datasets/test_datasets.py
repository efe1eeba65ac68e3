"""The Wisconsin tables and the synthetic streams."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer

from skohbk import datasets
from skohbk.datasets import load_wdbc, stream_wdbc

STREAMS = [datasets.stream_uniform, datasets.stream_gaussian, datasets.stream_sphere]
each_stream = pytest.mark.parametrize("stream", STREAMS)


def joined(batches):
    return map(np.concatenate, zip(*batches, strict=True))


def test_original_table():
    X, y = load_wdbc(missing="keep", return_X_y=True)
    sums = [3088, 2191, 2242, 1962, 2248, 2421, 2403, 2004, 1111]
    assert np.nansum(X, axis=0).tolist() == sums
    assert (np.isnan(X).sum(), y.sum(), y[:6].tolist()) == (16, 241, [0] * 5 + [1])
    assert_array_equal(load_wdbc().data, np.nan_to_num(X, nan=1))
    assert load_wdbc(missing="drop", as_frame=True).frame.shape == (683, 10)
    assert "Wolberg" in load_wdbc().DESCR


def test_diagnostic_table_codes_malignant_as_one():
    table, source = load_wdbc(version="diagnostic"), load_breast_cancer()
    assert_array_equal(table.data, source.data)
    assert_array_equal(table.target, source.target_names[source.target] == "malignant")


@pytest.mark.parametrize("batch_size", [1, 100])
def test_wisconsin_stream(batch_size):
    table = load_wdbc()
    X, y = joined(stream_wdbc(batch_size=batch_size))
    assert_array_equal(X, table.data)
    assert_array_equal(y, table.target)
    X, y = joined(stream_wdbc(signal=range(9), shuffle=True, random_state=0))
    assert_allclose(y, X @ np.arange(9))
    assert not np.array_equal(X, table.data)


@each_stream
def test_stream_is_seeded_whatever_the_batch_size(stream):
    options = {"noise": 0.5, "random_state": 0}
    X, y = joined(stream([1, 2, 3], 5000, batch_size=64, **options))
    first_X, first_y = joined(islice(stream([1, 2, 3], **options), 100))
    assert_array_equal(first_X, X[:100])
    assert_array_equal(first_y, y[:100])
    assert len(y) == 5000
    assert np.std(y - X @ [1, 2, 3]) == pytest.approx(0.5, rel=0.05)


def test_distributions():
    options = {"batch_size": 20_000, "random_state": 0}
    X, _ = next(datasets.stream_uniform([1, 1], low=0.5, **options))
    assert_allclose([X.min(), X.mean(), X.max()], [0.5, 0.75, 1], atol=0.01)
    X, _ = next(datasets.stream_gaussian([1, 1], **options))
    assert_allclose(X.T @ X / len(X), np.eye(2), atol=0.03)
    X, _ = next(datasets.stream_sphere([1, 1], **options))
    assert_allclose(X.T @ X / len(X), np.eye(2) / 2, atol=0.02)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (load_wdbc, {"version": "wdbc"}),
        (load_wdbc, {"missing": "mean"}),
        (stream_wdbc, {"batch_size": 0}),
        (stream_wdbc, {"signal": [1.0]}),
        (datasets.stream_uniform, {"signal": [np.nan]}),
        (datasets.stream_uniform, {"signal": [1], "low": 2}),
        (datasets.stream_sphere, {"signal": [1], "noise": -1}),
    ],
)
def test_bad_arguments_are_refused_at_once(function, options):
    with pytest.raises(ValueError, match=[*options][-1]):
        function(**options)
