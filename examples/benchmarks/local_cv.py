"""ResponseClusteredRegressorCV against the staged default, the Bayesian blend and scikit-learn.

Each fit has 16,384 single paths, plain or denoised, and one thread. Errors are in percent of
capital, in 100,000 scenarios. The tail is twice as many scenarios as lie beyond the VaR. An
interval is compared with the exact VaR of the same scenarios, so it leaves out their sampling.
"""

import warnings

import numpy as np
import pandas as pd
from _books import BOOKS, BasketAndSpreads, Pocket, capital
from _common import ComposedLocal, rmse, show, timed
from joblib import Parallel, delayed
from scipy.stats import gmean
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_lsmc as lsmc
from sklearn_lsmc.estimation import posterior_risk

#: To save time, the blend's VaR gets fewer seeds, and the comparison of times and tails only one.
N_SEEDS, BLEND_SEEDS = 10, 4
#: These portfolios played no part in the tuning. They get half as many seeds.
UNSEEN = {
    name: (book, lsmc.ValueAtRisk(0.995, book.tail))
    for name, book in {"basket": BasketAndSpreads(), "pocket": Pocket()}.items()
}


def models(book, seed, values, n_factors):
    found = {
        "default": lsmc.ResponseClusteredRegressor(),
        "CV": lsmc.ResponseClusteredRegressorCV(random_state=seed),
    }
    if book in BOOKS and seed < (BLEND_SEEDS if values == "denoised" else 1):
        found["blend"] = lsmc.BayesianLSMCRegressor(random_state=seed)
    if book in BOOKS and seed == 0:
        network = MLPRegressor(hidden_layer_sizes=32, solver="lbfgs", max_iter=500, random_state=0)
        found["MLP"] = TransformedTargetRegressor(
            make_pipeline(StandardScaler(), network), transformer=StandardScaler()
        )
    if book in BOOKS and seed == 0 and values == "plain":
        degrees = [1, 2] if n_factors < 10 else [1]
        grid = {"n_clusters": [3, 6], "degree": [1, 2], "gate_degree": degrees}
        found["composed search"] = GridSearchCV(ComposedLocal(3, 1, 1, "lbfgs"), grid, cv=3)
    return found


def real_world(book):
    simulator, _ = (BOOKS | UNSEEN)[book]
    scenarios = simulator.sample_scenarios(100_000, random_state=1_000)
    return scenarios, simulator.exact_value(scenarios)


def one_run(book, seed, values, scenarios, exact):
    warnings.simplefilter("ignore")
    simulator, var = (BOOKS | UNSEEN)[book]
    percent, losses = capital(var, exact) / 100, var.sign * exact
    tail = losses >= np.quantile(losses, 2 * var.level - 1)
    X, y = simulator.sample(16_384, random_state=seed, denoise=values == "denoised")
    rows = []
    for name, model in models(book, seed, values, X.shape[1]).items():
        _, seconds = timed(model.fit, X, y)
        predicted = model.predict(scenarios)
        row = {"values": values, "book": book, "seed": seed, "model": name, "seconds": seconds}
        row["VaR"] = (var(predicted) - var(exact)) / percent
        row["VaR of 20,000"] = (var(predicted[:20_000]) - var(exact[:20_000])) / percent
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


worlds = {book: real_world(book) for book in BOOKS | UNSEEN}
runs = Parallel(2)(
    delayed(one_run)(book, seed, values, *worlds[book])
    for values in ("plain", "denoised")
    for book in BOOKS | UNSEEN
    for seed in range(N_SEEDS if book in BOOKS else N_SEEDS // 2)
)
table = pd.DataFrame([row for rows in runs for row in rows])
ours = table[table.model.isin(["default", "CV"])]
for column in ("VaR", "VaR of 20,000", "all", "tail"):
    summarise(f"RMSE: {column}", ours, column, rmse)
paired = table[table.model.isin(["CV", "blend"]) & (table["values"] == "denoised")]
summarise(f"RMSE of the VaR, {BLEND_SEEDS} seeds", paired[paired.seed < BLEND_SEEDS], "VaR", rmse)
summarise("RMSE in the tail, one seed", table[table.seed == 0], "tail", rmse)
summarise("Seconds, one seed", table[table.seed == 0], "seconds", "mean")

scores = table.dropna().assign(holds=lambda rows: rows.z.abs() < 1.96)
for key in ("book", "values", scores.book.isin(BOOKS).rename("in the tuning")):
    show("95% intervals", scores.groupby(key, sort=False).agg({"holds": "mean", "z": rmse}))
