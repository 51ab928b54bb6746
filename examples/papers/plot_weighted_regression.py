"""
Broadie, Du and Moallemi: weighted regression
=============================================

This example estimates the expected excess of a put's loss over its 90% quantile, for a growing
number of inner paths. A quadratic regression is more accurate than nested simulation at first, but
it stops improving once its error is mostly bias. A :doc:`second fit that is weighted toward the
tail </methods/two_pass>` has less bias there, and so reaches a lower error.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_lsmc import ExpectedExcess, WeightedTwoPassRegressor
from sklearn_lsmc.estimation import nested_risk
from sklearn_lsmc.simulators import PutSimulator

put = PutSimulator()
excess = ExpectedExcess(put.initial_value - 0.859, tail="lower")
scenarios = put.sample_scenarios(2**15, sampler="sobol", random_state=1_000)
exact = excess(put.exact_value(scenarios))


def figures(budget, seed):
    proxy = WeightedTwoPassRegressor(excess).fit(*put.sample(budget, random_state=seed))
    n_inner = round(4 * budget ** (1 / 3))  # About the best number of paths per scenario here.
    nested = nested_risk(put, excess, budget, n_inner=n_inner, random_state=seed).value
    return nested, excess(proxy.first_pass_.predict(scenarios)), excess(proxy.predict(scenarios))


runs = {30_000: 100, 100_000: 100, 300_000: 50, 1_000_000: 30, 4_000_000: 15}
mse = [
    np.mean([np.square(np.subtract(figures(budget, seed), exact)) for seed in range(n)], axis=0)
    for budget, n in runs.items()
]

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.loglog(list(runs), mse, "o-", label=["nested", "unweighted", "two-pass"])
left.set(xlabel="Inner paths", ylabel="Mean squared error", title="The expected excess")
left.legend()

proxy = WeightedTwoPassRegressor(excess).fit(*put.sample(10_000_000, random_state=0))
spots = np.linspace(96, 110, 200)[:, None]
right.plot(spots, put.to_loss(proxy.first_pass_.predict(spots)), "C1", label="unweighted")
right.plot(spots, put.to_loss(proxy.predict(spots)), "C2", label="two-pass")
right.plot(spots, put.to_loss(put.exact_value(spots)), "k--", label="exact")
right.axhline(0.859, color="C7", lw=0.8)
right.set(xlabel="Spot in one week", ylabel="Loss", title="The fits, and where the tail starts")
right.legend()
plt.show()
