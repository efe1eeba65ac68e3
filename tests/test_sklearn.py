"""The estimators inside scikit-learn."""

import pytest
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skohbk import MomentumSearchCV, OHBKRegressor

from .support import raw_table


def expected_failures(estimator):
    if isinstance(estimator, MomentumSearchCV):
        return {}
    reason = "a weighted row takes one step, and a repeated row takes several"
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": reason
        for kind in ("dense", "sparse")
    }


@pytest.mark.filterwarnings("ignore:The best beta")
@parametrize_with_checks(
    [
        OHBKRegressor(),
        OHBKRegressor("adaptive", precondition=True, average=True),
        MomentumSearchCV(),
    ],
    expected_failed_checks=expected_failures,
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_in_a_parallel_grid_search_over_meta_estimators():
    X, y = raw_table(30_000)  # large enough for joblib to pass it as a memory map
    model = TransformedTargetRegressor(
        make_pipeline(StandardScaler(), OHBKRegressor(random_state=0)),
        transformer=StandardScaler(),
    )
    grid = {"regressor__ohbkregressor__beta": [0.0, 0.3]}
    search = GridSearchCV(model, grid, cv=2, n_jobs=2, error_score="raise").fit(X, y)
    assert search.best_score_ > 0.5
