"""What must not change the answer, across solvers, kinds of rows and settings."""

import pickle
from copy import copy
from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy.sparse import csr_array

from skohbk import OHBKRegressor

from ..support import feed, rare_words, raw_table

SETTINGS = {
    "defaults": {},
    "no intercept": {"fit_intercept": False},
    "alpha": {"alpha": 3.0},
    "halflife": {"halflife": 300},
    "huber": {"loss": "huber"},
    "all": {"fit_intercept": False, "alpha": 3.0, "halflife": 300, "loss": "huber"},
    "ridge that forgets": {"alpha": 3.0, "halflife": 300},
    "huber that forgets": {"halflife": 300, "loss": "huber"},
}
N_ROWS = 700


@cache
def rows(kind):
    """Return noisy measurements, and fresh rows on which to compare models."""
    if kind == "dense":
        X, y = raw_table(N_ROWS + 100)
    else:  # most columns are rare, as in text
        X, y = rare_words(N_ROWS + 100, 3000 if kind == "text" else 60, 20, 1.0, 0)
        X = csr_array(X.multiply(np.random.default_rng(1).uniform(0.9, 1.1, X.shape)))
    return X[:N_ROWS], y[:N_ROWS], X[N_ROWS:]


class Case:
    def __init__(self, solver, kind, settings, is_weighted):
        self.settings = {"solver": solver, "beta": 0.1} | SETTINGS[settings]
        self.X, self.y, self.fresh = rows(kind)
        self.weights = 0.5 + np.arange(N_ROWS) % 3 if is_weighted else None
        self.expected = self.predict()

    def beyond_the_papers_step(self):
        """Return the case, or one for the scaled solver if "auto" takes that step.

        With fewer rows than columns it may. The step has no half-life and no Huber's
        loss, and its intercept is a coefficient like the others. Predictions then move
        by up to half of the targets' spread, in root mean square.
        """
        model = self.model().partial_fit(self.X, self.y, self.weights)
        if (model.solver, model.solver_) != ("auto", "ohbk"):
            return self
        other = copy(self)
        other.settings = self.settings | {"solver": "scaled"}
        other.expected = other.predict()
        assert np.std(other.expected - self.expected) < 0.5 * self.y.std()
        return other

    def model(self, **changes):
        return OHBKRegressor(**self.settings | changes)

    def predict(self, y=None, **changes):
        y = self.y if y is None else y
        model = self.model(**changes).partial_fit(self.X, y, self.weights)
        return model.predict(self.fresh)

    def check(self, found, tolerance=1e-7):
        """The tolerance is a share of the targets' spread."""
        assert abs(found - self.expected).max() < tolerance * self.y.std()


def cases():
    solvers, kinds = ["auto", "ohbk", "exact", "scaled"], ["dense", "sparse", "text"]
    for case in product(solvers, kinds, SETTINGS, [False, True]):
        solver, kind, settings, is_weighted = case
        is_refused = solver == "ohbk" and {"halflife", "loss"} & set(SETTINGS[settings])
        if not (is_refused or (solver, kind) == ("exact", "text")):  # or too slow
            name = f"{solver}-{kind}-{settings}" + "-weighted" * is_weighted
            yield pytest.param(case, id=name)


@pytest.fixture(scope="module", params=list(cases()))
def case(request):
    return Case(*request.param)


def test_settings_at_their_limits_change_nothing(case):
    case = case.beyond_the_papers_step()
    limits = {"alpha": 1e-13}
    if case.settings["solver"] != "ohbk":
        limits |= {"halflife": 1e15, "loss": "huber"}
    for name in limits.keys() - case.settings.keys():
        extra = {"epsilon": 1e9} if name == "loss" else {}
        case.check(case.predict(**{name: limits[name]}, **extra), 1e-6)


def test_unit_of_the_weights_changes_nothing(case):
    weights = np.ones(N_ROWS) if case.weights is None else case.weights
    for unit in (1.0, 1000.0):
        model = case.model(alpha=unit * case.settings.get("alpha", 0.0))
        case.check(
            model.partial_fit(case.X, case.y, unit * weights).predict(case.fresh)
        )


def test_saving_and_cutting_batches_change_nothing(case):
    model = case.model()
    for part in (slice(0, 3), slice(3, 300), slice(300, None)):
        weights = None if case.weights is None else case.weights[part]
        feed(model, case.X[part], case.y[part], [1, 2], weights)
        model.predict(case.fresh)
        model = pickle.loads(pickle.dumps(model))
    case.check(model.predict(case.fresh))


def test_second_target_changes_nothing(case):
    found = case.predict(np.column_stack([case.y[::-1] ** 2, case.y]))[:, 1]
    case.check(found)


@pytest.mark.parametrize("factor", [-1e-6, 1e6])
def test_scaling_the_targets_scales_the_answer(case, factor):
    case.check(case.predict(factor * case.y) / factor)


def has_free_intercept(solver, kind, settings, is_weighted):
    """Not so in the paper's step, whose intercept is a coefficient like the others."""
    return solver != "ohbk" and SETTINGS[settings].get("fit_intercept", True)


@pytest.mark.parametrize(
    "parameters", [one for one in cases() if has_free_intercept(*one.values[0])]
)
def test_shifting_the_targets_moves_only_the_intercept(parameters):
    case = Case(*parameters).beyond_the_papers_step()
    case.check(case.predict(case.y + 1000) - 1000)
