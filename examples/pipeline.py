"""Tune the momentum of a regressor inside a pipeline, in one line."""

from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from skohbk import MomentumSearchCV, OHBKRegressor
from skohbk.datasets import stream_uniform
from skohbk.plotting import MomentumSearchDisplay

X, y = next(stream_uniform(range(-25, 25), batch_size=5000, random_state=0))
X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)

# Momentum matters most to the paper's step, on rows that point much the same way.
regressor = OHBKRegressor(solver="ohbk", fit_intercept=False)
pipeline = make_pipeline(MaxAbsScaler(), regressor)
search = MomentumSearchCV(pipeline, random_state=0).fit(X_train, y_train)

print("Best parameters:", search.best_params_)
print(f"Held-out R²: {search.score(X_test, y_test):.6f}")
MomentumSearchDisplay.from_estimator(search).figure_.savefig("pipeline.png", dpi=120)
print("Saved pipeline.png")
