"""On the GMIB: how often the bootstrap's interval covers."""

import pandas as pd
from _common import show
from joblib import Parallel, delayed

from sklearn_lsmc import LSMCRegressor, ValueAtRisk
from sklearn_lsmc.estimation import bootstrap_risk
from sklearn_lsmc.simulators import GMIBSimulator

simulator, parallel = GMIBSimulator(), Parallel(n_jobs=-1)
EXACT = 132.251229
VAR = ValueAtRisk(0.995)


def covers(estimate):
    return 100.0 * (estimate.interval[0] <= EXACT <= estimate.interval[1])


def bootstrap(degree, seed):
    X, y = simulator.sample(20_000, random_state=seed)
    scenarios = simulator.sample_scenarios(20_000, random_state=1_000 + seed)
    estimate = bootstrap_risk(LSMCRegressor(degree), X, y, scenarios, VAR, random_state=seed)
    return {
        "coverage %": covers(estimate),
        "bias": estimate.value - EXACT,
        "standard error": estimate.std_error,
        "regression's share %": 100 * estimate.shares["regression"],
    }


rows = {}
for degree in (3, 1):
    rows[f"degree {degree}"] = pd.DataFrame(
        parallel(delayed(bootstrap)(degree, s) for s in range(200))
    ).mean()
show("Bootstrap of the 99.5% VaR: 20,000 paths and scenarios, 200 runs", pd.DataFrame(rows).T)
