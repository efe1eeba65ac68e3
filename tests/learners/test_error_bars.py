"""Standard errors, against statsmodels and by their coverage."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.linalg import LinAlgWarning
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import BayesianRidge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    MaxAbsScaler,
    OneHotEncoder,
    StandardScaler,
)

from skohbk import MomentumSearchCV, OHBKRegressor, StreamingPipeline

from ..support import feed, gaussian, parameters_of, raw_table, widened, with_ones


def stds_of(model):
    return np.append(model.coef_std_, model.intercept_std_)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("n_rows", [9, 500])
def test_equal_statsmodels(fit_intercept, is_weighted, n_rows):
    X, y = raw_table(n_rows)
    weights = np.random.default_rng(1).uniform(0.1, 9, n_rows) ** is_weighted
    design = with_ones(X) if fit_intercept else X
    truth = sm.WLS(y, design, weights).fit()
    model = feed(OHBKRegressor(fit_intercept=fit_intercept), X, y, 7, weights)
    assert_allclose(stds_of(model), np.append(truth.bse, [0] * (not fit_intercept)))
    for form in (np.array, scipy.sparse.csr_array, np.ndarray.tolist):
        mean, std = model.predict(form(2 * X), return_std=True)
        new = truth.get_prediction(with_ones(2 * X) if fit_intercept else 2 * X)
        assert_allclose(mean, new.predicted_mean, 1e-6)
        assert_allclose(std, np.sqrt(new.se_mean**2 + truth.scale), 1e-6)


def test_follow_the_stream_and_each_target():
    X, y = raw_table(200)
    Y = np.column_stack([y, y**2])
    model = OHBKRegressor(alpha=[0, 5]).partial_fit(X[:100], Y[:100])
    early = model.coef_std_
    model.partial_fit(X[100:], Y[100:])
    assert (model.coef_std_ < early).all()
    for k, alpha in enumerate([0, 5]):
        alone = OHBKRegressor(alpha=alpha).fit(X, Y[:, k])
        assert_allclose(model.coef_std_[k], alone.coef_std_)
        assert_allclose(model.intercept_std_[k], alone.intercept_std_)
        assert_allclose(model.predict(X, True)[1][:, k], alone.predict(X, True)[1])


def test_with_a_penalty_are_those_of_the_posterior():
    X, y, _ = gaussian(400, 100, noise=8.0)
    X -= X.mean(axis=0)
    bayes = BayesianRidge().fit(X, y)
    chosen = OHBKRegressor(alpha="auto").fit(X, y)
    model = OHBKRegressor(alpha=chosen.alpha_).fit(X, y)
    # A penalty that had to be chosen is itself in doubt.
    assert (chosen.coef_std_ > model.coef_std_).all()
    assert_allclose(chosen.coef_std_, model.coef_std_, 0.03)
    assert_allclose(model.coef_std_, np.sqrt(np.diag(bayes.sigma_)), 0.01)
    for one in (model, chosen):
        assert_allclose(one.predict(X, True)[1], bayes.predict(X, True)[1], 0.01)


def one_simulation(settings, seed):
    rng = np.random.default_rng(seed)
    n_rows = 40 if "alpha" in settings else 700
    X, y, signal = gaussian(n_rows + 20, 8, noise=2.0, seed=seed)
    learned = y[:n_rows] + 3
    if "loss" in settings:
        learned += (rng.random(n_rows) < 0.04) * rng.choice([-500, 500], n_rows)
    model = OHBKRegressor(**settings).partial_fit(X[:n_rows], learned)
    mean, std = model.predict(X[n_rows:], return_std=True)
    of_fit = (parameters_of(model) - np.append(signal, 3)) / stds_of(model)
    return np.mean(abs(of_fit) < 1.96), np.mean(abs(y[n_rows:] + 3 - mean) < 1.96 * std)


@pytest.mark.parametrize(
    "settings",
    [{}, {"alpha": 4.0}, {"alpha": "auto"}, {"halflife": 40}, {"loss": "huber"}],
    ids=str,
)
def test_95_percent_intervals_cover(settings):
    coverage = np.mean([one_simulation(settings, seed) for seed in range(200)], axis=0)
    if "halflife" in settings:  # a bound for the parameters, with half as much variance
        assert_allclose(coverage, [0.994, 0.95], atol=0.015)
    else:
        assert_allclose(coverage, 0.95, atol=0.025)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_dependent_columns_leave_the_others_alone():
    X, y = raw_table(300, 3)
    table = np.column_stack([X, np.eye(4)[np.arange(300) % 4], np.full(300, 7.0)])
    truth = sm.OLS(y, with_ones(table[:, :6])).fit()
    model = OHBKRegressor().partial_fit(table, y)
    assert_allclose(model.coef_std_[:3], truth.bse[:3])
    assert np.isinf(stds_of(model)[3:]).all()
    assert_allclose(model.predict(table, True)[1], truth.get_prediction().se_obs)


@pytest.mark.parametrize("n_rows", [1, 4, 7])
def test_too_few_rows_say_nothing_of_the_noise(n_rows):
    X, y = raw_table(n_rows)
    model = OHBKRegressor().partial_fit(X, y)
    assert np.isinf(model.predict(X, return_std=True)[1]).all()
    assert np.isinf(stds_of(model)[-1 if n_rows == 1 else 0 :]).all()


def test_chosen_penalty_gives_a_band_with_fewer_rows_than_features():
    covered = []
    for seed in range(20):
        X, y, _ = gaussian(130, 80, noise=0.5, seed=seed)
        model = OHBKRegressor(alpha="auto").fit(X[:30], y[:30])
        mean, std = model.predict(X[30:], return_std=True)
        assert np.isfinite(std).all()
        covered.append(abs(y[30:] - mean) < 1.96 * std)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03)


def test_noiseless_rows_leave_no_doubt():
    X, y, _ = gaussian(500, 5)
    assert stds_of(OHBKRegressor().partial_fit(X, y)).max() < 1e-7


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_pass_through_pipelines_and_the_search(method):
    X, y = raw_table(300)
    X = pd.DataFrame(X).add_prefix("x")
    expected = OHBKRegressor().fit(X, y).predict(X, return_std=True)
    steps = [("scale", StandardScaler()), ("fit", OHBKRegressor())]
    stream = StreamingPipeline(steps)
    for model in (stream, MomentumSearchCV(stream, [0.3]), MomentumSearchCV()):
        getattr(model, method)(X, y)
        assert_allclose(model.predict(X, return_std=True), expected)
    pipeline = make_pipeline(StandardScaler(), OHBKRegressor()).fit(X, y)
    assert_allclose(pipeline.predict(X, return_std=True), expected)


def test_need_the_summary():
    X, y = raw_table(50)
    model = OHBKRegressor().partial_fit(widened(X), y)
    assert not hasattr(model, "coef_std_")
    assert not hasattr(OHBKRegressor(), "intercept_std_")
    for read in (model.coreset, lambda: model.predict(widened(X), return_std=True)):
        with pytest.raises(ValueError, match=r'needs the summary.*solver="exact"'):
            read()


def unfinished(rng, X, signal):
    return OHBKRegressor().partial_fit(X, X @ signal + 3)


def weak_signal(rng, X, signal):
    signal *= 0.1
    return OHBKRegressor(alpha="auto").fit(X, X @ signal + 3 + rng.normal(size=len(X)))


def precision_weights(rng, X, signal):
    weights = np.where(rng.random(len(X)) < 0.1, 100.0, 1.0)
    y = X @ signal + 3 + rng.normal(size=len(X)) / np.sqrt(weights)
    return OHBKRegressor(loss="huber").partial_fit(X, y, weights)


def many_outliers(rng, X, signal):
    errors = 50 * rng.choice([-1, 0, 1], len(X), p=[0.12, 0.76, 0.12])
    y = X @ signal + 3 + rng.normal(size=len(X)) + errors
    return OHBKRegressor(loss="huber").partial_fit(X, y)


def nearly_perfect(rng, X, signal):
    y = X @ signal + 3 + 1e-10 * rng.normal(size=len(X))
    return OHBKRegressor(solver="exact").partial_fit(X, y)


@pytest.mark.filterwarnings("ignore:The residuals are as small")
@pytest.mark.parametrize("n_rows", [30, 400])
@pytest.mark.parametrize(
    "simulate",
    [unfinished, weak_signal, precision_weights, many_outliers, nearly_perfect],
)
def test_intervals_never_overclaim(simulate, n_rows):
    rng, covered, errors, margins = np.random.default_rng(0), [], [], []
    for _ in range(120):
        signal = rng.normal(size=4)
        table = simulate(rng, rng.normal(size=(n_rows, 4)), signal).coef_table()
        truth = np.append(signal, 3)
        covered.append((table["lower"] <= truth) & (truth <= table["upper"]))
        errors.append(abs(table["estimate"] - truth))
        margins.append(table["upper"] - table["estimate"])
    assert np.mean(covered) >= 0.9
    # For normal errors the ratio is 2.9. One pass resolves about seven digits.
    assert np.isfinite(margins).all()
    assert np.median(margins) < 5 * np.median(errors) + 2e-7


@pytest.mark.filterwarnings("ignore:The columns", "ignore:The rows do not identify")
def test_columns_that_the_summary_cannot_tell_apart_have_infinite_bars():
    years = np.arange(1990.0, 2025)[:, None]
    y = years[:, 0] / 17 + 0.05 * np.random.default_rng(0).normal(size=35)
    table = OHBKRegressor().fit(years ** np.arange(1, 5), y).coef_table()
    assert table.loc["x3", ["std_error", "p_value"]].tolist() == [np.inf, 1]


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_table_equals_statsmodels(fit_intercept, is_weighted):
    X, y = raw_table(40, 3)
    weights = np.linspace(0.5, 3, 40) ** is_weighted
    truth = sm.WLS(y, with_ones(X) if fit_intercept else X, weights).fit()
    frame = pd.DataFrame(X, columns=list("abc"))
    model = OHBKRegressor(fit_intercept=fit_intercept).partial_fit(frame, y, weights)
    table = model.coef_table(0.9)
    assert list(table.index) == [*"abc", "intercept"][: 3 + fit_intercept]
    assert list(table) == ["estimate", "std_error", "t", "p_value", "lower", "upper"]
    expected = (
        truth.params,
        truth.bse,
        truth.tvalues,
        truth.pvalues,
        truth.conf_int(0.1),
    )
    assert_allclose(table, np.column_stack(expected), 1e-6)


def test_table_of_several_targets_and_its_refusals():
    X, y = raw_table(40, 2)
    model = OHBKRegressor().fit(X, pd.DataFrame({"up": y, "down": -y}))
    alone = OHBKRegressor().fit(X, -y).coef_table()
    pd.testing.assert_frame_equal(model.coef_table().loc["down"], alone)
    with pytest.raises(ValueError, match="confidence must be"):
        model.coef_table(95)
    with pytest.raises(ValueError, match="coef_table needs the summary"):
        OHBKRegressor(solver="scaled").partial_fit(X, y).coef_table()


@pytest.mark.parametrize("name", ["return_std", "wants_bars"])
def test_return_std_is_routed_through_the_search(name):
    X, y = raw_table(100)
    with config_context(enable_metadata_routing=True):
        model = OHBKRegressor().set_predict_request(return_std=name)
        search = MomentumSearchCV(model, [0.3])
        pipeline = make_pipeline(StandardScaler(), search).fit(X, y)
        found = pipeline.predict(X, **{name: True})
    assert_allclose(found, OHBKRegressor().fit(X, y).predict(X, return_std=True))


def messy_design(seed):
    """Return columns of many scales, some of which depend on others, and fresh rows."""
    rng = np.random.default_rng(seed)
    base = rng.normal(size=(310, 4))
    base[:, 1] += rng.choice([0, 30]) * base[:, 0]  # nearly collinear, but not quite
    levels = np.eye(4)[
        rng.integers(rng.choice([3, 4]), size=310)
    ]  # one may not turn up
    extras = [base[:, 2] - 2 * base[:, 3], np.full(310, 7.0), np.zeros(310)]
    chosen = [one for one in extras if rng.random() < 0.5]
    X = np.column_stack([base, levels[:, rng.integers(2) :], *chosen])
    X[305:] += rng.normal(size=(5, X.shape[1])) * (rng.random((5, X.shape[1])) < 0.2)
    y = X @ rng.normal(size=X.shape[1]) + rng.normal(size=310)
    return X, y, 10 ** rng.uniform(-5, 5, X.shape[1])


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("seed", range(25))
def test_bars_are_finite_exactly_in_the_span_of_the_rows(fit_intercept, method, seed):
    X, y, units = messy_design(seed)
    design = with_ones(X) if fit_intercept else X
    truth = sm.OLS(y[:300], design[:300]).fit()
    outside = scipy.linalg.null_space(design[:300], 1e-10)
    model = OHBKRegressor(fit_intercept=fit_intercept)
    getattr(model, method)(X[:300] * units, y[:300])
    is_free = abs(outside).sum(axis=1) > 1e-8
    found = (stds_of(model) * np.append(units, 1))[: design.shape[1]]
    assert_allclose(found, np.where(is_free, np.inf, truth.bse), 1e-6)
    is_new = abs(design @ outside).sum(axis=1) > 1e-8
    bands = np.where(is_new, np.inf, truth.get_prediction(design).se_obs)
    assert_allclose(model.predict(X * units, return_std=True)[1], bands, 1e-6)


@pytest.mark.parametrize("settings", [{}, {"halflife": 99}, {"loss": "huber"}], ids=str)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_table_names_the_columns_that_the_rows_do_not_identify(settings, dtype):
    X, y = raw_table(300, 2)
    frame = pd.DataFrame({"time": 1.7e9 + 1e4 * np.arange(300), "size": X[:, 1]})
    frame[["a", "b", "unseen"]] = np.eye(3)[np.arange(300) % 2]
    frame = frame.astype(dtype)
    model = OHBKRegressor(**settings).partial_fit(frame, y)
    with pytest.warns(UserWarning, match=r"\['a', 'b', 'unseen', 'intercept'\].*drop="):
        table = model.coef_table()
    assert table["p_value"].eq(1).tolist() == [False, False, True, True, True, True]
    assert np.isfinite(model.predict(frame, return_std=True)[1]).all()
    assert np.isfinite(model.set_params(alpha=1.0).coef_table()["std_error"]).all()


@pytest.mark.parametrize("value", [0.0, 0.1])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"alpha": 1.0},
        {"alpha": "auto"},
        {"fit_intercept": False},
        {"loss": "huber"},
    ],
    ids=str,
)
def test_equal_targets_say_nothing_of_the_noise(value, settings):
    X, y = raw_table(40, 2)
    model = OHBKRegressor(**settings).partial_fit(X, np.c_[np.full(40, value), y])
    assert np.isinf(model.predict(X, return_std=True)[1]).tolist() == [[1, 0]] * 40
    assert np.isinf(model.coef_std_).tolist() == [[1, 1], [0, 0]]
    assert np.isfinite(model.partial_fit(X, np.c_[y, y]).coef_std_).all()


def test_intervals_cover_a_column_that_turns_up_under_a_halflife():
    rng, covered = np.random.default_rng(0), []
    X = np.column_stack([np.arange(600) >= 595, rng.normal(size=600)])
    for _ in range(400):
        y = X @ [2, 1] + rng.normal(size=600)
        row = OHBKRegressor(halflife=60).partial_fit(X, y).coef_table().loc["x0"]
        covered.append(row["lower"] < 2 < row["upper"])
    assert 0.93 < np.mean(covered) < 0.98


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_fit_measures_residuals_that_one_pass_rounds_away(noise, fit_intercept):
    X, y, _ = gaussian(2000, 3, noise=1e3 * noise)
    X[:, 0] *= 1000
    y += X[:, 0]
    weights = np.arange(2000) % 3
    design = with_ones(X) if fit_intercept else X
    truth = sm.WLS(y[weights > 0], design[weights > 0], weights[weights > 0]).fit()
    model = OHBKRegressor(solver="exact", fit_intercept=fit_intercept)
    model = pickle.loads(pickle.dumps(model.fit(X, y, weights)))
    assert_allclose(model.coef_table()["std_error"], truth.bse, 1e-6)
    if noise == 1e-8:
        with pytest.warns(UserWarning, match="upper bounds"):
            table = model.partial_fit(X[:1], y[:1]).coef_table()
        assert (table["std_error"] > truth.bse).all()


@pytest.mark.filterwarnings("ignore:The residuals are as small")
def test_rounding_errors_of_fit_are_not_significant():
    X, _, _ = gaussian(5000, 40)
    table = OHBKRegressor(solver="exact").fit(X, X[:, 0] + 1).coef_table()
    assert table["p_value"].iloc[1:-1].min() > 0.5


def test_intercept_has_a_name_of_its_own():
    X, y = raw_table(30, 2)
    frame = pd.DataFrame(X, columns=["intercept", "intercept_"])
    model = OHBKRegressor().fit(frame, y)
    assert model.coef_table().index.tolist() == [*frame, "intercept__"]
    assert model.coef_table(feature_names=["a", "b"]).index[-1] == "intercept"
    with pytest.raises(ValueError, match="must list 2 names"):
        model.coef_table(feature_names=["a"])


def test_warning_says_that_a_halflife_may_have_forgotten_a_difference():
    X, y, _ = gaussian(600, 2, noise=1.0)
    X[100:, 1] = X[100:, 0]
    model = OHBKRegressor(halflife=10)
    with pytest.warns(LinAlgWarning, match="halflife=10 has forgotten"):
        model.predict_then_fit(X, y)


def flats(n_rows=200):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"city": rng.choice(list("abc"), n_rows)})
    X["area"] = rng.normal(size=n_rows)
    return X, X["area"] + rng.normal(size=n_rows)


@pytest.mark.parametrize("method", ["fit", "partial_fit", "predict_then_fit"])
@pytest.mark.parametrize("sparse_threshold", [0, 1])
@pytest.mark.parametrize("is_nested", [False, True])
def test_table_of_a_pipeline_is_by_name(method, sparse_threshold, is_nested):
    X, y = flats()
    encode = make_column_transformer(
        (OneHotEncoder(drop="first"), ["city"]),
        remainder="passthrough",
        sparse_threshold=sparse_threshold,
        verbose_feature_names_out=False,
    )
    rest = [
        ("scale", MaxAbsScaler()),
        ("skip", "passthrough"),
        ("fit", OHBKRegressor()),
    ]
    rest = [("rest", StreamingPipeline(rest))] if is_nested else rest
    model = StreamingPipeline([("encode", encode), *rest])
    with pytest.raises(NotFittedError):
        model.coef_table()
    getattr(model, method)(X, y)
    dummies = pd.get_dummies(X, drop_first=True)[["city_b", "city_c", "area"]]
    expected = OHBKRegressor().fit(dummies, y).coef_table(0.9)
    pd.testing.assert_series_equal(model.coef_table(0.9)["t"], expected["t"])


def test_table_of_a_pipeline_warns_by_name_or_of_missing_names():
    X, y = flats()
    model = StreamingPipeline([("hot", OneHotEncoder()), ("fit", OHBKRegressor())])
    with pytest.warns(UserWarning, match="identify .'city_a', 'city_b'"):
        model.partial_fit(X[["city"]], y).coef_table()
    model.set_params(hot=FunctionTransformer(np.asarray)).fit(X[["area"]], y)
    with pytest.warns(UserWarning, match="FunctionTransformer gives no names"):
        assert model.coef_table().index.tolist() == ["x0", "intercept"]
    assert not hasattr(model.set_params(fit=BayesianRidge()), "coef_table")
