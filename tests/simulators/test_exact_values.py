"""Reference values of the put, the barrier book and the GMIB, from independent integration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

from sklearn_lsmc import ExceedanceProbability, ExpectedExcess, ExpectedShortfall, ValueAtRisk
from sklearn_lsmc.estimation import importance_risk
from sklearn_lsmc.simulators import GMIBSimulator, HedgedBarrierSimulator, PutSimulator

SIMULATORS = [PutSimulator(), HedgedBarrierSimulator(), GMIBSimulator()]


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


def test_barrier_book():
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
