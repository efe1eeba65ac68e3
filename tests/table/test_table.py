"""TableRegressor, against statsmodels' formulas and on files as they come."""

import io
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import FunctionTransformer

import skohbk.dask
from skohbk import (
    DriftRegressor,
    MomentumSearchCV,
    OHBKRegressor,
    RobustErrors,
    StreamingPipeline,
    TableRegressor,
    backtest,
)

from ..support import feed, gaussian, snapshot

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def flats(n_rows=600):
    """Late levels, late gaps, a column that starts empty, and a stray word."""
    rng = np.random.default_rng(0)
    row = np.arange(n_rows)
    X = pd.DataFrame({"city": rng.choice(["Oslo", "Rome"], n_rows)})
    X.loc[(row > 400) & (row % 3 == 0), "city"] = "Bern"
    X["area"] = rng.integers(30, 120, n_rows)
    X["age"] = rng.integers(60, size=n_rows).astype(object)
    X["floor"] = rng.normal(1000, 2, n_rows).round(2)
    X["lift"] = rng.random(n_rows) < 0.5
    X["zip"] = rng.choice([100, 200, 300], n_rows)
    y = 3 * X["area"] - X["age"] + 4 * X["floor"] + 20 * X["lift"] + X["zip"] % 200 / 9
    y = (y + 40 * (X["city"] == "Bern")).astype(float) + rng.normal(0, 5, n_rows)
    X["area"] = X["area"].mask((row > 300) & (row % 10 == 0))
    X["city"] = X["city"].mask((row > 500) & (row % 7 == 0))
    X["floor"] = X["floor"].mask(row < 150)
    X.loc[[250, 260, 580], "age"] = "unknown"
    return X, y.round(3).mask(row % 41 == 5).rename("price")


def exact(**parameters):
    return TableRegressor(
        OHBKRegressor(solver="exact", **parameters), categorical=["zip"]
    )


def chunks(X, y, size, **options):
    text = io.StringIO(X.assign(price=y).to_csv(index=False))
    for chunk in pd.read_csv(text, chunksize=size, **options):
        yield chunk.drop(columns="price"), chunk["price"]


def learned(model, batches):
    for batch in batches:
        model.partial_fit(*batch)
    return model


def by_formula(X, y, **options):
    data = X.assign(price=y).dropna(subset="price")
    age = pd.to_numeric(data["age"], errors="coerce")
    first = data.iloc[0]
    terms = {
        f"city={one or '<missing>'}": data["city"].fillna("") == one
        for one in ("Bern", "Oslo", "Rome", "")
        if one != first["city"]
    }
    terms |= {"area": data["area"].fillna(0), "area=<missing>": data["area"].isna()}
    terms |= {"age": age.fillna(0), "age=unknown": age.isna()}
    terms |= {"floor": data["floor"].fillna(0), "floor=<missing>": data["floor"].isna()}
    terms["lift=True"] = data["lift"]
    terms |= {
        f"zip={k}": data["zip"] == k for k in (100, 200, 300) if k != first["zip"]
    }
    design = pd.DataFrame(terms).astype(float).assign(price=data["price"])
    formula = "price ~ " + " + ".join(f"Q('{name}')" for name in terms)
    fit = smf.ols(formula, design).fit(**options)
    table = np.roll(np.column_stack([fit.params, fit.bse]), -1, axis=0)
    return [*terms, "intercept"], table


@pytest.mark.parametrize("size", [1, 7, 100, 600])
def test_table_equals_statsmodels_however_the_file_is_cut(size):
    X, y = flats()
    model = learned(exact(), chunks(X, y, size))
    names, expected = by_formula(X, y)
    table = model.coef_table()
    assert table.index.tolist() == names
    assert_allclose(table[["estimate", "std_error"]], expected, 1e-6)
    encoding = model.encoding_
    assert encoding["kind"].tolist() == ["category", *["number"] * 3, *["category"] * 2]
    assert encoding["levels"].tolist() == [3, 0, 1, 0, 2, 3]
    assert encoding["gaps"].tolist() == X[y.notna()].isna().sum().tolist()
    assert (model.n_samples_seen_, encoding["pooled"].sum()) == (y.count(), 0)


def test_robust_errors_equal_statsmodels():
    X, y = flats()
    groups = np.arange(600) // 6 % 37
    errors = RobustErrors(learned(exact(), chunks(X, y, 90)))
    for rows, targets in chunks(X, y, 140):
        errors.partial_fit(rows, targets, groups=groups[rows.index])
    errors.partial_fit(X[:0], y[:0], groups=[])
    options = {"cov_type": "cluster", "cov_kwds": {"groups": groups[y.notna()]}}
    names, expected = by_formula(X, y, **options)
    assert errors.coef_table().index.tolist() == names
    assert_allclose(errors.coef_table()[["estimate", "std_error"]], expected, 1e-6)
    assert_allclose(errors.covariance_.diagonal() ** 0.5, expected[:, 1], 1e-6)


def test_a_hundred_levels_without_an_intercept():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"shop": np.arange(2000) // 20, "size": rng.normal(size=2000)})
    X["shop"] = X["shop"].astype("category")
    y = rng.normal(size=2000)
    model = feed(TableRegressor(OHBKRegressor(fit_intercept=False)), X, y, 130)
    truth = smf.ols("y ~ 0 + C(shop) + size", X.assign(y=y)).fit()
    assert_allclose(model.coef_table()["estimate"], truth.params)


def readers(text):
    def pandas(**options):
        return pd.read_csv(io.StringIO(text), **options)

    yield pandas(dtype=str)
    yield pandas(dtype=str, keep_default_na=False).map(lambda cell: f" {cell} ")
    yield pandas(dtype=object).iloc[:, ::-1]
    for backend in ("numpy_nullable", "pyarrow"):
        yield pandas(dtype_backend=backend)
        yield pandas(parse_dates=["day"]).convert_dtypes(dtype_backend=backend)
    zoned = pd.to_datetime(pandas()["day"]).dt.tz_localize("Asia/Tokyo")
    yield pandas().assign(day=zoned)
    for parses in (False, True):
        yield pl.read_csv(
            text.encode(), infer_schema_length=None, try_parse_dates=parses
        )
    yield pa.csv.read_csv(io.BytesIO(text.encode()))


@pytest.mark.parametrize("make", [exact, lambda: TableRegressor(categorical=["zip"])])
def test_result_does_not_depend_on_the_types_or_the_library(make):
    X, y = flats()
    X["day"] = pd.date_range("2021-01-01 03:00", periods=600, freq="29h")
    X.loc[::30, "day"] = pd.NaT
    texts = [X[k : k + 200].to_csv(index=False) for k in (0, 200, 400)]
    parts = np.split(y.to_numpy(), 3)
    expected = learned(
        make(), zip(map(pd.read_csv, map(io.StringIO, texts)), parts, strict=True)
    )
    assert expected.encoding_.loc["day", "kind"] == "date"
    for frames in zip(*map(readers, texts), strict=True):
        model = learned(make(), zip(frames, parts, strict=True))
        assert_allclose(model.predict(frames[2]), expected.predict(X[400:]), 1e-8)


def test_date_gives_a_trend_a_month_a_weekday_and_an_hour():
    day = pd.Series(pd.date_range("2020", periods=3000, freq="5h"))
    is_sunday = day.dt.day_of_week == 6
    y = 0.01 * np.arange(3000) + 5 * (day.dt.month == 7) - 3 * is_sunday
    y += 2 * (day.dt.hour == 9) + 0.01 * gaussian(3000, 1)[1]
    text = day.astype(str).mask(day.index == 99, "9999-12-31").to_frame("day")
    table = feed(TableRegressor(OHBKRegressor()), text, y, 500).coef_table()["estimate"]
    found = table[["day", "day.month=7", "day.weekday=6", "day.hour=9"]]
    assert_allclose(found, [0.24 / 5, 5, -3, 2], 0.01)
    assert "day=9999-12-31" in table


@pytest.mark.parametrize("estimator", [None, OHBKRegressor()], ids=str)
def test_numbers_after_a_placeholder_are_numbers(estimator):
    x = gaussian(400, 1)[0][:, 0].round(3) + 50
    X = pd.DataFrame({"x": np.where(np.arange(400) < 100, "?", x.astype(str))})
    y = np.where(np.arange(400) < 100, 7.0, 2 * x)
    model = feed(TableRegressor(estimator), X, y, 50)
    assert_allclose(model.predict(X), y, 1e-4)


@pytest.mark.parametrize(
    "estimator", [None, OHBKRegressor(), DriftRegressor()], ids=str
)
def test_unknown_labels_and_first_gaps_count_as_average(estimator):
    X = pd.DataFrame({"city": ["a", "b"] * 200, "area": np.arange(400) // 2 % 50 + 100})
    y = 10 * (X["city"] == "b") + X["area"] + 0.01 * gaussian(400, 1)[1]
    model = feed(TableRegressor(estimator), X, y, 100)
    odd = pd.DataFrame(
        {"city": ["new", None, "a", "a"], "area": [110, 110, None, "n/a"]}
    )
    assert_allclose(model.predict(odd), [115, 115, 124.5, 124.5], atol=0.05)
    assert np.isfinite(model.predict(odd, return_std=True)[1]).all()


def test_ids_and_free_text_cost_neither_accuracy_nor_memory():
    def table(start, n_rows=3000):
        x, y, _ = gaussian(n_rows, 1, seed=start)
        ids = np.arange(start, start + n_rows).astype(str)
        X = pd.DataFrame({"x": x[:, 0], "id": np.char.add("u", ids)})
        X["late"] = "b" if start > 50_000 else "a"
        return X, x[:, 0] + 3 * (start > 50_000) + 0.1 * y[::-1]

    model = TableRegressor()
    sizes = [
        len(snapshot(model.partial_fit(*table(k)))) for k in range(0, 60_000, 3000)
    ]
    assert max(sizes[10:]) < 1.1 * max(sizes[:3])
    assert model.estimator_.n_features_in_ == 4
    assert model.encoding_.loc["id", "pooled"] == 60_000
    assert model.score(*table(99_000)) > 0.9


def test_frequent_levels_get_the_room():
    rng = np.random.default_rng(0)
    level = rng.zipf(1.3, 20_000) % 3000
    level[15_000::10] = 5000  # a late and frequent one
    X = pd.DataFrame({"shop": level})
    y = np.sin(level) + 0.1 * rng.normal(size=20_000)
    model = TableRegressor(OHBKRegressor(), categorical=["shop"], max_columns=60)
    names = feed(model, X, y, 1000).get_feature_names_out().tolist()
    assert len(names) <= 60
    assert {"shop=5000", "shop=<other>", "shop=3", "shop=9"} <= set(names)
    with pytest.warns(UserWarning, match=r"\['shop'\] were learned as"):
        model.coef_table()
    with (
        pytest.warns(UserWarning, match="were learned as"),
        pytest.raises(ValueError, match="second pass"),
    ):
        RobustErrors(model).fit(X, y)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1,5", "2,25", "3"], None),
        (["1,5", "2,25", "3.5"], "looks like numbers.*decimal"),
        (["$1,200", "$950"], "read as 1200.*decimal"),
        (["950", "800", "1,200"], "read as 1200"),
        (["5 kg", "6 kg", "7 lb"], "looks like numbers.*'7 lb'.*one unit"),
        (["$5", "$6", "€7"], "looks like numbers.*'€7'"),
        (["03/04/2020", "12/11/2021"], "looks like dates.*parse_dates"),
        (["2-Jun-06", "January 7, 2018"], None),
        (["Rome", "rome", "Oslo"], "differ only in case"),
        (["1.2.3", "2.0.1", "A1", "B-2"], None),
    ],
)
def test_odd_spellings_draw_one_warning(cells, message):
    X = pd.DataFrame({"odd": cells * 12})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        feed(TableRegressor(), X, gaussian(len(X), 1)[1], 12)
    assert len(caught) == bool(message)
    if message:
        with pytest.raises(UserWarning, match=f"'odd'.*{message}"):
            TableRegressor().fit(X, np.arange(len(X)))


def bad_batches():
    X, y = flats()
    X, y = X[400:], y[400:]
    yield "lacks the columns .'area'", X.drop(columns="area"), y
    yield "unknown columns .'rooms'", X.assign(rooms=1), y
    yield "infinity in row 3", X, y.mask(y.index == 403, np.inf)
    yield "among the features, as the column 'price'", X.assign(price=y), y
    yield "holds 'dear'", X, y.astype(object).mask(y.index == 403, "dear")
    yield "inconsistent numbers", X, y[1:]
    yield "more than one column", pd.concat([X, X["age"]], axis=1), y
    yield "2 targets", X, np.c_[y, y]
    yield "too large", X.assign(area=1e200), y


@pytest.mark.parametrize("estimator", [None, DriftRegressor()], ids=str)
@pytest.mark.parametrize(("message", "X", "y"), list(bad_batches()))
def test_refused_batch_changes_nothing(estimator, message, X, y):
    model = TableRegressor(estimator).partial_fit(*(one[:100] for one in flats()))
    before = snapshot(model)
    with pytest.raises(ValueError, match=message):
        model.partial_fit(X, y)
    assert snapshot(model) == before


def test_refused_first_batch_and_empty_ones_change_nothing():
    X, y = flats()
    for model, rows, message in [
        (TableRegressor(), X.assign(cost=y), "as the column 'cost'"),
        (TableRegressor(max_columns=2), X, "no room for 4 numeric"),
        (TableRegressor(categorical=["post"]), X, "categorical names"),
        (TableRegressor(categorical="zip"), X, "list of column names"),
        (TableRegressor(FunctionTransformer()), X, "must be an OHBKRegressor"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(rows, y)
        assert not hasattr(model, "estimator_")
    for model in (TableRegressor(), TableRegressor().fit(X, y)):
        before = snapshot(model)
        model.partial_fit(X[:0], y[:0])
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No row of this first batch has a target")
            model.partial_fit(X.assign(city="new"), [None] * 600)
        assert snapshot(model) == before
    assert model.predict(X[:0]).shape == (0,)


@pytest.mark.parametrize(
    "estimator",
    [
        None,
        OHBKRegressor("adaptive"),
        OHBKRegressor(solver="scaled"),
        OHBKRegressor(solver="ridge", loss="huber"),
        OHBKRegressor(alpha=1.0, halflife=900),
        DriftRegressor(OHBKRegressor(solver="ridge")),
    ],
    ids=str,
)
def test_any_estimator_serves(estimator):
    X, y = flats(3000)
    model = TableRegressor(estimator)
    found = [model.predict_then_fit(*batch) for batch in chunks(X, y, 300)]
    assert np.nanstd((np.concatenate(found) - y)[1500:]) < 0.4 * y.std()
    assert model.score(X, y) == pytest.approx(model.score(X[y.notna()], y.dropna()))
    assert model.score(X[1500:], y[1500:]) > 0.85


def test_target_may_have_inherited_a_columns_name():
    X = pd.DataFrame({"load": gaussian(100, 1)[1]})
    assert TableRegressor().fit(X, 2 * X["load"]).score(X, 2 * X["load"]) > 0.99
    with pytest.raises(ValueError, match="among the features"):
        TableRegressor().fit(X[:3].astype(str), X["load"][:3])


def test_weights_several_targets_and_arrays():
    X, y, _ = gaussian(200, 3, noise=1.0)
    Y = pd.DataFrame({"up": y, "down": -y})
    weights = np.arange(200) % 3
    model = feed(TableRegressor(OHBKRegressor()), X, Y, 60, weights)
    expected = OHBKRegressor().fit(X, Y, weights).coef_table()
    pd.testing.assert_frame_equal(model.coef_table(), expected)


def test_searches_pipelines_dask_and_backtest():
    X, y = flats()
    X["age"] = X["age"].astype(str)
    grid = {"estimator__alpha": [1e9, 0.0]}
    for search in (
        GridSearchCV(TableRegressor(), grid).fit(X, y),
        MomentumSearchCV(TableRegressor(), [0.3], param_grid=grid).fit(X, y),
        feed(MomentumSearchCV(TableRegressor(), [0.3], param_grid=grid), X, y, 200),
    ):
        assert search.best_params_["estimator__alpha"] == 0
        assert search.score(X, y) > 0.9
    expected = feed(TableRegressor(), X, y, 200)
    steps = [("same", FunctionTransformer()), ("table", TableRegressor())]
    piped = feed(StreamingPipeline(steps), X, y, 200)
    pd.testing.assert_frame_equal(piped.coef_table(), expected.coef_table())
    lazy = dd.from_pandas(X.assign(price=y), npartitions=3)
    model = skohbk.dask.fit(TableRegressor(), lazy, "price", n_rounds=2)
    found = skohbk.dask.predict(model, lazy.drop(columns="price")).compute()
    assert_allclose(found, expected.predict(X))
    results = backtest(
        TableRegressor(DriftRegressor()), X, y, batch_size=20, confidence=0.8
    )
    assert np.isfinite(results[["lower", "upper"]][100:]).all(axis=None)
    assert not hasattr(TableRegressor(), "predict_interval")


def test_threads_see_an_encoding_and_an_estimator_that_agree():
    X = pd.DataFrame({"level": [f"l{k // 4}" for k in range(320)]})
    y = np.arange(320.0)
    model = TableRegressor(OHBKRegressor()).partial_fit(X[:8], y[:8])

    def work(k):
        model.partial_fit(X[k : k + 8], y[k : k + 8])
        return pickle.loads(pickle.dumps(model)).predict(X[:1]) + model.predict(X[:1])

    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(work, range(8, 320, 8))), 3)
    assert_array_equal(model.predict(X).round(6), y // 4 * 4 + 1.5)
