"""`precondition`, `average` and `exact`, the switches that came before `solver`."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from skohbk import OHBKRegressor

from ..support import gaussian, parameters_of, raw_table, relative_error, uniform

each_seed = pytest.mark.parametrize("seed", range(3))
SWITCHES = {
    "ohbk": {"precondition": False, "average": False},
    "exact": {"exact": True},
    "scaled": {"exact": False, "precondition": True, "average": True},
}


@pytest.mark.parametrize("solver", SWITCHES)
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_solver_stands_for_its_switches(solver, method):
    X, y, _ = uniform(300, 4)
    named, switched = (
        getattr(OHBKRegressor(**settings, random_state=0), method)(X, y)
        for settings in ({"solver": solver}, SWITCHES[solver])
    )
    assert named.solver_ == switched.solver_ == solver
    assert named.exact_ == (solver == "exact")
    assert named.preconditioned_ == named.averaged_ == (solver == "scaled")
    assert_array_equal(parameters_of(named), parameters_of(switched))


@pytest.mark.parametrize(
    ("solver", "settings"),
    [
        ("ohbk", {"precondition": True}),
        ("ohbk", {"average": True}),
        ("ohbk", {"exact": True}),
        ("ohbk", {"halflife": 50}),
        ("exact", {"exact": False}),
        ("scaled", {"exact": True}),
        ("scaled", {"precondition": False, "average": False}),
    ],
)
def test_contradictions_are_refused(solver, settings):
    with pytest.raises(ValueError, match=f"contradicts {next(iter(settings))}"):
        OHBKRegressor(solver=solver, **settings).partial_fit(*raw_table(9))


@each_seed
@pytest.mark.parametrize("low", [0, 0.5, 0.9, 0.99])
def test_preconditioning_removes_coherence(low, seed):
    X, y, signal = uniform(4000, 50, low, seed=seed)
    model = OHBKRegressor(
        fit_intercept=False, precondition=True, exact=False
    ).partial_fit(X, y)
    assert relative_error(model.coef_, signal) < 1e-10
    assert model.preconditioned_


def test_unaveraged_model_tracks_a_jump_that_an_average_lags():
    X, y, signal = gaussian(10_500, 5, noise=0.1)
    y[10_000:] *= -1
    tracker = OHBKRegressor(relaxation=0.2, average=False).partial_fit(X, y)
    assert relative_error(tracker.coef_, -signal) < 0.1
    assert relative_error(OHBKRegressor().partial_fit(X, y).coef_, -signal) > 1


@pytest.mark.parametrize(
    ("switches", "solver"),
    [
        ({"precondition": True, "average": False}, {"average": False}),
        ({"precondition": False, "average": True}, {"precondition": False}),
    ],
)
def test_one_switch_refines_the_scaled_solver(switches, solver):
    X, y = raw_table(300)
    old, new = OHBKRegressor(**switches), OHBKRegressor(solver="scaled", **solver)
    assert_array_equal(*(np.array(m.partial_fit(X, y).coef_) for m in (old, new)))


@pytest.mark.parametrize(("n_features", "solver"), [(6, "exact"), (300, "scaled")])
@pytest.mark.parametrize("beta", [0.3, "adaptive"])
@pytest.mark.parametrize("precondition", [True, "auto"])
def test_averaging_means_least_squares_by_width(n_features, solver, beta, precondition):
    X, y = raw_table(400, n_features)
    old = OHBKRegressor(beta, precondition=precondition, average=True).partial_fit(X, y)
    assert_array_equal(old.coef_, OHBKRegressor(solver=solver).partial_fit(X, y).coef_)
