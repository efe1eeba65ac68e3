"""Test then train on River's own streams, beside its linear models."""

from itertools import islice
from typing import Any

import numpy as np
from river import datasets, linear_model, optim, preprocessing

from skohbk import MomentumSearchCV, OHBKRegressor

from .common import print_table

HALFLIVES = [3, 10, 30, 100, 300, 1000, None]
ALPHAS = [0, 10, 1000]


def arrays(stream: Any) -> tuple[Any, Any]:
    rows, targets = zip(*stream, strict=True)
    numeric = [k for k, value in rows[0].items() if isinstance(value, int | float)]
    X = np.array([[row[k] for k in numeric] for row in rows], float)
    return X, np.array(targets, float)


def streams() -> dict[str, tuple[Any, Any]]:
    friedman = datasets.synth.FriedmanDrift("gra", position=(3000, 6000), seed=0)
    return {
        "TrumpApproval": arrays(datasets.TrumpApproval()),
        "ChickWeights": arrays(datasets.ChickWeights()),
        "SP500Stocks": arrays(datasets.SP500Stocks()),
        "FriedmanDrift": arrays(islice(friedman, 10_000)),
    }


def river_models() -> dict[str, Any]:
    bayesian = {
        f"Bayesian, smoothing={s}": linear_model.BayesianLinearRegression(smoothing=s)
        for s in (None, 0.9, 0.99, 0.999)
    }
    return bayesian | {
        f"Scaled, SGD({rate}), intercept_lr={other}": preprocessing.StandardScaler()
        | linear_model.LinearRegression(optim.SGD(rate), intercept_lr=other)
        for rate in (0.001, 0.01)
        for other in (0.01, 0.1)
    }


def by_river(model: Any, X: Any, y: Any) -> float:
    errors = []
    for row, target in zip(X.tolist(), y.tolist(), strict=True):
        features = dict(enumerate([*row, 1.0]))
        errors.append(abs(target - model.predict_one(features)))
        model.learn_one(features, target)
    return float(np.nan_to_num(np.mean(errors), nan=np.inf))


def by_search(X: Any, y: Any, **grid: Any) -> float:
    search = MomentumSearchCV(betas=[0.3], param_grid={"halflife": HALFLIVES, **grid})
    errors = []
    for k in range(len(y)):
        row = X[k : k + 1]
        errors.append(abs(y[k] - (search.predict(row)[0] if k else 0.0)))
        search.partial_fit(row, y[k : k + 1])
    return float(np.mean(errors))


def row(name: str, X: Any, y: Any) -> list[str]:
    with np.errstate(all="ignore"):  # some of River's blow up
        theirs = {label: by_river(m, X, y) for label, m in river_models().items()}
    best, ours = min(theirs, key=theirs.__getitem__), by_search(X, y)
    fixed = np.abs(y - OHBKRegressor().predict_then_fit(X, y)).mean()
    verdict = "target" if ours <= 1.03 * theirs[best] else "MISSES"
    ratio = f"{ours / theirs[best]:.3f} ({verdict} 1.03)"
    errors = fixed, ours, by_search(X, y, alpha=ALPHAS), theirs[best]
    return [name, *(f"{error:.3f}" for error in errors), best, ratio]


def main() -> None:
    header = [
        "Stream",
        "Defaults",
        "Search",
        "With alphas",
        "River's best",
        "Which",
        "Ratio",
    ]
    print_table(
        "Mean absolute error", header, (row(k, *s) for k, s in streams().items())
    )
