"""Hainaut and Akbaraly's tables on 10,000 paths, as means over 20 seeds.

A local model is named K-gate degree-degree. "paper" is unclipped and unshrunk.
"""

import itertools

import pandas as pd
from _common import SEEDS, TAIL_PROBABILITIES, rmse, show
from joblib import Parallel, delayed

from sklearn_lsmc import (
    ExpectedShortfall,
    FeatureClusteredRegressor,
    LSMCRegressor,
    ResponseClusteredRegressor,
    ValueAtRisk,
)
from sklearn_lsmc.diagnostics import goodness_of_fit, quantile_grid
from sklearn_lsmc.simulators import HestonSimulator, ParticipatingEndowmentSimulator

MODELS = {("plain", str(degree)): LSMCRegressor(degree) for degree in range(2, 7)}
for k, gate, degree in itertools.product(range(2, 7), (1, 2, 3), (1, 2, 3)):
    model = ResponseClusteredRegressor(k, gate_degree=gate, degree=degree, clip=False, joint=False)
    MODELS["local, paper", f"{k}-{gate}-{degree}"] = model
MODELS["local, clipped", "3-3-1"] = ResponseClusteredRegressor(joint=False)
for k, degree in itertools.product((2, 4, 6), (1, 2, 3)):
    MODELS["feature-clustered", f"{k}-{degree}"] = FeatureClusteredRegressor(
        k, degree=degree, random_state=0
    )
MEASURES = {
    f"{name} {label}": kind(level, tail)
    for label, level, tail in [
        ("0.5%", 0.995, "lower"),
        ("5%", 0.95, "lower"),
        ("95%", 0.95, "upper"),
        ("99.5%", 0.995, "upper"),
    ]
    for name, kind in [("VaR", ValueAtRisk), ("ES", ExpectedShortfall)]
}
PRODUCTS = {
    "Butterfly": HestonSimulator("butterfly"),
    "Bull trap": HestonSimulator("bull_trap"),
    "Endowment": ParticipatingEndowmentSimulator(),
}


def run(simulator, scenarios, exact, validation, seed):
    X, y = simulator.sample(10_000, random_state=seed)
    rows = {}
    for key, model in MODELS.items():
        values = model.fit(X, y).predict(scenarios)
        rows[key] = {
            **goodness_of_fit(model, X, y, validation=validation),
            "exact_mse": rmse(values - exact) ** 2,
            **{name: measure(values) for name, measure in MEASURES.items()},
        }
    return pd.DataFrame(rows).T


for product, simulator in PRODUCTS.items():
    scenarios = simulator.sample_scenarios(32_768, sampler="sobol", random_state=1_000)
    exact, grid = simulator.exact_value(scenarios), quantile_grid(scenarios, TAIL_PROBABILITIES)
    shared = simulator, scenarios, exact, (grid, simulator.exact_value(grid))
    table = sum(Parallel(n_jobs=-1)(delayed(run)(*shared, seed) for seed in SEEDS)) / len(SEEDS)
    table = table.sort_values("exact_mse").groupby(level=0).head(5).sort_index()
    show(
        f"{product}: the best five of each kind by exact_mse", table.drop(columns=list(MEASURES)), 4
    )
    figures = table[list(MEASURES)].copy()
    figures.loc[("exact", ""), :] = [measure(exact) for measure in MEASURES.values()]
    show(f"{product}: figures, named by the share of values below them", figures, 4)
