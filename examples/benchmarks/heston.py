"""Accuracy against exact Heston prices, as the mean over 20 seeds."""

import itertools

import numpy as np
import pandas as pd
from _common import SEEDS, TAIL_PROBABILITIES, rmse, show

from sklearn_lsmc import LSMCRegressor, ResponseClusteredRegressor
from sklearn_lsmc.simulators import HestonSimulator

MODELS = {f"polynomial {d}": LSMCRegressor(d) for d in range(2, 7)}
MODELS["local, staged"] = ResponseClusteredRegressor(joint=False)

for payoff in ("butterfly", "bull_trap"):
    simulator = HestonSimulator(payoff)
    scenarios = simulator.sample_scenarios(100_000, random_state=1_000)
    grid = np.array(list(itertools.product(*np.quantile(scenarios, TAIL_PROBABILITIES, axis=0).T)))
    exact, exact_on_grid = simulator.exact_value(scenarios), simulator.exact_value(grid)
    for n, sampler in [(10_000, "random"), (16_384, "sobol")]:
        rows = []
        for seed, (name, model) in itertools.product(SEEDS, MODELS.items()):
            model.fit(*simulator.sample(n, sampler=sampler, random_state=seed))
            values = model.predict(scenarios)
            tail = rmse(model.predict(grid) - exact_on_grid)
            rows.append((name, rmse(values - exact), tail, np.mean(values < 0)))
        table = pd.DataFrame(rows, columns=["model", "RMSE", "tail-grid RMSE", "share negative"])
        show(f"{payoff}, {n:,} {sampler} paths", table.groupby("model", sort=False).mean())
