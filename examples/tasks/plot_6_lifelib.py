"""
A cash-flow model from lifelib
==============================

This example computes the capital for a maturity guarantee, using a cash-flow model that was written
independently of this library. The model is ``CashValue_ME_EX4`` from
`lifelib <https://lifelib.io>`_ (MIT licence), which runs on `modelx <https://modelx.io>`_ (LGPL).
Install them with ``pip install lifelib openpyxl``.

The model is set up as a production model would be. It reads and writes CSV files, looks scenarios
up by their ids, always runs the same number of paths, and writes one row per path. That row
includes the path's monthly *shocks*, the standard normal numbers that drove it. The study uses them
to remove most of the noise.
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

workspace = tempfile.TemporaryDirectory()
folder = Path(workspace.name)
lifelib.create("savings", folder / "savings")
model = modelx.read_model(folder / "savings" / "CashValue_ME_EX4")

# %%
# The scenario file
# -----------------
#
# Each scenario changes four risk factors, and the volatility tends to rise when the account value
# falls. The first row of the file, with the id ``00000``, is today's market.

z = np.random.default_rng(0).normal(size=(4, 50_000))
z = np.insert(z, 0, 0.0, axis=1)
pd.DataFrame(
    {
        "scenario_id": [f"{number:05d}" for number in range(z.shape[1])],
        "account": 500_000 * np.exp(0.15 * z[0]),
        "volatility": 0.15 * np.exp(0.2 * (0.8 * z[1] - 0.6 * z[0])),
        "rate": 0.02 + 0.007 * z[2],
        "lapse": 0.03 * np.exp(0.3 * z[3]),
    }
).to_csv(folder / "scenarios.csv", index=False)


def read(name):
    """Read one of the files. The ids are read as text, which keeps their leading zeros."""
    return pd.read_csv(folder / name, dtype={"scenario_id": str})


# %%
# The model
# ---------
#
# The model projects 100 single-premium policies month by month, and guarantees that each pays at
# least 500,000 after ten years. In lifelib's version, the assumptions are fixed and all model
# points share their inner paths. A study needs independent paths, so we make each inner path a
# separate model point, and change three formulas to read our arrays.

projection = model.Projection
policy = projection.model_point_table.iloc[[0]]
TERM, GUARANTEE, N_POLICIES = policy[["policy_term", "sum_assured", "policy_count"]].iloc[0]

projection.scen_size = 1
projection.inv_return_mth.formula = "lambda t: path_returns[t]"
projection.disc_factors.formula = "lambda t: np.exp(-path_rate * t / 12)"
projection.lapse_rate.formula = "lambda t: path_lapse"


def project(paths, shocks):
    """Return the guarantee's present value on each path, in millions."""
    account, volatility, rate, lapse = paths[["account", "volatility", "rate", "lapse"]].values.T
    points = policy.iloc[np.zeros(len(paths), dtype=int)].assign(premium_pp=account)
    projection.model_point_table = points.set_axis(pd.RangeIndex(len(paths), name="point_id"))
    drift = (rate - volatility**2 / 2) / 12
    projection.path_returns = np.expm1(drift + volatility * shocks.T / np.sqrt(12))
    projection.path_rate, projection.path_lapse = rate, lapse
    values = projection.pv_claims_over_av("MATURITY")
    model.clear_all()
    return values / 1e6


model_scenarios = read("scenarios.csv")
N_PATHS = 20
SHOCKS = [f"shock_{month}" for month in range(12 * TERM + 1)]
# The model caches about 24 KB per path, so it projects this many at a time.
BATCH = 20_000


def value_paths(request):
    """Return one row per path. The factors come from the model's own scenario file."""
    paths = request[["run", "scenario_id", "seed"]].merge(model_scenarios, how="left")
    paths = paths.merge(pd.DataFrame({"path": range(1, N_PATHS + 1)}), how="cross")
    shape = N_PATHS, len(SHOCKS)
    shocks = np.vstack([np.random.default_rng(seed).normal(size=shape) for seed in request["seed"]])
    parts = [slice(start, start + BATCH) for start in range(0, len(paths), BATCH)]
    paths["value"] = np.concatenate([project(paths.iloc[part], shocks[part]) for part in parts])
    return paths[["scenario_id", "run", "seed", "path", "value"]].join(
        pd.DataFrame(shocks.round(4), columns=SHOCKS)
    )


def run_model():
    """Read request.csv, and write results.csv in the order of the ids."""
    results = value_paths(read("request.csv"))
    results.sort_values("scenario_id").to_csv(folder / "results.csv", index=False)


# %%
# The study
# ---------
#
# We tell the study the model's number of paths, the column of ids, today's scenario, and which
# columns of the results are shocks. It spends some of its paths on today's scenario, because
# capital is measured from today's value.

table = read("scenarios.csv")
today, scenarios = table.iloc[:1], table.iloc[1:]
measure = ValueAtRisk(0.995, tail="upper")  # The guarantee is a liability.
settings = {"budget": 24_000, "n_inner": N_PATHS, "id_column": "scenario_id", "base": today}
study = RiskStudy(scenarios, measure, shocks=SHOCKS, random_state=0, **settings)
print(study.ask().head().to_string())

# %%
# In each round, the study writes a request and is saved. When the model has finished, which could
# be the next morning, the study is loaded again and reads the results.

while not study.done:
    study.ask().to_csv(folder / "request.csv")
    study.save(folder / "guarantee.study")
    run_model()
    study = RiskStudy.load(folder / "guarantee.study").tell(read("results.csv"))

print(read("results.csv").iloc[:5, :7].to_string(index=False), end="\n\n")
print(study.history_.round(2).to_string())
StudyDisplay.from_study(study)
plt.show()

# %%
# Validation
# ----------
#
# One more request tests the proxy in scenarios that it was not fitted to. We ask for 400 paths in
# each scenario, and the model runs 20 at a time, so each scenario gets 20 rows. We use fewer
# scenarios and paths than the default to keep this example quick. The column ``z`` is the proxy's
# error divided by the standard error of the valuation.

study.ask_validation(16, n_inner=400).to_csv(folder / "request.csv")
run_model()
study.tell(read("results.csv"))
print(study.validation_.scenarios[["value", "predicted", "std_error", "z"]].round(2))

# %%
# The capital
# -----------
#
# With a constant lapse rate, the guarantee is a Black-Scholes put on the policies that remain in
# force. The study does not use this formula, so it gives an independent check.


def exact_value(X):
    spread = X["volatility"] * np.sqrt(TERM)
    strike = GUARANTEE * np.exp(-X["rate"] * TERM)
    d = np.log(strike / X["account"]) / spread + spread / 2
    put = strike * norm.cdf(d) - X["account"] * norm.cdf(d - spread)
    return N_POLICIES * (1 - X["lapse"]) ** TERM * put / 1e6


exact_capital = measure(exact_value(scenarios)) - exact_value(today).item()

# %%
# The exact figure is computed on the same scenarios as the study's, so sampling them does not cause
# any difference between the two. The relevant error is therefore the source ``"proxy"``, which
# includes the error of today's value.

capital = study.capital()
print(f"Capital: {capital.value:.3f} +/- {capital.sources['proxy']:.3f} million")
print(f"Exact capital: {exact_capital:.3f} million")
print(capital)
workspace.cleanup()

# %%
# The gain from the shocks
# ------------------------
#
# The same study without the shocks has a much larger error. We did not have to tell the first study
# that the guarantee depends on the sum of the shocks, because it learned that from the paths.

plain = RiskStudy(scenarios, measure, random_state=0, **settings)
plain.run(lambda request: value_paths(request.reset_index()).drop(columns=SHOCKS), n_parts=1)
noisy = plain.capital()
print(f"Without the shocks: {noisy.value:.2f} +/- {noisy.sources['proxy']:.2f} million")
