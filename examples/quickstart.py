"""From noisy simulated values to a capital figure, checked against exact prices."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV

from sklearn_lsmc import (
    ExpectedShortfall,
    LSMCRegressor,
    ResponseClusteredRegressor,
    RiskMeasureScorer,
    ValueAtRisk,
)
from sklearn_lsmc.simulators import HestonSimulator

# A long butterfly of calls, one year from now: one inner path in each of 16,384 scenarios.
simulator = HestonSimulator(payoff="butterfly")
X, y = simulator.sample(16_384, sampler="sobol", random_state=0)

var, shortfall = ValueAtRisk(0.995, tail="lower"), ExpectedShortfall(0.995, tail="lower")
scorer = RiskMeasureScorer(var)
plain = GridSearchCV(LSMCRegressor(), {"degree": [2, 3, 4, 5, 6]}, scoring=scorer).fit(X, y)
grid = {"n_clusters": [2, 3, 5], "degree": [1, 2], "gate_degree": [2, 3, 4]}
local = GridSearchCV(ResponseClusteredRegressor(), grid, scoring=scorer).fit(X, y)
print("Plain LSMC:", plain.best_params_)
print("Local LSMC:", local.best_params_)

models = {"plain LSMC": plain.predict, "local LSMC": local.predict, "exact": simulator.exact_value}
scenarios = simulator.sample_scenarios(100_000, random_state=1)
values = pd.DataFrame({name: model(scenarios) for name, model in models.items()})
figures = pd.DataFrame({"99.5% VaR": values.apply(var), "99.5% ES": values.apply(shortfall)}).T
print(f"\nValue in one year (today: {simulator.initial_value:.4f}; it cannot fall below 0)")
print(figures.round(4))
print("\nAs a loss against today's value")
print(figures.apply(simulator.to_loss, result_type="broadcast").round(4))

figure, (by_spot, by_level) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
spots, levels = np.linspace(55, 160, 200), np.geomspace(0.001, 0.2, 100)
for (name, model), style in zip(models.items(), ["C1", "C0", "k--"], strict=True):
    by_spot.plot(spots, model(np.column_stack([spots, np.full(200, 0.14)])), style, label=name)
    by_level.semilogx(levels, values[name].quantile(levels), style)
by_spot.set(xlabel="Spot", ylabel="Value in one year", title="The proxy at 14% volatility")
by_level.set(xlabel="Probability of a lower value", title="The lower tail")
by_spot.legend()
figure.savefig("quickstart.png", dpi=110)
print("\nSaved quickstart.png")
