"""A table's learn_one and predict_one equal its calls on that one row."""

import copy
import datetime
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

from skohbk import DriftRegressor, OHBKRegressor, TableRegressor

from ..support import interrupted, snapshot

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MODELS = [
    TableRegressor(),
    TableRegressor(curves=True, categorical=["zip"]),
    TableRegressor(curves=True, max_columns=60),
    TableRegressor(OHBKRegressor(solver="exact")),
    TableRegressor(OHBKRegressor(solver="scaled")),
    TableRegressor(DriftRegressor(), curves=True),
]


def events(count, seed=0):
    """Late spellings, gaps, placeholders, a jump, IDs and retyped labels."""
    rng = np.random.default_rng(seed)
    for k in range(count):
        time = datetime.datetime(2021, 1, 20) + datetime.timedelta(hours=5 * (k // 2))
        price = float(rng.integers(10, 900 if k < 20 else 3000))
        level = int(rng.zipf(1.5) % 150)
        x = {
            "time": time if k % 3 else time.strftime("%d/%m/%Y %H:%M"),
            "price": f"${price:,.2f}" if k > 9 else price,
            "size": -999 if k % 37 == 30 else rng.normal(5000 * (k > 320)),
            "shop": None if k % 11 == 5 else f"s{level}",
            "zip": f"{level % 9:03}" if k > 50 and k % 2 else level % 9,
            "note": "none" if k < 40 or k % 5 == 0 else int(rng.integers(4)),
            "flag": bool(k % 2) if k < 100 else k % 2,
        }
        yield x, price / 500 + np.sin(level) + rng.normal()


def learned(model, stream):
    for event in stream:
        model.learn_one(*event)
    return model


@pytest.mark.parametrize("template", MODELS, ids=str)
@settings(max_examples=2, phases=[Phase.generate])
@given(seed=st.integers(0, 99))
def test_any_mix_of_events_lists_and_frames_gives_the_same_model(template, seed):
    rng = np.random.default_rng(seed)
    mixed, listed = clone(template), clone(template)
    for k, (x, y) in enumerate(events(380, seed)):
        weight = [1.0, 2.0, 0.0][k % 17 // 8]
        if k:
            expected = listed.predict([x])[0]
            assert mixed.predict_one(x) == pytest.approx(expected, 1e-4, 1e-4)
        listed.partial_fit([x], [y], [weight])
        form = rng.choice(
            ["event", "list", "frame", "save"], p=[0.85, 0.05, 0.07, 0.03]
        )
        if form == "save":
            mixed = pickle.loads(snapshot(mixed))
        if form in ("event", "save"):
            mixed.learn_one(x, y, weight)
        else:
            mixed.partial_fit(
                [x] if form == "list" else pd.DataFrame([x]), [y], [weight]
            )
    assert (
        mixed.get_feature_names_out().tolist()
        == listed.get_feature_names_out().tolist()
    )
    pd.testing.assert_frame_equal(mixed.encoding_, listed.encoding_)
    rows = [x for x, _ in events(380, seed)]
    assert_allclose(mixed.effects(rows), listed.effects(rows), 1e-5, 1e-5)


def test_absent_key_is_a_gap_and_a_new_key_is_a_column():
    rng = np.random.default_rng(0)
    stream = []
    for k in range(300):
        x = {"a": rng.normal(), "b": rng.normal(50), "c": rng.choice(["u", "v"])}
        x = {
            key: x[key] for key in "abc"[: 1 + k // 100] if rng.random() < 0.9 or not k
        }
        y = x.get("a", 3) + 2 * x.get("b", 40) + (x.get("c") == "u") + rng.normal()
        stream.append((x, y))
    rows, y = map(list, zip(*stream, strict=True))
    template = TableRegressor(OHBKRegressor(solver="exact"), categorical=["c"])
    model = learned(clone(template), stream)
    frame = pd.DataFrame(rows)
    assert_allclose(model.predict(rows), clone(template).fit(frame, y).predict(frame))
    assert model.encoding_["gaps"].tolist() == frame.isna().sum().tolist()
    assert model.predict_one(rows[-1] | {"new": 1}) == model.predict_one(rows[-1])
    with pytest.raises(ValueError, match="lacks the columns"):
        model.predict(frame[["a"]])


def test_before_any_row_and_with_several_targets():
    model = TableRegressor()
    assert model.predict_one({"a": 1}) == 0
    learned(model, [({"a": k}, [k, -2 * k]) for k in range(30)])
    assert_allclose(model.predict_one({"a": 40}), [40, -80], 1e-5)
    assert type(TableRegressor().learn_one({"a": 1}, 2).predict_one({"a": 1})) is float


@pytest.mark.parametrize(
    ("change", "y", "weight", "message"),
    [
        ({"shop": ["a"]}, 1, 1, "'shop' has an unsupported type"),
        ({"size": 1e200}, 1, 1, "'size' holds a number of size"),
        ({f"k{j}": 1 for j in range(200)}, 1, 1, "key 'k199'.*max_columns=200"),
        ({}, "dear", 1, "holds 'dear'"),
        ({}, np.inf, 1, "infinity"),
        ({}, [1, 2], 1, "2 targets"),
        ({}, 1, -1, "Negative"),
        ({}, 1, np.inf, "infinity"),
    ],
)
@pytest.mark.parametrize("count", [30, 300])
def test_bad_event_changes_nothing(change, y, weight, message, count):
    *stream, (x, _) = events(count)
    model = learned(TableRegressor(max_columns=200), stream)
    before = snapshot(model)
    with pytest.raises(ValueError, match=message):
        model.learn_one(x | change, y, weight)
    with pytest.raises(TypeError, match="must map"):
        model.learn_one([1, 2], 3)
    assert snapshot(model.learn_one(x, None)) == before


@pytest.mark.parametrize("city", ["Oslo", "new", "new, but one of many"])
def test_interrupt_at_any_line_leaves_the_model_before_or_after(city):
    X = pd.DataFrame({"city": ["Oslo", "Rome"] * 150, "area": np.arange(300.0) % 70})
    if "many" in city:
        X["city"] = np.char.add("u", np.arange(300).astype(str))
    saved = snapshot(TableRegressor(curves=True).fit(X, np.sin(np.arange(300))))
    x = {"city": city, "area": 20.5}

    def state(model):
        effects = model.effects(X[:1]).round(10).to_numpy().tobytes()
        return effects, model.n_samples_seen_, model.encoding_["pooled"].sum()

    allowed = {state(pickle.loads(saved)), state(pickle.loads(saved).learn_one(x, 9))}
    for at in range(0, 10_000, 1 if city == "Oslo" else 3):
        model = pickle.loads(saved)
        was_interrupted = interrupted(lambda m=model: m.learn_one(x, 9), at)
        assert state(model) in allowed
        if not was_interrupted:
            break
    assert at > 10


def test_threads_lose_no_event_and_a_copy_is_left_alone():
    stream = list(events(600))
    model = learned(TableRegressor(curves=True), stream[:300])
    frozen = copy.copy(model)
    before = snapshot(frozen)

    def serve(event):
        prediction = model.predict_one(event[0])
        model.learn_one(*event)
        return prediction

    with ThreadPoolExecutor(3) as pool:
        assert np.isfinite(list(pool.map(serve, stream[300:]))).all()
    assert model.n_samples_seen_ == 600
    assert model.encoding_.loc["shop", "gaps"] == sum(
        x["shop"] is None for x, _ in stream
    )
    assert snapshot(frozen) == before


def test_memory_is_bounded_with_unique_ids_and_times():
    model = TableRegressor()
    sizes = []
    for k in range(20_000):
        time = str(np.datetime64("2020-01-06") + np.timedelta64(k, "s"))
        model.learn_one({"id": f"u{k}", "time": time}, k % 5)
        if k % 250 == 0:
            sizes.append(len(snapshot(model)))
    assert max(sizes[40:]) < 1.15 * max(sizes[:40])


def test_named_targets_odd_keys_and_durations_as_text():
    key = datetime.date(2020, 1, 1)
    model = TableRegressor()
    for k in range(20):
        model.learn_one({key: datetime.timedelta(hours=k)}, {"up": k, "down": -k}, None)
    assert_allclose(model.predict_one({key: "2h 30m"}), [2.5, -2.5], 1e-5)
    with pytest.raises(ValueError, match="same order"):
        model.learn_one({key: "2h"}, pd.Series({"down": -2, "up": 2}))
