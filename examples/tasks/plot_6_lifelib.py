"""
A cash-flow model from lifelib
==============================

Find the 99.5% VaR of a maturity guarantee with a model that knows nothing of this library:
``CashValue_ME_EX4`` from `lifelib <https://lifelib.io>`_ (MIT licence), which runs on
`modelx <https://modelx.io>`_ (LGPL). Install them with ``pip install lifelib openpyxl``.
"""

import tempfile
from pathlib import Path

import lifelib
import matplotlib.pyplot as plt
import modelx
import numpy as np
import pandas as pd
from scipy.stats import norm

from sklearn_lsmc import RiskStudy, ValueAtRisk
from sklearn_lsmc.study import StudyDisplay

with tempfile.TemporaryDirectory() as folder:
    lifelib.create("savings", Path(folder) / "savings")
    model = modelx.read_model(Path(folder) / "savings" / "CashValue_ME_EX4")

# %%
# The model projects 100 single-premium policies month by month, and guarantees each 500,000 after
# ten years. As shipped, its assumptions are fixed and all model points share their inner paths.
# So each inner path becomes a model point, and three formulas are made to read our arrays.

projection = model.Projection
policy = projection.model_point_table.iloc[[0]]
TERM, GUARANTEE, N_POLICIES = policy[["policy_term", "sum_assured", "policy_count"]].iloc[0]

projection.scen_size = 1
projection.inv_return_mth.formula = "lambda t: path_returns[t]"
projection.disc_factors.formula = "lambda t: np.exp(-path_rate * t / 12)"
projection.lapse_rate.formula = "lambda t: path_lapse"


def project(paths, shocks):
    """The guarantee's present value on each path, in millions."""
    account, volatility, rate, lapse = paths[["account", "volatility", "rate", "lapse"]].values.T
    points = policy.iloc[np.zeros(len(paths), dtype=int)].assign(premium_pp=account)
    projection.model_point_table = points.set_axis(pd.RangeIndex(len(paths), name="point_id"))
    drift = (rate - volatility**2 / 2) / 12
    projection.path_returns = np.expm1(drift + volatility * shocks.T / np.sqrt(12))
    projection.path_rate, projection.path_lapse = rate, lapse
    values = projection.pv_claims_over_av("MATURITY")
    model.clear_all()
    return values / 1e6


def value(request, batch=20_000):
    """Each row's mean over ``n_inner`` paths from its own ``seed``."""
    n_inner = request["n_inner"].to_numpy()
    shocks = np.concatenate(
        [
            np.random.default_rng(seed).normal(size=(n, 12 * TERM + 1))
            for seed, n in zip(request["seed"], n_inner, strict=True)
        ]
    )
    paths = request.iloc[np.repeat(np.arange(len(request)), n_inner)]
    # The model caches about 24 KB a path, hence the batches.
    parts = [slice(start, start + batch) for start in range(0, len(paths), batch)]
    values = np.concatenate([project(paths.iloc[part], shocks[part]) for part in parts])
    return pd.Series(values, index=paths.index).groupby(level=0, sort=False).mean()


# %%
# With a flat lapse rate, the guarantee is a Black-Scholes put on the policies that stay. The study
# never sees this formula: it is here to check the answer. First, does the model agree with it?


def exact_value(X):
    spread = X["volatility"] * np.sqrt(TERM)
    strike = GUARANTEE * np.exp(-X["rate"] * TERM)
    d = np.log(strike / X["account"]) / spread + spread / 2
    put = strike * norm.cdf(d) - X["account"] * norm.cdf(d - spread)
    return N_POLICIES * (1 - X["lapse"]) ** TERM * put / 1e6


today = pd.DataFrame({"account": [500_000.0], "volatility": 0.15, "rate": 0.02, "lapse": 0.03})
value_today = exact_value(today).item()
repeats = value(pd.concat([today] * 100, ignore_index=True).assign(n_inner=50, seed=range(100)))
print(f"Value today: {repeats.mean():.2f} +/- {repeats.sem():.2f}; exactly {value_today:.2f}")

# %%
# Four risk factors move at once. Volatility tends to rise as the account falls.

z = np.random.default_rng(0).normal(size=(4, 50_000))
scenarios = pd.DataFrame(
    {
        "account": 500_000 * np.exp(0.15 * z[0]),
        "volatility": 0.15 * np.exp(0.2 * (0.8 * z[1] - 0.6 * z[0])),
        "rate": 0.02 + 0.007 * z[2],
        "lapse": 0.03 * np.exp(0.3 * z[3]),
    }
)

# %%
# The study asks, the model values, and the study is told. A request is a plain table, so it could
# as well go to another system as a file. ``study.run(value)`` would do the same in one call.

measure = ValueAtRisk(0.995)
study = RiskStudy(scenarios, measure, budget=30_000, random_state=0)
print(study.ask().head())

while not study.done:
    study.tell(value(study.ask()))
print(study.history_.round(3).to_string())

# %%
# The exact figure is from the same scenarios, so only the proxy's error separates the two.

estimate, exact = study.estimate(), measure(exact_value(scenarios))
print(estimate)
print(f"99.5% VaR: {estimate.value:.2f} +/- {estimate.sources['proxy']:.2f}; exactly {exact:.2f}")
print(f"Capital: {estimate.value - value_today:.2f}; exactly {exact - value_today:.2f}")

StudyDisplay.from_study(study)
plt.show()
