"""The CV regressor and the blend on large tables. Name a part to run only that one.

portfolios  The time on one thread and the errors, in percent of capital, on random portfolios. To
            compare with another release, run this part with that release's folder in PYTHONPATH.
millions    Ten million rows of ten factors from a memory-mapped file, beside a cubic.
workers     How many times as fast two workers are as one.
"""

import sys
import tempfile
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from _books import capital
from _common import rmse, show, timed
from _life_insurer import LifeInsurer
from _portfolios import RandomPortfolio
from scipy.stats import gmean
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_limits

import sklearn_lsmc as lsmc
from sklearn_lsmc.estimation import posterior_risk

CV = lsmc.ResponseClusteredRegressorCV(random_state=0)
MODELS = {"CV": CV, "blend": lsmc.BayesianLSMCRegressor(random_state=0)}


def one_fit(model, seed, n_rows):
    portfolio = RandomPortfolio(seed)
    portfolio.n_rows, portfolio.n_paths = n_rows, 1
    (X, lines), scenarios, var = portfolio.fitting_data(), portfolio.real_world(), portfolio.measure
    proxy, seconds = timed(clone(model).fit, X, lines.sum(axis=1))
    exact = portfolio.exact_value(scenarios)
    errors, losses = (
        100 * (proxy.predict(scenarios) - exact) / capital(var, exact),
        var.sign * exact,
    )
    estimate = posterior_risk(proxy, scenarios, var, random_state=0)
    return {
        "factors": "1 to 5" if X.shape[1] <= 5 else "8 to 30",
        "seconds": seconds,
        "tail": rmse(errors[losses >= np.quantile(losses, 2 * var.level - 1)]),
        "all": rmse(errors),
        "stated": 100 * estimate.sources["proxy"] / capital(var, exact),
        "holds": abs(estimate.value - var(exact)) <= 1.96 * estimate.sources["proxy"],
    }


def portfolios():
    warnings.simplefilter("ignore")
    for n_rows, seeds in {2**17: range(100, 116), 2**20: range(100, 104)}.items():
        runs = pd.DataFrame(
            {"model": name} | one_fit(model, seed, n_rows)
            for seed in seeds
            for name, model in MODELS.items()
        )
        runs = pd.concat([runs, runs.assign(factors="all")])
        how = dict.fromkeys(["seconds", "tail", "all", "stated"], gmean) | {
            "holds": "sum",
            "model": "size",
        }
        show(f"{n_rows:,} rows, {lsmc.__version__}", runs.groupby(["model", "factors"]).agg(how))


def millions(n_rows=10**7):
    insurer, rng = LifeInsurer(10), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        X = np.lib.format.open_memmap(Path(folder, "X.npy"), "w+", float, (n_rows, 10))
        y = np.empty(n_rows)
        for rows in np.split(np.arange(n_rows), 100):
            X[rows] = own = 1.5 * rng.normal(size=(len(rows), 10)) @ insurer.root.T
            y[rows] = insurer.inner(own, rng.normal(size=(len(rows), 3)))
        X, scenarios = np.load(X.filename, "r"), insurer.sample_scenarios(100_000, random_state=1)
        exact, found = insurer.exact_value(scenarios), {}
        tail, unit = exact < np.quantile(exact, 0.01), exact.mean() - np.quantile(exact, 0.005)
        for name, model in {"cubic": lsmc.LSMCRegressor(3), "CV": CV}.items():
            tracemalloc.start()
            proxy, seconds = timed(clone(model).fit, X, y)
            error = 100 * rmse(proxy.predict(scenarios[tail]) - exact[tail]) / unit
            peak = tracemalloc.get_traced_memory()[1] / 1e9
            found[name] = {"seconds": seconds, "GB": peak, "tail": error}
            tracemalloc.stop()
    show(f"{n_rows:,} rows", found)


def workers():
    insurer, rng = LifeInsurer(10), np.random.default_rng(0)
    X = insurer.sample_scenarios(32_768, random_state=0)
    Y = np.hstack([insurer.cash_flows(X, rng.normal(size=(len(X), 3))) for _ in range(2)])
    scorer, grid = lsmc.RiskMeasureScorer(), {"n_clusters": [2, 3, 4, 6]}
    jobs = {
        "six outputs": lambda n: clone(CV).set_params(n_jobs=n).fit(X, Y),
        "a search": lambda n: GridSearchCV(
            lsmc.ResponseClusteredRegressor(), grid, scoring=scorer, n_jobs=n, refit=False
        ).fit(X, Y.sum(axis=1)),
    }
    clone(CV).set_params(n_jobs=2).fit(X[:500], Y[:500])  # This starts the workers.
    show("Seconds", {name: {n: timed(job, n)[1] for n in (1, 2)} for name, job in jobs.items()})


if __name__ == "__main__":
    for part in (portfolios, millions, workers):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            with threadpool_limits(1):
                part()
