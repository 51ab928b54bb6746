"""
A netting set with collateral and initial margin
================================================

A bank has bought a stock forward and a Bermudan put from the same counterparty. Its scenario
generator writes prices but no shocks, so the discounted price serves as a martingale. This example
finds the exposure with and without collateral, the CVA and the initial margin, each with its error.
"""

# %%
# The trades
# ----------
# Each month's end is followed by a close-out date ten business days later. The put has a fit of its
# own, because exercising it must not cancel the forward.
import matplotlib.pyplot as plt
import numpy as np

from sklearn_lsmc import ValueAtRisk
from sklearn_lsmc.horizons import PathRegressor, project_capital

months = np.arange(1, 13) / 12
times = np.column_stack([months, months + 0.04]).ravel()[:-1]
steps, discount, rng = np.diff(times, prepend=0), np.exp(-0.05 * times), np.random.default_rng(0)


def step(date, spots, z):
    return spots * np.exp(0.03 * steps[date] + 0.2 * np.sqrt(steps[date]) * z)


def simulate(n_paths):
    moves = [step(date, 1.0, rng.normal(size=n_paths)) for date in range(len(times))]
    return 100 * np.cumprod(moves, axis=0).T


spots = simulate(16_000)
common = {"discount": discount, "martingales": spots * discount}
forward = PathRegressor().fit(spots, (spots - 105) * (times == 1), **common)
put = PathRegressor().fit(
    spots, exercise_values=100 - spots, exercise_dates=[4, 10, 16, 22], **common
)

# %%
# Exposure and CVA
# ----------------
# The values are netted by adding them. The collateral at a close-out is the value at the end of the
# month before it.
paths = simulate(10_000)
values = forward.uncertain_values(paths) + put.uncertain_values(paths, 100 - paths)
exposures = {
    "No collateral": values.apply(lambda v: np.maximum(v[:, 1::2], 0)),
    "With collateral": values.apply(lambda v: np.maximum(v[:, 1::2] - v[:, :-1:2], 0)),
}
losses = 0.6 * -np.diff(np.exp(-0.02 * times[1::2]), prepend=1) * discount[1::2]
for name, exposure in exposures.items():
    cva = exposure.apply(lambda each: each @ losses).mean()
    print(f"{name}: the CVA is {cva.value:.4f} +/- {cva.std_error:.4f}")

# %%
# Initial margin
# --------------
# This is the 99% point of the rise in the put's value over the margin period, on each path.
margins = project_capital(
    put,
    paths,
    step,
    ValueAtRisk(0.99),
    n_step_shocks=1,
    exercise_value=lambda date, spots: 100 - spots[:, 0],
    dates=range(0, 22, 2),
    random_state=0,
)

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
for name, exposure in exposures.items():
    profile = exposure.mean()
    left.plot(times[1::2], profile["figure"], label=name)
    left.fill_between(times[1::2], profile["low"], profile["high"], alpha=0.3)
left.set(xlabel="Years", title="Expected exposure, with 95% intervals", ylim=(0, None))
left.legend()
right.plot(months[:-1], margins.mean(axis=0), label="Mean")
right.fill_between(
    months[:-1], *np.quantile(margins, [0.05, 0.95], axis=0), alpha=0.3, label="90% of paths"
)
right.set(xlabel="Years", title="Initial margin of the put", ylim=(0, 10))
right.legend(loc="upper left")
plt.show()
