"""
The exposure of a Bermudan swaption
===================================

A bank holds the right to enter a payer swap that ends in year 10, on any anniversary from year 3.
This example takes Hull-White paths from QuantLib, and finds the bank's exposure to its counterparty
in every quarter.
"""

import matplotlib.pyplot as plt
import numpy as np
import QuantLib as ql

from sklearn_lsmc import ExpectedExcess, ValueAtRisk
from sklearn_lsmc.horizons import PathRegressor, ProfileDisplay

# %%
# Paths from QuantLib
# -------------------
#
# The only state variable is the short rate. We also want the *shocks*, which are the standard
# normal numbers that drove each step. They are optional, but they remove most of the regression's
# noise. QuantLib draws them internally, so we recover them from each step's mean and standard
# deviation.

curve = ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), 0.03, ql.Actual365Fixed()))
process, hull_white = ql.HullWhiteProcess(curve, 0.05, 0.01), ql.HullWhite(curve, 0.05, 0.01)
times = np.arange(41) / 4


def simulate(n_paths, seed):
    uniform = ql.UniformRandomSequenceGenerator(40, ql.UniformRandomGenerator(seed))
    normal = ql.GaussianRandomSequenceGenerator(uniform)
    generator = ql.GaussianPathGenerator(process, 10, 40, normal, False)
    rates = np.array([list(generator.next().value()) for _ in range(n_paths)])
    shocks = np.zeros(rates.shape)
    for date, start in enumerate(times[:-1]):
        # The mean is linear in the rate, so two calls give it for every path.
        low, high = (process.expectation(start, rate, 0.25) for rate in (0.0, 1.0))
        mean = low + (high - low) * rates[:, date]
        shocks[:, date + 1] = (rates[:, date + 1] - mean) / process.stdDeviation(start, 0.0, 0.25)
    accrued = np.cumsum(rates[:, 1:] + rates[:, :-1], axis=1) / 8
    return rates, shocks, np.exp(-np.pad(accrued, [(0, 0), (1, 0)]))


# %%
# The trade
# ---------
#
# Exercise delivers a swap with a notional of 100, which pays 3% and receives the floating rate
# every quarter. Its value follows from QuantLib's bond prices.


def bond(start, end, rates):
    at_zero, at_one = (hull_white.discountBond(start, end, rate) for rate in (0.0, 1.0))
    return at_zero * (at_one / at_zero) ** rates


def swap_values(rates):
    values = np.zeros(rates.shape)
    for date, start in enumerate(times[:-1]):
        bonds = [bond(start, end, rates[:, date]) for end in times[date + 1 :]]
        values[:, date] = 100 * (1 - bonds[-1] - 0.03 / 4 * sum(bonds))
    return values


rates, shocks, discount = simulate(10_000, seed=1)
model = PathRegressor(random_state=0).fit(
    rates,
    exercise_values=swap_values(rates),
    exercise_dates=range(12, 40, 4),
    discount=discount,
    shocks=shocks,
)
print(f"Price today: {model.estimators_[0].predict(rates[:1, :1])[0]:.3f}")

# %%
# QuantLib's finite-difference engine gives nearly the same price.

today, day_count = curve.referenceDate(), ql.Actual365Fixed()
days = [today + round(365 * time) for time in times[12:]]
schedule, calendar = ql.Schedule(days), ql.NullCalendar()
index = ql.IborIndex(
    "3M", ql.Period("3M"), 0, ql.EURCurrency(), calendar, ql.Unadjusted, False, day_count, curve
)
swap = ql.VanillaSwap(ql.Swap.Payer, 100, schedule, 0.03, day_count, schedule, index, 0, day_count)
swaption = ql.Swaption(swap, ql.BermudanExercise(days[:-1:4]))
swaption.setPricingEngine(ql.FdHullWhiteSwaptionEngine(hull_white, 200, 200))
print(f"Finite differences: {swaption.NPV():.3f}")

# %%
# The profiles
# ------------
#
# Expected exposure is the mean of the positive part of the trade's value, and potential future
# exposure is the value's 97.5% quantile. Both are computed at each date on new paths. With physical
# settlement, the bank holds the swap after it exercises, so the exposure continues until year 10.
# With cash settlement, the exposure ends on exercise, and the profile steps down after every
# exercise date. The bands are 95% intervals.

rates, _, _ = simulate(20_000, seed=2)
options = {"exercise_values": swap_values(rates), "times": times}
measures = {"Expected exposure": ExpectedExcess(0), "Potential future exposure": ValueAtRisk(0.975)}
fig, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for ax, (title, measure) in zip(axes, measures.items(), strict=True):
    for name, physical in [("Physical settlement", True), ("Cash settlement", False)]:
        ProfileDisplay.from_estimator(
            model, rates, measure, physical=physical, name=name, ax=ax, **options
        )
    ax.set(title=title, xlabel="Year", ylabel="Percent of the notional")
axes[1].get_legend().remove()
plt.show()
