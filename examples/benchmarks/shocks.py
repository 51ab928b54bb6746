"""What a fit gains from the paths' shocks, against ``denoise`` followed by the same fit.

``portfolios FIRST END`` fits one path in each row of the random portfolios with those seeds. Errors
are in percent of capital, and the columns are those of portfolios.py. "Median" and "typical" are
the median and the geometric mean of the VaR's absolute error. With ``--partial``, the fit only
gets the first shock, which leaves most of the noise unexplained.

``call N_SEEDS`` gives the mean absolute error in percent for the 40-year call.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from _books import capital
from _common import rmse, show, timed
from _portfolios import RandomPortfolio
from joblib import Parallel, delayed
from portfolios import summary
from scipy.special import ndtr
from scipy.stats import gmean

import sklearn_lsmc as lsmc
from sklearn_lsmc.estimation import posterior_risk

MODELS = {"blend": lsmc.BayesianLSMCRegressor, "cv": lsmc.ResponseClusteredRegressorCV}


class LongCall:
    """The call of Fernandez-Arjona and Filipović (2022), Table 8, with Gaussian short rates.

    Each of 40 years has two shocks for the rate and its integral, and one for the index. The first
    year's are the factors. The paper gives no parameters for the rates, so ours are a
    reconstruction, whose figure of 62.7 is close to the paper's 62.62.
    """

    years, volatility, rate, reversion, rate_volatility = 40, 0.2, 0.02, 0.1, 0.01

    def __init__(self):
        a = self.reversion
        durations = (1 - np.exp(-a * np.arange(self.years))) / a
        of_rate, both = (1 - np.exp(-2 * a)) / (2 * a), durations[1] ** 2 / 2
        of_integral = (1 - 2 * durations[1] + of_rate) / a**2
        root = self.rate_volatility * np.linalg.cholesky([[of_rate, both], [both, of_integral]])
        # These are the shocks' weights in the logarithms of the deflated strike and index.
        self.strike = -np.pad(root[1] + durations[::-1, None] * root[0], [(0, 0), (0, 1)]).ravel()
        self.index = np.tile([0, 0, self.volatility], self.years)

    def _forwards(self, z):
        index, strike = (each[: z.shape[1]] for each in (self.index, self.strike))
        discount = np.exp(-self.rate * self.years)
        forward = 100 * np.exp(z @ index - index @ index / 2)
        return forward, 100 * discount * np.exp(z @ strike - strike @ strike / 2)

    def payoff(self, z):
        return np.maximum(np.subtract(*self._forwards(z)), 0)

    def exact_value(self, X):
        forward, strike = self._forwards(X)
        spread = np.linalg.norm((self.index - self.strike)[3:])
        d = np.log(forward / strike) / spread + spread / 2
        return forward * ndtr(d) - strike * ndtr(d - spread)


def fits_of(model, X, y, shocks):
    """Yield the name, the fit and the seconds of each way to use the shocks."""

    def in_two_steps():
        return model(random_state=0).fit(X, lsmc.denoise(X, y, shocks=shocks, random_state=0))

    yield "denoise, then fit", *timed(in_two_steps)
    yield "fit with shocks", *timed(model(random_state=0).fit, X, y, shocks=shocks)


def one_portfolio(name, seed, is_partial):
    warnings.simplefilter("ignore")
    portfolio = RandomPortfolio(seed)
    X, scenarios, var = portfolio.fitting_data()[0], portfolio.real_world(), portfolio.measure
    shocks = np.random.default_rng(seed).normal(size=(len(X), portfolio.n_inner_shocks))
    y, exact = portfolio.inner(X, shocks), portfolio.exact_value(scenarios)
    percent, losses = capital(var, exact) / 100, var.sign * exact
    tail, rows = losses >= np.quantile(losses, 2 * var.level - 1), []
    for way, proxy, seconds in fits_of(MODELS[name], X, y, shocks[:, :1] if is_partial else shocks):
        values, estimate = (
            proxy.predict(scenarios),
            posterior_risk(proxy, scenarios, var, random_state=0),
        )
        errors = {
            "tail": rmse((values - exact)[tail]),
            "error": var.sign * (var(values) - var(exact)),
            "miss": abs(estimate.value - var(exact)),
            "std_error": estimate.sources["proxy"],
        }
        row = {"way": way, "seed": seed, "seconds": seconds}
        rows.append(row | {key: error / percent for key, error in errors.items()})
    return rows


def one_call(name, n_paths, seed):
    warnings.simplefilter("ignore")
    call, shortfall = LongCall(), lsmc.ExpectedShortfall(0.99)
    z = np.random.default_rng([n_paths, seed]).normal(size=(n_paths, 3 * call.years))
    scenarios = np.random.default_rng(0).normal(size=(100_000, 3))
    exact = call.exact_value(scenarios)
    figure, rows = shortfall(exact) - exact.mean(), []
    for way, proxy, seconds in fits_of(MODELS[name], z[:, :3], call.payoff(z), z[:, 3:]):
        values = proxy.predict(scenarios)
        error = 100 * abs((shortfall(values) - values.mean()) / figure - 1)
        estimate = posterior_risk(proxy, scenarios, shortfall, random_state=0)
        holds = abs(estimate.value - shortfall(exact)) <= 1.96 * estimate.sources["proxy"]
        rows.append(
            {"way": way, "paths": n_paths, "error": error, "holds": holds, "seconds": seconds}
        )
    return rows


def table_of(jobs, n_jobs):
    return pd.DataFrame([row for rows in Parallel(n_jobs)(jobs) for row in rows])


def compare_on_portfolios(table):
    rows = {}
    for way, runs in table.groupby("way"):
        sizes = runs["error"].abs()
        rows[way] = summary(runs) | {"median": sizes.median(), "typical": gmean(sizes + 0.01)}
    show("Errors", pd.DataFrame(rows).T)
    sizes = table.pivot(index="seed", columns="way", values="error").abs()
    excess = sizes["fit with shocks"] - sizes["denoise, then fit"]
    show("Where the VaR is worst, by comparison", sizes.loc[excess.nlargest(5).index])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("problem", choices=["portfolios", "call"])
    parser.add_argument("numbers", nargs="+", type=int)
    parser.add_argument("--model", choices=MODELS, default="blend")
    parser.add_argument("--partial", action="store_true")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    seeds = range(*options.numbers)
    if options.problem == "portfolios":
        jobs = (delayed(one_portfolio)(options.model, seed, options.partial) for seed in seeds)
        compare_on_portfolios(table_of(jobs, options.jobs))
    else:
        sizes = 1_000, 5_000, 50_000
        jobs = (delayed(one_call)(options.model, n, 100 + seed) for n in sizes for seed in seeds)
        show("The 40-year call", table_of(jobs, options.jobs).groupby(["way", "paths"]).mean())
