"""Every form of input gives the same model, and bad input changes nothing."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from skohbk import MomentumSearchCV, OHBKRecovery, OHBKRegressor

from ..support import (
    MODES,
    assert_same,
    feed,
    gaussian,
    raw_table,
    snapshot,
    sparse,
    uniform,
)


def named(X):
    return {f"x{j}": column for j, column in enumerate(X.T)}


def read_only(X):
    X = X.copy()
    X.flags.writeable = False
    return X


FORMS = {
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "reversed": lambda X: X[::-1].copy()[::-1],
    "big-endian": lambda X: X.astype(">f8"),
    "read-only": read_only,
    "float16": lambda X: X.astype(np.float16),
    "float32": lambda X: X.astype(np.float32),
    "fortran float32": lambda X: np.asfortranarray(X, np.float32),
    "uint8": lambda X: X.astype(np.uint8),
    "object": lambda X: X.astype(object),
    "list": np.ndarray.tolist,
    "pandas": lambda X: pd.DataFrame(named(X)),
    "pandas, split": lambda X: pd.DataFrame(named(X), copy=False),
    "pandas, mixed": lambda X: pd.DataFrame(named(X)).astype({"x0": int, "x1": "f4"}),
    "pandas, nullable": lambda X: pd.DataFrame(named(X)).convert_dtypes(),
    "polars": lambda X: pl.DataFrame(named(X)),
    "polars, mixed": lambda X: pl.DataFrame(named(X)).cast({"x0": pl.Int32}),
    "polars, chunked": lambda X: pl.concat(
        [pl.DataFrame(named(part)) for part in (X[:9], X[9:])], rechunk=False
    ),
}


@pytest.mark.parametrize("convert", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("n_rows", [40, 60_001])
def test_form_does_not_matter(convert, n_rows):
    X, y, _ = uniform(n_rows, 5, noise=1.0)
    X = np.round(20 * X)
    given = convert(X)
    for method in ("partial_fit", "fit"):
        model = getattr(OHBKRegressor(random_state=0), method)(given, y)
        expected = getattr(OHBKRegressor(random_state=0), method)(X, y)
        assert_array_equal(model.coef_, expected.coef_)
        assert_array_equal(model.predict(given), expected.predict(X))
    assert_array_equal(np.asarray(given, float), X)


@pytest.mark.parametrize("form", ["fortran", "fortran float32", "pandas", "polars"])
def test_form_of_a_wide_table_does_not_matter(form):
    X, y, _ = uniform(1500, 203)
    X = np.round(20 * X)
    for shuffle in (False, True):
        model = OHBKRegressor(shuffle=shuffle, max_iter=1, tol=None, random_state=0)
        assert_array_equal(model.fit(FORMS[form](X), y).coef_, model.fit(X, y).coef_)


@pytest.mark.parametrize("size", [1, 5])
def test_form_can_change_from_batch_to_batch(size):
    X, y = raw_table(1000)
    X, y = np.round(X), np.round(y)
    forms = [np.asarray, np.asarray, np.asarray, np.ndarray.tolist, FORMS["strided"]]
    forms += [np.asfortranarray, np.int32, np.float32, np.float32, read_only]
    model = OHBKRegressor()
    for k in range(1000 // size):
        rows = slice(k * size, (k + 1) * size)
        targets = [y[rows], y[rows].tolist(), y[rows].astype(int)][k % 3]
        model.partial_fit(forms[k % 10](X[rows]), targets)
    assert_same(model.coef_, OHBKRegressor().partial_fit(X, y).coef_)


def test_memory_map(tmp_path):
    X, y = raw_table(300)
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    models = [OHBKRegressor(random_state=0).fit(rows, y) for rows in (X, mapped)]
    assert_array_equal(models[0].coef_, models[1].coef_)


@pytest.mark.parametrize(
    "form", ["read-only", "float32", "fortran", "uint8", "pandas, mixed", "polars"]
)
def test_X_is_not_copied(form):
    X, y, _ = uniform(200_000, 40)
    given = FORMS[form](X)
    OHBKRegressor().partial_fit(given, y).predict(given)  # compiles
    tracemalloc.start()
    OHBKRegressor().partial_fit(given, y).predict(given)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 6


@pytest.mark.parametrize("batch", [slice(0, 1), slice(0, 20)])
def test_callers_arrays_are_left_alone(batch):
    X, y, _ = uniform(50, 5)
    start = np.ones(5)
    model = OHBKRegressor().partial_fit(X, y, coef_init=start)
    read, kept = model.coef_, model.coef_.copy()
    model.partial_fit(X[batch], y[batch] + 1)
    assert_array_equal(read, kept)
    assert_array_equal(start, np.ones(5))
    predictions, model.coef_[:] = model.predict(X), 0.0
    assert_array_equal(model.predict(X), predictions)
    assert not np.array_equal(model.coef_, kept)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_column_names_are_checked(frame):
    X, y, _ = uniform(50, 3)
    model = OHBKRegressor().partial_fit(frame(named(X)), y)
    assert model.feature_names_in_.tolist() == ["x0", "x1", "x2"]
    swapped = frame(named(X))[["x1", "x0", "x2"]]
    with pytest.raises(ValueError, match="feature names"):
        model.partial_fit(swapped, y)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(swapped)
    with pytest.warns(UserWarning, match="valid feature names"):
        model.predict(X[:1])
    assert not hasattr(model.fit(X, y), "feature_names_in_")


def ending_in(array, value):
    array = array.astype(object if isinstance(value, str) else type(value))
    array.flat[-1] = value
    return array


FAULTS = [
    (lambda X, y: (ending_in(X, np.nan), y), "X contains NaN"),
    (lambda X, y: (ending_in(X, -np.inf), y), "X contains infinity"),
    (lambda X, y: (X, ending_in(y, np.nan)), "y contains NaN"),
    (lambda X, y: (X, ending_in(y, np.inf)), "y contains infinity"),
    (lambda X, y: (ending_in(X, 1e200), y), "too large"),
    (lambda X, y: (ending_in(X, "1.5"), y), "holds text"),
    (lambda X, y: (X, y.astype(str)), "holds text"),
    (lambda X, y: (ending_in(X, 1j), y), "Complex"),
    (lambda X, y: (X, ending_in(y, 1j)), "Complex"),
    (lambda X, y: (np.ma.masked_equal(X, X[-1, -1]), y), "masked"),
    (lambda X, y: (list(np.ma.masked_equal(X, X[-1, -1])), y), "masked"),
    (lambda X, y: (X, np.append(y, 0.0)), "inconsistent numbers of samples"),
    (lambda X, y: (X[:0], y[:0]), "0 sample"),
    (lambda X, y: (X[0], y), "2D array"),
    (lambda X, y: (X, None), "y is None"),
    (lambda X, y: (X, y, -np.ones(len(y))), "Negative"),
    (lambda X, y: (X, y, ending_in(np.ones(len(y)), np.nan)), "sample_weight"),
    (lambda X, y: (X, y, np.ones(len(y) + 1)), "sample_weight"),
]


@pytest.mark.parametrize(("spoil", "message"), FAULTS)
@pytest.mark.parametrize("mode", ["paper", "defaults"])
@pytest.mark.parametrize("n_rows", [1, 3, 400])
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_bad_batch_changes_nothing(spoil, message, mode, n_rows, method):
    X, y = raw_table(400)
    fresh = OHBKRegressor(**MODES[mode])
    for model in (OHBKRegressor(**MODES[mode]).partial_fit(X, y), fresh):
        before = snapshot(model)
        with pytest.raises(ValueError, match=message):
            getattr(model, method)(*spoil(X[:n_rows], y[:n_rows]))
        assert snapshot(model) == before
    with pytest.raises(NotFittedError):
        fresh.predict(X)


@pytest.mark.parametrize("n_rows", [1, 30])
def test_wrong_width_and_bad_rows_to_predict(n_rows):
    X, y = raw_table(n_rows)
    model = OHBKRegressor().partial_fit(X, y)
    with pytest.raises(ValueError, match="expecting 6 features"):
        model.partial_fit(X[:, :5].copy(), y)
    with pytest.raises(ValueError, match="2 targets"):
        model.partial_fit(X, np.column_stack([y, y]))
    with pytest.raises(ValueError, match="expecting 6 features"):
        model.predict(X[:, :5].copy())
    with pytest.raises(ValueError, match="NaN"):
        model.predict(ending_in(X, np.nan))


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("repeats", [1, 200_000])
def test_bad_column_is_named(frame, repeats):
    y = [1.0, 2.0] * repeats
    with pytest.raises(ValueError, match=r"'city'.*numeric"):
        OHBKRegressor().fit(frame({"x": y, "city": ["1", "2"] * repeats}), y)
    with pytest.raises(ValueError, match="NaN"):
        OHBKRegressor().fit(frame({"x": y, "gap": [1, None] * repeats}), y)


COLUMNS = {
    "missing category": pd.Categorical([1, 2, None, 3]),
    "missing boolean": pd.array([True, None, False, True]),
    "missing sparse value": pd.arrays.SparseArray([0, np.nan, 0, 1]),
    "zoned dates": pd.date_range("2020", periods=4, tz="UTC"),
    "dates": pd.date_range("2020", periods=4),
    "periods": pd.period_range("2020", periods=4, freq="M"),
    "intervals": pd.cut([1, 2, 3, 4], 2),
    "lists": [[1], [2], [3], [4, 5]],
}


@pytest.mark.parametrize("column", COLUMNS.values(), ids=COLUMNS)
@pytest.mark.parametrize("repeats", [1, 100])
def test_column_that_is_not_all_numbers_is_named(column, repeats):
    frame = pd.concat([pd.DataFrame({"b": [1, 0, 1, 2], "a": column})] * repeats)
    y = np.arange(4.0 * repeats)
    model = OHBKRegressor().fit(frame.assign(a=y**2), y)
    for call in (model.predict, lambda X: model.partial_fit(X, y)):
        with pytest.raises(ValueError, match="column 'a'"):
            call(frame)
    with pytest.raises(ValueError, match=r"y \(column 'a'|y contains NaN"):
        OHBKRegressor().fit(y[:, None], frame)


def test_lazy_frame_is_refused():
    with pytest.raises(ValueError, match=r"LazyFrame.*collect"):
        OHBKRegressor().fit(pl.LazyFrame({"a": [1, 2]}), [1, 2])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_target_names_are_checked(frame):
    X, _ = raw_table(30, 2)
    model = OHBKRegressor().partial_fit(X, frame(named(X)))
    with pytest.raises(ValueError, match="same order"):
        model.partial_fit(X, frame(named(X))[["x1", "x0"]])


def test_sparse_frame_goes_the_csr_way():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"x": rng.normal(size=20_000), "k": rng.integers(400, size=20_000)}
    )
    frame = pd.get_dummies(table, columns=["k"], sparse=True)
    X, y = scipy.sparse.csr_array(frame.to_numpy(float)), table["x"] + table["k"] % 3
    expected = OHBKRegressor().partial_fit(X, y)
    model = OHBKRegressor().partial_fit(frame, y)
    assert_array_equal(model.predict(frame), expected.predict(X))
    assert model.feature_names_in_.tolist() == list(frame)


def spoil_indices(X, fault):
    if fault == "short indptr":
        X.indptr = X.indptr[:-2]
    elif fault == "falling indptr":
        X.indptr[1] = 10**9
    elif X.format == "coo":
        X.row[-1] = 10**9
    else:
        X.indices[-1] = -1 if fault == "negative index" else 10**9
    return X


@pytest.mark.parametrize(
    ("kind", "fault"),
    [("coo", "index")]
    + [
        (kind, fault)
        for kind in ("csr", "csc", "bsr")
        for fault in ("short indptr", "falling indptr", "negative index", "index")
    ],
)
@pytest.mark.parametrize("dtype", [float, int])
def test_malformed_sparse_input_is_refused(kind, fault, dtype):
    X, y = scipy.sparse.csr_array(np.ones((70_000, 3), dtype)), np.ones(70_000)
    model, weights = OHBKRegressor().partial_fit(X[:9], y[:9]), np.arange(70_000) < 5
    X = spoil_indices(X.tobsr((1, 1)) if kind == "bsr" else X.asformat(kind), fault)
    for learn in (model.fit, model.partial_fit, MomentumSearchCV().fit):
        with pytest.raises(ValueError, match=r"indptr|index outside"):
            learn(X, y, weights)
    with pytest.raises(ValueError, match=r"indptr|index outside"):
        model.predict(X)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("beta", [-0.1, 1, np.nan, "auto", None, True]),
        ("relaxation", [0, 2, "1"]),
        ("max_iter", [0, 1.5, None]),
        ("tol", [-1, np.nan]),
        ("fit_intercept", [1, "yes"]),
        ("precondition", ["yes", None]),
        ("average", [10]),
        ("exact", ["yes", 1]),
        ("alpha", [-1, np.inf, None]),
        ("halflife", [0, np.nan, "auto"]),
        ("shuffle", ["random"]),
        ("random_state", [-1, "seed"]),
        ("verbose", [-1]),
    ],
)
def test_invalid_parameters(name, values):
    X, y = raw_table(100)
    for value in values:
        model = OHBKRegressor().partial_fit(X, y).set_params(**{name: value})
        before = snapshot(model)
        for method in (model.fit, model.partial_fit):
            with pytest.raises(ValueError, match=f"'{name}' parameter"):
                method(X[:1], y[:1])
        assert snapshot(model) == before


@pytest.mark.parametrize("kind", [pa.table, pa.record_batch])
def test_arrow_tables_have_their_names_checked(kind):
    X, y = raw_table(50, 3)
    table = kind(named(X))
    model = OHBKRegressor().fit(table, y)
    assert model.feature_names_in_.tolist() == ["x0", "x1", "x2"]
    assert_array_equal(model.predict(table), OHBKRegressor().fit(X, y).predict(X))
    for call in (model.predict, lambda X: model.partial_fit(X, y)):
        with pytest.raises(ValueError, match="feature names"):
            call(table.select(["x1", "x0", "x2"]))
    with pytest.raises(ValueError, match="column 'x1'"):
        model.predict(kind(named(X) | {"x1": [None, *X[1:, 1]]}))


@pytest.mark.parametrize("size", [50, 400])
def test_frame_of_mixed_small_types_is_read_in_double_precision(size):
    X, y, _ = gaussian(400, 2)
    frame = pd.DataFrame({"a": X[:, 0].astype("f4"), "b": (9 * X[:, 1]).astype("i1")})
    model = feed(OHBKRegressor(), frame, y, size)
    expected = feed(OHBKRegressor(), frame.astype(float), y, size)
    assert snapshot(model) == snapshot(expected)


@pytest.mark.parametrize(
    "estimator",
    [
        OHBKRegressor(random_state=0),
        OHBKRegressor(solver="scaled", random_state=0),
        OHBKRecovery(quantile=0.9, random_state=0),
        MomentumSearchCV(betas=[0.0, 0.3], random_state=0),
    ],
    ids=str,
)
@pytest.mark.parametrize("method", ["fit", "partial_fit", "predict_then_fit"])
def test_target_of_weight_zero_may_be_missing(estimator, method):
    if not hasattr(estimator, method):
        method = "partial_fit"
    X, y, _ = gaussian(300, 3)
    weights = np.arange(300) % 4
    results = [
        getattr(clone(estimator), method)(X, targets, weights)
        for targets in (y, np.where(weights, y, np.nan))
    ]
    assert_array_equal(*(r.predict(X) if hasattr(r, "predict") else r for r in results))
    with pytest.raises(ValueError, match="y contains NaN"):
        getattr(clone(estimator), method)(X, np.where(weights < 2, np.nan, y), weights)


@pytest.mark.parametrize("n_calls", [0, 2])
def test_one_number_for_y_gets_a_hint(n_calls):
    model = OHBKRegressor()
    for _ in range(n_calls):
        model.partial_fit([[1.0, 2.0]], [3.0])
    with pytest.raises(ValueError, match=r"pass \[y\]"):
        model.partial_fit([[1.0, 2.0]], 3.0)


def test_subclass_that_defines_equality():
    class Comparable(OHBKRegressor):
        def __eq__(self, other):
            return self.get_params() == other.get_params()

    X, y, _ = gaussian(50, 2)
    assert Comparable().fit(X, y).partial_fit(X, y).score(X, y) > 0.999


@pytest.mark.parametrize("kind", ["f2", "f4", "i2", "g", ">f8"])
@pytest.mark.parametrize("solver", ["ohbk", "exact", "scaled"])
def test_type_of_the_targets_does_not_matter(kind, solver):
    rng = np.random.default_rng(0)
    X = rng.integers(9, size=(300, 4)).astype(float)
    y = X @ [1, 2, 3, 4] + 1500 + rng.integers(5, size=300) * (solver != "ohbk")
    model = OHBKRegressor(solver=solver, random_state=0)
    expected = model.fit(X, y).predict(X)
    assert_array_equal(model.fit(X, y.astype(kind)).predict(X), expected)


@pytest.mark.parametrize("method", ["fit", "partial_fit", "predict_then_fit"])
def test_labels_of_one_frame_do_not_stand_for_another_frames(method):
    X, y = raw_table(50, 2)
    numpy_text = pd.Index([np.str_("a"), np.str_("b")], dtype=object)
    for labels in (numpy_text, ["a", "b"], numpy_text):
        frame = pd.DataFrame(X, columns=labels)
        model = OHBKRegressor()
        getattr(model, method)(frame, y)
        assert hasattr(model, "feature_names_in_") == (labels is not numpy_text)


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("part", ["indices", "indptr"])
@pytest.mark.parametrize(
    "settings", [{}, {"solver": "scaled", "loss": "huber"}], ids=str
)
def test_sparse_indices_in_the_other_byte_order(layout, part, settings):
    X, y, _ = sparse(60, 30, 3, noise=1.0)
    swapped = X.asformat(layout, copy=True)
    array = getattr(swapped, part)
    setattr(swapped, part, array.astype(array.dtype.newbyteorder()))
    found, expected = (
        OHBKRegressor(**settings, random_state=0)
        .fit(rows, y)
        .partial_fit(rows, y)
        .partial_fit(rows, y)
        .predict(rows)
        for rows in (swapped, X)
    )
    assert_allclose(found, expected)
