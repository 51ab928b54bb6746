"""
Getting the most out of one table
=================================

Three things make a proxy more accurate without any further paths: a design that is wider than the
real-world scenarios, a column for each line of business, and the shocks that drove each path. This
example adds them one after the other to a fit of 2,048 paths.
"""

# %%
# The firm has three lines and six correlated factors. Each line is a call on a lognormal index of
# two factors, so we know the exact values. A path has a shock for each index. It also has some
# noise from policyholders' behaviour, whose random numbers the model does not write out.

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import norm

from sklearn_lsmc import ResponseClusteredRegressorCV, ValueAtRisk
from sklearn_lsmc.basis import sobol_design
from sklearn_lsmc.estimation import posterior_risk

rng = np.random.default_rng(0)
factors = ["equity", "property", "rate", "longevity", "spread", "default"]
scenarios = pd.DataFrame(
    rng.multivariate_normal(np.zeros(6), 0.3 + 0.7 * np.eye(6), 20_000), columns=factors
)


def moneyness(X):
    return pd.DataFrame(
        {
            "savings": -X["equity"] - 0.5 * X["property"] - 1,
            "annuities": X["longevity"] - X["rate"],
            "credit": X["spread"] + 0.5 * X["default"] - 2,
        }
    )


def simulate(X, shocks):
    behaviour = rng.normal(1, 0.1, shocks.shape)
    return 50 * behaviour * np.maximum(np.exp(0.2 * (moneyness(X) + shocks)) - 1, 0)


means = moneyness(scenarios).to_numpy()
exact = 50 * (np.exp(0.2 * means + 0.02) * norm.cdf(means + 0.2) - norm.cdf(means)).sum(axis=1)

# %%
# The plain fit uses real-world rows and only the total. Each later fit changes one more argument of
# ``fit``.

plain, design = scenarios[:2_048], sobol_design(2_048, scenarios=scenarios, random_state=0)
shocks = rng.normal(size=(2_048, 3))
totals, lines = simulate(plain, shocks).sum(axis=1), simulate(design, shocks)
tables = {
    "Plain": (plain, totals, None),
    "+ design": (design, lines.sum(axis=1), None),
    "+ lines": (design, lines, None),
    "+ shocks": (design, lines, shocks),
}
proxies = {
    name: ResponseClusteredRegressorCV(random_state=0).fit(X, y, shocks=z)
    for name, (X, y, z) in tables.items()
}

# %%
# The upper row shows each proxy's errors in the worst 1% of the scenarios. The lower row shows its
# VaR, with a 95% interval for the proxy's own error. This is one draw of the paths, and
# :doc:`/benchmarks/one_table` has the averages over many portfolios.

var, is_tail = ValueAtRisk(0.995), exact > np.quantile(exact, 0.99)
_, axes = plt.subplots(2, 4, sharex="row", sharey="row", figsize=(10, 5), layout="constrained")
for (name, proxy), (upper, lower) in zip(proxies.items(), axes.T, strict=True):
    errors = pd.DataFrame(proxy.predict(scenarios[is_tail])).sum(axis=1) - exact[is_tail]
    upper.scatter(exact[is_tail], errors, s=6)
    upper.axhline(0, color="black", linewidth=0.8)
    upper.set(title=f"{name}: RMSE {np.sqrt(np.mean(errors**2)):.2f}", xlabel="Exact value")

    estimate = posterior_risk(proxy, scenarios, var, random_state=0)
    lower.errorbar(0, estimate.value, 1.96 * estimate.sources["proxy"], fmt="o", capsize=5)
    lower.axhline(var(exact), color="black", linewidth=0.8, label="Exact")
    lower.set_xticks([])
axes[0, 0].set_ylabel("Error of the proxy")
axes[1, 0].set_ylabel("99.5% VaR")
axes[1, -1].legend()
plt.show()
