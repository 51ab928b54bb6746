"""
Using another classifier in local LSMC
======================================

:doc:`Local LSMC </methods/local>` splits the simulated values into clusters, and uses a logistic
regression to predict the probability of each cluster in a scenario. You can replace that regression
with any classifier that has ``predict_proba``. This example tries a neural network and gradient
boosting.

The classifier receives the raw risk factors. If it needs them scaled, wrap it in a ``Pipeline``
with a scaler.
"""

import matplotlib.pyplot as plt
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import GridSearchCV
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_lsmc import ResponseClusteredRegressor
from sklearn_lsmc.diagnostics import ProxySliceDisplay
from sklearn_lsmc.simulators import HestonSimulator

simulator = HestonSimulator("butterfly")
X, y = simulator.sample(10_000, as_frame=True, random_state=0)

network = make_pipeline(StandardScaler(), MLPClassifier((32, 32), max_iter=500, random_state=0))
boosting = HistGradientBoostingClassifier(random_state=0)
proxies = {
    "built-in logit": ResponseClusteredRegressor(),
    "network": ResponseClusteredRegressor(classifier=network),
    # A grid search can tune the classifier's own parameters.
    "boosting": GridSearchCV(
        ResponseClusteredRegressor(classifier=boosting), {"classifier__max_depth": [1, 2]}, cv=3
    ),
}

# %%
# The joint refit scales each classifier's log probabilities and adds a polynomial to them, so the
# three proxies are about equally accurate. With ``joint=False``, each classifier would be used as
# it is, and the boosted trees would give a proxy with steps.

scenarios = simulator.sample_scenarios(20_000, as_frame=True, random_state=1)
exact = simulator.exact_value(scenarios)
_, axes = plt.subplots(1, 3, figsize=(11, 3.4), sharey=True, layout="constrained")
for (name, proxy), ax in zip(proxies.items(), axes, strict=True):
    error = root_mean_squared_error(exact, proxy.fit(X, y).predict(scenarios))
    ProxySliceDisplay.from_estimator(proxy, X, "spot", exact=simulator.exact_value, ax=ax)
    ax.set_title(f"{name}: RMSE {error:.3f}")
plt.show()
