"""skohbk.dask on threads. `test_processes` has it on a cluster."""

import tracemalloc
from itertools import pairwise

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from dask.callbacks import Callback
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, Ridge

import skohbk.dask
from benchmarks.data.tables import real_tables
from skohbk import OHBKRecovery, OHBKRegressor

from ..lazy import chunked, each_way, frame, series
from ..support import (
    MODES,
    algorithm_1,
    least_squares,
    parameters_of,
    plain,
    raw_table,
    relative_error,
    snapshot,
    sparse,
    uniform,
    with_ones,
)

LAYOUTS = {
    "same chunks": lambda X, y: chunked(X, y, 130),
    "empty chunks": lambda X, y: chunked(X, y, (0, 250, 0, 0, 350, 0)),
    "split columns": lambda X, y: (da.from_array(X, (130, 4)), da.from_array(y, 130)),
    "other chunks": lambda X, y: (da.from_array(X, (200, -1)), da.from_array(y, 250)),
    "empty and other chunks": lambda X, y: (
        da.from_array(X, ((0, 300, 0, 300, 0), -1)),
        da.from_array(y, ((0, 100, 0, 200, 300, 0),)),
    ),
    "unknown chunks": lambda X, y: (frame(X, 4).values, series(y, 4).values),
    "y in memory": lambda X, y: (frame(X, 4), y.tolist()),
    "frames": lambda X, y: (frame(X, 4), series(y, 4)),
    "other partitions": lambda X, y: (frame(X, 4), series(y, 7)),
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_in_order_is_partial_fit(layout):
    X, y = raw_table(600)
    lazy_X, lazy_y = layout(X, y)
    model = skohbk.dask.fit(OHBKRegressor(), lazy_X, lazy_y)
    expected = OHBKRegressor().partial_fit(X, y)
    assert_allclose(parameters_of(model), parameters_of(expected), rtol=1e-9)
    assert_allclose(skohbk.dask.predict(model, lazy_X), expected.predict(X))
    merged = skohbk.dask.fit(OHBKRegressor(), lazy_X, lazy_y, parallel=True)
    assert merged.n_samples_seen_ == 600
    assert_allclose(parameters_of(merged), parameters_of(expected), rtol=1e-9)
    merged = skohbk.dask.fit(OHBKRegressor(exact=False), lazy_X, lazy_y, parallel=True)
    assert merged.n_samples_seen_ == 5 * 600


def test_filtered_parquet_with_names_weights_and_two_targets(tmp_path):
    X, y = raw_table(800)
    table = pd.DataFrame(X).add_prefix("x").assign(y=y, z=-y, w=np.arange(800) % 3)
    dd.from_pandas(table, npartitions=8).to_parquet(tmp_path)
    names = list(table.columns[:6])
    lazy = dd.read_parquet(tmp_path)
    lazy, table = lazy[lazy["y"] > 100], table[table["y"] > 100]
    model = skohbk.dask.fit(
        OHBKRegressor(), lazy[names], lazy[["y", "z"]], sample_weight=lazy["w"]
    )
    expected = OHBKRegressor().partial_fit(table[names], table[["y", "z"]], table["w"])
    assert model.feature_names_in_.tolist() == names
    predictions = skohbk.dask.predict(model, lazy[names]).compute()
    assert_allclose(predictions, expected.predict(table[names]))


@each_way
def test_sparse_blocks(parallel):
    X, y, signal = sparse(8000, 20, 5)
    lazy_X, lazy_y = chunked(X.toarray(), y, 2000)
    lazy_X = lazy_X.map_blocks(scipy.sparse.csr_matrix)
    model = skohbk.dask.fit(
        OHBKRegressor(), lazy_X, lazy_y, parallel=parallel, n_rounds=3
    )
    assert relative_error(model.coef_, signal) < 1e-6


@each_way
def test_fitted_model_goes_on_and_is_left_alone(parallel):
    X, y, _ = uniform(60, 8)
    start = plain(0, shuffle=False).partial_fit(X[:20], y[:20])
    before = snapshot(start)
    model = skohbk.dask.fit(
        start, *chunked(X[20:], y[20:], (10, 30)), parallel=parallel, n_rounds=1
    )
    expected = algorithm_1(X, y, 0)
    if parallel:
        runs = [slice(20, 30), slice(30, 60)]
        ends = [algorithm_1(X[run], y[run], 0, start=start.coef_) for run in runs]
        expected = np.average(ends, axis=0, weights=[10, 30])
    assert_allclose(model.coef_, expected)
    assert (model.n_samples_seen_, snapshot(start)) == (60, before)


@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
def test_each_parallel_round_lowers_the_error(mode):
    X, y, signal = uniform(4000, 50, seed=1)
    model, errors = OHBKRegressor(**mode | {"exact": False}, random_state=0), [1.0]
    for n_rounds in range(1, 6):
        fitted = skohbk.dask.fit(
            model, *chunked(X, y, 400), parallel=True, n_rounds=n_rounds
        )
        errors.append(relative_error(fitted.coef_, signal))
    assert all(later < 0.9 * earlier for earlier, later in pairwise(errors))


@pytest.mark.parametrize("name", ["diabetes", "fair", "randhie", "wisconsin"])
def test_parallel_fit_of_a_noisy_table(name):
    X, y = real_tables()[name]
    order = np.random.default_rng(0).permutation(len(y))
    lazy = chunked(X[order], y[order], len(y) // 4 + 1)
    model = skohbk.dask.fit(
        OHBKRegressor(exact=False, random_state=0), *lazy, parallel=True, n_rounds=3
    )
    best = LinearRegression().fit(X, y).score(X, y)
    assert model.score(X, y) > best - 0.02
    assert model.partial_fit(X[order], y[order]).score(X, y) > best - 0.02


def test_column_that_hardly_varies_within_partitions_does_not_spoil_a_round():
    X, y = raw_table(800, 3)
    level = np.arange(800) // 200 + 1e-4 * X[::-1, 0]
    X, y = np.column_stack([X, level]), y + level
    X[:200, 3] += np.random.default_rng(0).normal(size=200)
    model = OHBKRegressor(solver="scaled", random_state=0)
    model = skohbk.dask.fit(model, *chunked(X, y, 200), parallel=True, n_rounds=1)
    assert model.score(X, y) > 0


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("key", ["feature", "target"])
def test_sorted_unequal_partitions_reach_least_squares(fit_intercept, key):
    X, y = raw_table(3000)
    order = np.argsort(y if key == "target" else X[:, 0].round())
    X, y, weights = X[order], y[order], np.arange(3000) % 4
    model = skohbk.dask.fit(
        OHBKRegressor(fit_intercept=fit_intercept, exact=False, random_state=0),
        *chunked(X, y, (5, 2000, 1, 294, 700)),
        sample_weight=weights,
        parallel=True,
        n_rounds=10,
    )
    design, roots = with_ones(X) if fit_intercept else X, np.sqrt(weights)
    exact = np.linalg.lstsq(design * roots[:, None], y * roots, rcond=None)[0]
    assert_allclose(model.predict(X), design @ exact, atol=1e-6)


@pytest.mark.parametrize("settings", [{}, {"alpha": 30.0}, {"halflife": 70}], ids=str)
def test_parallel_pools_summaries_from_one_read(settings):
    (X, y), reads = raw_table(900), []
    X, y, weights = X[np.argsort(y)], np.sort(y), np.arange(900) % 4
    lazy_X, lazy_y = chunked(X[100:], y[100:], (1, 0, 299, *[25] * 20))
    lazy_X = lazy_X.map_blocks(lambda block: reads.append(1) or block, meta=X[:0])
    start = OHBKRegressor(**settings).partial_fit(X[:100], y[:100], weights[:100])
    model = skohbk.dask.fit(
        start, lazy_X, lazy_y, sample_weight=weights[100:], parallel=True
    )
    assert (len(reads), model.exact_) == (23, True)
    expected = OHBKRegressor(**settings).partial_fit(X, y, weights)
    for _ in range(2):
        assert_allclose(parameters_of(model), parameters_of(expected), rtol=1e-9)
        model.partial_fit(X[::2], y[::2]), expected.partial_fit(X[::2], y[::2])


@pytest.mark.parametrize(
    ("parallel", "exact"), [(False, True), (True, True), (True, False)]
)
def test_rounds_do_not_change_what_alpha_means(parallel, exact):
    X, y = raw_table(600)
    model = OHBKRegressor(alpha=50.0, exact=exact, random_state=0)
    model = skohbk.dask.fit(model, *chunked(X, y, 150), parallel=parallel, n_rounds=10)
    assert_allclose(model.predict(X), Ridge(50.0).fit(X, y).predict(X), atol=1e-6)


def test_parallel_refuses_what_it_cannot_merge():
    lazy = chunked(*uniform(3000, 5)[:2], 1000)
    with pytest.raises(ValueError, match=r"halflife.*only with a summary"):
        skohbk.dask.fit(OHBKRegressor(exact=False, halflife=9), *lazy, parallel=True)
    with pytest.raises(TypeError, match="not OHBKRecovery"):
        skohbk.dask.fit(OHBKRecovery(), *lazy, parallel=True)
    model = skohbk.dask.fit(OHBKRecovery(l1=0.1), *lazy)
    assert_array_equal(
        model.coef_, OHBKRecovery(l1=0.1).partial_fit(*dask.compute(*lazy)).coef_
    )


@each_way
def test_columns_by_name_survive_a_shuffle_and_halves_of_one_are_refused(parallel):
    X, y = raw_table(600, 3)
    table = pd.DataFrame(X, columns=list("abc")).assign(y=y, w=np.arange(600) % 3)
    mixed = dd.from_pandas(table, npartitions=4).shuffle("w", ignore_index=True)
    expected = least_squares(X, y, table["w"].to_numpy())
    features = mixed[list("abc")]
    for arguments, weights in (
        ((mixed, "y"), "w"),
        ((features, mixed["y"]), mixed["w"]),
    ):
        model = skohbk.dask.fit(
            OHBKRegressor(), *arguments, sample_weight=weights, parallel=parallel
        )
        assert_allclose(parameters_of(model), expected)
    with pytest.raises(ValueError, match="persist the frame before you split it"):
        skohbk.dask.fit(
            OHBKRegressor(), features.persist(), mixed["y"], parallel=parallel
        )
    with pytest.raises(ValueError, match=r"names \['z'\]"):
        skohbk.dask.fit(OHBKRegressor(), mixed, "z", parallel=parallel)


def test_parquet_reads_only_the_columns_in_use(tmp_path):
    X, y = raw_table(400, 20)
    table = pd.DataFrame(X).add_prefix("x").assign(y=y)
    dd.from_pandas(table, npartitions=4).to_parquet(tmp_path, write_index=False)
    lazy, widths = dd.read_parquet(tmp_path), []
    expected = OHBKRegressor().partial_fit(table[["x1", "x2"]], y)
    for X, targets in (
        (lazy[["x1", "x2"]], lazy["y"]),
        (lazy[["x1", "x2", "y"]], "y"),
        (lazy[["x1", "x2"]], table["y"]),  # whose index does not restart in each file
    ):
        with Callback(
            posttask=lambda _, result, *__: widths.append(
                getattr(result, "shape", ())[1:]
            )
        ):
            model = skohbk.dask.fit(OHBKRegressor(), X, targets, sample_weight=2.0)
        assert_allclose(parameters_of(model), parameters_of(expected))
    assert (2,) <= max(widths) <= (3,)


@each_way
def test_masks_and_bad_indices_are_noticed(parallel):
    X, y = raw_table(60)
    masked_X, masked_y = np.ma.masked_equal(X, X[40, 5]), np.ma.masked_equal(y, y[40])
    for rows, targets in (
        (da.from_array(masked_X, (30, 4)), y),
        (da.from_array(X, (30, -1)), masked_y),
        (da.from_array(X, (30, -1)), da.from_array(masked_y, 25)),
    ):
        with pytest.raises(ValueError, match="masked"):
            skohbk.dask.fit(OHBKRegressor(), rows, targets, parallel=parallel)

    def spoiled(block):
        block = scipy.sparse.csr_matrix(block)
        block.indices[0] = 10**9
        return block

    rows = da.from_array(X, (30, -1)).map_blocks(
        spoiled, meta=scipy.sparse.csr_matrix(X[:0])
    )
    with pytest.raises(ValueError, match="index outside"):
        skohbk.dask.fit(
            plain(), rows, y, sample_weight=np.arange(60) % 30, parallel=parallel
        )


def test_many_partitions_in_order_take_memory_in_proportion(monkeypatch):
    monkeypatch.setattr(skohbk.dask._in_order, "_STAGE", 15)
    peaks = []
    for count in (5, 75, 300):
        X, y, _ = uniform(2 * count, 2)
        lazy = chunked(X, y, 2)
        tracemalloc.start()
        model = skohbk.dask.fit(plain(), *lazy)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert_array_equal(model.coef_, plain().partial_fit(X, y).coef_)
    assert peaks[2] < 5 * peaks[1]


@each_way
def test_bad_input(parallel):
    X, y = raw_table(100)

    def fit(X, y, estimator=None, **options):
        skohbk.dask.fit(
            estimator or OHBKRegressor(), X, y, parallel=parallel, **options
        )

    with pytest.raises(ValueError, match="X has 100 rows, but y has 99"):
        fit(frame(X, 2), y[1:])
    with pytest.raises(ValueError, match="misaligned: a partition has"):
        fit(frame(X, 2), da.from_array(y, 60))
    with pytest.raises(ValueError, match="indexes differ"):
        fit(frame(X, 2), pd.Series(y)[::-1])
    with pytest.raises(ValueError, match="no rows"):
        fit(*chunked(X[:0], y[:0], 5))
    with pytest.raises(ValueError, match="NaN"):
        fit(*chunked(X, np.append(y[1:], np.nan), 50))
    with pytest.raises(ValueError, match="n_rounds"):
        fit(frame(X, 2), y, n_rounds=0)
    with pytest.raises(ValueError, match="y is None"):
        fit(frame(X, 2), None)
    with pytest.raises(TypeError, match="must be a Dask array"):
        fit(X, y)
    with pytest.raises(TypeError, match="no partial_fit"):
        fit(frame(X, 2), y, LinearRegression())


def test_predict_is_lazy():
    def unreadable(block):
        raise OSError("read")

    X = da.ones((10, 6), chunks=5).map_blocks(unreadable, meta=np.empty((0, 0)))
    with pytest.raises(NotFittedError):
        skohbk.dask.predict(OHBKRegressor(), X)
    predictions = skohbk.dask.predict(OHBKRegressor().fit(*raw_table(50)), X)
    assert predictions.chunks == ((5, 5),)
    with pytest.raises(OSError, match="read"):
        predictions.compute()


REORDERINGS = {
    "merge": lambda frame: frame.merge(
        dd.from_pandas(pd.DataFrame({"key": range(20), "z": 0.0}), 3), broadcast=False
    ),
    "shuffle": lambda frame: frame.shuffle("key"),
    "sort": lambda frame: frame.sort_values("key"),
    "set_index": lambda frame: frame.set_index("key"),
}


@pytest.mark.parametrize("reorder", REORDERINGS.values(), ids=REORDERINGS)
@pytest.mark.parametrize("lengths", [None, True])
def test_arrays_from_a_reordered_frame_must_come_from_one_run(reorder, lengths):
    X, y = raw_table(600, 3)
    table = pd.DataFrame(X, columns=list("abc")).assign(y=y, key=np.arange(600) % 20)
    mixed = reorder(dd.from_pandas(table, npartitions=4))
    features, targets = (
        part.to_dask_array(lengths) for part in (mixed[list("abc")], mixed["y"])
    )
    message = "not come from the same run"
    if reorder in (REORDERINGS["sort"], REORDERINGS["set_index"]):
        with pytest.warns(UserWarning, match=message):  # noqa: PT031
            try:
                skohbk.dask.fit(OHBKRegressor(), features, targets)
            except ValueError as error:  # older Dask cuts the two sorts differently
                if "misaligned" not in str(error):
                    raise
    else:
        with pytest.raises(ValueError, match=message):
            skohbk.dask.fit(OHBKRegressor(), features, targets)
    both = mixed[list("abcy")].to_dask_array(lengths)
    model = skohbk.dask.fit(OHBKRegressor(), both[:, :3], both[:, 3])
    assert_allclose(parameters_of(model), least_squares(X, y))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["barrier", "triple_barrier", "shuffle_barrier"])
def test_users_function_is_no_shuffle_whatever_its_name(name):
    X, y = raw_table(200, 3)
    frame = dd.from_pandas(pd.DataFrame(X, columns=list("abc")).assign(y=y), 2)

    def targets(part):
        return part.y

    targets.__name__ = name
    lazy = frame[list("abc")], 1.0 * frame.map_partitions(targets)
    model = skohbk.dask.fit(OHBKRegressor(), *lazy)
    assert_allclose(parameters_of(model), least_squares(X, y))


def test_arrays_from_a_frame_sorted_by_unique_keys_pair_up():
    X, y = raw_table(600, 3)
    table = pd.DataFrame(X, columns=list("abc")).assign(y=y)
    ordered = dd.from_pandas(table, npartitions=4).sort_values("a")
    arrays = (ordered[part].to_dask_array(lengths=True) for part in (list("abc"), "y"))
    with pytest.warns(UserWarning, match="only if the keys are unique"):
        model = skohbk.dask.fit(OHBKRegressor(), *arrays)
    assert_allclose(parameters_of(model), least_squares(X, y))
