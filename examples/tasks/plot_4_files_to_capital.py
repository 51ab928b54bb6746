"""
From files to capital, a report and a workbook
==============================================

This example follows an insurer's yearly capital calculation. It reads the output of a cash-flow
model, and runs more paths in the scenarios that determine the figure. It then validates the proxy,
explains the figure, and writes a report and a workbook for the people who sign and use it.
"""

# %%
# A simulator stands in for the cash-flow model, and writes three files. They hold the real-world
# scenarios, noisy values for fitting, and accurate values for validation.

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from sklearn_lsmc import RiskStudy, ValueAtRisk
from sklearn_lsmc.attribution import ContributionDisplay, critical_scenario
from sklearn_lsmc.basis import sobol_design
from sklearn_lsmc.diagnostics import ValidationDisplay, screen_data, validation_report
from sklearn_lsmc.persistence import export_workbook
from sklearn_lsmc.simulators import GMIBSimulator

workspace = tempfile.TemporaryDirectory()
folder, model = Path(workspace.name), GMIBSimulator()

real_world = model.sample_scenarios(50_000, as_frame=True, random_state=2)
real_world.to_csv(folder / "real_world.csv", index=False)

design = sobol_design(32_768, scenarios=real_world, random_state=0)
noisy = model.sample_values(design, antithetic=True, random_state=0)
design.assign(liability=noisy).to_csv(folder / "fitting.csv", index=False)

chosen = model.sample_scenarios(256, sampler="sobol", as_frame=True, random_state=1)
accurate, errors = model.sample_values(chosen, n_inner=10_000, return_std=True, random_state=1)
chosen.assign(liability=accurate, std_error=errors).to_csv(folder / "validation.csv", index=False)

# %%
# A first figure
# --------------
# We first screen the data for problems, and find none. We then add the fitting data to a study,
# which gives a first figure with a wide interval.

X = pd.read_csv(folder / "fitting.csv")
y = X.pop("liability")
scenarios = pd.read_csv(folder / "real_world.csv")
print(len(screen_data(X, y, scenarios=scenarios)), "findings")

var = ValueAtRisk(0.995)
study = RiskStudy(scenarios, var, budget=500_000, n_rounds=3, random_state=0).add(X, y, n_inner=2)
print(study.estimate())

# %%
# Three more rounds of valuations
# -------------------------------
# In each round, the study asks the model to value the scenarios that matter most for the figure.

while not study.done:
    request = study.ask()
    n_inner, seed = request[["n_inner", "seed"]].iloc[0]
    values = model.sample_values(request[X.columns], n_inner=n_inner, random_state=seed)
    study.tell(request.assign(value=values))
print(study.estimate())

# %%
# Validate and explain
# --------------------
# The validation report compares the proxy with the accurate values, which it groups into bands from
# low to high. For a liability, the highest band matters most. The critical scenario and the
# contributions show which risk factors drive the figure.

X_check = pd.read_csv(folder / "validation.csv")
values, std_error = X_check.pop("liability"), X_check.pop("std_error")
errors = validation_report(study.proxy_, X_check, values, std_error=std_error)
print(errors)
print(critical_scenario(study.proxy_, scenarios, var))

_, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
ValidationDisplay(errors).plot(axes[0])
ContributionDisplay.from_estimator(study.proxy_, scenarios, var, ax=axes[1])
plt.show()

# %%
# Hand over
# ---------
# The report goes to whoever signs the figure, and the workbook to colleagues who work in Excel.

validation = X_check, values, std_error
study.report(folder / "capital.html", validation=validation, title="Annuity guarantee: SCR")
export_workbook(study.proxy_, folder / "proxy.xlsx", scenarios=scenarios[:50])
for name in ("capital.html", "proxy.xlsx"):
    print(f"{name}: {(folder / name).stat().st_size / 1e3:.0f} kB")
workspace.cleanup()
