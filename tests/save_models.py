"""Save models in mid-stream, for test_saving: run ``python -m tests.save_models``.

Do so once for each new format version. The files of earlier versions must stay.
"""

import pickle
from pathlib import Path

from skohbk import MomentumSearchCV, OHBKRegressor
from skohbk._model.saving import FORMAT_VERSION

from .support import PLAIN, raw_table, sparse, uniform

FOLDER = Path(__file__).parent / "saved"


def cases():
    """Yield a name, an estimator, a stream, and the row at which to interrupt it."""
    X, y = raw_table(200, 3)
    rare, rare_y, _ = sparse(400, 6, 2, noise=0.5)
    yield "paper", OHBKRegressor(**PLAIN), *uniform(30, 4)[:2], 15
    yield "surveying", OHBKRegressor(), X, y, 7
    yield "safeguarded", OHBKRegressor(), X, y, 100
    yield "adaptive", OHBKRegressor("adaptive"), *uniform(30, 4)[:2], 20
    yield "two targets", OHBKRegressor(), X[:, 1:], X[:, :2], 100
    yield "sparse", OHBKRegressor(**PLAIN), rare, rare_y, 380
    yield "sparse, safeguarded", OHBKRegressor(), rare, rare_y, 350
    yield "search", MomentumSearchCV(betas=[0.0, 0.3, "adaptive"]), X, y, 100


def main():
    saved = {}
    for name, model, X, y, cut in cases():
        interrupted = pickle.dumps(model.partial_fit(X[:cut], y[:cut]), protocol=4)
        rest = X[cut:].toarray() if name.startswith("sparse") else X[cut:]
        expected = model.partial_fit(X[cut:], y[cut:]).predict(X[cut:])
        saved[name] = (interrupted, rest.tolist(), y[cut:].tolist(), expected.tolist())
    with open(FOLDER / f"format_{FORMAT_VERSION}.pickle", "xb") as file:
        pickle.dump(saved, file, protocol=4)


if __name__ == "__main__":
    main()
