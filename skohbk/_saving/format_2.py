"""Read models of format 2: a run for each target, and perhaps a summary."""

import numpy as np

from .._base.errors import require_intact
from .._base.settings import RecoverySettings
from .._base.switches import Flags
from .._base.types import Floats, Linear, Params
from .._data.checks import Schema
from .._learners.base import checked_array
from .._learners.exact import Exact
from .._learners.exact.summary import SQUARES, Summary
from .._learners.recovery import Recovery, V, X, Z
from .._learners.stepper import Stepper
from .._model.model import Answer, Model
from . import runs
from .format_5 import with_extremes
from .runs import Outline, ScaledRun


def load(saved: Params) -> Model:
    """Return the model."""
    schema = Schema(**saved["schema"])
    settings = runs.settings_from(saved["settings"])
    require_intact(len(saved["runs"]) == schema.n_targets, "the targets")
    rows = int(max(run["monitor"]["steps"] for run in saved["runs"]))
    exact = None
    if summary := saved["summary"]:
        exact = Exact(schema)
        exact.configure(settings)
        arrays = with_extremes(_summary(summary, schema)._asdict())
        exact.load(arrays | {"residual_norms": None})
        if saved["paused_at"] is not None:  # the runs took no steps from then on
            rows += int(summary["rows"] - saved["paused_at"])
    outline = Outline(schema, settings, rows, exact)
    found = [_run(outline, target, run) for target, run in enumerate(saved["runs"])]
    modes = [run.get("mode", {}) for run in saved["runs"]]  # a recovery had none
    flags = [
        Flags(bool(m.get("preconditioned")), bool(m.get("averaged"))) for m in modes
    ]
    model = runs.resumed(
        outline, found, [run["monitor"] for run in saved["runs"]], flags
    )
    pinned = dict(model.pinned)
    for target, ((coef, intercept), is_exact) in enumerate(
        zip(*saved["pinned"] or (), strict=True)
    ):
        coef = checked_array({"coef": coef}, "coef", (schema.n_features,))
        solver = "exact" if is_exact else next(iter(model.lineups[target].learners))
        pinned[target] = Answer(Linear(coef, float(intercept)), solver, flags[target])
    return model.replaced(pinned=pinned)


def _run(model: Outline, target: int, saved: Params) -> Stepper | ScaledRun:
    step = saved.get("step", saved) | {"rows": saved["monitor"]["steps"]}
    if isinstance(model.settings, RecoverySettings):
        return _recovery(model, target, step)
    if any(saved["mode"].values()):
        return _scaled_run(step, model.schema.n_features)
    return runs.heavy_ball(model, target, step)


def _summary(saved: Params, schema: Schema) -> Summary:
    """Its arrays were padded, and each row weighed `unit` times what it does now."""
    n = schema.n_features
    width = n + schema.n_targets
    unit = saved["unit"]
    moments = np.array(saved["moments"][:, :width])
    moments[SQUARES] /= unit
    products = saved["products"][:n] / unit
    gram = np.triu(products[:, :n]) + np.triu(products[:, :n], 1).T
    products = np.vstack([gram, products[:, n:width].T])
    return Summary(
        np.array([saved["rows"], saved["weight"] / unit, 0.0]), moments, products
    )


def _recovery(model: Outline, target: int, saved: Params) -> Recovery:
    learner = Recovery(model.schema.n_features, target, None)
    for field, name in ((X, "x"), (Z, "z"), (V, "v")):
        learner.table[:, field] = checked_array(saved, name, (learner.n_features,))
    learner.state.history[:] = saved["distances"]
    for name in ("l1", "intercept", "velocity", "n_distances", "rows"):
        setattr(learner.state, name, saved[name])
    learner.configure(model.settings)
    return learner


def _scaled_run(step: Params, n_features: int) -> ScaledRun:
    """Return the run's model. Sparse arrays held only the listed `columns`."""
    scaler = step["scaler"]
    averager = step["averager"]
    is_sparse = step["columns"] is not None
    columns = step["columns"] if is_sparse else slice(None)

    def unpacked(values: Floats) -> Floats:
        spread = np.zeros(n_features)
        spread[columns] = values
        return spread

    # Sparse rows were centred implicitly, with the part along the centre kept aside.
    coef = unpacked(step["coef"] + step["aside"] * scaler["metric"] * scaler["centre"])
    coef[step.get("rare", [])] = step.get("rare_coef", [])
    intercept = step["offset"]
    if not is_sparse:
        intercept = step["has_intercept"] * (intercept - scaler["centre"] @ coef)
    if averager["weight"]:  # the iterate counted only for the rows since a snapshot
        share = averager["weight"] / (averager["weight"] + averager["pending"])
        coef[columns] += share * (averager["coef"] - coef[columns])
        intercept += share * (averager["intercept"] - intercept)
    shrinkage = averager["trust"]
    linear = Linear(
        shrinkage * coef, shrinkage * intercept + (1 - shrinkage) * averager["constant"]
    )

    sums = (unpacked(scaler[name]) for name in ("sums", "squares", "presence"))
    rows = step["rows"] if is_sparse else scaler["rows"]  # sparse ones were sampled
    centre = None if is_sparse else scaler["centre"]
    moments = runs.moments(rows, scaler["weight"], centre, *sums)
    return ScaledRun(linear, moments, bool(averager["is_on"]))
