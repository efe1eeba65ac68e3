"""Save models in mid-stream, for test_saving: ``python -m tests.save_models``.

Run it with the release that writes a format version. It adds the cases that the file
of that version lacks, and keeps the others.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.preprocessing import MaxAbsScaler

import skohbk
from skohbk import MomentumSearchCV, OHBKRegressor

from .support import KINDS, gaussian, panel, raw_table, sparse, uniform

PLAIN = {"precondition": False, "average": False, "fit_intercept": False}  # as of old
FOLDER = Path(__file__).parent / "saved"
ATTRIBUTES = [
    *("coef_", "intercept_", "n_iter_", "n_samples_seen_", "n_features_in_"),
    *("feature_names_in_", "preconditioned_", "averaged_", "exact_"),
    *("best_beta_", "best_score_", "best_index_"),
]


def cases():
    """Yield a name, an estimator, a stream, and the row at which to interrupt it.

    Those whose name starts with "plain" never leave the paper's step.
    """
    X, y = raw_table(1200, 3)
    clean = uniform(30, 4)[:2]
    rare = sparse(400, 6, 2, noise=0.5)[:2]
    wide, wide_y, _ = sparse(4000, 80, 6, noise=0.5)
    wide.resize((4000, 300))
    both = {"precondition": True, "average": True}
    yield "plain", OHBKRegressor(**PLAIN), *clean, 15
    yield "plain, defaults", OHBKRegressor(), *uniform(40, 12)[:2], 20
    yield "plain, adaptive", OHBKRegressor("adaptive", **PLAIN), *clean, 20
    yield "plain, sparse", OHBKRegressor(**PLAIN), *rare, 380
    yield "plain, search", MomentumSearchCV(OHBKRegressor(**PLAIN), [0, 0.3]), *clean, 9
    yield "surveying", OHBKRegressor(), X, y, 7
    yield "safeguarded", OHBKRegressor(), X, y, 400
    yield "no intercept", OHBKRegressor(fit_intercept=False), X, y - 100, 400
    yield "tracking", OHBKRegressor(average=False, relaxation=0.05), X, y, 400
    yield (
        "only averaged",
        OHBKRegressor(precondition=False),
        *uniform(900, 3, 0, 0.1)[:2],
        400,
    )
    yield "two targets", OHBKRegressor(), X[:, 1:], X[:, :2], 400
    yield "named", OHBKRegressor(), pd.DataFrame(X, columns=list("abc")), y, 400
    yield "narrow sparse", OHBKRegressor(), *rare, 350
    yield "sparse, before its census", OHBKRegressor(), wide, wide_y, 100
    yield "sparse, safeguarded", OHBKRegressor(**both), wide, wide_y, 2000
    yield (
        "sparse, tracking",
        OHBKRegressor(relaxation=0.1, precondition=True, average=False),
        wide,
        wide_y,
        2000,
    )
    yield "search", MomentumSearchCV(betas=[0.0, 0.3, "adaptive"]), X, y, 400
    if hasattr(skohbk, "OHBKRecovery"):
        yield "forgetting", OHBKRegressor(alpha=1e-3, halflife=300), X, y, 400
        yield "forgetting, wide", OHBKRegressor(halflife=900), wide, wide_y, 2000
        recovery = skohbk.OHBKRecovery(quantile=0.9, l1=0.1, bounds=(-5, np.ones(4)))
        yield "plain, recovery", recovery, *clean, 15
        yield from cases_since_format_2(X, y, wide, wide_y)
    yield from delicate_moments()
    if hasattr(OHBKRegressor, "merge"):
        yield "scaled", OHBKRegressor(solver="scaled"), X, y, 400
        yield "chosen penalty", OHBKRegressor(alpha="auto"), X, y, 400
        yield "two penalties", OHBKRegressor(alpha=[1, 9]), X[:, 1:], X[:, :2], 400
        yield "huber", OHBKRegressor(loss="huber"), X, y, 400
        yield "huber, sparse", OHBKRegressor(loss="huber"), wide, wide_y, 2000
        tracker = OHBKRegressor(solver="scaled", halflife=200)
        yield "scaled, tracking", tracker, X, y, 700
        spoiled = y + 300 * (np.arange(len(y)) % 25 == 0)
        yield "huber, outliers", OHBKRegressor(loss="huber"), X, spoiled, 300
        yield "huber, first block", OHBKRegressor(loss="huber"), X, y, 100
        yield "huber, tracking", clone(tracker).set_params(loss="huber"), X, y, 700
        yield "huber, forgetting", OHBKRegressor(loss="huber", halflife=200), X, y, 700
        yield "fitted, huber", OHBKRegressor(loss="huber"), X, y, 400
    if hasattr(OHBKRegressor, "coef_table"):
        yield from cases_since_format_4()
    if hasattr(skohbk, "DriftRegressor"):
        frame = pd.DataFrame(X, columns=list("abc"))
        yield "drift", skohbk.DriftRegressor(), frame, y, 400
        yield "drift, first rows", skohbk.DriftRegressor(), X[:, 1:], X[:, :2], 9
        yield "fitted, drift", skohbk.DriftRegressor(OHBKRegressor(alpha=1)), X, y, 400
        yield "fitted, sparse drift", skohbk.DriftRegressor(), wide, wide_y, 2000
    if hasattr(OHBKRegressor, "add_features"):
        yield from cases_since_format_6(X, y, wide, wide_y)
    if hasattr(OHBKRegressor, "learn_one"):
        yield from cases_since_format_7()


def typed_table():
    """Cells as people type them, with a placeholder and a time zone."""
    X, y = raw_table(1200, 3)
    time = pd.date_range("2020", periods=1200, freq="7h", tz="America/New_York")
    frame = pd.DataFrame({"time": time, "day": time.strftime("%d.%m.%Y")})
    frame["price"] = [f"{value:,.2f} €" for value in X[:, 2]]
    frame["size"] = np.where(np.arange(1200) % 70 == 9, -999, X[:, 1])
    frame["count"] = np.where(np.arange(1200) % 9, X[:, 0].round(2).astype(str), "$5")
    frame["wait"] = pd.to_timedelta(np.arange(1200) % 50, "min")
    return frame, y + 3 * np.asarray(time.hour == 8)


def cases_since_format_7():
    frame, y = typed_table()
    yield "typed table", skohbk.TableRegressor(), frame, y, 400
    yield "curves", skohbk.TableRegressor(curves=True), frame, y, 400
    yield "curves, before the knots", skohbk.TableRegressor(curves=True), frame, y, 100


def save_typed_table(path):
    """With release 0.6, which read such cells as labels, and dates in UTC."""
    frame, y = typed_table()
    model = skohbk.TableRegressor().partial_fit(frame[:400], y[:400])
    saved = pickle.dumps(model, protocol=4), model.predict(frame).tolist()
    later = model.partial_fit(frame[400:], y[400:]).predict(frame).tolist()
    path.write_bytes(pickle.dumps((*saved, later), protocol=4))


def cases_since_format_6(X, y, wide, wide_y):
    yield "ridge", OHBKRegressor(solver="ridge"), X[:, 1:], X[:, :2], 400
    yield "ridge, huber", OHBKRegressor(solver="ridge", loss="huber"), X, y, 400
    yield "drift, delayed", skohbk.DriftRegressor(delay=30), X, y, 400
    frame = pd.DataFrame({"size": X[:, 0], "age": X[:, 1].round(-1).astype(str)})
    frame["city"] = [f"c{k % 7 + k // 500}" for k in range(len(y))]
    frame["day"] = pd.date_range("2020", periods=len(y), freq="7h")
    frame["id"] = [f"row {k}" for k in range(len(y))]
    frame.loc[::9, "size"] = np.nan
    frame.loc[::50, "age"] = "unknown"
    yield "table", skohbk.TableRegressor(), frame, y, 400
    yield "fitted, table", skohbk.TableRegressor(OHBKRegressor()), frame, y, 400
    yield "table, drift", skohbk.TableRegressor(skohbk.DriftRegressor()), frame, y, 400
    yield "fitted, ridge", OHBKRegressor(solver="ridge"), wide, wide_y, 2000


def cases_since_format_4():
    X, y, _ = sparse(1500, 20, 2, noise=0.01)
    X = X.toarray()
    scaled = {"solver": "scaled", "alpha": 1.0}
    yield "dense zeros, ridge", OHBKRegressor(**scaled), X, y, 700
    yield "dense zeros, huber", OHBKRegressor(loss="huber", **scaled), X, y, 700
    yield "dense zeros, all held", OHBKRegressor(loss="huber", **scaled), X, y, 200
    stuck = np.where(abs(np.arange(1500) - 1400) < 90, 9.0, y)
    yield "huber, in a burst", OHBKRegressor(loss="huber"), X, stuck, 1480


def cases_since_format_2(X, y, wide, wide_y):
    dense = gaussian(3000, 260, noise=8.0)[:2]
    both = {"precondition": True, "average": True}
    yield "plain, wide", OHBKRegressor(), *gaussian(900, 260)[:2], 500
    yield "plain, wide sparse", OHBKRegressor(), *sparse(900, 2000, 5)[:2], 500
    yield "plain, two targets", OHBKRegressor(**PLAIN), X, X[:, :2], 400
    yield "wide", OHBKRegressor(**both), *dense, 2000
    yield "wide, before a stall", OHBKRegressor(), *dense, 300
    yield "wide, tracking", OHBKRegressor(halflife=5000), *dense, 2700
    yield "wide, ridge", OHBKRegressor(alpha=5.0), wide, wide_y, 2000
    yield "sparse, defaults", OHBKRegressor(), wide, wide_y, 3000
    no_intercept = OHBKRegressor(fit_intercept=False, **both)
    yield "sparse, no intercept", no_intercept, wide, wide_y, 2000
    yield "always exact", OHBKRegressor(exact=True), X, y, 400
    yield "no summary", OHBKRegressor(exact=False), X, y, 400
    rows, targets, _ = gaussian(1500, 3)
    targets[100:] *= -1
    yield "following a jump", OHBKRegressor(), rows, targets, 900
    yield "following a jump, raw", OHBKRegressor(), rows * [1, 50, 900], targets, 900
    recovery = skohbk.OHBKRecovery(0.0, magnitudes=True, fit_intercept=True)
    yield "plain, sparse recovery", recovery, wide, abs(wide_y), 2000
    steps = [("scale", MaxAbsScaler()), ("fit", OHBKRegressor())]
    yield "pipeline", skohbk.StreamingPipeline(steps), X, y, 400
    grid = {"fit__halflife": [50, None]}
    search = MomentumSearchCV(
        skohbk.StreamingPipeline(clone(steps, safe=False)), [0.0, 0.3], param_grid=grid
    )
    yield "search over a pipeline", search, X, y, 400
    yield "search, sparse", MomentumSearchCV(betas=[0.0, 0.3]), wide, wide_y, 2000
    yield "fitted", OHBKRegressor(random_state=0), X, y, 400
    yield "fitted, wide", OHBKRegressor(random_state=0), *dense, 2000
    yield "fitted, search", MomentumSearchCV(betas=[0.3], random_state=0), X, y, 400


def delicate_moments():
    """Those whose name starts with "noiseless" must still find the signal."""
    X, y, _ = uniform(5000, 10, 0.5)
    y[:1000] *= -1
    yield "noiseless, just after a jump", OHBKRegressor(), X, y, 1100
    yield "noiseless, wide", OHBKRegressor(), *uniform(30_000, 260)[:2], 5000
    yield "ten rows", OHBKRegressor(), *raw_table(40, seed=3), 10


def begin(name, estimator, X, y):
    """Learn the first rows of a case."""
    learn = estimator.fit if name.startswith("fitted") else estimator.partial_fit
    return learn(X, y)


def described(model):
    """Return what a user can read off a model."""
    return {
        a: np.asarray(getattr(model, a)).tolist()
        for a in ATTRIBUTES
        if hasattr(model, a)
    }


def main():
    saved, version = {}, OHBKRegressor().__getstate__()["_format_version"]
    for name, model, X, y, cut in cases():
        begin(name, model, X[:cut], y[:cut])
        then = described(model), model.predict(X[:20]).tolist()
        interrupted = pickle.dumps(model, protocol=4)
        later = model.partial_fit(X[cut:], y[cut:]).predict(X[:20]).tolist()
        saved[name] = (interrupted, *then, later, float(model.score(X, y)))
    path = FOLDER / f"models_{version}.pickle"
    earlier = pickle.loads(path.read_bytes()) if path.exists() else {}
    path.write_bytes(pickle.dumps(saved | earlier, protocol=4))
    path = FOLDER / f"robust_errors_{version}.pickle"
    if hasattr(skohbk, "RobustErrors") and not path.exists():
        save_robust_errors(path)
    if version == 6:
        save_typed_table(FOLDER / "typed_table_6.pickle")


def save_robust_errors(path):
    X, y = panel()
    saved = {}
    for kind, (lags, groups) in KINDS.items():
        errors = skohbk.RobustErrors(OHBKRegressor().fit(X, y), lags)
        saved[kind] = errors.partial_fit(
            X[:9], y[:9], None, groups if groups is None else groups[:9]
        )
    path.write_bytes(pickle.dumps(saved, protocol=4))


if __name__ == "__main__":
    main()
