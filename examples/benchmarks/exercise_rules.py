"""The default exercise rules against a tree, over calls and puts far from the usual ones.

A fitted policy's price is the European's plus its mean gain on fresh paths, measured against the
European's value at the date of exercise. A plain mean would miss the rare, huge payoffs of a call.
"""

import itertools

import numpy as np
import pandas as pd
from _common import show
from _trees import tree_values
from joblib import Parallel, delayed
from scipy import special

from sklearn_lsmc import LongstaffSchwartzPolicy
from sklearn_lsmc.simulators import BermudanOptionSimulator


def european_at(option, times, spots):
    left, sign = option.maturity - times, -1 if option.payoff == "put" else 1
    forwards = spots * np.exp((option.rate - option.dividend) * left)
    spread = option.volatility * np.sqrt(left)
    d = np.log(forwards / option.strike) / spread + spread / 2
    value = forwards * special.ndtr(sign * d) - option.strike * special.ndtr(sign * (d - spread))
    return sign * value * np.exp(-option.rate * option.maturity)


def one_option(seed, payoff, volatility, maturity, rate, dividend):
    option = BermudanOptionSimulator(
        payoff, 100, 100, rate, dividend, volatility, maturity, n_dates=20, n_assets=1
    )
    bermudan, european = tree_values(option, 2_000)
    policy = LongstaffSchwartzPolicy().fit(*option.sample_paths(100_000, random_state=2 * seed))
    states, payoffs = option.sample_paths(100_000, random_state=2 * seed + 1)
    dates = policy.predict(states, payoffs)
    early = np.flatnonzero((dates >= 0) & (dates < option.n_dates - 1))
    held = european_at(option, option.exercise_dates[dates[early]], states[early, dates[early], 0])
    gain = (payoffs[early, dates[early]] - held).sum() / len(dates)
    return {
        "payoff": payoff,
        "premium": 100 * (bermudan - european) / european,
        "policy": 100 * gain / european,
        "simulator": 100 * (option.initial_value / european_at(option, 0, 100) - 1),
        "standard errors": gain / policy.price(states, payoffs).std_error,
    }


grid = itertools.product(
    ("put", "max_call"), (0.1, 0.4, 0.8, 1.0), (1, 3, 10), (-0.01, 0.05), (0, 0.04)
)
table = pd.DataFrame(Parallel(2)(delayed(one_option)(i, *case) for i, case in enumerate(grid)))
show("Premiums over the European in percent, and in the price's errors", table.describe().T)
real = table[table.premium > 1]
kept = real[["policy", "simulator"]].div(real.premium, axis=0).groupby(real.payoff)
show("Share kept of premiums over 1%", kept.agg(["size", "min", "median"]))
