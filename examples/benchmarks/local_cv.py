"""ResponseClusteredRegressorCV against the staged fit, on the project's own portfolios.

Each fit has 16,384 single paths, plain or denoised, and one thread. Errors are in percent of
capital, in 100,000 scenarios. The tail is twice as many scenarios as lie beyond the VaR. An
interval is compared with the exact VaR of the same scenarios, so it leaves out their sampling.
"""

import warnings

import numpy as np
import pandas as pd
from _books import BOOKS, BasketAndSpreads, Pocket, capital
from _common import rmse, show, timed
from joblib import Parallel, delayed
from scipy.stats import gmean

import sklearn_lsmc as lsmc
from sklearn_lsmc.estimation import posterior_risk

N_SEEDS = 10
#: These portfolios get half as many seeds.
FURTHER = {
    name: (book, lsmc.ValueAtRisk(0.995, book.tail))
    for name, book in {"basket": BasketAndSpreads(), "pocket": Pocket()}.items()
}


def models(seed):
    return {
        "staged": lsmc.ResponseClusteredRegressor(joint=False),
        "CV": lsmc.ResponseClusteredRegressorCV(random_state=seed),
    }


def real_world(book):
    simulator, _ = (BOOKS | FURTHER)[book]
    scenarios = simulator.sample_scenarios(100_000, random_state=1_000)
    return scenarios, simulator.exact_value(scenarios)


def one_run(book, seed, values, scenarios, exact):
    warnings.simplefilter("ignore")
    simulator, var = (BOOKS | FURTHER)[book]
    percent, losses = capital(var, exact) / 100, var.sign * exact
    tail = losses >= np.quantile(losses, 2 * var.level - 1)
    X, y = simulator.sample(16_384, random_state=seed, denoise=values == "denoised")
    rows = []
    for name, model in models(seed).items():
        _, seconds = timed(model.fit, X, y)
        predicted = model.predict(scenarios)
        row = {"values": values, "book": book, "seed": seed, "model": name, "seconds": seconds}
        row["VaR"] = (var(predicted) - var(exact)) / percent
        row["all"] = rmse(predicted - exact) / percent
        row["tail"] = rmse((predicted - exact)[tail]) / percent
        if name == "CV":
            estimate = posterior_risk(model, scenarios, var, random_state=seed)
            row["z"] = (estimate.value - var(exact)) / estimate.sources["proxy"]
        rows.append(row)
    return rows


def summarise(title, table, column, summary):
    by_book = table.pivot_table(column, ["values", "model"], "book", aggfunc=summary, sort=False)
    show(title, by_book.assign(**{"geometric mean": gmean(by_book[list(BOOKS)], axis=1)}))


worlds = {book: real_world(book) for book in BOOKS | FURTHER}
runs = Parallel(2)(
    delayed(one_run)(book, seed, values, *worlds[book])
    for values in ("plain", "denoised")
    for book in BOOKS | FURTHER
    for seed in range(N_SEEDS if book in BOOKS else N_SEEDS // 2)
)
table = pd.DataFrame([row for rows in runs for row in rows])
for column in ("VaR", "all", "tail"):
    summarise(f"RMSE: {column}", table, column, rmse)

scores = table.dropna().assign(holds=lambda rows: rows.z.abs() < 1.96)
for key in ("book", "values"):
    show("95% intervals", scores.groupby(key, sort=False).agg({"holds": "mean", "z": rmse}))
