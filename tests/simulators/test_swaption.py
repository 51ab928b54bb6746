import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sklearn_lsmc import LongstaffSchwartzPolicy
from sklearn_lsmc.simulators import SwaptionSimulator as Swaption

CURVE = np.array(Swaption().forwards)
BONDS = np.cumprod(np.r_[1, 1 / (1 + CURVE)])


def black(forward, strike, deviation):
    d = np.log(forward / strike) / deviation + deviation / 2
    return forward * stats.norm.cdf(d) - strike * stats.norm.cdf(d - deviation)


def assert_mean(samples, expected):
    assert (np.abs(samples.mean(axis=0) - expected) < 3.5 * stats.sem(samples) + 1e-12).all()


@pytest.mark.parametrize("steps_per_year", [1, 2])
def test_bonds_and_black_caplets_are_repriced(steps_per_year):
    model = Swaption("bermudan", states="forwards", multipliers=1.3, steps_per_year=steps_per_year)
    fixings = model.sample_paths(30_000, random_state=0)[0][:, -1]
    discounts = np.cumprod(1 / (1 + fixings), axis=1)
    assert_mean(discounts, BONDS[1:])

    def variance(t):
        return (1.3 * ((0.12 * t + 0.05) * np.exp(-0.6 * t) + 0.14)) ** 2

    deviations = np.sqrt([integrate.quad(variance, 0, year)[0] for year in range(1, 20)])
    assert_allclose(model.caplet_volatilities() * np.sqrt(np.arange(1, 20)), deviations)
    caplets = discounts * np.maximum(fixings - 0.035, 0)
    assert_mean(caplets[:, 1:], BONDS[2:] * black(CURVE[1:], 0.035, deviations))


@pytest.mark.parametrize(("expiry", "payer"), [(2, True), (6, False)])
@pytest.mark.parametrize(("curve", "tolerance"), [(CURVE, 0.015), (np.full(20, 0.03), 0.005)])
def test_european_agrees_with_rebonato(expiry, payer, curve, tolerance):
    option = Swaption(forwards=curve, first_exercise=expiry, payer=payer, policy_paths=8)
    bonds = np.cumprod(np.r_[1, 1 / (1 + curve)])
    annuity = bonds[expiry + 1 :].sum()
    rate = (bonds[expiry] - bonds[-1]) / annuity
    deviation = option.swaption_volatility(expiry, 20 - expiry) * expiry**0.5
    assert option.fixed_rate == pytest.approx(rate)
    expected = 1000 * annuity * black(rate, rate, deviation)
    assert option.initial_value == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("states", ["swap", "hand_picked", "forwards"])
def test_bermudan_is_worth_more_than_each_european_within_it(states):
    option = Swaption("bermudan", forwards=CURVE[:10], states=states)
    fitting, fresh = (option.sample_paths(10_000, random_state=seed) for seed in (0, 1))
    estimate = LongstaffSchwartzPolicy().fit(*fitting).price(*fresh)
    assert fresh[1].mean(axis=0).max() + 5 * estimate.std_error < estimate.value
    assert estimate.value < fresh[1].max(axis=1).mean()


@pytest.mark.parametrize("exercise", ["european", "bermudan"])
@pytest.mark.parametrize("horizon", [10 / 360, 1.0, 1.5])
def test_discounted_values_at_the_horizon_average_to_todays(exercise, horizon):
    option = Swaption(exercise, forwards=CURVE[:6], horizon=horizon, policy_paths=4_096)
    X, y = option.sample(2**15, sampler="sobol", random_state=0)
    discounts = (1 + X[:, 0]) ** -min(horizon, 1) * (1 + X[:, 1]) ** -max(horizon - 1, 0)
    assert np.mean(discounts * y) == pytest.approx(option.initial_value, rel=0.006)


def test_hand_picked_features():
    features = Swaption(strike=0.03, horizon=0.5).hand_picked_features([CURVE])[0]
    bonds = BONDS * (1 + CURVE[0]) ** 0.5
    swap = 1000 * bonds[3:] @ (CURVE[2:] - 0.03)
    assert_allclose(features, [swap, swap**2, swap**3, *bonds[3:]])


def test_calibration_recovers_known_parameters():
    market = Swaption(volatility=(0.19, 0.97, 0.11, 0.02), decorrelation=0.23)
    quotes = {(e, t): market.swaption_volatility(e, t) for e in (1, 2, 5, 10) for t in (2, 5, 10)}
    fitted = Swaption("bermudan").calibrate(market.caplet_volatilities(), quotes)
    assert_allclose(
        [*fitted.volatility, fitted.decorrelation], [0.19, 0.97, 0.11, 0.02, 0.23], rtol=1e-4
    )
    assert_allclose(fitted.multipliers, 1, atol=1e-5)
    assert fitted.exercise == "bermudan"
    bumpy = market.caplet_volatilities() * (1 + 0.03 * np.sin(np.arange(19)))
    assert_allclose(market.calibrate(bumpy, quotes).caplet_volatilities(), bumpy)
    with pytest.warns(UserWarning, match="calibration is poor"):
        market.calibrate(bumpy, {(2, 5): 0.9})
    with pytest.raises(ValueError, match="caplet_volatilities .* at most 3"):
        market.calibrate(100 * bumpy, quotes)


@pytest.mark.parametrize(
    "parameters",
    [
        {"horizon": 2.5},
        {"forwards": [0.02, -0.01, 0.02]},
        {"forwards": [2.0, 2.5, 3.0]},
        {"volatility": 0.2},
        {"first_exercise": 20},
        {"multipliers": [1, 1]},
    ],
)
def test_bad_parameters_are_named(parameters):
    with pytest.raises(ValueError, match=next(iter(parameters))):
        Swaption(**parameters)
