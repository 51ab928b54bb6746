"""A user's own risk measure, wherever the library takes one."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import integrate
from scipy.stats import norm

from sklearn_lsmc import LSMCRegressor, RiskMeasureScorer, ValueAtRisk, WeightedTwoPassRegressor
from sklearn_lsmc.estimation import bootstrap_risk, importance_risk, nested_risk, refined_risk
from sklearn_lsmc.measures import RiskMeasure
from sklearn_lsmc.simulators import Simulator

INNER, OUTER = 0.9, 0.98
START, END = norm.ppf([INNER, OUTER])
#: The range VaR of a standard normal loss.
TRUTH = (norm.pdf(START) - norm.pdf(END)) / (OUTER - INNER)


@dataclass
class RangeVaR(RiskMeasure):
    """The mean of the values between the levels INNER and OUTER."""

    tail: str = "upper"

    def tail_start(self, values, weights=None, total=None):
        values, shares = self.worst_first(values, weights, total)
        return float(values[min(np.searchsorted(shares, 1 - INNER), len(values) - 1)])

    def figure(self, values, weights=None, total=None):
        values, shares = self.worst_first(values, weights, total)
        in_range = np.diff(shares.clip(1 - OUTER, 1 - INNER), prepend=1 - OUTER)
        return float(values @ in_range / (OUTER - INNER))

    def worst_first(self, values, weights, total):
        weights = np.ones(len(values)) if weights is None else weights
        order = np.argsort(-self.sign * values)
        return values[order], np.cumsum(weights[order]) / (total or weights.sum())


class Normal(Simulator):
    """A standard normal value, and a cash flow that adds standard normal noise to it."""

    feature_names, tail = ("value",), "upper"
    n_outer_shocks, n_inner_shocks = 1, 1

    def outer(self, z):
        return z

    def inner(self, X, z):
        return X[:, 0] + z[:, 0]


@pytest.fixture(params=["upper", "lower"])
def measure(request):
    return RangeVaR(request.param)


def even_scenarios(n):
    return norm.ppf((np.arange(n) + 0.5) / n)[:, None]


def scenario_error(n_scenarios):
    """The asymptotic standard error: a loss counts as if it were clipped to the range."""

    def moment(k):
        inside = integrate.quad(lambda loss: loss**k * norm.pdf(loss), START, END)[0]
        return INNER * START**k + inside + (1 - OUTER) * END**k

    return np.sqrt((moment(2) - moment(1) ** 2) / n_scenarios) / (OUTER - INNER)


def test_it_can_be_called_with_lists_and_weights():
    assert RangeVaR()(range(1, 101)) == pytest.approx(np.mean(range(91, 99)))
    assert RangeVaR("lower")([1, 2, 3], [5, 1, 94]) == pytest.approx((3 * 1 + 2 + 4 * 3) / 8)
    with pytest.raises(ValueError, match="NaN"):
        RangeVaR()([1, np.nan])


def test_its_tail_is_checked():
    with pytest.raises(ValueError, match="The measure's tail.*'left'"):
        RiskMeasureScorer(RangeVaR("left"))


def test_scorer(measure):
    X = even_scenarios(10_000)
    y = X[:, 0]
    proxy = LSMCRegressor(1).fit(X, 1.5 * y + 0.25)
    score = RiskMeasureScorer(measure, reference=np.ravel)(proxy, X, y)
    assert score == pytest.approx(-(0.5 * TRUTH + measure.sign * 0.25), rel=1e-4)
    # Without a reference, only the side of the tail matters.
    built_in = RiskMeasureScorer(ValueAtRisk(tail=measure.tail))
    assert RiskMeasureScorer(measure)(proxy, X, y) == built_in(proxy, X, y)


def test_two_pass_regressor(measure):
    X, y = Normal().sample(10_000, random_state=0)
    proxy = WeightedTwoPassRegressor(measure, degree=1).fit(X, y)
    assert proxy.threshold_ == pytest.approx(measure.sign * START, abs=0.06)


def test_nested(measure):
    runs = [nested_risk(Normal(), measure, 8_000, n_inner=4, random_state=s) for s in range(9)]
    value, std_error = np.mean([(run.value, run.std_error) for run in runs], axis=0)
    deviation = np.sqrt(1 + 1 / 4)
    error = deviation * scenario_error(2_000)
    # The mean of nine runs has a third of one run's error.
    assert value == pytest.approx(measure.sign * deviation * TRUTH, abs=error)
    assert std_error == pytest.approx(error, rel=0.1)


def test_bootstrap(measure):
    X, y = Normal().sample(2_000, random_state=0)
    scenarios = even_scenarios(2_000)
    estimate = bootstrap_risk(LSMCRegressor(1), X, y, scenarios, measure, random_state=0)
    slope, intercept = np.polyfit(X[:, 0], y, 1)
    assert estimate.value == pytest.approx(intercept + slope * measure.sign * TRUTH, rel=1e-4)
    expected = {"regression": np.sqrt((1 + TRUTH**2) / 2_000), "scenarios": scenario_error(2_000)}
    # Each comes from 200 resamples, and so is itself 5% noise.
    assert estimate.sources == pytest.approx(expected, rel=0.15)


def test_importance(measure):
    options = {"n_samples": 8_192, "sampler": "random", "random_state": 0}
    estimate = importance_risk(np.ravel, Normal(), measure, **options)
    assert estimate.value == pytest.approx(measure.sign * TRUTH, abs=3 * estimate.std_error)
    assert estimate.std_error < scenario_error(8_192) / 1.5


def test_refined(measure):
    def biased(X):
        return 0.3 + 0.8 * X[:, 0]

    estimate = refined_risk(
        biased, Normal(), even_scenarios(2_000), measure, 40_000, random_state=0
    )
    assert estimate.value == pytest.approx(measure.sign * TRUTH, abs=0.01)
