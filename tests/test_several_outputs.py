"""Whatever needs one value per scenario uses the sum of a proxy's outputs.

Least squares is linear in ``y``, so a polynomial that is fitted to the sum is an oracle.
"""

import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import BayesianRidge, LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_lsmc as lsmc
from sklearn_lsmc import (
    AnchoredRegressor,
    LSMCRegressor,
    RiskMeasureScorer,
    WeightedTwoPassRegressor,
    attribution,
    diagnostics,
    estimation,
)
from sklearn_lsmc.persistence import fingerprint
from sklearn_lsmc.reporting import write_report
from sklearn_lsmc.simulators import GMIBSimulator

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")
VAR = lsmc.ValueAtRisk(0.95)
_rng = np.random.default_rng(0)
X = pd.DataFrame(_rng.normal(size=(600, 2)), columns=["equity", "rate"])
EXACT = pd.DataFrame({"life": 3 + np.maximum(X.equity, 0), "motor": X.rate - 0.3 * X.equity})
#: The two lines share most of their noise.
Y = EXACT + 0.5 * _rng.normal(size=(600, 1)) + 0.1 * _rng.normal(size=(600, 2))
TOTAL = Y.sum(axis=1)
OF_TOTAL, PROXY = LSMCRegressor(2).fit(X, TOTAL), LSMCRegressor(2).fit(X, Y)
FORMS = {
    "bare": PROXY,
    "pipeline": make_pipeline(StandardScaler(), LSMCRegressor(2)).fit(X, Y),
    "search": GridSearchCV(LSMCRegressor(), {"degree": [2]}, cv=2).fit(X, Y),
    "wrapper": MultiOutputRegressor(LSMCRegressor(2)).fit(X, Y),
}
every_form = pytest.mark.parametrize("proxy", FORMS.values(), ids=FORMS)


@every_form
def test_the_scorer(proxy):
    for options in ({}, {"reference": (X, EXACT)}, {"reference": lambda X: EXACT, "error": "tail"}):
        summed = options | ({"reference": (X, EXACT.sum(axis=1))} if options else {})
        expected = RiskMeasureScorer(VAR, **summed)(OF_TOTAL, X, TOTAL)
        assert RiskMeasureScorer(VAR, **options)(proxy, X, Y) == pytest.approx(expected)
        assert RiskMeasureScorer(VAR, **summed)(proxy, X, TOTAL) == pytest.approx(expected)


@pytest.mark.parametrize("routing", [False, True])
def test_a_search_passes_shocks_to_the_fit_and_not_to_the_scorer(routing, rng):
    class Denoising(BaseEstimator):
        def __init__(self, degree=1):
            self.degree = degree

        def fit(self, X, y, shocks=None):
            self.predict = LSMCRegressor(self.degree).fit(X, y - shocks).predict
            return self

    shocks = rng.normal(size=(600, 2))
    with config_context(enable_metadata_routing=routing):
        model = Denoising().set_fit_request(shocks=True) if routing else Denoising()
        scorer = RiskMeasureScorer(VAR, reference=(X, (X**2).to_numpy()))
        search = GridSearchCV(model, {"degree": [1, 2]}, scoring=scorer, cv=2)
        search.fit(X, X**2 + shocks, shocks=shocks)
    assert search.best_score_ == pytest.approx(0, abs=1e-9)


@every_form
def test_attribution(proxy):
    for call in (
        lambda each: attribution.risk_contributions(each, X, VAR),
        lambda each: attribution.critical_scenario(each, X, VAR),
        lambda each: attribution.sensitivities(each, X[:5], order=2),
        lambda each: attribution.sobol_indices(each, [stats.norm()] * 2, random_state=0),
    ):
        assert_allclose(call(proxy), call(OF_TOTAL), atol=1e-5)


@every_form
def test_goodness_of_fit_and_displays(proxy, scratch):
    assert_series_equal(
        diagnostics.goodness_of_fit(proxy, X, Y, validation=(X, EXACT)),
        diagnostics.goodness_of_fit(OF_TOTAL, X, TOTAL, validation=(X, EXACT.sum(axis=1))),
    )
    found, expected = (
        diagnostics.RiskProfileDisplay.from_estimator(each, X, exact=exact, levels=[0.8, 0.9])
        for each, exact in ((proxy, EXACT), (OF_TOTAL, EXACT.sum(axis=1)))
    )
    assert_allclose([found.figures, found.exact], [expected.figures, expected.exact])


def test_the_error_bars_that_need_no_draws():
    found, expected = (
        estimation.bootstrap_risk(LSMCRegressor(2), X, y, X, VAR, n_resamples=5, random_state=0)
        for y in (pl.from_dict(Y.to_dict("list")), TOTAL)
    )
    assert (found.value, found.std_error) == pytest.approx((expected.value, expected.std_error))
    found, expected = (estimation.taylor_proxy(e.predict, X.mean(), 2) for e in (PROXY, OF_TOTAL))
    assert_allclose(found(X), expected(X), atol=1e-4)

    simulator = GMIBSimulator()
    factors, y = simulator.sample(500, random_state=0)
    parts = np.column_stack([y - factors[:, 0], factors[:, 0]])
    found, expected = (
        estimation.importance_risk(
            LSMCRegressor().fit(factors, each), simulator, VAR, n_samples=4_096, random_state=0
        )
        for each in (parts, y)
    )
    assert found.value == pytest.approx(expected.value)


def test_validation_reports_the_sum_and_each_output():
    errors = pd.DataFrame({"motor": 0.2, "life": 0.1}, X.index)
    report = diagnostics.validation_report(PROXY, X, EXACT[["motor", "life"]], std_error=errors)
    total = diagnostics.validation_report(PROXY, X, EXACT.sum(axis=1))
    assert total.outputs is None
    assert_allclose(total.scenarios.error, OF_TOTAL.predict(X) - EXACT.sum(axis=1), atol=1e-12)
    assert_frame_equal(report.bands[total.bands.columns], total.bands)
    # The noise of the lines is nearly the same, so their errors nearly add up.
    assert_allclose(report.scenarios.std_error, 0.3, rtol=0.04)
    for name, own in report.outputs.items():
        error = LSMCRegressor(2).fit(X, Y[name]).predict(X) - EXACT[name]
        assert_allclose(own.scenarios.z, error / errors[name], atol=1e-9)
        assert name in repr(report)
    # Errors without names are in the order of the values.
    again = diagnostics.validation_report(
        PROXY, X, EXACT[["motor", "life"]], std_error=errors.to_numpy()
    )
    assert_series_equal(again.outputs["life"].summary, report.outputs["life"].summary)
    by_position = diagnostics.validation_report(PROXY, X, EXACT.to_numpy())
    assert by_position.outputs["life"].summary.rmse == report.outputs["life"].summary.rmse


@pytest.mark.parametrize(
    ("proxy", "values", "message"),
    [
        (PROXY, EXACT.assign(total=1.0), "'total' is not one of them"),
        (PROXY, EXACT.rename(columns=str.title), "it lacks 'life'"),
        (PROXY, np.ones((600, 3)), "it has 3"),
        (PROXY, EXACT.life, "holds only the output 'life'"),
        (PROXY, EXACT[["life"]], "holds only the output 'life'"),
        (PROXY, EXACT.assign(motor=np.nan), "'motor' of .* contains NaN"),
        (OF_TOTAL, EXACT, "the proxy has one output.*pass their sum"),
    ],
)
def test_values_that_are_not_the_outputs_are_never_added_up(proxy, values, message, tmp_path):
    for call in (
        lambda: diagnostics.validation_report(proxy, X, values),
        lambda: diagnostics.goodness_of_fit(proxy, X, values),
        lambda: RiskMeasureScorer(VAR)(proxy, X, values),
        lambda: write_report(tmp_path / "report.html", proxy, X, VAR, fitting=(X, values)),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_screening_names_the_output():
    assert diagnostics.screen_data(X, Y).empty
    found = diagnostics.screen_data(X, Y.assign(motor=Y.motor.where(Y.index != 7, -999)))
    assert found[["kind", "column", "rows"]].to_numpy().tolist() == [["marker", "motor", [7]]]


def test_the_report_is_that_of_the_sum(tmp_path):
    def tables(proxy, values):
        write_report(tmp_path / "r.html", proxy, X, VAR, validation=(X[:80], values[:80], 0.1))
        return re.findall(r"<table.*?</table>", (tmp_path / "r.html").read_text(), re.DOTALL)

    names = {"life": "<b>life"}
    proxy = LSMCRegressor(2).fit(X, Y.rename(columns=names))
    *found, record = tables(proxy, EXACT.rename(columns=names))
    assert found == tables(OF_TOTAL, EXACT.sum(axis=1))[:-1]
    assert "&lt;b&gt;life" in record
    assert fingerprint(proxy.outputs_["motor"]) in record


def test_clusters_belong_to_one_output():
    proxy = lsmc.ResponseClusteredRegressor(2, joint=False).fit(X, Y)
    for call in (
        lambda: proxy.predict_local(X),
        lambda: proxy.predict_cluster_proba(X),
        lambda: diagnostics.ClusterDisplay.from_estimator(proxy, X),
    ):
        with pytest.raises(ValueError, match=r"outputs_\['life'\]"):
            call()
    local = sum(e.predict_local(X)[np.arange(600), e.labels_] for e in proxy.outputs_.values())
    expected = 1 - np.mean((TOTAL - local) ** 2) / np.var(TOTAL)
    assert diagnostics.goodness_of_fit(proxy, X, Y).r2_local == pytest.approx(expected)


@pytest.mark.parametrize(
    "estimator",
    [None, FORMS["pipeline"], FORMS["wrapper"]],
    ids=["built-in", "pipeline", "wrapper"],
)
def test_two_passes_weight_every_output_by_the_tail_of_the_sum(estimator):
    options, weights = {"scenarios": 0.8 * X[:300]}, np.arange(600) % 3
    expected = WeightedTwoPassRegressor(VAR, **options).fit(X, TOTAL, weights)
    proxy = WeightedTwoPassRegressor(VAR, estimator=estimator, **options)
    proxy.fit(X, Y, weights)
    assert_allclose(proxy.predict(X).sum(axis=1), expected.predict(X), atol=1e-9)
    assert proxy.threshold_ == pytest.approx(expected.threshold_)
    assert_allclose(proxy.outputs_["motor"].predict(X), proxy.predict(X)[:, 1])


def test_two_passes_of_a_regressor_with_one_output(rng):
    X = rng.normal(size=(4_000, 1))
    y = np.c_[np.maximum(X, 0) ** 2, X] + 0.1 * rng.normal(size=(4_000, 2))
    measure = lsmc.ExpectedShortfall(0.9)
    proxy = WeightedTwoPassRegressor(measure, estimator=BayesianRidge()).fit(X, y)
    expected = WeightedTwoPassRegressor(measure, estimator=BayesianRidge()).fit(X, y.sum(axis=1))
    assert expected.estimator_ is not expected.first_pass_
    assert measure(proxy.predict(X).sum(1)) == pytest.approx(measure(expected.predict(X)), rel=0.01)


@pytest.mark.parametrize(
    "estimator",
    [
        WeightedTwoPassRegressor(VAR),
        FORMS["pipeline"],
        FORMS["search"],
        FrozenEstimator(LSMCRegressor(2).fit(X, Y[["motor", "life"]])),
        TransformedTargetRegressor(LSMCRegressor(2), transformer=StandardScaler()),
    ],
    ids=["two passes", "pipeline", "search", "frozen", "scaled target"],
)
def test_an_anchor_shifts_each_output_of_the_whole_fit(estimator):
    proxy = AnchoredRegressor(estimator, 0.0, {"motor": 0.1, "life": 3.0}).fit(X, Y)
    is_two_pass = isinstance(estimator, WeightedTwoPassRegressor)
    plain = WeightedTwoPassRegressor(VAR).fit(X, Y) if is_two_pass else PROXY
    assert_allclose(proxy.predict(X), plain.predict(X) - plain.predict(0 * X) + [3, 0.1], atol=1e-9)


def test_the_values_of_an_anchor():
    def at_base(value, estimator=BayesianRidge()):  # noqa: B008
        return AnchoredRegressor(estimator, 0.0, value).fit(X, Y).predict(0 * X[:1])[0]

    named = pd.Series({"motor": 0.1, "life": 3})
    for value in ([3, 0.1], named, named.to_frame().T):
        assert_allclose(at_base(value), [3, 0.1])
    for value, message in [
        (3.1, "Give a value for each"),
        ([3, 0, 0], "it has 3"),
        ({"life": 3}, "it lacks 'motor'"),
        ({"life": 3, "motor": np.nan}, r"value\['motor'\] must be a finite number"),
    ]:
        with pytest.raises(ValueError, match=message):
            at_base(value)
    with pytest.raises(ValueError, match="frozen estimator has no regressor for each"):
        at_base([3, 0], FrozenEstimator(LinearRegression().fit(X, Y)))
    with pytest.warns(lsmc.DataWarning, match="column 'motor' of y"):
        at_base([3, 50])


def test_anchored_draws_are_joint_and_give_errors_to_sensitivities(scratch):
    inner = lsmc.ResponseClusteredRegressor(2)
    proxy = AnchoredRegressor(inner, 0.0, [3, 0]).fit(X, Y)
    points = pd.DataFrame({"equity": [0, 1.5], "rate": [0, -1]})
    draws = proxy.sample_y(points, 400, random_state=0)
    assert_allclose(draws[0].T, np.tile([3, 0], (400, 1)), atol=1e-9)
    assert np.corrcoef(draws[1])[0, 1] > 0.6
    assert_allclose(proxy.predict(points, return_std=True)[1], draws.std(axis=2), 0.2, 1e-9)

    slopes, errors = attribution.sensitivities(proxy, points[1:], return_std=True)
    assert (np.abs(slopes - [0.7, 1]) < 3 * errors).all(axis=None)
    steps = pd.DataFrame({"equity": [1.499, 1.501], "rate": -1.0})
    moves = np.diff(proxy.sample_y(steps, 400, random_state=1).sum(axis=1), axis=0)
    assert errors.equity.item() == pytest.approx(moves.std() / 0.002, rel=0.18)
    display = diagnostics.ProxySliceDisplay.from_estimator(proxy, X, "equity", n_points=5)
    assert ((display.band[0] < display.predicted) & (display.predicted < display.band[1])).all()


def test_wrappers_keep_the_fit_to_a_hedged_total():
    hedged, inner = Y.assign(motor=-Y.motor), lsmc.ResponseClusteredRegressor(2)
    plain = make_pipeline(StandardScaler(), inner).fit(X, hedged)
    assert plain[-1].total_ is not None
    proxy = AnchoredRegressor(plain, 0.0, [3, 0]).fit(X, hedged)
    assert_allclose(proxy.predict(X), plain.predict(X) - plain.predict(0 * X) + [3, 0], atol=1e-9)
    found, expected = (
        WeightedTwoPassRegressor(VAR, estimator=lsmc.SplineLSMCRegressor(), gamma=5).fit(X, y)
        for y in (hedged, hedged.sum(axis=1))
    )
    assert_allclose(found.predict(X).sum(axis=1), expected.predict(X), atol=1e-9)
