"""What ``denoise`` gains for one fit to 16,384 single paths, and on a 30-year fund.

The tail error is the RMSE over the worst 1% of the real-world scenarios, in percent of capital.
"""

import numpy as np
import pandas as pd
from _books import BOOKS, HARD_BOOKS, WithProfitsFund, capital
from _common import rmse, show
from _studies import WITH_LONG_BOOKS, scenarios_and_values, seeds_of
from joblib import Parallel, delayed
from scipy.stats import gmean

import sklearn_lsmc as lsmc

N_PATHS, N_SEEDS = 16_384, 6


def regressors(n_factors, var, seed):
    """Return the regressors. On twenty factors the polynomial ones get lower degrees."""
    return {
        "Bayesian": lsmc.BayesianLSMCRegressor(random_state=seed),
        "local": lsmc.ResponseClusteredRegressor(degree=1 if n_factors > 10 else 2, joint=False),
        "two-pass": lsmc.WeightedTwoPassRegressor(var, degree=2 if n_factors > 10 else 4),
    }


def one_sample(book, seed):
    simulator, var = WITH_LONG_BOOKS[book]
    scenarios, exact = scenarios_and_values(book, seed)
    tail = np.argsort(-var.sign * exact)[: len(exact) // 100]
    row = {"book": book}
    for kind in ("before", "after"):
        X, y = simulator.sample(N_PATHS, random_state=seed, denoise=kind == "after")
        row[f"noise {kind}"] = rmse(y - simulator.exact_value(X))
        for name, regressor in regressors(X.shape[1], var, seed).items():
            errors = regressor.fit(X, y).predict(scenarios[tail]) - exact[tail]
            row[f"{name} {kind}"] = 100 * rmse(errors) / capital(var, exact)
    return row


def single_fits():
    jobs = [
        delayed(one_sample)(book, int(seed))
        for book in BOOKS | HARD_BOOKS
        for seed in seeds_of(book, N_SEEDS, first=1_000)
    ]
    table = pd.DataFrame(Parallel(2)(jobs)).groupby("book", sort=False).agg(rmse)
    table.insert(0, "gain", (table.pop("noise before") / table.pop("noise after")) ** 2)
    show("The factor on the variance, and the tail errors", table.sort_index(axis=1), digits=4)
    names = regressors(1, None, 0)
    ratios = {name: table[f"{name} after"] / table[f"{name} before"] for name in names}
    show("After / before", pd.DataFrame(ratios).agg([gmean, "max"]))


def one_fund(seed):
    """Two paths in each scenario show the noise, and a large run in five scenarios any bias."""
    fund, rng = WithProfitsFund(), np.random.default_rng(seed)
    tested = fund.sample_scenarios(5, random_state=0)
    X = np.vstack([fund.sample_scenarios(N_PATHS // 2, random_state=seed), tested.repeat(200, 0)])
    X, n_tested = X.repeat(2, axis=0), 2_000
    shocks = rng.standard_normal((len(X), fund.n_inner_shocks))
    y, tests = fund.project(X, shocks)
    accurate = fund.sample_values(tested, n_inner=2**15, sampler="sobol", random_state=seed)
    inputs = {"shocks": {"shocks": shocks}, "controls": {"controls": tests}}
    rows = []
    for name, given in (inputs | {"both": inputs["shocks"] | inputs["controls"]}).items():
        values = lsmc.denoise(X, y, random_state=seed, **given)
        gain = np.var(y[::2] - y[1::2]) / np.var(values[::2] - values[1::2])
        errors = values[-n_tested:] - accurate.repeat(n_tested // 5)
        bias = errors.mean() / errors.std() * np.sqrt(n_tested)
        rows.append({"given": name, "gain": gain, "bias in standard errors": bias})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    single_fits()
    funds = pd.concat(Parallel(2)(delayed(one_fund)(seed) for seed in range(4)))
    show("The with-profits fund", funds.groupby("given", sort=False).agg(["mean", "min", "max"]))
