"""Early exercise: the put against QuantLib, and the max-call against published intervals."""

import numpy as np
import pandas as pd
import QuantLib as ql
from _common import rmse, show, timed
from threadpoolctl import threadpool_limits

from sklearn_lsmc import LongstaffSchwartzPolicy
from sklearn_lsmc.simulators import BermudanOptionSimulator

N, FINITE_DIFFERENCE = 100_000, 4.478
ANDERSEN_BROADIE = {2: (13.892, 13.934), 5: (26.109, 26.292)}


def ours(option, seed, n_fitting=N, n_pricing=N):
    policy = LongstaffSchwartzPolicy().fit(*option.sample_paths(n_fitting, random_state=2 * seed))
    estimate = policy.price(*option.sample_paths(n_pricing, random_state=2 * seed + 1))
    return estimate.value, estimate.std_error


def quantlib(seed):
    today, days = ql.Date(1, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(36)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.06, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)),
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, 40)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + 365))
    engine = ql.MCAmericanEngine(
        process,
        "pseudorandom",
        timeSteps=50,
        requiredSamples=N,
        nCalibrationSamples=N,
        polynomOrder=3,
        seed=2 * seed + 1,
        seedCalibration=2 * seed + 2,
    )
    option.setPricingEngine(engine)
    return option.NPV(), option.errorEstimate()


engines = {"sklearn_lsmc": lambda seed: ours(BermudanOptionSimulator(), seed), "QuantLib": quantlib}
runs = {name: [] for name in engines}
with threadpool_limits(1):  # QuantLib's engine has one thread.
    for seed in range(20):
        for name, engine in engines.items():
            (value, error), elapsed = timed(engine, seed)
            runs[name].append((value, error, elapsed))
rows = {}
for name, results in runs.items():
    values, errors, times = np.transpose(results)
    rows[name] = {
        "mean": values.mean(),
        "RMSE": rmse(values - FINITE_DIFFERENCE),
        "standard error": errors.mean(),
        "seconds": np.median(times),
    }
show("The put, 20 seeds", pd.DataFrame(rows).T, 4)
print(f"Ratio of times: {rows['QuantLib']['seconds'] / rows['sklearn_lsmc']['seconds']:.1f}")

rows = {}
for n_assets, (low, high) in ANDERSEN_BROADIE.items():
    option = BermudanOptionSimulator("max_call", n_assets=n_assets)
    (value, error), elapsed = timed(ours, option, 0, 300_000, 1_500_000)
    rows[n_assets] = {"price": value, "error": error, "low": low, "high": high, "seconds": elapsed}
show("The max-call", pd.DataFrame(rows).T.rename_axis("assets"), 5)
