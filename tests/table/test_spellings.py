"""A table as people type it gives the result of its clean twin, or says why not."""

import datetime
import io
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils import get_tags

from skohbk import OHBKRegressor, RobustErrors, TableRegressor, backtest

from ..support import feed, gaussian, snapshot

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NOISE = gaussian(600, 1)[0][:, 0]
EUROPEAN = str.maketrans(",.", ".,")


def indian(value):
    whole, cents = f"{abs(value):.2f}".split(".")
    pairs = [whole[:-3][max(0, k - 2) : k] for k in range(len(whole) - 3, 0, -2)]
    return "-" * (value < 0) + ",".join([*pairs[::-1], whole[-3:]]) + f".{cents}"


NUMBERS = {
    "dollars": "${:,.2f}".format,
    "sign first": lambda v: f"{'-' * (v < 0)}${abs(v):,.2f}",
    "euros": lambda v: f"{v:,.2f} €".translate(EUROPEAN),
    "code": "CHF {:.2f}".format,
    "apostrophes": lambda v: f"{v:,.2f}".replace(",", "'"),
    "spaces": lambda v: f"{v:,.2f}".replace(",", "\u202f").replace(".", ","),
    "brackets": lambda v: f"(${-v:,.2f})" if v < 0 else f"${v:,.2f}",
    "indian": lambda v: "₹" + indian(v),
    "percent": "{:.2f}%".format,
    "thousands": lambda v: f"€{v / 1000:.5f}K" if abs(v) > 1000 else f"€{v:.2f}",
    "unit": " {:.2f} km/h ".format,
    "minus": lambda v: f"{v:.2f}".replace("-", "\u2212"),
}
DATES = [
    *("%m/%d/%Y %H:%M", "%d/%m/%Y %H:%M:%S", "%d.%m.%y %H:%M", "%d-%b-%y %I:%M %p"),
    *("%B %d, %Y at %I:%M%p", "%A, %d %B %Y %H:%M", "%Y/%m/%d %H:%M", "%c"),
    *("%d/%b/%Y:%H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f"),
]


def column(cells):
    return pd.DataFrame({"a": cells})


def read(cells):
    """Return the cells as the table reads them: in a batch, which equals one by one."""
    X = column(cells)
    model = TableRegressor().fit(X, np.arange(len(X)) % 3)
    one_by_one = [model.predict_one({"a": cell}) for cell in cells]
    assert_allclose(one_by_one, model.predict(X), 1e-6, 1e-6)
    return model.read(X)["a"]


def assert_twins(spelled, clean, signal, size):
    y = signal / np.std(signal) + NOISE
    found, expected = (
        feed(TableRegressor(), column(c), y, size) for c in (spelled, clean)
    )
    for model in (found, pickle.loads(pickle.dumps(found))):
        for cells in (spelled, clean):
            assert_allclose(
                model.predict(column(cells)), expected.predict(column(clean)), 1e-7
            )


@pytest.mark.parametrize("size", [50, 600])
@pytest.mark.parametrize("spell", NUMBERS.values(), ids=NUMBERS)
def test_spelled_numbers_equal_their_clean_twin(spell, size):
    x = (4e5 * gaussian(600, 1, seed=1)[1] ** 3).clip(-3e6, 3e6).round(2)
    assert_twins(list(map(spell, x.tolist())), x, x, size)


@given(
    st.lists(st.integers(-(10**12), 10**12), min_size=1, max_size=20),
    st.sampled_from(list(NUMBERS)),
)
def test_any_amounts_in_any_spelling(cents, name):
    amounts = [123_456.78, *(one / 100 for one in cents)]
    assert_allclose(read(list(map(NUMBERS[name], amounts))), amounts, 1e-14)


@pytest.mark.parametrize("size", [50, 600])
@pytest.mark.parametrize("form", DATES)
def test_spelled_dates_equal_their_clean_twin(form, size):
    hours = np.random.default_rng(0).integers(20_000, size=600)
    times = pd.Timestamp("2019") + pd.to_timedelta(hours, "h")
    assert_twins(times.strftime(form), times, hours, size)


@given(
    st.lists(
        st.datetimes(datetime.datetime(1970, 1, 1), datetime.datetime(2068, 1, 1)),
        max_size=9,
    ),
    st.sampled_from(DATES),
)
def test_any_dates_in_any_spelling(moments, form):
    moments = [datetime.datetime(2020, 3, 25, 8), *moments]
    expected = np.array(moments, "datetime64[h]")
    assert_array_equal(read([one.strftime(form) for one in moments]), expected)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["12,34,567", "1,200"], [1234567, 1200]),
        (["1,200", "1,25"], [1.2, 1.25]),
        (["1,200", "0,200"], [1.2, 0.2]),
        (["1.200", "1.200.000"], [1200, 1.2e6]),
        (["998 CC", "1197 CC", "0"], [998, 1197, 0]),
        (["235.51-", "12.00"], [-235.51, 12]),
        (["1 year", "2 years"], [1, 2]),
        (["$1.5M", "$2B", "$300k"], [1.5e6, 2e9, 3e5]),
        (["2h 50m", "19h", "PT1H30M"], [10_200, 68_400, 5400]),
        (["1 day, 2:00:00", "-1 days +23:00:00", "0:00:05.5"], [93_600, -3600, 5.5]),
        (np.array([datetime.timedelta(minutes=k) for k in (1, 2)], object), [60, 120]),
        (
            ["2020Q1", "Mar 2021", "3rd May 2021"],
            np.array(["2020-01", "2021-03", "2021-05-03"], "M8[D]"),
        ),
        (
            pd.period_range("2020", periods=2, freq="M"),
            np.array(["2020-01", "2020-02"], "M8[D]"),
        ),
        (["B12", "B6"], None),
        (["Route 66", "Route 1"], None),
        (["SKU 1200", "SKU 950"], None),
        (["08:30", "17:00"], None),
        (["5 May", "6 May"], None),
        (["1.2.10", "1.3.11"], None),
        (["3.1", "A", "3.10", "B"], None),
    ],
)
def test_examples(cells, expected):
    assert_array_equal(read(cells), cells if expected is None else expected)


@settings(max_examples=150)
@given(
    st.lists(
        st.text() | st.text("0123456789.,:/-+() $€%eKMdhTZ\0\n٣²"),
        min_size=1,
        max_size=6,
    ),
    st.sampled_from(
        ["$1.5", "1,5 kg", "13/01/2020", "2020-01-01T00:00+02:00", "2h 5m", "a"]
    ),
)
def test_arbitrary_text_is_read_alike_in_batches_and_events(texts, usual):
    X = column(np.array([usual] * 9 + texts, object))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = TableRegressor().fit(X[:9], np.arange(9) % 3)
        assert model.encode(X).shape[0] == len(X)
        for text in texts:
            if abs(model.encode([{"a": text}])).max() < 1e9:
                expected = model.learn_one({"a": text}, 1.0).predict([{"a": text}])[0]
                assert model.predict_one({"a": text}) == pytest.approx(
                    expected, 1e-4, 1e-4
                )


@pytest.mark.parametrize("piece", ["1", "1,11", "1 ", "1h ", "1.", "(", "Jan "])
def test_long_text_is_a_label(piece):
    texts = [piece * count + "!?" for count in (24, 49, 100_000)]
    assert read(["word", "other", *texts]).tolist()[2:] == texts


def test_dates_in_doubt_are_labels_until_a_cell_settles_them():
    days = pd.date_range("2020", periods=600)
    X = column(days.strftime("%d/%m/%Y"))
    y = np.arange(600.0)
    with pytest.warns(UserWarning, match="'a'.*looks like dates.*date_format"):
        model = TableRegressor().partial_fit(X[:12], y[:12])
    assert model.encoding_.loc["a", "kind"] == "category"
    model.partial_fit(X[12:], y[12:])
    assert model.encoding_.loc["a", ["kind", "spelling"]].tolist() == [
        "date",
        "day first",
    ]
    assert_allclose(model.predict(X), y, atol=0.5)


@pytest.mark.parametrize("form", ["zone", "text", "polars", "arrow", "objects"])
def test_eight_oclock_is_eight_all_year(form):
    times = pd.Series(
        pd.date_range("2021", periods=1800, freq="5h", tz="America/New_York")
    )
    X = {
        "zone": column(times),
        "text": column(times.astype(str)),
        "polars": pl.DataFrame({"a": times}),
        "arrow": pa.table({"a": times}),
        "objects": [{"a": time.to_pydatetime()} for time in times],
    }[form]
    y = 1.0 * (times.dt.hour == 8)
    model = feed(TableRegressor(), X, y, 600)
    for rows in (X, column(times)):
        assert_allclose(model.predict(rows), y, atol=1e-4)
    if form != "text":  # which tells no rules for summer time
        tokyo = times.dt.tz_convert("Asia/Tokyo")
        for cells in (tokyo, tokyo.astype(str), times.dt.tz_localize(None)):
            assert_allclose(model.predict(column(cells)), y, atol=1e-4)


def test_spelled_targets_keep_their_spelling():
    x = np.r_[1.2345, np.arange(2.0, 30)]
    X = column(x)
    y = [f"{1000 * v:,.{1 if v < 2 else 0}f} €".translate(EUROPEAN) for v in x]
    model = feed(TableRegressor(OHBKRegressor(solver="exact")), X, y, 5)
    assert model.estimator_.coef_ == pytest.approx([1000])
    assert model.score(X[5:], y[5:]) == pytest.approx(1)
    assert_allclose(backtest(TableRegressor(), X, y)["target"], 1000 * x)
    assert model.learn_one({"a": 40}, "40.000 €").predict_one(
        {"a": 1}
    ) == pytest.approx(1000)


@pytest.mark.parametrize(
    ("y", "remedy"),
    [
        (["low", "high", "low"], "map them to numbers"),
        (["1", "2", "?"], "replace it with a gap"),
        (["1", "2", "3-5"], "into one number"),
        (["1 kg", "2 kg", "3 lb"], "one unit"),
    ],
)
def test_target_that_cannot_be_read_gets_its_remedy(y, remedy):
    with pytest.raises(ValueError, match=remedy):
        TableRegressor().fit(column([1, 2, 3]), y)


def test_first_batch_without_targets_warns():
    table = pd.read_csv(io.StringIO("x,z,y\n1,2,3,\n4,5,6,\n"))
    with pytest.warns(UserWarning, match="No row.*index_col=False"):
        TableRegressor().partial_fit(table[["x", "z"]], table["y"])


FLAG = np.arange(600) % 3 == 0
CITY = np.where(FLAG, "Oslo", "Rome")


@pytest.mark.parametrize(
    ("learned", "asked"),
    [
        (FLAG, 1 * FLAG),
        (1 * FLAG, FLAG),
        (1.0 * FLAG, FLAG.astype(str)),
        (CITY, np.char.upper(CITY)),
        (2000 * FLAG, [f"${2000 * one:,}" for one in FLAG]),
        (pd.Categorical(np.where(FLAG, "007", "012")), np.where(FLAG, 7.0, 12.0)),
        (pd.Categorical(np.where(FLAG, 7, 12)), np.where(FLAG, "007", "012")),
        (
            pd.Categorical(np.where(FLAG, "0110", "110")),
            np.where(FLAG, "0110", "110.0"),
        ),
    ],
)
def test_cells_may_be_typed_otherwise_later(learned, asked):
    y = 1 + 2.0 * FLAG
    model = TableRegressor().fit(column(learned), y)
    assert_allclose(model.predict(column(asked)), y, 1e-5)
    assert_allclose([model.predict_one({"a": one}) for one in asked[:3]], y[:3], 1e-5)
    if not np.array_equal(learned, CITY):  # whose spellings would be learned apart
        width = model.estimator_.n_features_in_
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*is read as 2000")
            assert (
                model.partial_fit(column(asked), y).estimator_.n_features_in_ == width
            )


@pytest.mark.parametrize(
    ("learned", "asked"),
    [
        (NOISE, CITY),
        (NOISE, NOISE + 1e4),
        (CITY, NOISE),
        (CITY, np.char.add(CITY, ", Europe")),
        (pd.date_range("2020", periods=600), ["03/04/2020"] * 600),
    ],
)
def test_lost_column_draws_a_warning(learned, asked):
    model = TableRegressor().fit(column(learned), NOISE[::-1])
    for call in (model.predict, model.effects, lambda X: model.score(X, NOISE)):
        with pytest.warns(UserWarning, match="Most cells of the column 'a'"):
            call(column(asked))


def test_new_ids_and_a_few_new_levels_draw_none():
    X = pd.DataFrame({"id": [f"u{k}" for k in range(600)], "city": CITY})
    model = TableRegressor().fit(X[:300], NOISE[:300])
    X.loc[590:, "city"] = "Bern"
    assert np.isfinite(model.predict(X[300:])).all()


def test_arrays_of_objects_and_dictionaries():
    X = pd.DataFrame({"city": CITY, "x": NOISE})
    y = 2 * NOISE + FLAG
    for rows in (X.to_numpy(), X.to_numpy().tolist(), X.to_numpy().astype(str)):
        assert_allclose(TableRegressor().fit(rows, y).predict(rows), y, atol=1e-5)
    codes = pa.array(1010 + 10 * FLAG).dictionary_encode()
    for rows in (pa.table({"a": codes}), column(pd.arrays.ArrowExtensionArray(codes))):
        assert TableRegressor().fit(rows, y).encoding_.loc["a", "kind"] == "category"
    assert get_tags(TableRegressor()).input_tags.categorical


def test_first_of_an_ordered_category_is_the_reference():
    sizes = ["large", "small", "medium"] * 5
    order = ["small", "medium", "large"]
    y = np.arange(15.0) % 4
    for X in (
        column(pd.Categorical(sizes, order, ordered=True)),
        pl.DataFrame({"a": pl.Series(sizes, dtype=pl.Enum(order))}),
    ):
        model = TableRegressor(OHBKRegressor())
        assert model.fit(X, y).encoding_.loc["a", "reference"] == "small"
        assert model.fit(X[:1], y[:1]).encoding_.loc["a", "reference"] == "large"


def unsupported():
    yield pl.DataFrame({"odd": [{"x": 1}, {"x": 2}]})
    yield pa.table({"odd": [[1], [2]]})
    yield pd.DataFrame({"odd": [1j, 2j]})
    yield [{"odd": [1]}, {"odd": [2]}]
    if hasattr(pl, "Int128"):
        yield pl.DataFrame({"odd": pl.Series([1, 2], dtype=pl.Int128)})


@pytest.mark.parametrize("X", list(unsupported()))
def test_unsupported_type_names_its_column(X):
    model = TableRegressor().fit([{"odd": "a"}], [1])
    before = snapshot(model)
    with pytest.raises(ValueError, match="'odd' has an unsupported type"):
        model.partial_fit(X, [1, 2])
    assert snapshot(model) == before


def test_encoding_shows_spellings_and_extremes():
    X = pd.DataFrame(
        {"price": ["1.200,5 €", "3 €"], "day": ["13.01.2020", "02.03.2021"]}
    )
    found = TableRegressor().fit(X, [1, 2]).encoding_[["spelling", "least", "greatest"]]
    assert found.loc["price"].tolist() == ["€ 1.234,5", 3, 1200.5]
    days = datetime.datetime(2020, 1, 13), datetime.datetime(2021, 3, 2)
    assert found.loc["day"].tolist() == ["day first", *days]


def test_encode_gives_the_rows_that_the_estimator_sees():
    X = pd.DataFrame({"city": CITY, "price": [f"${v:.2f}" for v in NOISE]})
    y = [f"${v:.2f}" for v in NOISE[::-1] + NOISE]
    model = feed(TableRegressor(OHBKRegressor()), X, y, 100)
    rows = model.encode(X)
    assert_array_equal(rows.toarray(), np.c_[NOISE.round(2), ~FLAG])
    assert model.column_features_ == {"city": [1], "price": [0]}
    expected = RobustErrors(model.estimator_).fit(rows, (NOISE[::-1] + NOISE).round(2))
    found = RobustErrors(model).fit(X, y).coef_table()["std_error"]
    assert_allclose(found, expected.coef_table()["std_error"].iloc[[1, 0, 2]])
