"""Which score picks the proxy with the best 99% expected shortfall? Mean over 20 seeds."""

import numpy as np
import pandas as pd
from _common import SEEDS, show
from sklearn.model_selection import cross_validate
from sklearn.tree import DecisionTreeRegressor

from sklearn_lsmc import (
    ExpectedShortfall,
    LSMCRegressor,
    ResponseClusteredRegressor,
    RiskMeasureScorer,
)
from sklearn_lsmc.simulators import HestonSimulator

CANDIDATES = [
    *(LSMCRegressor(degree) for degree in range(1, 7)),
    *(ResponseClusteredRegressor(k, gate_degree=g) for k in (2, 5) for g in (1, 2, 3)),
    DecisionTreeRegressor(min_samples_leaf=2, random_state=0),
]
PROBLEMS = {
    f"{payoff}, {tail}": (HestonSimulator(payoff), tail)
    for payoff in ("butterfly", "bull_trap")
    for tail in ("lower", "upper")
}

rows = {}
for name, (simulator, tail) in PROBLEMS.items():
    measure = ExpectedShortfall(0.99, tail)
    scenarios = simulator.sample_scenarios(50_000, random_state=1_000)
    exact = measure(simulator.exact_value(scenarios))
    scoring = {
        "RiskMeasureScorer": RiskMeasureScorer(measure),
        "squared error": "neg_mean_squared_error",
        "ES of noisy y": lambda model, X, y, es=measure: -abs(es(model.predict(X)) - es(y)),
    }
    picked = []
    for seed in SEEDS:
        X, y = simulator.sample(10_000, random_state=seed)
        errors = [abs(measure(model.fit(X, y).predict(scenarios)) - exact) for model in CANDIDATES]
        scores = [cross_validate(model, X, y, scoring=scoring) for model in CANDIDATES]
        best = {key: np.argmax([s[f"test_{key}"].mean() for s in scores]) for key in scoring}
        picked.append({key: errors[i] for key, i in best.items()} | {"hindsight": min(errors)})
    rows[name] = pd.DataFrame(picked).mean()
show("Absolute ES error of the chosen model", pd.DataFrame(rows).T)
