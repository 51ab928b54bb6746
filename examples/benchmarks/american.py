"""Early exercise: the put against QuantLib."""

import numpy as np
import pandas as pd
import QuantLib as ql
from _common import rmse, show, timed
from threadpoolctl import threadpool_limits

from sklearn_lsmc import LongstaffSchwartzPolicy
from sklearn_lsmc.exercise import price_bounds
from sklearn_lsmc.simulators import BermudanOptionSimulator

N, TREE = 100_000, 4.4778


def ours(option, seed):
    policy = LongstaffSchwartzPolicy().fit(*option.sample_paths(N, random_state=2 * seed))
    estimate = policy.price(*option.sample_paths(N, random_state=2 * seed + 1))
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
        "RMSE": rmse(values - TREE),
        "standard error": errors.mean(),
        "seconds": np.median(times),
    }
show("The put, 20 seeds", pd.DataFrame(rows).T, 4)
print(f"Ratio of times: {rows['QuantLib']['seconds'] / rows['sklearn_lsmc']['seconds']:.1f}")

with threadpool_limits(1):
    quick = [
        timed(price_bounds, BermudanOptionSimulator(), n_paths=8_192, n_inner=16, random_state=seed)
        for seed in range(20)
    ]
error = np.mean([bounds.lower.std_error for bounds, _ in quick])
actual = rmse([bounds.lower.value - TREE for bounds, _ in quick])
our_seconds = np.median([seconds for _, seconds in quick])
peer = rows["QuantLib"]["seconds"] * (rows["QuantLib"]["standard error"] / 0.001) ** 2
print(f"price_bounds: standard error {error:.5f}, RMSE {actual:.5f}, {our_seconds:.2f} s")
print(f"QuantLib at 0.001, by the square-root law: {peer:.0f} s, ratio {peer / our_seconds:.0f}")
