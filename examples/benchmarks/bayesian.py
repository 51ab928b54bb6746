"""Every regressor's error on portfolios with exact values, and how the blend's error bars hold.

Each fit has 16,384 rows of one path. Errors are in percent of capital, over 40,000 scenarios and
over the worst of them, which are twice as many as lie in the measure's tail. Name some of the
models on the command line to fit only those.
"""

import sys

import numpy as np
import pandas as pd
from _books import BOOKS, Digitals, capital
from _common import rmse, show, timed
from joblib import Parallel, delayed
from scipy.stats import gmean

import sklearn_lsmc as lsmc

N_SEEDS = 10


def models(seed):
    return {
        "Bayesian": lsmc.BayesianLSMCRegressor(random_state=seed),
        "Local CV": lsmc.ResponseClusteredRegressorCV(random_state=seed),
        "Neural": lsmc.NeuralLSMCRegressor(random_state=seed),
        "Spline": lsmc.SplineLSMCRegressor(),
        "Auto": lsmc.AutoLSMCRegressor(random_state=seed),
        "Adaptive": lsmc.AdaptiveLSMCRegressor(),
        "Local": lsmc.ResponseClusteredRegressor(),
        "Lasso": lsmc.LassoLSMCRegressor(),
        "Cubic": lsmc.LSMCRegressor(3),
    }


def one_run(book, seed):
    simulator, measure = BOOKS[book]
    scenarios = simulator.sample_scenarios(40_000, random_state=1_000)
    exact = simulator.exact_value(scenarios)
    percent = capital(measure, exact) / 100
    losses = measure.sign * exact
    tail = losses >= np.quantile(losses, 2 * measure.level - 1)
    X, y = simulator.sample(16_384, random_state=seed)
    rows = []
    for name, model in models(seed).items():
        if name not in (sys.argv[1:] or [name]):
            continue
        _, seconds = timed(model.fit, X, y)
        errors = (model.predict(scenarios) - exact) / percent
        row = {"book": book, "model": name, "seconds": seconds}
        row |= {"overall": rmse(errors), "tail": rmse(errors[tail])}
        if name == "Bayesian":
            _, std = model.predict(scenarios[tail], return_std=True)
            row["band holds"] = np.mean(np.abs(errors[tail]) < 1.96 * std / percent)
        rows.append(row)
    return rows


runs = Parallel(2)(delayed(one_run)(book, seed) for book in BOOKS for seed in range(N_SEEDS))
table = pd.DataFrame([row for rows in runs for row in rows])
for column, summary in {"overall": rmse, "tail": rmse, "seconds": np.mean}.items():
    by_book = table.pivot_table(column, "model", "book", aggfunc=summary, sort=False)
    show(column, by_book.assign(**{"geometric mean": gmean(by_book, axis=1)}))

blend = table[table.model == "Bayesian"]
show(
    "Tail values that the blend's bands hold",
    blend.groupby("book", sort=False)["band holds"].mean(),
)

times = {}
for n_rows in (2**14, 2**17, 2**20):
    sample = Digitals().sample(n_rows, random_state=0)
    times[n_rows] = timed(lsmc.BayesianLSMCRegressor(random_state=0).fit, *sample)[1]
show("Seconds for the blend by rows, on four factors", pd.Series(times))
