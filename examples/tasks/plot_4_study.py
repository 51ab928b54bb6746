"""
A study through CSV files
=========================

This example computes a Solvency II capital requirement (SCR) with :doc:`a study </study>`. The
study and the cash-flow model exchange only CSV files, so the model could be any program.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from sklearn_lsmc import RiskStudy, ValueAtRisk
from sklearn_lsmc.simulators import GMIBSimulator
from sklearn_lsmc.study import StudyDisplay

guarantee = GMIBSimulator()


def cash_flow_model(request_file, results_file):
    """Value each requested row with its own seed and number of paths. Put your model here."""
    request = pd.read_csv(request_file, index_col="run")
    factors = request[list(guarantee.feature_names)].to_numpy()
    values = [
        guarantee.sample_values([scenario], n_inner=n_inner, random_state=seed)[0]
        for scenario, n_inner, seed in zip(factors, request.n_inner, request.seed, strict=True)
    ]
    pd.DataFrame({"value": values}, request.index).to_csv(results_file)


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    real_world = guarantee.sample_scenarios(50_000, as_frame=True, random_state=0)
    real_world.to_csv(folder / "scenarios.csv", index=False)

    scenarios = pd.read_csv(folder / "scenarios.csv")
    var = ValueAtRisk(0.995, tail="upper")  # For a liability, high values are the bad ones.
    study = RiskStudy(
        scenarios,
        var,
        budget=262_144,
        max_scenarios=1_000,
        base_value=guarantee.initial_value,
        random_state=0,
    )
    while not study.done:
        study.ask().to_csv(folder / "request.csv")
        cash_flow_model(folder / "request.csv", folder / "results.csv")
        study.tell(pd.read_csv(folder / "results.csv"))

estimate, scr = study.estimate(), study.capital()
print(study.history_.round(2))
print(f"\n99.5% VaR of the liability: {estimate}")
print(f"Exact, on these scenarios: {var(guarantee.exact_value(scenarios)):.2f}")
print(f"SCR, the loss from today's value: {scr.value:.2f} +/- {scr.std_error:.2f}")

# %%
# The plot shows how the figure settled, and where the paths went.

StudyDisplay.from_study(study)
plt.show()
