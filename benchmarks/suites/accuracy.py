"""Five-fold R² on raw real tables."""

import warnings
from collections.abc import Iterator

from sklearn.linear_model import LinearRegression, SGDRegressor
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skohbk import OHBKRegressor

from ..common import print_table
from ..data.tables import OnePass, real_tables

MODELS = {
    "LinearRegression": LinearRegression(),
    "The same, scaled": make_pipeline(StandardScaler(), LinearRegression()),
    "`fit`": OHBKRegressor(random_state=0),
    "One pass": OnePass(OHBKRegressor()),
    'One pass, `solver="scaled"`': OnePass(OHBKRegressor(solver="scaled")),
    "Scaled SGD, `fit`": make_pipeline(StandardScaler(), SGDRegressor(random_state=0)),
    "Scaled SGD, one pass": make_pipeline(
        StandardScaler(), OnePass(SGDRegressor(random_state=0))
    ),
}


def rows() -> Iterator[list[str]]:
    folds = KFold(5, shuffle=True, random_state=0)
    tables = real_tables().items()
    for name, (X, y) in sorted(tables, key=lambda t: t[1][0].shape[1] / len(t[1][0])):
        scores = [cross_val_score(m, X, y, cv=folds).mean() for m in MODELS.values()]
        cells = [f"{score:.3f}" if score > -10 else "below -10" for score in scores]
        yield [name, f"{0.8 * len(X) / X.shape[1]:,.0f}", *cells]


def main() -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Maximum number of iteration"
        )  # SGDRegressor's
        print_table(
            "Five-fold R²", ["Table", "Training rows per feature", *MODELS], rows()
        )
