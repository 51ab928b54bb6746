"""
The staged and the joint fit of local LSMC
==========================================

:doc:`Local LSMC </methods/local>` starts with three stages, none of which looks at the error of the
final prediction. By default, the gate and the polynomials are then refitted together on that error.
This example compares the two on a butterfly spread, whose value rises to a peak and falls to zero
on both sides.
"""

import matplotlib.pyplot as plt
from sklearn.metrics import root_mean_squared_error

from sklearn_lsmc import ResponseClusteredRegressor, ResponseClusteredRegressorCV
from sklearn_lsmc.diagnostics import ClusterDisplay, ProxySliceDisplay
from sklearn_lsmc.simulators import HestonSimulator

simulator = HestonSimulator("butterfly")
X, y = simulator.sample(8_192, as_frame=True, denoise=True, random_state=0)
proxies = {
    "staged": ResponseClusteredRegressor(4, gate_degree=1, joint=False),
    "joint": ResponseClusteredRegressor(4, gate_degree=1),
    "sized automatically": ResponseClusteredRegressorCV(random_state=0),
}

# %%
# The first two proxies have the same form: four straight lines, blended by a gate with straight
# borders. The staged fit misses the shape, because low values occur on both sides of the peak and
# a straight border cannot separate them from the high ones. The joint fit moves the clusters to
# where they are needed. :class:`~sklearn_lsmc.ResponseClusteredRegressorCV` also chooses their
# number.

scenarios = simulator.sample_scenarios(20_000, as_frame=True, random_state=1)
exact = simulator.exact_value(scenarios)
_, axes = plt.subplots(1, 3, figsize=(11, 3.4), sharey=True, layout="constrained")
for (name, proxy), ax in zip(proxies.items(), axes, strict=True):
    error = root_mean_squared_error(exact, proxy.fit(X, y).predict(scenarios))
    ProxySliceDisplay.from_estimator(proxy, X, "spot", exact=simulator.exact_value, ax=ax)
    ax.set_title(f"{name}: RMSE {error:.3f}")

# %%
# The parts of the two fits show the difference. In the staged fit, a cluster is a band of values.
# In the joint fit, it is a region of the risk factors, and its line is drawn only in that region.

figure = plt.figure(figsize=(11, 6.4), layout="constrained")
for name, row in zip(["staged", "joint"], figure.subfigures(2), strict=True):
    ClusterDisplay.from_estimator(proxies[name], X, "spot", y=y, ax=row.subplots(1, 3))
    row.suptitle(f"The {name} fit")
plt.show()
