"""Importance sampling on the GMIB, and the total error of a tail probability."""

import numpy as np
import pandas as pd
from _common import rmse, show
from joblib import Parallel, delayed
from sklearn.pipeline import make_pipeline

from sklearn_lsmc import ExceedanceProbability, LSMCRegressor, SingularBasisTransformer
from sklearn_lsmc.estimation import importance_risk
from sklearn_lsmc.simulators import GMIBSimulator

simulator, beyond = GMIBSimulator(), ExceedanceProbability(145)
EXACT, ONE_IN_A_MILLION, N = 0.000884143, 194.330295, 65_536
parallel = Parallel(n_jobs=-1)


def repeat(proxy, measure, n_runs, **options):
    run = delayed(importance_risk)
    return parallel(
        run(proxy, simulator, measure, random_state=s, **options) for s in range(n_runs)
    )


proxy = LSMCRegressor(3).fit(*simulator.sample(131_072, sampler="sobol", random_state=0))
truth = importance_risk(proxy, simulator, beyond, n_samples=2**24, random_state=10_000).value
rows = {}
for sampler in ("random", "sobol"):
    runs = repeat(proxy, beyond, 200, sampler=sampler)
    rare = repeat(
        simulator.exact_value, ExceedanceProbability(ONE_IN_A_MILLION), 20, sampler=sampler
    )
    rows[sampler] = {
        "variance ratio": truth * (1 - truth) / N / rmse([r.value - truth for r in runs]) ** 2,
        "coverage %": 100 * np.mean([r.interval[0] <= truth <= r.interval[1] for r in runs]),
        "worst error at 1e-6, %": 100 * max(abs(r.value / 1e-6 - 1) for r in rare),
    }
show(f"P(proxy > 145) from {N:,} scenarios", pd.DataFrame(rows).T, 5)

singular = make_pipeline(SingularBasisTransformer(10, **simulator.moments()), LSMCRegressor(1))
RECIPES = {
    "quadratic, 200,000 random paths": (LSMCRegressor(2), 200_000, {}),
    "10 singular terms, 200,000 random paths": (singular, 200_000, {}),
    "cubic, 131,072 Sobol paths": (LSMCRegressor(3), 131_072, {"sampler": "sobol"}),
    "quartic, 131,072 Sobol paths": (LSMCRegressor(4), 131_072, {"sampler": "sobol"}),
}


def relative_error(model, n, options, seed):
    model.fit(*simulator.sample(n, random_state=seed, **options))
    return importance_risk(model, simulator, beyond, random_state=seed).value / EXACT - 1


rows = {}
for name, recipe in RECIPES.items():
    errors = 100 * np.array(parallel(delayed(relative_error)(*recipe, s) for s in range(100)))
    rows[name] = {"RMS error %": rmse(errors), "bias %": errors.mean()}
show("Total error of P(V > 145), 100 seeds", pd.DataFrame(rows).T)
