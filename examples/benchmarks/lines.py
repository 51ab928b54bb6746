"""A fit to a column per line, against a fit to the lines' total, on random portfolios.

plain   The portfolios that have several lines.
hedged  Each portfolio has one more line, which holds similar positions with the opposite sign.
study   A study's own fit to its total, against the sum of its fits to the lines.
many    The processor time and the memory for 2, 20 and 200 outputs, and those of separate fits.

The tail error is the RMSE in twice as many scenarios as lie beyond the VaR, in percent of capital.
Intervals are judged against the exact VaR of the same scenarios. A confident miss is off by over
four standard errors, and by over 5% of the total's capital.
"""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from _books import capital
from _common import rmse, show
from _portfolios import RandomPortfolio
from _studies import score
from joblib import Parallel, delayed
from scipy.stats import gmean

import sklearn_lsmc as lsmc
from sklearn_lsmc.estimation import posterior_risk, uncertain_values


class HedgedPortfolio(RandomPortfolio):
    """The last line sells 60 to 100% of each position, at a slightly different strike."""

    def __init__(self, seed):
        super().__init__(seed)
        self.hedge, rng = RandomPortfolio(seed), np.random.default_rng([10, seed])
        self.hedge.strike = self.strike + rng.normal(0, 0.2, len(self.strike))
        self.hedge.size = -self.size * rng.uniform(0.6, 1, len(self.size))

    def inner_lines(self, X, z):
        return np.c_[super().inner_lines(X, z), self.hedge.inner(X, z)]

    def exact_lines(self, X):
        return np.c_[super().exact_lines(X), self.hedge.exact_value(X)]


def one_portfolio(portfolio):
    warnings.simplefilter("ignore")
    (X, Y), scenarios, var = portfolio.fitting_data(), portfolio.real_world(), portfolio.measure
    if Y.shape[1] == 1:
        return []
    lines = portfolio.exact_lines(scenarios)
    exact = lines.sum(axis=1)
    percent, losses = capital(var, exact) / 100, var.sign * exact
    tail = losses >= np.quantile(losses, 2 * var.level - 1)

    def row(name, values, truth):
        estimate = values.estimate(var)
        miss, error = abs(estimate.value - var(truth)), estimate.sources["proxy"]
        return {
            "fit": name,
            "seed": portfolio.seed,
            "tail": rmse((values.value - truth)[tail]) / percent,
            "holds": miss <= 1.96 * error + 1e-9 * percent,
            "misses": miss > max(4 * error, 5 * percent),
        }

    fits = [lsmc.ResponseClusteredRegressorCV(random_state=0).fit(X, y) for y in (Y.sum(axis=1), Y)]
    of_total, values = (uncertain_values(fit, scenarios, random_state=0) for fit in fits)
    rows = [row("to the total", of_total, exact), row("sum of the lines", values.sum(), exact)]
    separate = sum(each.predict(scenarios) for each in fits[1].outputs_.values())
    error = rmse((separate - exact)[tail]) / percent
    rows.append({"fit": "separate fits", "seed": portfolio.seed, "tail": error})
    pairs = zip(values.columns, lines.T, strict=True)
    return rows + [row("each line", values[name], own) | {"tail": np.nan} for name, own in pairs]


def accuracy(kind, seeds):
    jobs = (delayed(one_portfolio)(kind(seed)) for seed in seeds)
    runs = pd.DataFrame([row for rows in Parallel(2)(jobs) for row in rows])
    how = {"seed": "count", "tail": gmean, "holds": "mean", "misses": "sum"}
    runs = runs.astype({"holds": float, "misses": float})
    show(kind.__name__, runs.groupby("fit", sort=False).agg(how).rename(columns={"seed": "count"}))
    tails = runs.dropna(subset="tail").pivot_table("tail", "seed", "fit")
    ratios = tails.div(tails["to the total"], axis=0).drop(columns="to the total")
    show("Tail errors over those of the fit to the total", ratios.agg([gmean, "median", "max"]))


def one_study(portfolio):
    warnings.simplefilter("ignore")
    names, factors = [f"line {j}" for j in np.unique(portfolio.line)], list(portfolio.feature_names)
    scenarios, var = pd.DataFrame(portfolio.real_world(10_000), columns=factors), portfolio.measure
    options = {"n_rounds": 3, "max_scenarios": 600, "random_state": portfolio.seed}
    study = lsmc.RiskStudy(scenarios, var, 32_768, lines=names, **options)
    while not study.done:
        request = study.ask()
        X = request.loc[request.index.repeat(request["n_inner"]), factors]
        rng = np.random.default_rng(request["seed"].tolist())
        paths = portfolio.inner_lines(X, rng.normal(size=(len(X), portfolio.n_inner_shocks)))
        study.tell(pd.DataFrame(paths, X.index, names).groupby("run").mean())
    exact, summed = (
        portfolio.exact_value(scenarios),
        sum(study.uncertain_values(line=name) for name in names),
    )
    own, of_lines = study.estimate(), summed.estimate(var)
    narrower = min(own, of_lines, key=lambda estimate: estimate.sources["proxy"])
    estimates = {"its own fit": own, "sum of the lines": of_lines, "the narrower": narrower}
    unit = capital(var, exact)
    return [{"total": name} | score(each, var(exact), unit) for name, each in estimates.items()]


def studies(seeds):
    portfolios = [each for each in map(RandomPortfolio, seeds) if each.line.any()]
    rows = Parallel(2)(map(delayed(one_study), portfolios))
    runs = pd.DataFrame([row for own in rows for row in own]).eval("error = abs(error)")
    how = {"error": ["count", "mean", "median"], "holds": "mean"}
    show("The absolute error of a study's VaR", runs.groupby("total", sort=False).agg(how))


def processor_time(function, *arguments):
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def with_outputs(n_outputs):
    rng, var = np.random.default_rng(0), lsmc.ValueAtRisk()
    X, scenarios = 1.5 * rng.normal(size=(1_000, 2)), rng.normal(size=(5_000, 2))
    Y = np.maximum((X + rng.normal(size=X.shape)) @ rng.uniform(size=(2, n_outputs)) - 1, 0)
    proxy, fit = processor_time(lsmc.SplineLSMCRegressor().fit, X, Y)
    _, separate = processor_time(lambda: [lsmc.SplineLSMCRegressor().fit(X, y) for y in Y.T])
    values = uncertain_values(proxy, scenarios, random_state=0)
    seconds = {"fit": fit, "separate fits": separate}
    seconds["one output's VaR"] = processor_time(values["y0"].estimate, var)[1]
    seconds["the sum's VaR"] = processor_time(posterior_risk, proxy, scenarios, var)[1]
    tracemalloc.start()
    posterior_risk(proxy, scenarios, var)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds | {"its MB": peak / 2**20}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=["plain", "hedged", "study", "many"])
    parser.add_argument("--seeds", nargs=2, type=int, default=[100, 200], metavar=("FIRST", "END"))
    options = parser.parse_args()
    if options.part == "many":
        show("Seconds, by the number of outputs", {n: with_outputs(n) for n in (2, 20, 200)})
    elif options.part == "study":
        studies(range(*options.seeds))
    else:
        kind = HedgedPortfolio if options.part == "hedged" else RandomPortfolio
        accuracy(kind, range(*options.seeds))
