"""Studies of two published problems at the papers' budgets, against their exact figures.

The scenarios are 20,000 evenly spaced quantiles of the one factor, so their sampling adds nothing.
The paths are not denoised.
"""

import numpy as np
import pandas as pd
from _books import SavingsContract, Straddle
from _common import rmse, show
from joblib import Parallel, delayed
from scipy.special import ndtri

from sklearn_lsmc import RiskStudy, ValueAtRisk

N_SEEDS = 30
SHOCKS = ndtri((np.arange(20_000)[:, None] + 0.5) / 20_000)
PROBLEMS = {
    "savings": (SavingsContract(), ValueAtRisk(0.995), 252.7587, (10_000, 100_000)),
    "straddle": (Straddle(), ValueAtRisk(0.99), 48.9136, (2_202, 9_534)),
}


def figure(simulator, measure, budget, sampler, seed):
    study = RiskStudy(simulator.outer(SHOCKS), measure, budget, random_state=seed)
    return study.run(simulator, sampler=sampler, denoise=False).value


rows = {}
for name, (simulator, measure, published, budgets) in PROBLEMS.items():
    print(name, published, measure(simulator.exact_value(simulator.outer(SHOCKS))))
    for budget in budgets:
        for sampler in ("random", "sobol"):
            jobs = (delayed(figure)(simulator, measure, budget, sampler, s) for s in range(N_SEEDS))
            error = rmse(np.array(Parallel(2)(jobs)) - published)
            rows[name, budget, sampler] = {"RMSE": error, "MSE": error**2}
show("Errors", pd.DataFrame(rows).T)
