import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_lsmc import ExceedanceProbability, ExpectedExcess, ValueAtRisk
from sklearn_lsmc.estimation import backtest, taylor_proxy
from sklearn_lsmc.simulators import HestonSimulator


def test_taylor_proxy_matches_analytic_derivatives():
    center = pd.Series({"a": 0.0, "b": 2.0})
    proxy = taylor_proxy(lambda X: np.exp(X.a) * X.b**3, center, order=2, step=1e-3)
    assert_allclose(proxy.gradient, [8, 12], rtol=1e-6)
    assert_allclose(proxy.hessian, [[8, 12], [12, 12]], rtol=1e-6)
    assert proxy([[1.0, 3.0]]) == pytest.approx([8 + 20 + 22], rel=1e-6)
    assert taylor_proxy(lambda X: X[:, 0] ** 2, [3.0])([[4.0]]) == pytest.approx([15])
    with pytest.raises(ValueError, match=r"got \['b', 'a'\]"):
        proxy(pd.DataFrame({"b": [1.0], "a": [1.0]}))


def test_the_default_step_is_a_hundredth_of_a_factor_or_absolute_at_zero():
    # The central difference of x**3 is 3 x**2 + step**2.
    proxy = taylor_proxy(lambda X: (X**3).sum(axis=1), [0.0, -5.0])
    assert_allclose(proxy.gradient, [0.01**2, 75 + 0.05**2])


def test_simulated_greeks_use_common_random_numbers():
    simulator, center = HestonSimulator("bull_trap"), [100, 0.14]
    exact = taylor_proxy(simulator.exact_value, center)
    simulated = taylor_proxy(
        simulator, center, step=[0.01, 1e-4], random_state=np.random.default_rng(0)
    )
    # Independent paths would leave errors of about 3 and 300 at these steps.
    assert (np.abs(simulated.gradient - exact.gradient) < [0.015, 0.6]).all()


@pytest.mark.parametrize("count", [0, 7, 30])
def test_backtest_is_kupiecs_test(count):
    values = np.where(np.arange(250) < count, -2.0, -1.0)
    result = backtest(-1.0, values, ValueAtRisk(0.95, "lower"))
    ratio = 2 * (stats.binom.logpmf(count, 250, count / 250) - stats.binom.logpmf(count, 250, 0.05))
    assert (result.n_exceedances, result.rate, result.expected_rate) == (count, count / 250, 0.05)
    assert result.p_value == pytest.approx(stats.chi2.sf(ratio, 1))
    assert result.interval[1] == pytest.approx(stats.beta.ppf(0.975, count + 1, 250 - count))
    assert backtest(0.05, values, ExceedanceProbability(-1.0, "lower")) == result
    assert backtest(np.full(250, -1.0), values, ValueAtRisk(0.95, "lower")) == result


def test_backtest_refuses_what_it_cannot_test():
    with pytest.raises(ValueError, match="measure must be a ValueAtRisk"):
        backtest(1.0, [1, 2], ExpectedExcess(1.0))
    with pytest.raises(ValueError, match="estimate has 3, realised has 2"):
        backtest([1, 2, 3], [1, 2], ValueAtRisk())
