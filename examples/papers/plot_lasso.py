"""
Chen, Sit and Wong: the lasso
=============================

This example shows how :ref:`the lasso <lasso>` affects the value at risk (VaR) of a call
on the worst of ten stocks. A cubic polynomial in ten factors has 286 terms, and 10,000 noisy paths
cannot determine them all. The noise in the coefficients widens the distribution of the proxy's
values, so a plain cubic overstates the VaR.

The lasso drops most of the terms, but it also shrinks the rest, and so understates the VaR. The
relaxed lasso refits the selected terms without a penalty, which corrects most of this bias.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_lsmc import LassoLSMCRegressor, LSMCRegressor, ValueAtRisk
from sklearn_lsmc.simulators import RainbowSimulator

simulator, var = RainbowSimulator(strike=0.9), ValueAtRisk(0.95, tail="lower")
scenarios = simulator.sample_scenarios(4_096, sampler="sobol", random_state=1_000)
exact = simulator.exact_value(scenarios)
models = {
    "plain cubic": LSMCRegressor(3),
    "lasso": LassoLSMCRegressor(relax=False),
    "relaxed lasso": LassoLSMCRegressor(),
}
samples = [simulator.sample(10_000, random_state=seed) for seed in range(20)]
values = {
    name: [model.fit(*sample).predict(scenarios) for sample in samples]
    for name, model in models.items()
}

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
levels = np.linspace(0.005, 0.995, 199)
for name, runs in values.items():
    left.plot(np.quantile(simulator.to_loss(np.ravel(runs)), levels), levels, label=name)
left.plot(np.quantile(simulator.to_loss(exact), levels), levels, "k--", label="exact")
left.set(xlabel="Loss in ten days", ylabel="Distribution function", title="All 20 runs together")
left.legend()

losses = [[simulator.to_loss(var(run)) for run in runs] for runs in values.values()]
right.boxplot(losses, tick_labels=list(values))
right.axhline(simulator.to_loss(var(exact)), color="k", ls="--", lw=1)
right.set(ylabel="Loss", title="The 95% VaR in each run")
plt.show()
