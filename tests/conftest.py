import matplotlib.pyplot as plt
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


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Run in an empty folder and without a screen, and close any figures afterwards."""
    plt.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")
