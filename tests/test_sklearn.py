"""The estimators inside scikit-learn."""

from sklearn.utils.estimator_checks import parametrize_with_checks

from skohbk import (
    DriftRegressor,
    MomentumSearchCV,
    OHBKRecovery,
    OHBKRegressor,
    TableRegressor,
)


def expected_failures(estimator):
    """Those of the check that a weight counts as so many copies of its row."""
    kinds = ["dense", "sparse"]
    if isinstance(estimator, TableRegressor):
        kinds = ["dense"]
        estimator = estimator.estimator or OHBKRegressor(solver="ridge")
    if isinstance(estimator, MomentumSearchCV):
        return {}
    if isinstance(estimator, OHBKRecovery | DriftRegressor):
        reason = "a weighted row takes one step, and a repeated row takes several"
    elif estimator.halflife or estimator.alpha == "auto" or estimator.solver == "ridge":
        reason = "the half-life and the evidence for a penalty count rows"
    elif estimator.solver == "auto" and estimator.loss != "huber":
        reason = "with fewer rows than features, the sweeps end at tol"
    else:
        return {}
    return {f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in kinds}


@parametrize_with_checks(
    [
        OHBKRegressor(),
        OHBKRegressor("adaptive"),
        OHBKRegressor(solver="scaled"),
        OHBKRegressor(solver="ridge"),
        OHBKRegressor(alpha=0.1, halflife=500),
        OHBKRegressor(alpha="auto"),
        OHBKRegressor(loss="huber"),
        OHBKRecovery(max_iter=50, tol=None),
        OHBKRecovery(quantile=0.9, l1=0.1, bounds=(-9, 9), max_iter=50, tol=None),
        DriftRegressor(),
        TableRegressor(),
        TableRegressor(OHBKRegressor(solver="exact")),
        MomentumSearchCV(betas=[0.0, 0.3], cv=2, budget=2),
    ],
    expected_failed_checks=expected_failures,
)
def test_estimator_checks(estimator, check):
    check(estimator)
