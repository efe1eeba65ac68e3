"""Tune beta while a CSV file streams past in chunks."""

import tempfile
from pathlib import Path

import pandas as pd

from skohbk import MomentumSearchCV, OHBKRegressor
from skohbk.datasets import stream_uniform

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "measurements.csv")
    X, y = next(stream_uniform(range(-25, 25), batch_size=5000, random_state=0))
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv(path, index=False)

    regressor = OHBKRegressor(solver="ohbk", fit_intercept=False)
    search = MomentumSearchCV(regressor)
    for chunk in pd.read_csv(path, chunksize=500):
        search.partial_fit(chunk.drop(columns="y"), chunk["y"])
        print(
            f"{chunk.index[-1] + 1:5} rows: beta = {search.best_beta_} leads, "
            f"with a recent error of {-search.best_score_:.1e}"
        )

print("First coefficients:", search.best_estimator_.coef_[:4].round(6))
