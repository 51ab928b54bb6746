"""
A firm through two quarters
===========================

A life insurer has three lines of business. This example finds its capital and splits it among the
lines. A quarter later it finds the new capital from a sixteenth of the paths, and explains why the
figure moved.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_lsmc import RiskStudy, ValueAtRisk

# %%
# The model
# ---------
#
# The model gives the own funds of each line, as a mean over the paths of a run. It also reports a
# martingale test, which is a quantity whose true mean is zero. The study uses it to remove some of
# the noise. Each run's paths come from its own seed, so the run can be repeated next quarter with
# the same random numbers.

LINES = ["savings", "annuities", "unit_linked"]


def model(request, guarantee=90.0, annuities=1.0):
    paths = request.loc[request.index.repeat(request["n_inner"])]
    z = np.concatenate(
        [np.random.default_rng(row.seed).normal(size=row.n_inner) for row in request.itertuples()]
    )
    growth = np.exp(0.25 * z - 0.25**2 / 2)
    fund = 100 * np.exp(0.15 * paths["equity"]) * growth
    strike = guarantee * np.exp(-0.06 * paths["rate"])
    results = {
        "savings": 20 + 0.1 * (fund - strike).clip(lower=0) - (strike - fund).clip(lower=0),
        "annuities": annuities * (25 + 2 * paths["rate"] - 4 * paths["longevity"] + z),
        "unit_linked": 0.15 * fund * np.exp(-0.1 * paths["lapse"]),
        "equity_test": growth - 1,
    }
    return pd.DataFrame(results).groupby("run").mean()


def balance_sheet(**portfolio):
    """Value each line today, with many paths."""
    today = pd.DataFrame({"n_inner": [400_000], "seed": 0}).rename_axis("run")
    return model(today.assign(**dict.fromkeys(scenarios, 0.0)), **portfolio).loc[0, LINES]


# %%
# The first quarter
# -----------------

scenarios = pd.DataFrame(
    np.random.default_rng(0).normal(size=(50_000, 4)),
    columns=["equity", "rate", "longevity", "lapse"],
)
study = RiskStudy(
    scenarios,
    ValueAtRisk(0.995, tail="lower"),
    budget=64_000,
    lines=LINES,
    controls=["equity_test"],
    base_value=balance_sheet(),
    random_state=0,
)
study.run(model)
print(study.capital())

allocation = study.allocate()
print(allocation.round(2).to_string())

# %%
# Each line needs less capital as part of the firm than it would alone. The annuities gain the most,
# because their main risk, longevity, is unrelated to the markets.

errors = 1.96 * allocation[["standalone_std_error", "std_error"]].to_numpy().T
ax = allocation[["standalone", "contribution"]].plot.barh(xerr=errors, capsize=3, figsize=(7, 3))
ax.set(xlabel="Capital, with 95% intervals", ylabel="")
ax.invert_yaxis()
plt.tight_layout()
plt.show()

# %%
# The next quarter
# ----------------
#
# The guarantee has risen, the firm has sold some of its annuities, and equities are expected to be
# more volatile. The new study repeats a sixteenth of the old runs with their old seeds.

portfolio = {"guarantee": 93.0, "annuities": 0.9}
next_quarter = study.roll_forward(
    4_000,
    scenarios=scenarios.assign(equity=1.08 * scenarios["equity"]),
    base_value=balance_sheet(**portfolio),
    random_state=1,
)
next_quarter.run(lambda request: model(request, **portfolio))
print(next_quarter.capital())

change = next_quarter.change()
print(change.round(2))

# %%
# The chart is a waterfall from the previous capital to the current one. The step ``model`` is the
# effect of the new portfolio. It is known more precisely than either capital figure, because most
# of the error is common to the two quarters. ``next_quarter.report("capital.html")`` would show
# this waterfall, as well as the split by line.

starts = change["capital"].cumsum().shift(fill_value=0) * [1, 1, 1, 0]
fig, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.barh(change.index, change["capital"], left=starts, xerr=1.96 * change["std_error"], capsize=3)
ax.set_xlabel("Capital, with 95% intervals")
ax.invert_yaxis()
plt.show()
