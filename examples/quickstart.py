"""From a CSV file of noisy valuations to a value at risk with its interval."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_lsmc import ResponseClusteredRegressor, RiskMeasureScorer, ValueAtRisk
from sklearn_lsmc.diagnostics import ProxySliceDisplay, RiskProfileDisplay
from sklearn_lsmc.estimation import posterior_risk
from sklearn_lsmc.simulators import GMIBSimulator

# An annuity guarantee stands in for your own models, and writes the two files.
guarantee = GMIBSimulator()
with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    factors, values = guarantee.sample(8_192, n_inner=25, as_frame=True, random_state=0)
    factors.assign(value=values).to_csv(folder / "valuations.csv", index=False)
    real_world = guarantee.sample_scenarios(50_000, as_frame=True, random_state=1)
    real_world.to_csv(folder / "scenarios.csv", index=False)

    valuations = pd.read_csv(folder / "valuations.csv")
    scenarios = pd.read_csv(folder / "scenarios.csv")

X, y = valuations.drop(columns="value"), valuations["value"]
var = ValueAtRisk(0.995, tail="upper")  # For a liability, high values are the bad ones.
pipeline = Pipeline([("scale", StandardScaler()), ("proxy", ResponseClusteredRegressor())])
grid = {"proxy__n_clusters": [3, 6], "proxy__classifier": [None, QuadraticDiscriminantAnalysis()]}
search = GridSearchCV(pipeline, grid, scoring=RiskMeasureScorer(var), cv=3).fit(X, y)
estimate = posterior_risk(search, scenarios, var, random_state=0)

n_clusters, gate = (search.best_params_[name] for name in grid)
low, high = estimate.interval
print(f"The search chose {n_clusters} clusters, with {gate or 'the built-in logit'} as the gate.")
print(f"99.5% VaR: {estimate.value:.1f}, with a 95% interval from {low:.1f} to {high:.1f}")
print(f"Exact:     {var(guarantee.exact_value(scenarios)):.1f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
ProxySliceDisplay.from_estimator(search, X, "log_fund", exact=guarantee.exact_value, ax=left)
left.scatter(X["log_fund"], y, s=2, color="lightgrey", zorder=0)
RiskProfileDisplay.from_estimator(search, scenarios, exact=guarantee.exact_value, ax=right)
left.set_title("The proxy along one risk factor")
right.set_title("The value at risk at each level")
figure.savefig("quickstart.png", dpi=110)
print("Saved quickstart.png")
