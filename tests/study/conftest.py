import pickle
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

from sklearn_lsmc import RiskStudy, SplineLSMCRegressor, ValueAtRisk


class Portfolio:
    """A toy portfolio: its scenarios, its exact value, and a noisy model that uses the seeds."""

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

    @classmethod
    def small(cls, budget=800, **options):
        """A study of two short rounds."""
        defaults = {"scenarios": cls.scenarios[:1_000], "n_rounds": 2, "max_scenarios": 100}
        return cls.study(budget, **defaults | options)

    @classmethod
    def paths(cls, request):
        """The model's results with one row per path."""
        rows = request.loc[request.index.repeat(request["n_inner"])]
        pairs = zip(request["seed"], request["n_inner"], strict=True)
        noise = np.concatenate([np.random.default_rng(seed).normal(size=n) for seed, n in pairs])
        number = rows.groupby("run").cumcount() + 1
        return pd.DataFrame({"path": number, "value": cls.exact(rows) + noise}).reset_index()


@pytest.fixture
def portfolio():
    return Portfolio


@pytest.fixture
def unchanged(tmp_path):
    """Expect an error that leaves a study as it was."""

    @contextmanager
    def expect(study, message):
        study.save(tmp_path / "before")
        with pytest.raises(ValueError, match=message):
            yield
        study.save(tmp_path / "after")
        assert (tmp_path / "before").read_bytes() == (tmp_path / "after").read_bytes()

    return expect


@pytest.fixture
def stored(tmp_path):
    """Pass a study through a file, and then through a pickle."""

    def store(study):
        (tmp_path / "stored").unlink(missing_ok=True)
        study.save(tmp_path / "stored")
        return pickle.loads(pickle.dumps(RiskStudy.load(tmp_path / "stored")))

    return store
