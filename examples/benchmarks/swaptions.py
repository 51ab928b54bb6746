"""Chen, Sit and Wong's study: a swaption's 10-day 95% VaR from 5,000 paths, over 20 seeds.

The reference values 4,096 Sobol scenarios with 4,096 Sobol inner paths each. Every method is
applied to those same scenarios, and the Bermudan follows the same policy throughout.
"""

import pandas as pd
from _common import SEEDS, rmse, show
from joblib import Parallel, delayed
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_lsmc import LassoLSMCRegressor, LSMCRegressor, OrthonormalBasisTransformer, ValueAtRisk
from sklearn_lsmc.estimation import backtest, taylor_proxy
from sklearn_lsmc.simulators import SwaptionSimulator

VAR, N = ValueAtRisk(0.95, tail="lower"), 5_000


def full_basis(model):
    """The paper's: three powers of each rate, and the products of pairs."""
    basis = OrthonormalBasisTransformer(3, family="empirical", q_norm=0.7, include_bias=False)
    return make_pipeline(basis, model)


def run(simulator, scenarios, seed):
    hand_picked = FunctionTransformer(simulator.hand_picked_features)
    models = {
        "hand-picked basis": make_pipeline(hand_picked, LSMCRegressor(1)),
        "full basis": full_basis(LSMCRegressor(1)),
        "lasso": full_basis(LassoLSMCRegressor(1, relax=False)),
        "relaxed lasso": full_basis(LassoLSMCRegressor(1)),
    }
    sample = simulator.sample(N, random_state=seed)
    values = {name: model.fit(*sample).predict(scenarios) for name, model in models.items()}
    delta = taylor_proxy(simulator, simulator.forwards, n_inner=N, random_state=seed)
    return values | {"delta": delta(scenarios)}


for exercise in ("european", "bermudan"):
    simulator = SwaptionSimulator(exercise)
    scenarios = simulator.sample_scenarios(4_096, sampler="sobol", random_state=1_000)
    options = {"sampler": "sobol", "n_inner": 4_096, "n_jobs": -1}
    accurate = simulator.sample_values(scenarios, random_state=1_001, **options)
    noise = (
        rmse(
            simulator.sample_values(scenarios[:128], random_state=1_002, **options) - accurate[:128]
        )
        / 2**0.5
    )
    reference = simulator.to_loss(VAR(accurate))
    rows = [
        (name, simulator.to_loss(VAR(values)), 100 * backtest(VAR(values), accurate, VAR).rate)
        for result in Parallel(n_jobs=-1)(delayed(run)(simulator, scenarios, s) for s in SEEDS)
        for name, values in result.items()
    ]
    runs = pd.DataFrame(rows, columns=["method", "VaR", "exceeded %"])
    table = runs.groupby("method", sort=False).agg(["mean", "std"])
    table["VaR", "RMSE"] = (runs["VaR"] - reference).groupby(runs["method"]).apply(rmse)
    print(f"\nValue {simulator.initial_value:.2f}; nested VaR {reference:.3f}; noise {noise:.2f}")
    show(exercise, table)
