import gc
import os
import runpy
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from sklearn_lsmc.simulators import HestonSimulator


def pytest_xdist_setupnodes():
    """Start each worker with one thread, as the workers already fill the cores."""
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")


def pytest_collection_finish():
    """Keep the garbage collector from scanning every imported module and test again and again."""
    gc.freeze()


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


@pytest.fixture(scope="session")
def fitted_models():
    """One of each estimator by name, and a few scenarios. Tests share them, so change none."""
    return runpy.run_path(str(Path(__file__).parent / "persistence" / "store.py"))[
        "fitted_models"
    ]()


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Run in an empty folder and without a screen, and close any figures afterwards."""
    plt.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def program():
    """Find a program by its names. Without it a test is skipped, but where CI requires it."""

    def find(*names):
        if found := next(filter(None, map(shutil.which, names)), None):
            return found
        give_up = pytest.fail if os.environ.get("REQUIRE_PROGRAMS") else pytest.skip
        return give_up(f"{names[0]} is not installed.")

    return find
