"""A study's own time and memory, with a model that costs next to nothing."""

import resource
import sys

import numpy as np
from _common import timed

from sklearn_lsmc import RiskStudy, ValueAtRisk

rng = np.random.default_rng(0)


def model(request):
    X = request.drop(columns=["n_inner", "seed"]).to_numpy()
    noise = rng.normal(0, 5 / np.sqrt(request["n_inner"]))
    return np.maximum(X, 0).sum(axis=1) + X[:, 0] * X[:, 1] + noise


def run(scenarios):
    return RiskStudy(scenarios, ValueAtRisk(), 65_536, random_state=0).run(model)


for shape in ((100_000, 5), (1_000_000, 20)):
    _, seconds = timed(run, rng.normal(size=shape))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    print(f"{shape}: {seconds:.1f} s; the whole process peaked at {megabytes:.0f} MB")
