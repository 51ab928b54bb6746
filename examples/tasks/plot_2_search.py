"""
Searching for the number of clusters and the degrees
====================================================

This example uses a grid search to choose the size of a :doc:`local proxy </methods/local>`. It
follows :doc:`the recommended search </scoring>`: the values are denoised, and
:class:`~sklearn_lsmc.RiskMeasureScorer` gives most weight to the errors in the tail.
The table shows the rank of each candidate.
"""

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.model_selection import GridSearchCV

from sklearn_lsmc import ExpectedShortfall, ResponseClusteredRegressor, RiskMeasureScorer
from sklearn_lsmc.diagnostics import ClusterDisplay, RiskProfileDisplay
from sklearn_lsmc.simulators import HestonSimulator

simulator = HestonSimulator("bull_trap")
X, y = simulator.sample(16_384, denoise=True, as_frame=True, random_state=0)

search = GridSearchCV(
    ResponseClusteredRegressor(),
    {"n_clusters": [2, 3, 6], "degree": [1, 2]},
    scoring=RiskMeasureScorer(ExpectedShortfall(0.99, tail="lower")),
    cv=3,
).fit(X, y)

results = pd.DataFrame(search.cv_results_["params"]).assign(
    rank=search.cv_results_["rank_test_score"]
)
results.pivot(index="n_clusters", columns="degree", values="rank")

# %%
# The next plot shows the parts of the best model. Each cluster has a polynomial and a
# probability. The proxy is the sum of their products.

ClusterDisplay.from_estimator(search, X, "spot", y=y)
plt.show()

# %%
# This product has exact prices, so we can check the chosen model in new scenarios. It follows the
# exact curve up to about the 99.5% level. Further out it falls below zero, where the true value
# levels off. Denoised values can be negative even if the payoff cannot, so nothing bounds the proxy
# there. This is why the winner of a search still needs to be validated.

scenarios = simulator.sample_scenarios(50_000, as_frame=True, random_state=2)
RiskProfileDisplay.from_estimator(search, scenarios, tail="lower", exact=simulator.exact_value)
plt.show()
