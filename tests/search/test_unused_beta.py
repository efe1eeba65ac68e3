"""A beta that makes no difference draws a warning, once, from the right place."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from skohbk import MomentumSearchCV, OHBKRegressor
from skohbk.datasets import load_wdbc

from ..support import gaussian

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("shape", "solver"),
    [((99, 3), "exact"), ((400, 300), "ridge"), ((1300, 300), "scaled")],
)
def test_fit_names_the_solver_that_answered(shape, solver):
    X, y, _ = gaussian(*shape, noise=9.0)
    model = OHBKRegressor(0.2)
    with pytest.raises(UserWarning, match=f'"{solver}" solver.*pass solver="ohbk"'):
        model.fit(X, y)
    assert not hasattr(model, "coef_")


def test_grid_search_warns():
    X, y, _ = gaussian(99, 3, noise=1.0)
    with pytest.warns(UserWarning, match="beta makes no difference"):
        GridSearchCV(OHBKRegressor(), {"beta": [0, "adaptive"]}).fit(X, y)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_other_calls_are_quiet(n_jobs):
    X, y, signal = gaussian(300, 3, noise=1.0)
    assert OHBKRegressor(0.2).fit(X, X @ signal).solver_ == "ohbk"
    pipeline = make_pipeline(MaxAbsScaler(), OHBKRegressor())
    for model in (
        OHBKRegressor().fit(X, y),
        OHBKRegressor(0.2, solver="exact").fit(X, y),
        OHBKRegressor(0.2).partial_fit(X, y),
        MomentumSearchCV(pipeline, [0.2], n_jobs=n_jobs).fit(X, y),
    ):
        assert model.score(X, y) > 0.2


def test_search_on_noiseless_wisconsin_rows_names_the_call_that_works():
    X, _ = load_wdbc(return_X_y=True)
    y = X @ np.arange(9)
    with pytest.warns(
        UserWarning, match=r"without noise.*uncentred.*solver=.ohbk"
    ) as caught:
        MomentumSearchCV(random_state=0).fit(X, y)
    assert len(caught) == 1
    search = MomentumSearchCV(OHBKRegressor(solver="ohbk"), random_state=0).fit(X, y)
    assert search.best_beta_ > 0.4
