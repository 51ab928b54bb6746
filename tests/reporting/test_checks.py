"""Each check fails when the fault that it names is present, and not otherwise."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest

from sklearn_lsmc import (
    DataWarning,
    ExceedanceProbability,
    ExpectedShortfall,
    LSMCRegressor,
    ResponseClusteredRegressor,
    RiskStudy,
    ValueAtRisk,
)
from sklearn_lsmc.attribution import risk_contributions
from sklearn_lsmc.estimation import Estimate
from sklearn_lsmc.persistence import fingerprint
from sklearn_lsmc.reporting import write_report
from sklearn_lsmc.reporting._checks import run_checks
from sklearn_lsmc.reporting._evidence import gather
from sklearn_lsmc.reporting._interval_checks import missed_pattern
from sklearn_lsmc.reporting._request import Request
from sklearn_lsmc.reporting._verdicts import Verdict
from sklearn_lsmc.simulators import HedgedBarrierSimulator

X = pd.DataFrame(np.random.default_rng(0).normal(size=(5_000, 2)), columns=["a", "b"])
VAR = ValueAtRisk(0.99)
INTERVAL, MEAN, TYPICAL = "Accurate valuations do not", "mean error", "typical error"


def value(X):
    return 100 + 10 * X["a"] + 3 * X["b"] ** 2


WORST = X.loc[value(X).nlargest(120).index]


def stated(figure, error):
    interval = figure - 1.96 * error, figure + 1.96 * error
    return Estimate(figure, error, interval, 0.95, {"proxy": error}, "nothing")


def model(request):
    noise = np.random.default_rng(request["seed"].tolist()).normal(0, 10, len(request))
    return value(request) + noise / np.sqrt(request["n_inner"])


class Quadratic(LSMCRegressor):
    """A quick proxy of the right form. Its draws are a bootstrap of the weighted residuals."""

    def fit(self, X, y, sample_weight=None):
        super().fit(X, y, sample_weight)
        root = np.sqrt(sample_weight)
        solve = np.linalg.pinv(self.terms(X) * root[:, None])
        self.spread_ = np.linalg.cholesky(solve @ solve.T) * np.std(root * (y - self.predict(X)))
        return self

    def terms(self, X):
        a, b = np.asarray(X).T
        return np.column_stack([a**0, a, b, a * a, a * b, b * b])

    def sample_y(self, X, n_samples, random_state):
        shocks = np.random.default_rng(random_state).normal(size=(6, n_samples))
        return self.predict(X)[:, None] + self.terms(X) @ self.spread_ @ shocks


def new_study(**options):
    settings = {"n_rounds": 3, "max_scenarios": 300, "estimator": Quadratic(2), "random_state": 0}
    return RiskStudy(X, VAR, 10_000, **settings | options)


def finished(model=model, **options):
    study = new_study(**options)
    while not study.done:
        study.tell(model(study.ask()), check=False)
    return study


@pytest.fixture(scope="module")
def study():
    study = finished(base_value=stated(103, 0.5))
    return study.tell(model(study.ask_validation()))


@pytest.mark.parametrize("options", [{}, {"base": [0, 0]}, {"base_value": stated(103, 0.5)}])
def test_the_report_shows_the_same_capital_as_the_study(page, options):
    study = finished(**options)
    report, capital = page(study.report, base=options.get("base")), study.capital()
    assert report.number("capital") == pytest.approx(capital.value, abs=0.051)
    low, high = report.text.split("Capital required")[1].split("95% interval: ")[1].split()[:3:2]
    assert (float(low), float(high)) == pytest.approx(capital.interval, abs=0.051)
    table = report.text.split("Contribution Share")[1].split("The critical")[0]
    *parts, total = map(float, re.findall(r"(\S+) -?\d+%", table))
    assert total == report.number("capital") == pytest.approx(sum(parts), abs=0.2)


def test_the_base_value_takes_precedence_over_the_base_scenario(page, study):
    capital = page(study.report, base=[1, 1]).number("capital")
    assert capital == pytest.approx(study.capital().value, abs=0.051)
    report = page(study.report, base_value=110)
    assert report.number("base") == 110
    assert "differs from the study's own" in report.text
    options = {"base": 0, "base_value": stated(103, 4), "estimate": stated(128, 3)}
    assert (
        "Capital required 25.0 95% interval: 15.2 to 34.8"
        in page(write_report, value, X, VAR, **options).text
    )


def test_the_first_screen_names_the_model_and_the_bad_direction(page):
    proxy, date = LSMCRegressor(2).fit(X, value(X)), datetime.date(2026, 12, 31)
    top = page(write_report, proxy, X, VAR, unit="<EUR>", as_of=date).text.split(
        "The heading of each check"
    )[0]
    for words in (fingerprint(proxy), "LSMCRegressor", "6 coefficients", "2026-12-31", "<EUR>"):
        assert words in top
    assert "Large values are treated as adverse" in top
    assert "The capital required is the 99% value at risk of the loss" in top
    report = page(write_report, value, X, ValueAtRisk(0.99, "lower"), base=0)
    assert "Small values are treated as adverse" in report.text
    assert "It has no fingerprint" in report.text
    assert report.number("capital") == pytest.approx(100 - value(X).quantile(0.01), abs=0.1)


def test_a_value_given_as_the_base_scenario_warns_and_fails(page, study):
    for write, arguments in [(write_report, (value, X, VAR)), (study.report, ())]:
        with pytest.warns(DataWarning, match="use base_value"):
            assert page(write, *arguments, base=103).verdict("The base is") == "failed"
    with pytest.warns(DataWarning, match="far outside"):
        risk_contributions(value, X, VAR, base=103)


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("The base is", {"base_value": -103}),
        ("capital is positive", {"base_value": 140}),
        ("includes the proxy's error", {"estimate": None}),
        ("standard error is within", {"estimate": stated(128, 2)}),
        ("standard error is within", {"base_value": stated(103, 2)}),
        ("at least 50", {"scenario_weight": np.where(X["a"] > 2.4, 30.0, 1.0)}),
        ("fitted region", {"fitting": (X[:60] / 4, value(X[:60] / 4))}),
        (INTERVAL, {"estimate": stated(27.6, 0.2), "validation": (WORST, value(WORST))}),
        (MEAN, {"validation": (WORST, value(WORST) - 2)}),
        (TYPICAL, {"validation": (X[:40], value(X[:40]) + np.resize([3, -3], 40), 0.5)}),
    ],
)
def test_a_fault_fails_its_check(page, words, options):
    options = {"estimate": stated(VAR(value(X)), 0.2)} | options
    assert page(write_report, value, X, VAR, **options).verdict(words) == "failed"


@pytest.mark.parametrize("measure", [VAR, ExpectedShortfall(0.99), ExceedanceProbability(127.6)])
def test_a_bias_outside_the_interval_fails_even_within_the_tolerance(page, rng, measure):
    figure = measure(value(X))
    error = abs(measure(value(X) + 2.4) - measure(value(X) - 2.4)) / 2 / 1.96
    for bias, verdict in [(0, "passed"), (3.28, "failed")]:
        validation = WORST, value(WORST) + bias + rng.normal(0, 0.4, len(WORST)), 0.4
        options = {"estimate": stated(figure, error), "validation": validation, "tolerance": 0.2}
        report = page(write_report, value, X, measure, **options)
        assert (report.verdict(INTERVAL), report.verdict(MEAN)) == (verdict, "passed")


def test_noisy_or_distant_valuations_prove_nothing(page, rng):
    noisy = WORST[:40], value(WORST[:40]) + rng.normal(0, 8, 40), 8
    report = page(write_report, value, X, VAR, validation=noisy)
    assert {report.verdict(words) for words in (INTERVAL, MEAN, TYPICAL)} == {"inconclusive"}
    assert "Too noisy to tell" in report.text
    mild = X[value(X) < 110][:200]
    report = page(write_report, value, X, VAR, validation=(mild, value(mild)))
    assert {report.verdict(words) for words in (INTERVAL, MEAN)} == {"inconclusive"}
    assert "95-100% (worst) 0 Not tested" in report.text


def test_large_errors_that_average_zero_do_not_confirm_the_interval(page):
    validation = WORST, value(WORST) + np.resize([3, -3], len(WORST))
    report = page(write_report, value, X, VAR, validation=validation)
    assert (report.verdict(INTERVAL), report.verdict(TYPICAL)) == ("inconclusive", "failed")


def test_large_amounts_have_no_false_precision(page):
    options = {"estimate": stated(127_654_321, 1.2e6), "base_value": 1e8}
    report = page(write_report, lambda X: 1e6 * value(X), X, VAR, **options)
    assert report.number("capital") == 27_700_000


def test_a_correct_interval_is_rarely_contradicted(rng):
    scenarios, values = X.to_numpy(), value(X).to_numpy()
    rows, n_failed = np.argsort(-values)[40:60], 0
    for error in rng.normal(0, 0.3, 200):
        validation = scenarios[rows], values[rows] + error + rng.normal(0, 1, 20), 1.0
        request = Request(
            lambda X: 100 + 10 * X[:, 0] + 3 * X[:, 1] ** 2,
            scenarios,
            VAR,
            validation=validation,
            estimate=stated(VAR(values), 0.3),
        )
        n_failed += run_checks(gather(request))[0].verdict is Verdict.FAILED
    assert (
        n_failed <= 7
    )  # At the designed rate, 2.5 are expected, with a standard deviation of 1.6.


def test_fitted_scenarios_are_left_out_of_the_validation(page, study):
    seen = X.iloc[study.runs_.query("purpose == 'fit'")["scenario"].unique()[:30]]
    report = page(study.report, validation=(seen * (1 + 1e-15), value(seen)))
    assert report.verdict(TYPICAL) == "not-made"
    both = pd.concat([seen, WORST + 0.001])
    report = page(study.report, validation=(both, value(both)))
    assert "30 accurate valuations were left out" in report.text
    assert "compared with 120 accurate valuations" in report.text


def test_bands_are_those_of_the_real_world_distribution(page, study):
    rows = study.validation_.scenarios
    n_worst = (rows["predicted"] > np.quantile(study.proxy_.predict(X), 0.95)).sum()
    assert study.validation_.bands.loc["95-100%", "n"] == n_worst > 10
    assert f"95-100% (worst) {n_worst} " in page(study.report).text


def test_a_poor_fit_in_the_tail_is_found_from_the_fitting_data(page):
    simulator = HedgedBarrierSimulator()
    fitting = simulator.sample(16_384, random_state=2)
    proxy = ResponseClusteredRegressor(joint=False).fit(*fitting)
    var = ValueAtRisk(0.995, simulator.tail)
    scenarios = simulator.sample_scenarios(10_000, random_state=9)
    report = page(write_report, proxy, scenarios, var, fitting=fitting)
    assert report.verdict("fitting residuals") == report.verdict("second proxy") == "failed"


def test_a_sound_fit_agrees_with_its_data(page, rng):
    fitting = X[:600] * 1.5, value(X[:600] * 1.5) + rng.normal(0, 1, 600)
    report = page(write_report, LSMCRegressor(2).fit(*fitting), X, VAR, fitting=fitting)
    assert report.verdict("fitting residuals") == report.verdict("second proxy") == "passed"


def test_held_out_rows_show_a_pattern_that_the_proxy_missed(rng):
    fitting = X[:300], value(X[:300]) + rng.normal(0, 3, 300)
    linear, quadratic = (
        missed_pattern(gather(Request(proxy.fit(*fitting), X, VAR, fitting=fitting)).fitting)
        for proxy in (LSMCRegressor(1), LSMCRegressor(2))
    )
    assert quadratic < 2 < 3 < linear


def test_a_failed_run_in_the_fitting_data_is_found(page):
    y = value(X[:99]).mask(np.arange(99) == 7, -999)
    report = page(write_report, value, X, VAR, fitting=(X[:99], y))
    assert report.verdict("Screening") == "failed"
    assert "y is -999 in row 7" in report.text


def test_a_model_that_changes_between_rounds_fails(page):
    shifts = iter([0, 0, 2.0])
    study = finished(lambda request: model(request) + next(shifts))
    assert study.history_["bias"].max() > 3
    assert page(study.report).verdict("No round") == "failed"


def test_validation_without_standard_errors_still_finds_a_bias(page):
    study = finished()
    study.tell(model(study.ask_validation()) + 4, check=False)
    report = page(study.report)
    assert {report.verdict(words) for words in (INTERVAL, MEAN, TYPICAL)} == {"failed"}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_faults_in_running_a_study_fail(page):
    def fails_where(is_hard):
        def results(request):
            results = request.assign(value=model(request))
            results.loc[is_hard(request), ["value", "n_inner"]] = [np.nan, 0]
            return results

        return results

    report = page(finished(fails_where(lambda request: request["a"] > 2)).report)
    assert report.verdict("could value the tail") == "failed"
    assert "% of the tail could not be valued" in report.text
    study = finished(fails_where(lambda request: request["a"] == 0), base=[0, 0])
    assert page(study.report).verdict("base scenario has") == "failed"
    study = finished(lambda request: value(request) + np.sin(9 * request["a"]))
    assert page(study.report).verdict("shared inner paths") == "failed"
    study = finished(lambda request: request.assign(value=model(request), n_inner=100))
    assert page(study.report).verdict("budget") == "failed"
    study = new_study()
    report = page(study.tell(model(study.ask())).report)
    assert (report.verdict("finished"), report.verdict("No round")) == ("failed", "not-made")


def test_checks_without_their_data_are_not_made(page):
    report = page(write_report, value, X, ExceedanceProbability(125))
    assert list(report.verdicts.values()).count("not-made") == 7
    assert "states no capital" in report.text
    with pytest.raises(ValueError, match="X has 100, validation values has 2"):
        page(write_report, value, X, VAR, validation=(X[:100], [1, 2]))
    with pytest.raises(ValueError, match="unit must be text"):
        page(write_report, value, X, VAR, unit=1e6)


@pytest.mark.parametrize(("lowest", "verdict"), [(99, "passed"), (-99, "failed")])
def test_a_floor_of_99_is_not_taken_for_a_marker(page, lowest, verdict):
    y = value(X[:1_000])
    y = y - y.quantile(0.1) + 99
    report = page(write_report, value, X, VAR, fitting=(X[:1_000], y.mask(y < 99, lowest)))
    assert report.verdict("Screening") == verdict
