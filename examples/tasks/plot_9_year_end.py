"""
A year end and its first quarter
================================

A small group has two simulated lines of business, assets that are valued exactly, a subsidiary with
limited liability, and tax relief on its losses. One study gives its capital, the capital of each
risk module, its stresses and a reverse stress. A short study in the next quarter then explains why
the capital moved.
"""

# %%
# The firm
# --------
# The model values the two lines with inner paths, and returns each path's shock for denoising. The
# assets need no simulation, so the model leaves them out.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_lsmc import RiskStudy, ValueAtRisk

rng = np.random.default_rng(0)
scenarios = pd.DataFrame(rng.normal(size=(20_000, 3)), columns=["equity", "rate", "longevity"])
today = pd.DataFrame({"equity": [0.0], "rate": [0.0], "longevity": [0.0]})


def model(request, volume=300):
    paths = request.loc[request.index.repeat(request["n_inner"])].reset_index()
    pairs = zip(request["seed"], request["n_inner"], strict=True)
    z = np.concatenate([np.random.default_rng(seed).normal(size=n) for seed, n in pairs])
    fund = np.exp(0.15 * paths["equity"] + 0.2 * z - 0.02)
    guarantee = 0.9 * np.exp(-0.04 * paths["rate"])
    return paths.assign(
        path=paths.groupby("run").cumcount(),
        z=z,
        savings=volume * (0.2 * fund - np.maximum(guarantee - fund, 0)),
        annuities=-400 * np.exp(0.03 * paths["longevity"] - 0.06 * paths["rate"] + 0.01 * z),
    )


def assets(X):
    return pd.DataFrame({"bonds": 420 * np.exp(-0.03 * X["rate"]), "shares": 60 + 9 * X["equity"]})


def own_funds(lines):
    subsidiary = np.maximum(lines["savings"] + 20, 0)
    before_tax = subsidiary + lines["annuities"] + lines["bonds"] + lines["shares"]
    return before_tax + np.clip(0.25 * (150 - before_tax), 0, 20)


# %%
# The year end
# ------------
# ``cover`` makes the rounds aim at the stresses and the modules as well as at the capital.
stresses = {
    "equities fall": lambda X: X.assign(equity=X["equity"] - 1.5),
    "rates fall": lambda X: X.assign(rate=X["rate"] - 1.5),
    "rates rise": lambda X: X.assign(rate=X["rate"] + 2),
}
modules = {"equity": ["equity"], "interest rates": ["rate"], "life": ["longevity"]}
study = RiskStudy(
    scenarios,
    ValueAtRisk(0.995, tail="lower"),
    budget=24_000,
    n_rounds=3,
    max_scenarios=600,
    lines=["savings", "annuities"],
    known=assets,
    total=own_funds,
    base=today,
    shocks=["z"],
    random_state=0,
)
study.cover(stresses=stresses, modules=modules).run(model, n_parts=1)
study.capital()

# %%
# The standalone capitals add up to more than the capital. The difference is the diversification
# benefit.
study.allocate(modules=modules).round(1)

# %%
study.stress_test().round(2)

# %%
# This is the likeliest scenario that would cost the firm half of its own funds.
study.reverse_stress(loss=study.base_value_.value / 2).round(2)

# %%
losses, ratios = study.distribution(), 100 * study.stress_test()
_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.errorbar(losses["loss"], 100 * losses.index, xerr=1.96 * losses["std_error"], fmt="o-", ms=3)
left.set(xlabel="Loss", ylabel="Level (%)", title="The distribution of the loss")
right.barh(ratios.index, ratios["ratio"], xerr=1.96 * ratios["ratio_std_error"], capsize=3)
right.axvline(100 * study.base_value_.value / study.capital().value, color="k", ls="--")
right.set(xlabel="Solvency ratio (%)", title="After each stress, and today (dashed)")
plt.show()


# %%
# The first quarter
# -----------------
# Equities have fallen, the new calibration is 5% wider, and the savings business has grown.
def market(X):
    return X.assign(equity=X["equity"] - 0.6)


quarter = study.roll_forward(
    3_000, scenarios=market(1.05 * scenarios), base=market(today), random_state=1
)
quarter.run(lambda request: model(request, volume=330), n_parts=1)
quarter.change(market=market).round(1)
