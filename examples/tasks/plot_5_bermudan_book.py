"""
A portfolio of Bermudan options
===============================

This example learns an exercise rule for a Bermudan put, and uses it to price the put. It then
measures the one-month risk of a portfolio that is long one such put and short another.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_lsmc import AutoLSMCRegressor, ExpectedShortfall, LongstaffSchwartzPolicy
from sklearn_lsmc.diagnostics import ProxySliceDisplay
from sklearn_lsmc.estimation import refined_risk
from sklearn_lsmc.simulators import BermudanOptionSimulator, Simulator

terms = {"spot": 40, "maturity": 1.0, "n_dates": 6, "horizon": 1 / 12}
long, short = (BermudanOptionSimulator("put", strike=strike, **terms) for strike in (42, 36))

# %%
# We fit the rule on one set of paths and price it on another, because a price on the fitting paths
# would be biased upward. You can pass your own arrays of paths in the same way.

policy = LongstaffSchwartzPolicy().fit(*long.sample_paths(100_000, random_state=0))
print(policy.price(*long.sample_paths(100_000, random_state=1)))

_, ax = plt.subplots(figsize=(6.4, 3), layout="constrained")
ax.bar(12 * long.exercise_dates, policy.exercise_probability_)
ax.set(xlabel="Month", ylabel="Share of paths that exercise")
plt.show()

# %%
# To model the portfolio, we write a simulator that combines the cash flows of the two puts, using
# the same random shocks for both. Each put follows its own exercise rule. We then fit a proxy and
# compute the expected shortfall (ES). ``refined_risk`` improves this figure with more paths in the
# tail.


class PutSpread(Simulator):
    feature_names, tail = long.feature_names, "lower"
    n_outer_shocks, n_inner_shocks = long.n_outer_shocks, long.n_inner_shocks
    initial_value = long.initial_value - short.initial_value

    def outer(self, z):
        return long.outer(z)

    def inner(self, X, z):
        return long.inner(X, z) - short.inner(X, z)


book, shortfall = PutSpread(), ExpectedShortfall(0.975, tail="lower")
X, y = book.sample(32_768, sampler="sobol", as_frame=True, random_state=0)
proxy = AutoLSMCRegressor(random_state=0).fit(X, y)

scenarios = book.sample_scenarios(100_000, as_frame=True, random_state=1)
refined = refined_risk(proxy, book, scenarios, shortfall, 500_000, random_state=2)
print(f"Value today: {book.initial_value:.3f}")
print(f"97.5% ES of the value, by the proxy: {shortfall(proxy.predict(scenarios)):.3f}")
print("Refined:", refined)
print(f"As a loss: {book.to_loss(refined.value):.3f}")

# %%
# There is no formula to check the proxy against, so we value a few spot prices accurately by nested
# simulation.

spots = np.linspace(34, 48, 8)
nested = book.sample_values(spots[:, None], n_inner=16_384, sampler="sobol", random_state=3)
display = ProxySliceDisplay.from_estimator(proxy, X, "spot")
display.ax_.plot(spots, nested, "ko", label="nested simulation")
display.ax_.legend()
plt.show()
