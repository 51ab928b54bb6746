"""
Hainaut and Akbaraly: local LSMC
================================

The value of a butterfly spread is flat at low and high spot prices, and has a peak in between. No
polynomial of low degree has this shape. Like the paper, this example compares a single polynomial
with :doc:`local LSMC </methods/local>`, by plotting each against the spot price at a low, a medium
and a high volatility.

The spot price and the volatility are negatively correlated, so there are almost no fitting
scenarios in which both are high. Every proxy is inaccurate in that region.
"""

import matplotlib.pyplot as plt

from sklearn_lsmc import LSMCRegressor, ResponseClusteredRegressor
from sklearn_lsmc.diagnostics import ProxySliceDisplay
from sklearn_lsmc.simulators import HestonSimulator

simulator = HestonSimulator("butterfly")
X, y = simulator.sample(10_000, as_frame=True, random_state=0)
plain = LSMCRegressor(4).fit(X, y)
paper = ResponseClusteredRegressor(3, gate_degree=2, degree=3, clip=False, joint=False).fit(X, y)
default = ResponseClusteredRegressor().fit(X, y)

_, axes = plt.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="constrained")
for volatility, ax in zip([0.07, 0.14, 0.23], axes, strict=True):
    where = {"feature": "spot", "at": {"volatility": volatility}, "ax": ax}
    ProxySliceDisplay.from_estimator(plain, X, label="plain, degree 4", **where)
    ProxySliceDisplay.from_estimator(paper, X, label="local, the paper's", **where)
    ProxySliceDisplay.from_estimator(
        default, X, label="local, our defaults", exact=simulator.exact_value, **where
    )
    ax.set(title=f"Volatility {volatility:.0%}", xlim=(68, 139), ylim=(-0.7, 3))
    ax.label_outer()
for ax in axes[:2]:
    ax.get_legend().remove()
plt.show()
