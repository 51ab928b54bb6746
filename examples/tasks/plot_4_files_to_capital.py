"""
From fitting files to capital and export
========================================

The yearly routine: read the cash-flow model's output, fit a proxy, validate it, read off the
capital figure with its error, and hand the proxy over.
"""

# %%
# A simulator stands in for the cash-flow model, and writes the three files it would deliver.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from sklearn_lsmc import AdaptiveLSMCRegressor, ValueAtRisk
from sklearn_lsmc.basis import sobol_design
from sklearn_lsmc.diagnostics import ValidationDisplay, validation_report
from sklearn_lsmc.estimation import bootstrap_risk
from sklearn_lsmc.persistence import load_proxy, polynomial_terms, save_proxy
from sklearn_lsmc.simulators import GMIBSimulator

workspace = tempfile.TemporaryDirectory()
folder, model = Path(workspace.name), GMIBSimulator()

box = {"log_fund": (4.0, 5.3), "short_rate": (-0.01, 0.05), "mortality": (0.010, 0.012)}
design = sobol_design(32_768, box, random_state=0)
noisy = model.sample_values(design, antithetic=True, random_state=0)
design.assign(liability=noisy).to_csv(folder / "fitting.csv", index=False)

chosen = model.sample_scenarios(128, sampler="sobol", as_frame=True, random_state=1)
accurate, errors = model.sample_values(chosen, n_inner=10_000, return_std=True, random_state=1)
chosen.assign(liability=accurate, std_error=errors).to_csv(folder / "validation.csv", index=False)

real_world = model.sample_scenarios(50_000, as_frame=True, random_state=2)
real_world.to_csv(folder / "real_world.csv", index=False)

# %%
# Fit
# ---
# Forward selection gives one polynomial, which a spreadsheet can evaluate.

X = pd.read_csv(folder / "fitting.csv")
y = X.pop("liability")
proxy = AdaptiveLSMCRegressor().fit(X, y)
proxy.history_

# %%
# Validate
# --------
# This is the step that shows a proxy's bias. For a liability, look at the highest band. Here the
# proxy is too low there, so the capital below is likely too low as well.

X_check = pd.read_csv(folder / "validation.csv")
values, std_error = X_check.pop("liability"), X_check.pop("std_error")
report = validation_report(proxy, X_check, values, std_error=std_error)
print(report)
ValidationDisplay(report).plot()
plt.show()

# %%
# The capital figure
# ------------------

scenarios = pd.read_csv(folder / "real_world.csv")
var = bootstrap_risk(proxy, X, y, scenarios, ValueAtRisk(0.995), n_resamples=50, random_state=0)
print(var)
print(f"Capital: {var.value - model.initial_value:.1f}")

# %%
# Hand over
# ---------
# The file gives the same numbers in Python, and the table gives them anywhere else.

save_proxy(proxy, folder / "proxy.json")
print((load_proxy(folder / "proxy.json").predict(scenarios) == proxy.predict(scenarios)).all())
workspace.cleanup()
polynomial_terms(proxy)
