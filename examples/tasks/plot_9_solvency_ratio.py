"""
The solvency ratio over the business plan
=========================================

An insurer has guaranteed that a fund of 100 will be worth at least 100 after ten years, and takes a
yearly fee in return. Its own risk and solvency assessment (ORSA) must show how the solvency ratio,
its own funds divided by its required capital, may develop. This example computes the value of the
guarantee and the one-year capital in every year of every real-world path, and draws the ratio as a
fan chart.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_lsmc import ValueAtRisk
from sklearn_lsmc.horizons import PathRegressor, project_capital

# %%
# The model
# ---------
#
# The state variables are the logarithm of the fund and the one-year interest rate. Under the
# pricing measure, the fund earns that rate. In the real world, it earns a risk premium of 4% as
# well. The cash flows are those of a liability, so the fees that the insurer receives are negative.

FEE, LAST_YEAR = 0.015, 10


def step(year, states, z, premium=0.04):
    log_fund, rate = states.T
    log_fund = log_fund + rate + premium - FEE - 0.12**2 / 2 + 0.12 * z[:, 0]
    rate = rate + 0.15 * (0.03 - rate) + 0.006 * (0.2 * z[:, 0] + 0.98 * z[:, 1])
    return np.column_stack([log_fund, rate])


def cash_flow(year, earlier_states, states):
    fund = np.exp(states[:, 0])
    return (year == LAST_YEAR) * np.maximum(100 - fund, 0) - np.expm1(FEE) * fund


def simulate(start, premium, rng):
    shocks = rng.normal(size=(len(start), LAST_YEAR + 1, 2))
    states, flows = [start], [np.zeros(len(start))]
    for year in range(1, LAST_YEAR + 1):
        states.append(step(year, states[-1], shocks[:, year], premium))
        flows.append(cash_flow(year, *states[-2:]))
    states = np.stack(states, axis=1)
    discount = np.exp(-np.cumsum(states[:, :, 1], axis=1) + states[:, :, 1])
    return states, np.column_stack(flows), discount, shocks


# %%
# The value in every year
# -----------------------
#
# The fitting paths start from a range of states around today's. This lets them cover the real-world
# paths, which drift higher, as well as the stressed states that determine the capital.

rng, today = np.random.default_rng(0), np.array([np.log(100), 0.03])
start = today + rng.normal(size=(16_384, 2)) * [0.25, 0.005]
states, flows, discount, shocks = simulate(start, 0.0, rng)
model = PathRegressor(random_state=0).fit(states, flows, discount=discount, shocks=shocks)

# %%
# The capital in every year
# -------------------------
#
# The insurer holds assets of 15 in cash, which grow with interest and with the fees. Its own funds
# are those assets less the liability. The capital is the 99.5% loss over the next year.

states, flows, discount, _ = simulate(np.tile(today, (300, 1)), 0.04, rng)
assets = (15 - np.cumsum(flows * discount, axis=1)) / discount
own_funds = assets - model.predict(states)
capital = project_capital(
    model,
    states,
    step,
    ValueAtRisk(0.995, tail="upper"),
    n_step_shocks=2,
    cash_flow=cash_flow,
    discount=discount,
    random_state=0,
)
print(f"Today: own funds {own_funds[0, 0]:.1f}, capital {capital[:, 0].mean():.1f}")

# %%
# The fan chart
# -------------
#
# On most paths the fund grows, the guarantee moves out of the money, and the ratio improves. On the
# others, the insurer would have to raise capital.

years = np.arange(6)
ratios = 100 * own_funds[:, years] / capital[:, years]
fig, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for share, alpha in [(90, 0.2), (50, 0.4)]:
    low, high = np.percentile(ratios, [50 - share / 2, 50 + share / 2], axis=0)
    ax.fill_between(years, low, high, color="C0", alpha=alpha, lw=0, label=f"{share}% of the paths")
ax.plot(years, np.median(ratios, axis=0), color="C0", label="Median")
ax.axhline(100, color="C3", linestyle="--", label="Own funds equal the capital")
ax.set(xlabel="Year", ylabel="Solvency ratio", yscale="log")
ax.set_yticks([50, 100, 200, 400, 800], ["50%", "100%", "200%", "400%", "800%"])
ax.minorticks_off()
ax.legend(loc="upper left")
plt.show()
print("Share of paths under 100%:", (ratios < 100).mean(axis=0).round(2))
