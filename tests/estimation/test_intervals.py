"""Standard errors and intervals against closed forms.

Every bound is tight enough to fail if an error or an interval is a fifth too narrow.
"""

import statistics

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.stats import norm

from sklearn_lsmc import (
    ExceedanceProbability,
    ExpectedExcess,
    ExpectedShortfall,
    LongstaffSchwartzPolicy,
    LSMCRegressor,
    ValueAtRisk,
)
from sklearn_lsmc.estimation import backtest, bootstrap_risk, importance_risk, nested_risk
from sklearn_lsmc.simulators import Simulator

#: All four measures look at the same tail of a standard normal: the tenth beyond CUT.
LEVEL, TAIL_SHARE = 0.9, 0.1
CUT = norm.ppf(LEVEL)
UPPER = [
    ValueAtRisk(LEVEL),
    ExpectedShortfall(LEVEL),
    ExceedanceProbability(CUT),
    ExpectedExcess(CUT),
]
LOWER = [
    ValueAtRisk(LEVEL, "lower"),
    ExpectedShortfall(LEVEL, "lower"),
    ExceedanceProbability(-CUT, "lower"),
    ExpectedExcess(-CUT, "lower"),
]
every_confidence = pytest.mark.parametrize("confidence", [0.5, 0.95, 0.99])


class Normal(Simulator):
    """A normal value, and a cash flow that adds normal noise to it."""

    feature_names, tail = ("value",), "upper"
    n_outer_shocks, n_inner_shocks = 1, 1

    def __init__(self, deviation=1.0, noise=2.0):
        self.deviation, self.noise = deviation, noise

    def outer(self, z):
        return self.deviation * z

    def inner(self, X, z):
        return X[:, 0] + self.noise * z[:, 0]


def influence(measure, loss):
    """What a standard normal loss beyond CUT adds to the figure; other losses add nothing."""
    return {
        ValueAtRisk: 1 / norm.pdf(CUT),
        ExpectedShortfall: (loss - CUT) / TAIL_SHARE,
        ExceedanceProbability: 1.0,
        ExpectedExcess: loss - CUT,
    }[type(measure)]


def tail_integral(function):
    return integrate.quad(lambda loss: function(loss) * norm.pdf(loss), CUT, 10)[0]


def scenario_error(measure, n_scenarios):
    """The asymptotic standard error of the figure of that many standard normal losses."""
    mean = tail_integral(lambda loss: influence(measure, loss))
    mean_square = tail_integral(lambda loss: influence(measure, loss) ** 2)
    return np.sqrt((mean_square - mean**2) / n_scenarios)


def regression_error(measure, n_rows, noise):
    """The delta method: the intercept and the slope each have variance noise**2 / n_rows."""
    by_intercept = tail_integral(lambda loss: influence(measure, loss) * loss)
    by_slope = tail_integral(lambda loss: influence(measure, loss) * (loss**2 - 1))
    return np.hypot(by_intercept, by_slope) * noise / np.sqrt(n_rows)


def assert_interval(estimate, confidence, distribution):
    """Check that the interval is the distribution's central one, scaled by the standard error."""
    margins = np.subtract(estimate.interval, estimate.value)
    assert_allclose(margins, np.multiply(distribution.interval(confidence), estimate.std_error))
    assert estimate.confidence == confidence
    assert f"{confidence:.0%} interval" in repr(estimate)


@pytest.mark.parametrize("measure", UPPER + LOWER, ids=repr)
def test_nested_standard_error(measure):
    # The mean of two cash flows has variance 0.5 + 1 / 2, so it is standard normal.
    simulator = Normal(deviation=np.sqrt(0.5), noise=1.0)
    estimate = nested_risk(simulator, measure, 1_000_000, n_inner=2, random_state=0)
    # A quantile's error needs the density, which rests on few order statistics.
    tolerance = 0.08 if isinstance(measure, ValueAtRisk) else 0.02
    assert estimate.std_error == pytest.approx(scenario_error(measure, 500_000), rel=tolerance)


@every_confidence
def test_nested_interval(confidence):
    estimate = nested_risk(Normal(), UPPER[0], 8_000, confidence=confidence, random_state=0)
    assert_interval(estimate, confidence, norm())


def test_nested_spends_the_cube_root_of_its_budget_on_each_scenario():
    estimate = nested_risk(Normal(), UPPER[0], 20**3, random_state=0)
    assert estimate.effective_sample_size == 20**2
    assert "20 inner paths" in estimate.omits


@pytest.mark.parametrize("measure", UPPER, ids=repr)
def test_bootstrap_standard_error(measure):
    n_rows, n_scenarios, noise = 2_000, 4_000, 1.0
    X, y = Normal(noise=noise).sample(n_rows, random_state=0)
    # Evenly spread scenarios keep their own noise out of the comparison.
    scenarios = norm.ppf((np.arange(n_scenarios) + 0.5) / n_scenarios)[:, None]
    estimate = bootstrap_risk(
        LSMCRegressor(1), X, y, scenarios, measure, n_resamples=400, random_state=0
    )
    expected = {
        "regression": regression_error(measure, n_rows, noise),
        "scenarios": scenario_error(measure, n_scenarios),
    }
    assert estimate.sources == pytest.approx(expected, rel=0.1)
    assert estimate.std_error == pytest.approx(np.hypot(*expected.values()), rel=0.1)


@every_confidence
def test_bootstrap_interval_allows_for_few_resamples(confidence):
    X, y = Normal().sample(500, random_state=0)
    options = {"n_resamples": 5, "confidence": confidence, "random_state": 0}
    estimate = bootstrap_risk(LSMCRegressor(1), X, y, X, UPPER[0], **options)
    assert_interval(estimate, confidence, stats.t(5 - 1))


def test_bootstrap_refits_keep_each_rows_weight(rng):
    X = rng.normal(size=(400, 1))
    weights = np.tile([1.0, 0.0], 200)
    y = np.where(weights > 0, X[:, 0], rng.normal(size=400))
    options = {"n_resamples": 5, "sample_weight": weights, "random_state": 0}
    estimate = bootstrap_risk(LSMCRegressor(1), X, y, X, UPPER[0], **options)
    # The rows with a positive weight lie on a line, so every refit finds that line.
    assert estimate.value == pytest.approx(np.sort(X[:, 0])[359])
    assert estimate.sources["regression"] < 1e-12


def test_bootstrap_refits_see_ordered_rows_and_give_their_sample_deviation(rng):
    seen = []

    class Recording(LSMCRegressor):
        def fit(self, X, y):
            seen.append((X[:, 0], y))
            return super().fit(X, y)

    X, y = np.arange(200.0)[:, None], rng.normal(size=200)
    estimate = bootstrap_risk(Recording(0), X, y, X, UPPER[0], n_resamples=3, random_state=0)
    refits = seen[1:]
    # Sorted rows keep the copies of a row in the same fold of any inner cross-validation.
    assert all((np.diff(rows) >= 0).all() for rows, _ in refits)
    # A constant proxy's figure is the mean response.
    means = [responses.mean() for _, responses in refits]
    assert estimate.sources["regression"] == pytest.approx(statistics.stdev(means))


@pytest.mark.parametrize("threshold", [-9.0, 9.0])
@pytest.mark.filterwarnings("ignore:Only 0 scenarios")
def test_the_interval_of_a_probability_stays_between_zero_and_one(threshold):
    measure, (X, y) = (
        ExceedanceProbability(threshold),
        Normal(noise=0.1).sample(200, random_state=0),
    )
    for estimate in (
        nested_risk(Normal(), measure, 1_000, random_state=0),
        bootstrap_risk(LSMCRegressor(1), X, y, X, measure, n_resamples=3, random_state=0),
    ):
        low, high = estimate.interval
        assert 0 <= low <= estimate.value <= high <= 1
        assert low < high


def test_a_quantile_on_a_plateau_has_no_error_and_gives_no_warning():
    class Capped(Normal):
        def inner(self, X, z):
            return np.minimum(X[:, 0], 0.5)

    estimate = nested_risk(Capped(), UPPER[0], 1_000, n_inner=1, random_state=0)
    assert (estimate.interval, estimate.shares) == ((0.5, 0.5), {"scenarios": 0})
    assert "0.5 +/- 0," in repr(estimate)


def importance_error(measure, draws):
    """The standard error of importance sampling, with the draws' density read off a histogram."""
    in_tail = draws[draws > CUT]
    edges = np.r_[CUT, np.quantile(in_tail, np.linspace(0, 1, 41)[1:-1]), 10]
    drawn_shares = np.histogram(in_tail, edges)[0] / len(draws)
    # Each bin's part of the figure, by the midpoint rule on a fine grid.
    grid = np.linspace(edges[:-1], edges[1:], 401)
    middles = (grid[1:] + grid[:-1]) / 2
    parts = (influence(measure, middles) * np.diff(norm.cdf(grid), axis=0)).sum(axis=0)
    return np.sqrt((np.sum(parts**2 / drawn_shares) - parts.sum() ** 2) / len(draws))


@pytest.mark.parametrize("measure", UPPER, ids=repr)
def test_importance_standard_error(measure):
    n_samples, seen, ratios = 16_384, [], []

    def recording_proxy(X):
        seen.append(X[:, 0].copy())
        return X[:, 0]

    # One run's standard error comes from 32 batches and is itself uncertain by 13%, so average
    # several runs.
    for seed in range(16):
        seen.clear()
        options = {"n_samples": n_samples, "sampler": "random", "random_state": seed}
        estimate = importance_risk(recording_proxy, Normal(), measure, **options)
        after_the_pilot = np.concatenate(seen)[-n_samples:]
        ratios.append(estimate.std_error / importance_error(measure, after_the_pilot))
    assert np.sqrt(np.mean(np.square(ratios))) == pytest.approx(1, abs=0.1)


@every_confidence
@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_importance_interval_allows_for_its_32_batches(confidence, sampler):
    options = {"n_samples": 1_024, "sampler": sampler, "confidence": confidence, "random_state": 0}
    estimate = importance_risk(np.ravel, Normal(), UPPER[0], **options)
    assert_interval(estimate, confidence, stats.t(32 - 1))


def price_with_one_date(payoffs, **options):
    paths = np.zeros((len(payoffs), 1)), np.reshape(payoffs, (-1, 1))
    return LongstaffSchwartzPolicy().fit(*paths).price(*paths, **options)


@every_confidence
def test_price_has_students_interval(confidence):
    payoffs = [9.0, 12.0, 10.0, 15.0, 8.0, 11.0]
    estimate = price_with_one_date(payoffs, confidence=confidence)
    expected = stats.ttest_1samp(payoffs, 0).confidence_interval(confidence)
    assert estimate.std_error == pytest.approx(stats.sem(payoffs))
    assert_allclose(estimate.interval, expected)
    assert_interval(estimate, confidence, stats.t(len(payoffs) - 1))


def test_a_price_interval_stops_at_zero():
    assert price_with_one_date([0.0, 0.0, 0.0, 5.0]).interval[0] == 0


@every_confidence
@pytest.mark.parametrize("count", [1, 7, 30])
def test_backtest_has_clopper_and_pearsons_interval(count, confidence):
    realised = np.arange(250) < count
    low, high = backtest(0.5, realised, ValueAtRisk(0.95), confidence=confidence).interval
    # At each end of the interval, a count at least this extreme has probability (1 - confidence) /
    # 2.
    assert stats.binom.sf(count - 1, 250, low) == pytest.approx((1 - confidence) / 2)
    assert stats.binom.cdf(count, 250, high) == pytest.approx((1 - confidence) / 2)


@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize("n_inner", [5, 100_000])
def test_standard_error_of_a_value_is_that_of_its_cash_flows(n_inner, antithetic):
    shocks = []

    class Recording(Normal):
        def inner(self, X, z):
            shocks.append(z[:, 0].copy())
            return np.exp(z[:, 0])

    options = {"n_inner": n_inner, "antithetic": antithetic, "random_state": 0}
    value, error = Recording().sample_values([[0.0]], return_std=True, **options)
    z = np.concatenate(shocks)
    # A mirrored pair counts as one cash flow, the mean of exp(z) and exp(-z).
    flows = np.cosh(z[z > 0]) if antithetic else np.exp(z)
    assert len(flows) == n_inner
    assert_allclose([value[0], error[0]], [flows.mean(), stats.sem(flows)], rtol=1e-10)


@pytest.mark.parametrize("confidence", [0, 1, 95])
def test_a_confidence_must_be_a_probability(confidence):
    X, y = Normal().sample(500, random_state=0)
    var, options = ValueAtRisk(LEVEL), {"confidence": confidence}
    for call in (
        lambda: nested_risk(Normal(), var, 8_000, **options),
        lambda: bootstrap_risk(LSMCRegressor(1), X, y, X, var, **options),
        lambda: importance_risk(np.ravel, Normal(), var, **options),
        lambda: price_with_one_date([1.0, 2.0], **options),
        lambda: backtest(0.0, y, var, **options),
    ):
        with pytest.raises(ValueError, match="confidence must lie strictly between 0 and 1"):
            call()
