import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sklearn_lsmc.simulators import HestonSimulator

POINTS = [[100, 0.14], [80, 0.07], [120, 0.23], [68, 0.14]]
NAMES = "variance mean_variance reversion vol_of_variance correlation rate dividend maturity"


def call(*values, **more):
    parameters = dict(zip(NAMES.split(), values, strict=True))
    return HestonSimulator([(100, 1)], horizon=parameters["maturity"] / 2, **parameters, **more)


@pytest.mark.parametrize(
    ("payoff", "today", "prices"),
    [
        ("butterfly", 1.10640089, [1.57931963, 0.03207393, 0.90957605, 0.00338534]),
        ("bull_trap", 4.54537764, [4.11859791, 0.03536427, 7.36644744, 0.00388391]),
    ],
)
def test_prices_match_quantlib_and_simulated_means(payoff, today, prices):
    simulator = HestonSimulator(payoff)
    assert simulator.initial_value == pytest.approx(today, abs=1e-7)
    assert_allclose(simulator.exact_value(POINTS), prices, atol=1e-7, rtol=0)
    means, errors = simulator.sample_values(
        POINTS, n_inner=200_000, return_std=True, random_state=0
    )
    assert (np.abs(means - prices) < 3.5 * errors).all()


@pytest.mark.parametrize(
    ("parameters", "price"),
    [
        ((0.04, 0.25, 4, 1, -0.5, 0.01, 0.02, 1), 16.070154917),  # Lewis
        ((0.0175, 0.0398, 1.5768, 0.5751, -0.5711, 0, 0, 10), 22.318945791),  # Fang and Oosterlee
    ],
)
def test_published_calls(parameters, price):
    assert call(*parameters).initial_value == pytest.approx(price, abs=1e-7)


def textbook_call(v0, theta, kappa, sigma, rho, rate, dividend, span):
    """Heston's two probabilities by adaptive quadrature."""

    def phi(u):
        beta = kappa - rho * sigma * 1j * u
        d = np.sqrt(beta**2 + sigma**2 * (1j * u + u**2))
        g, decay = (beta - d) / (beta + d), np.exp(-d * span)
        a = kappa * theta * ((beta - d) * span - 2 * np.log((1 - g * decay) / (1 - g)))
        b = (beta - d) * (1 - decay) / (1 - g * decay)
        return np.exp(1j * u * (rate - dividend) * span + (a + b * v0) / sigma**2)

    def integrand(u):
        return ((phi(u - 1j) - phi(u)) / (1j * u)).real / np.pi

    integral = integrate.quad(integrand, 0, np.inf, limit=2_000, epsabs=1e-11)[0]
    return 100 * np.exp(-rate * span) * ((np.exp((rate - dividend) * span) - 1) / 2 + integral)


@pytest.mark.parametrize(
    "parameters",
    [
        (0.022, 0.022, 1, 0.105, -0.55, 0.02, 0, 0.02),
        (0.04, 0.04, 0.5, 1.0, -0.9, 0.0, 0, 10),
        (0.0, 0.02, 0.3, 2.0, -0.7, 0.01, 0, 1),
    ],
)
def test_hard_parameters(parameters):
    simulator = call(*parameters, drift=parameters[5])
    assert simulator.initial_value == pytest.approx(textbook_call(*parameters), abs=1e-7)
    X, y = simulator.sample(50_000, random_state=0)
    assert X[:, 1].min() >= 0
    y *= np.exp(-simulator.rate * simulator.horizon)
    assert abs(y.mean() - simulator.initial_value) < 3.5 * stats.sem(y)


@pytest.mark.parametrize("sigma", [0.0, 1e-9])
def test_no_volatility_of_variance_is_black_scholes(sigma):
    simulator = call(0.09, 0.04, 2, sigma, -0.7, 0, 0, 1, drift=0)
    expected = 100 * (2 * stats.norm.cdf(np.sqrt(0.04 + 0.05 * (1 - np.exp(-2)) / 2) / 2) - 1)
    assert simulator.initial_value == pytest.approx(expected, abs=1e-7)
    y = simulator.sample(2**15, sampler="sobol", random_state=0)[1]
    assert y.mean() == pytest.approx(expected, rel=3e-3)


def test_scenarios_have_the_papers_percentiles(butterfly):
    assert_allclose(
        np.quantile(butterfly[0], [0.01, 0.99], axis=0), [[68, 0.07], [140, 0.23]], 0.05
    )


@pytest.mark.parametrize(
    "parameters",
    [
        {"horizon": 2.5},
        {"correlation": -1.5},
        {"payoff": "straddle"},
        {"payoff": [100, 1]},
        {"payoff": [(-100, 1)]},
        {"variance": float("nan")},
    ],
)
def test_bad_parameters_are_named(parameters):
    with pytest.raises(ValueError, match=next(iter(parameters))):
        HestonSimulator(**parameters)


def test_impossible_scenarios_are_named():
    with pytest.raises(ValueError, match="'volatility' of X must be at least zero; row 1"):
        HestonSimulator().exact_value([[100, 0.1], [100, -0.1]])
