"""Chen, Sit and Wong's rainbow option: the 10-day 95% VaR from 10,000 paths, over 20 seeds."""

import pandas as pd
from _common import SEEDS, rmse, show

from sklearn_lsmc import AdaptiveLSMCRegressor, LassoLSMCRegressor, LSMCRegressor, ValueAtRisk
from sklearn_lsmc.estimation import backtest, taylor_proxy
from sklearn_lsmc.simulators import RainbowSimulator

VAR = ValueAtRisk(0.95, tail="lower")
REGRESSORS = {
    "plain cubic": LSMCRegressor(3),
    "lasso": LassoLSMCRegressor(relax=False),
    "relaxed lasso": LassoLSMCRegressor(),
    "adaptive": AdaptiveLSMCRegressor(),
}

for strike in (1.0, 0.9):
    simulator = RainbowSimulator(strike)
    scenarios = simulator.sample_scenarios(8_192, sampler="sobol", random_state=1_000)
    exact, errors = simulator.exact_value(scenarios, return_std=True)
    rows = []
    for seed in SEEDS:
        sample = simulator.sample(10_000, random_state=seed)
        proxies = {name: model.fit(*sample) for name, model in REGRESSORS.items()}
        for name, order in [("delta", 1), ("delta-gamma", 2)]:
            options = {"n_inner": 10_000, "random_state": seed}
            proxies[name] = taylor_proxy(simulator, simulator.spot, order, **options)
        for name, proxy in proxies.items():
            values = proxy.predict(scenarios)
            rate = backtest(VAR(values), exact, VAR).rate
            rows.append((name, simulator.to_loss(VAR(values)), 100 * rate, rmse(values - exact)))
    runs = pd.DataFrame(rows, columns=["method", "VaR", "exceeded %", "RMSE"])
    table = runs.groupby("method", sort=False).agg(["mean", "std"])
    print(f"\nExact VaR {simulator.to_loss(VAR(exact)):.4f}; error of a price {rmse(errors):.4f}")
    show(f"Strike {strike}", table)
