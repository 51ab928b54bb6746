"""On the GMIB: how often the bootstrap's interval covers, and what refinement removes."""

import numpy as np
import pandas as pd
from _common import SEEDS, rmse, show
from joblib import Parallel, delayed

from sklearn_lsmc import ExpectedShortfall, LSMCRegressor, ValueAtRisk
from sklearn_lsmc.estimation import bootstrap_risk, refined_risk
from sklearn_lsmc.simulators import GMIBSimulator

simulator, parallel = GMIBSimulator(), Parallel(n_jobs=-1)
EXACT = {ValueAtRisk(0.995): 132.251229, ExpectedShortfall(0.995): 139.611267}
VAR = ValueAtRisk(0.995)


def covers(estimate, measure):
    return 100.0 * (estimate.interval[0] <= EXACT[measure] <= estimate.interval[1])


def bootstrap(degree, seed):
    X, y = simulator.sample(20_000, random_state=seed)
    scenarios = simulator.sample_scenarios(20_000, random_state=1_000 + seed)
    estimate = bootstrap_risk(LSMCRegressor(degree), X, y, scenarios, VAR, random_state=seed)
    return {
        "coverage %": covers(estimate, VAR),
        "bias": estimate.value - EXACT[VAR],
        "standard error": estimate.std_error,
        "regression's share %": 100 * estimate.shares["regression"],
    }


def refinement(measure, seed):
    proxy = LSMCRegressor(2).fit(*simulator.sample(200_000, random_state=seed))
    scenarios = simulator.sample_scenarios(100_000, random_state=1_000 + seed)
    exact = measure(simulator.exact_value(scenarios))
    refined = refined_risk(proxy, simulator, scenarios, measure, 1_000_000, random_state=seed)
    return (
        measure(proxy.predict(scenarios)) - exact,
        refined.value - exact,
        covers(refined, measure),
    )


rows = {}
for degree in (3, 1):
    rows[f"degree {degree}"] = pd.DataFrame(
        parallel(delayed(bootstrap)(degree, s) for s in range(200))
    ).mean()
show("Bootstrap of the 99.5% VaR: 20,000 paths and scenarios, 200 runs", pd.DataFrame(rows).T)

rows = {}
for measure in EXACT:
    before, after, covered = np.transpose(parallel(delayed(refinement)(measure, s) for s in SEEDS))
    rows[type(measure).__name__] = {
        "proxy RMSE": rmse(before),
        "refined RMSE": rmse(after),
        "ratio": rmse(before) / rmse(after),
        "coverage %": covered.mean(),
    }
show("A quadratic proxy and 1e6 inner paths, on the same 100,000 scenarios", pd.DataFrame(rows).T)
