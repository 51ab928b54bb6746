"""Broadie, Du and Moallemi's curves: the MSE of the expected excess against the budget.

Nested simulation is given its best split in hindsight, as in the paper. A proxy's own figure is
integrated on fixed Sobol scenarios, so that only the regression's error shows.
"""

import warnings

import numpy as np
import pandas as pd
from _common import show
from sklearn.utils.parallel import Parallel, delayed

from sklearn_lsmc import ExpectedExcess, WeightedTwoPassRegressor
from sklearn_lsmc.estimation import nested_risk
from sklearn_lsmc.simulators import HedgedBarrierSimulator, PutSimulator

put, barrier = PutSimulator(), HedgedBarrierSimulator()
#: The simulator, its regressors and their degree, the loss threshold, and the runs at each budget.
CASES = {
    "put": (put, np.asarray, 2, 0.859, {10**4: 1000, 10**5: 500, 10**6: 200, 10**7: 100}),
    "barrier": (barrier, barrier.hinge_features, 1, 144.007, {10**4: 500, 10**5: 200, 10**6: 60}),
}
NESTED_RUNS = 20
warnings.filterwarnings("ignore", "Only .* scenarios lie in the tail")


def regression_figures(simulator, features, degree, measure, budget, seed, scenarios):
    X, y = simulator.sample(budget, random_state=seed)
    proxy = WeightedTwoPassRegressor(measure, degree=degree).fit(features(X), y)
    return measure(proxy.first_pass_.predict(scenarios)), measure(proxy.predict(scenarios))


with Parallel(n_jobs=-1) as parallel:
    for name, (simulator, features, degree, loss, runs) in CASES.items():
        measure = ExpectedExcess(simulator.initial_value - loss, tail="lower")
        scenarios = simulator.sample_scenarios(2**17, sampler="sobol", random_state=10_000)
        exact, scenarios = measure(simulator.exact_value(scenarios)), features(scenarios)
        rows = {}
        for budget, n_runs in runs.items():
            figures = parallel(
                delayed(regression_figures)(
                    simulator, features, degree, measure, budget, seed, scenarios
                )
                for seed in range(n_runs)
            )
            unweighted, two_pass = np.mean((np.array(figures) - exact) ** 2, axis=0)
            nested = []
            for factor in (2, 4, 8):
                n_inner = round(factor * budget ** (1 / 3))
                estimates = parallel(
                    delayed(nested_risk)(
                        simulator, measure, budget, n_inner=n_inner, random_state=seed
                    )
                    for seed in range(NESTED_RUNS)
                )
                nested.append(np.mean([(estimate.value - exact) ** 2 for estimate in estimates]))
            rows[budget] = {
                "nested": min(nested),
                "unweighted": unweighted,
                "two-pass": two_pass,
                "unweighted / two-pass": unweighted / two_pass,
            }
        show(f"{name}: MSE around {exact:.6g}", pd.DataFrame(rows).T)
