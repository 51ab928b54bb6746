import numpy as np
import pytest
from scipy import integrate, stats

from sklearn_lsmc.simulators import RainbowSimulator


@pytest.mark.parametrize(("strike", "price", "error"), [(1, 0.19886, 3e-4), (0.9, 4.1677, 6e-4)])
def test_reference_prices_and_simulated_means(strike, price, error):
    simulator = RainbowSimulator(strike)
    assert simulator.initial_value == pytest.approx(price, abs=error)
    X = simulator.sample_scenarios(3, as_frame=True, random_state=0)
    exact, exact_errors = simulator.exact_value(X, return_std=True)
    means, errors = simulator.sample_values(X, n_inner=200_000, return_std=True, random_state=0)
    assert (exact_errors < 0.005).all()
    assert (np.abs(means - exact) < 3.5 * np.hypot(errors, exact_errors)).all()


def test_independent_stocks_match_a_one_dimensional_integral():
    sigmas, spots = np.array([0.01, 0.02, 0.015]), np.array([1.05, 0.98, 1.1])
    simulator = RainbowSimulator(
        0.9, spot=[1] * 3, drift=0, volatility=sigmas, correlation=0, rate=0
    )
    distribution = stats.lognorm(sigmas * 260**0.5, scale=spots * np.exp(-130 * sigmas**2))
    expected = 100 * integrate.quad(lambda level: distribution.sf(level).prod(), 0.9, 5)[0]
    assert simulator.exact_value([spots])[0] == pytest.approx(expected, rel=1e-3)


def test_a_correlation_table_with_a_typing_error_is_refused():
    table = np.eye(10)
    table[2, 1] = 0.3
    with pytest.raises(ValueError, match=r"correlation must be symmetric; \[1, 2\]"):
        RainbowSimulator(correlation=table)
