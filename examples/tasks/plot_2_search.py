"""
A search over clusters and degrees
==================================

Cross-validation chooses the shape of a local proxy from the noisy values alone.
:class:`~sklearn_lsmc.RiskMeasureScorer` gives the tail most of the say.
"""

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.model_selection import GridSearchCV

from sklearn_lsmc import ExpectedShortfall, ResponseClusteredRegressor, RiskMeasureScorer
from sklearn_lsmc.diagnostics import ClusterDisplay, RiskProfileDisplay
from sklearn_lsmc.simulators import HestonSimulator

simulator = HestonSimulator("bull_trap")
X, y = simulator.sample(16_384, sampler="sobol", as_frame=True, random_state=0)

search = GridSearchCV(
    ResponseClusteredRegressor(),
    {"n_clusters": [2, 3, 5], "degree": [1, 2], "gate_degree": [1, 2, 3]},
    scoring=RiskMeasureScorer(ExpectedShortfall(0.99, tail="lower")),
).fit(X, y)

results = pd.DataFrame(search.cv_results_["params"]).assign(
    rank=search.cv_results_["rank_test_score"]
)
results.pivot(index=["n_clusters", "degree"], columns="gate_degree", values="rank")

# %%
# The winner, taken apart: a polynomial for each band of the response, the probability of each band,
# and their products, which add up to the proxy.

ClusterDisplay.from_estimator(search, X, "spot", y=y)
plt.show()

# %%
# This product has exact prices, so the choice can be checked at every level.

scenarios = simulator.sample_scenarios(50_000, as_frame=True, random_state=1)
RiskProfileDisplay.from_estimator(search, scenarios, tail="lower", exact=simulator.exact_value)
plt.show()
