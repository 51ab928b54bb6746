import numpy as np
import pandas as pd
import pytest

from sklearn_lsmc import RiskStudy, SplineLSMCRegressor, ValueAtRisk


class Book:
    """A model that takes scenarios, a path count and a seed, with its exact value."""

    scenarios = pd.DataFrame(
        np.random.default_rng(0).normal(size=(4_000, 2)), columns=["equity", "Zins (10J)"]
    )
    measure = ValueAtRisk(0.98)

    @staticmethod
    def exact(X):
        return 10 + 2 * X["equity"] + X["Zins (10J)"].abs()

    @classmethod
    def model(cls, request):
        noise = [np.random.default_rng(seed).normal() for seed in request["seed"]]
        return cls.exact(request) + noise / np.sqrt(request["n_inner"])

    @classmethod
    def study(cls, budget=3_000, **options):
        """A study with a quick proxy."""
        defaults = {"scenarios": cls.scenarios, "measure": cls.measure, "max_scenarios": 200}
        defaults |= {"estimator": SplineLSMCRegressor(10), "random_state": 0, "n_rounds": 3}
        return RiskStudy(budget=budget, **defaults | options)


@pytest.fixture
def book():
    return Book
