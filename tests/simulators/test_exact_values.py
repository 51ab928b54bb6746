"""Reference values of the put, the barrier portfolio, the GMIB and the endowment."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtri

from sklearn_lsmc import ExceedanceProbability, ExpectedExcess, ExpectedShortfall, ValueAtRisk
from sklearn_lsmc.estimation import importance_risk
from sklearn_lsmc.simulators import (
    GMIBSimulator,
    HedgedBarrierSimulator,
    ParticipatingEndowmentSimulator,
    PutSimulator,
)

SIMULATORS = [
    PutSimulator(),
    HedgedBarrierSimulator(),
    GMIBSimulator(),
    ParticipatingEndowmentSimulator(),
]


def name(simulator):
    return type(simulator).__name__


@pytest.mark.parametrize("simulator", SIMULATORS, ids=name)
def test_simulated_means_match_exact_values(simulator):
    X = simulator.outer(1.5 * np.random.default_rng(0).normal(size=(4, simulator.n_outer_shocks)))
    means, errors = simulator.sample_values(X, n_inner=150_000, return_std=True, random_state=0)
    assert (np.abs(means - simulator.exact_value(X)) < 3.5 * errors).all()


@pytest.mark.parametrize("simulator", SIMULATORS, ids=name)
def test_every_parameter_is_checked(simulator):
    for parameter in simulator.__dataclass_fields__:
        with pytest.raises(ValueError, match=parameter):
            type(simulator)(**{parameter: float("nan")})
    with pytest.raises(ValueError, match="horizon must come before maturity"):
        type(simulator)(horizon=20.0)


def test_put():
    simulator = PutSimulator()
    z = ndtri((np.arange(200_000) + 0.5) / 200_000)[:, None]
    losses = simulator.to_loss(simulator.exact_value(simulator.outer(z)))
    assert simulator.initial_value == pytest.approx(1.669119743, abs=1e-9)
    assert ValueAtRisk(0.9)(losses) == pytest.approx(0.859387, abs=2e-5)
    assert ExpectedExcess(0.859)(losses) == pytest.approx(0.0172644005, abs=1e-7)


def test_barrier_portfolio():
    simulator = HedgedBarrierSimulator()
    X = simulator.sample_scenarios(2**18, sampler="sobol", random_state=0)
    losses = simulator.to_loss(simulator.exact_value(X))
    assert simulator.hedge == pytest.approx(-15.1831795, abs=1e-6)
    assert simulator.initial_value == pytest.approx(-18029.351088, abs=1e-3)
    assert ValueAtRisk(0.9)(losses) == pytest.approx(143.871, abs=0.8)
    assert ExpectedExcess(144.007)(losses) == pytest.approx(7.11795, abs=0.08)
    assert HedgedBarrierSimulator(n_assets=2).hinge_features([[90, 98]]).tolist() == [
        [90, 98, 8100, 9604, 0, 3, 0, 9]
    ]


def test_gmib_values():
    simulator = GMIBSimulator()
    assert simulator.initial_value == pytest.approx(89.581505, abs=1e-6)
    X = [[np.log(100), 0.02, 0.011], [np.log(150), 0.02, 0.011]]
    assert_allclose(simulator.exact_value(X), [91.099948, 117.775949], atol=1e-6)
    with pytest.raises(ValueError, match="annuity_years=100"):
        GMIBSimulator(annuity_years=100)


@pytest.mark.parametrize(
    ("measure", "figure"),
    [
        (ValueAtRisk(0.995), 132.251229),
        (ExpectedShortfall(0.995), 139.611267),
        (ExceedanceProbability(120), 0.024965278),
        (ExceedanceProbability(145), 0.000884143),
        (ValueAtRisk(1 - 1e-6), 194.330295),
    ],
    ids=repr,
)
def test_gmib_figures(measure, figure):
    simulator = GMIBSimulator()
    estimate = importance_risk(simulator.exact_value, simulator, measure, random_state=0)
    assert abs(estimate.value - figure) < 4 * estimate.std_error < 0.01 * figure


def test_endowment_values():
    simulator = ParticipatingEndowmentSimulator()
    assert simulator.initial_value == pytest.approx(98.188003, abs=1e-6)
    X = [[115, 0.0247, 0.0017], [43, -0.0016, 0.0017]]
    assert_allclose(simulator.exact_value(X), [113.254023, 96.688704], atol=1e-6)


def test_endowment_matches_an_euler_scheme(rng):
    """The volatilities are large, so that the convexity and the correlations matter."""
    correlation = np.array([[1, -0.5, 0.4], [-0.5, 1, 0.3], [0.4, 0.3, 1]])
    simulator = ParticipatingEndowmentSimulator(
        rate_volatility=0.03, mortality_volatility=(3e-4, 0.09), correlation=correlation
    )
    n, dt, reversion = 20_000, 0.02, np.array([[0.1], [0.5]])
    log_spot, deviations, integrals = np.full(n, np.log(100)), np.zeros((2, n)), np.zeros((2, n))
    for t in np.arange(0, 10, dt) + dt / 2:
        z = np.linalg.cholesky(correlation) @ rng.normal(size=(3, n // 2)) * dt**0.5
        z = np.hstack([z, -z])
        sigma = np.array([[0.03], [3e-4 * np.exp(0.09 * (40 + t))]])
        moved = deviations * (1 - reversion * dt) + sigma * z[1:]
        curves = 0.027 - (0.006 + 0.0015 * t) * np.exp(-t / 3), 5e-4 + 2e-5 * 1.095 ** (40 + t)
        integrals += ((deviations + moved) / 2 + np.c_[list(curves)]) * dt
        log_spot, deviations = log_spot - 0.187**2 / 2 * dt + 0.187 * z[0], moved
    # The trend is whatever makes bonds and survival match their curves.
    integrals += (np.log(np.exp(-integrals).mean(axis=1)) + integrals.mean(axis=1))[:, None]
    flows = np.exp(log_spot + integrals[0]).clip(100, 180) * np.exp(-integrals.sum(axis=0))
    pairs = flows.reshape(2, -1).mean(axis=0)
    assert abs(pairs.mean() - simulator.initial_value) < 3.5 * pairs.std() / np.sqrt(n / 2) < 0.7


def test_the_puts_cash_flows_integrate_to_its_price():
    put = PutSimulator(rate=0.1, maturity=2.0)
    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    flows = put.inner(np.full_like(z, 90.0), z)
    assert flows.mean() == pytest.approx(put.exact_value([[90.0]])[0], rel=1e-4)
