"""convergence_curve and the Displays."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import SGDRegressor

from skohbk import MomentumSearchCV, convergence_curve
from skohbk.datasets import stream_gaussian, stream_uniform
from skohbk.plotting import ConvergenceDisplay, MomentumSearchDisplay

from .support import algorithm_1, gaussian, plain, relative_error, uniform


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("batch_size", [1, 7, 50])
@pytest.mark.parametrize("convert", [np.asarray, pd.DataFrame])
def test_curve_follows_the_papers_loop(batch_size, convert):
    X, y, signal = uniform(50, 5)
    cuts = [slice(k, k + batch_size) for k in range(0, 50, batch_size)]
    stream = ((convert(X[cut]), y[cut]) for cut in cuts)
    curve = convergence_curve(plain(), stream, signal=signal, every=20, verbose=0)
    iterates = np.array([algorithm_1(X[:k], y[:k], 0.3) for k in range(51)])
    residuals = np.split(y - (X * iterates[:-1]).sum(axis=1), [20, 40])
    assert curve["rows"].tolist() == [20, 40, 50]
    assert_allclose(curve["residual"], [np.mean(part**2) ** 0.5 for part in residuals])
    errors = [relative_error(iterates[k], signal) for k in (20, 40, 50)]
    assert_allclose(curve["error"], errors)


def test_endless_stream_and_progress(capsys):
    model, stream = plain(), stream_uniform([1.0, 2.0], batch_size=8)
    curve = convergence_curve(model, stream, every=[1, 10, 30])
    assert curve.columns.tolist() == ["rows", "residual"]
    assert (curve["rows"].tolist(), model.n_samples_seen_) == ([1, 10, 30], 30)
    assert "100%" in capsys.readouterr().err
    assert convergence_curve(model, stream, n_samples=150)["rows"].tolist() == [
        100,
        150,
    ]


@pytest.mark.parametrize(
    "model", [SGDRegressor(eta0=0.1), MomentumSearchCV(betas=[0.1])]
)
def test_other_estimators(model):
    stream = stream_gaussian([1.0, 2.0], 2000, batch_size=50, random_state=0)
    curve = convergence_curve(model, stream, signal=[1, 2], verbose=0)
    assert (curve.iloc[-1][["residual", "error"]] < 0.05).all()


def test_divergence_ends_the_curve():
    X, y, signal = gaussian(3000, 20)
    with pytest.warns(ConvergenceWarning, match="beta=0.7"):
        curve = convergence_curve(plain(0.7), [(X, y)], signal=signal, every=10)
    assert curve["error"].iloc[-1] == np.inf
    display = ConvergenceDisplay.from_curves({"run": curve})
    assert display.lines_[0].get_label() == "run (diverged)"


@pytest.mark.parametrize(
    "options",
    [{"every": 0}, {"every": [5, 5]}, {"n_samples": 0}, {"signal": [1.0]}],
    ids=str,
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        convergence_curve(plain(), stream_uniform([1.0, 2.0], 10), **options)


def test_display_draws_the_median_between_the_quartiles():
    trials = [pd.DataFrame({"rows": [1, 2], "error": [k, k / 10]}) for k in range(1, 6)]
    display = ConvergenceDisplay.from_curves({"five": trials, "one": trials[0]})
    assert_allclose(display.lines_[0].get_ydata(), [3, 0.3])
    [band] = display.bands_
    assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), [0.2, 0.4, 2, 4])
    with pytest.raises(ValueError, match="no column 'residual'"):
        display.plot(column="residual")


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_search_display(method):
    search = MomentumSearchCV(plain(), [0.4, "adaptive", 0.0, 0.9], random_state=0)
    with pytest.raises(NotFittedError):
        MomentumSearchDisplay.from_estimator(search)
    getattr(search, method)(*uniform(3000, 50)[:2])
    display = MomentumSearchDisplay.from_estimator(search)
    errors = -search.cv_results_["mean_test_score"]
    assert_allclose(display.line_.get_xydata()[:2], [[0, errors[2]], [0.4, errors[0]]])
    assert display.winner_.get_ydata()[0] == -search.best_score_
    assert (display.band_ is None) == (method == "partial_fit")
    assert display.ax_.get_yscale() == "log"
