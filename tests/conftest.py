import numpy as np
import pytest

from sklearn_lsmc.simulators import HestonSimulator


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def butterfly():
    """Scenarios, noisy values and exact prices. They are read-only, as tests share them."""
    simulator = HestonSimulator()
    X, y = simulator.sample(10_000, random_state=0)
    arrays = X, y, simulator.exact_value(X)
    for array in arrays:
        array.flags.writeable = False
    return arrays
