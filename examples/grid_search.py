"""Get a meaningful beta from a plain GridSearchCV."""

import pandas as pd
from sklearn.model_selection import GridSearchCV

from skohbk import OHBKRegressor
from skohbk.datasets import stream_uniform

X, y = next(stream_uniform(range(-25, 25), batch_size=4000, random_state=0))

# Run to the end, every stable beta gives the same answer. So allow each one sweep, in
# the same order, and score by an error: R² would round to 1 for all of them.
regressor = OHBKRegressor(solver="ohbk", fit_intercept=False)
regressor.set_params(max_iter=1, tol=None, random_state=0)
search = GridSearchCV(
    regressor,
    {"beta": [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6]},
    scoring="neg_root_mean_squared_error",
    refit=False,
).fit(X, y)
print(pd.DataFrame(search.cv_results_)[["param_beta", "mean_test_score"]])

model = regressor.set_params(**search.best_params_, max_iter=1000, tol=1e-10).fit(X, y)
print(f"beta = {model.beta} converged in {model.n_iter_} sweeps")
