import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_lsmc import LongstaffSchwartzPolicy, LSMCRegressor, ValueAtRisk
from sklearn_lsmc.estimation import refined_risk
from sklearn_lsmc.simulators import BermudanOptionSimulator as Bermudan
from sklearn_lsmc.simulators import PutSimulator

TABLE = [4.478, 4.840, 7.101, 8.508, 2.314, 2.885, 5.312, 6.920, 1.110, 1.690, 3.948, 5.647]
CASES = list(itertools.product([36, 40, 44], [0.2, 0.4], [1, 2]))


def price(option, n=30_000):
    policy = LongstaffSchwartzPolicy().fit(*option.sample_paths(n, random_state=0))
    return policy.price(*option.sample_paths(n, random_state=1))


@pytest.mark.parametrize(("case", "expected"), list(zip(CASES, TABLE, strict=True)))
def test_longstaff_and_schwartzs_table(case, expected):
    spot, volatility, maturity = case
    estimate = price(
        Bermudan(spot=spot, volatility=volatility, maturity=maturity, n_dates=50 * maturity)
    )
    assert abs(estimate.value - expected) < 0.01 + 3 * estimate.std_error


@pytest.mark.parametrize("volatility", [0.2, [0.2, 0.2 + 1e-6]])
def test_max_call_with_sorted_and_unsorted_states(volatility):
    option = Bermudan("max_call", volatility=volatility)
    assert option.sample_paths(2)[0].shape == (2, 9, 2 if volatility == 0.2 else 3)
    assert option.initial_value == pytest.approx(13.9, abs=0.07)


def test_paths_have_the_given_dividends_and_correlation():
    option = Bermudan(
        spot=[30, 50], dividend=[0, 0.1], volatility=[0.1, 0.3], correlation=-0.6, n_dates=3
    )
    states, _ = option.sample_paths(2**15, sampler="sobol", random_state=0)
    assert_allclose(states[:, -1].mean(axis=0), [30 * np.exp(0.06), 50 * np.exp(-0.04)], rtol=1e-3)
    step = np.log(states[:, 2] / states[:, 1])
    assert_allclose(3 * np.cov(step.T), [[0.01, -0.018], [-0.018, 0.09]], rtol=0.01)


def test_one_date_is_european():
    settings = {"spot": 36, "strike": 40, "rate": 0.06, "maturity": 1, "horizon": 0.3, "drift": 0.1}
    bermudan, european = Bermudan(n_dates=1, **settings), PutSimulator(**settings)
    assert bermudan.initial_value == pytest.approx(european.initial_value, abs=1e-3)
    assert_allclose(
        np.column_stack(bermudan.sample(9, random_state=0)),
        np.column_stack(european.sample(9, random_state=0)),
    )


def test_zero_volatility_finds_the_best_date():
    option = Bermudan(spot=30, rate=0.1, dividend=0.3, volatility=0, maturity=10, n_dates=20)
    t = option.exercise_dates
    payoffs = 40 * np.exp(-0.1 * t) - 30 * np.exp(-0.3 * t)
    assert 0 < payoffs.argmax() < 19
    assert price(option, 3).value == pytest.approx(payoffs.max())


def binomial_put(spot, dates, steps_per_date=100):
    """Price a put with a strike of 40 on a binomial tree, given evenly spaced exercise dates."""
    n = len(dates) * steps_per_date
    up, growth = np.exp(0.2 * np.sqrt(dates[-1] / n)), np.exp(0.06 * dates[-1] / n)
    p, values = (growth - 1 / up) / (up - 1 / up), np.zeros(n + 1)
    for step in range(n, 0, -1):
        if step % steps_per_date == 0:
            values = np.maximum(values, 40 - spot * up ** np.arange(-step, step + 1, 2.0))
        values = (p * values[1:] + (1 - p) * values[:-1]) / growth
    return values[0]


def test_values_at_the_horizon_match_a_tree():
    option = Bermudan(first_exercise=0.4, horizon=0.25, n_dates=5)
    spots = [28.0, 36.0, 45.0]
    values = option.sample_values(np.c_[spots], n_inner=2**15, sampler="sobol", random_state=0)
    assert_allclose(
        values, [binomial_put(s, option.exercise_dates - 0.25) for s in spots], atol=0.012
    )


@pytest.mark.xdist_group("processes")
def test_it_is_an_ordinary_simulator():
    option, var = Bermudan(n_dates=4, policy_paths=5_000), ValueAtRisk(0.95, "lower")
    X, y = option.sample(20_000, random_state=0)
    assert_array_equal(
        y, Bermudan(n_dates=4, policy_paths=5_000).sample(20_000, random_state=0, n_jobs=2)[1]
    )
    estimate = refined_risk(LSMCRegressor().fit(X, y), option, X, var, 50_000, random_state=0)
    expected = binomial_put(np.quantile(X, 0.95), np.arange(1, 5) * 0.875 / 4)
    assert estimate.value == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"horizon": 0.5}, r"horizon \(0.5\) must come before the first exercise date \(0.02\)"),
        ({"first_exercise": 2}, "first_exercise must come before maturity"),
        ({"n_assets": 3, "correlation": -0.8}, "correlation must be positive semi-definite"),
        ({"spot": [1, 2], "volatility": [0.1] * 3}, "volatility must be one number or 2"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(ValueError, match=message):
        Bermudan(**parameters)
