"""ResponseClusteredRegressorCV against the staged default, the Bayesian blend and scikit-learn.

Each fit has 16,384 single paths, plain or denoised, and one thread. Errors are in percent of
capital. The tail is twice as many scenarios as lie beyond the VaR. An interval is compared with the
exact VaR of the same scenarios, so it leaves out the error of their sampling.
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

#: The slow models get fewer seeds where only their times and their tail errors are compared.
N_SEEDS, FEW_SEEDS = 10, 3
#: These portfolios played no part in the tuning.
UNSEEN = {
    name: (book, lsmc.ValueAtRisk(0.995, book.tail))
    for name, book in {"basket": BasketAndSpreads(), "pocket": Pocket()}.items()
}


def models(book, seed, values, n_factors):
    found = {
        "default": lsmc.ResponseClusteredRegressor(),
        "CV": lsmc.ResponseClusteredRegressorCV(random_state=seed),
    }
    if book in BOOKS and (values == "denoised" or seed < FEW_SEEDS):
        found["blend"] = lsmc.BayesianLSMCRegressor(random_state=seed)
    if book in BOOKS and seed < FEW_SEEDS:
        network = MLPRegressor(hidden_layer_sizes=32, solver="lbfgs", max_iter=500, random_state=0)
        found["MLP"] = TransformedTargetRegressor(
            make_pipeline(StandardScaler(), network), transformer=StandardScaler()
        )
    if book in BOOKS and seed == 0:
        degrees = [1, 2] if n_factors < 10 else [1]
        grid = {"n_clusters": [3, 6], "degree": [1, 2], "gate_degree": degrees}
        found["composed search"] = GridSearchCV(ComposedLocal(3, 1, 1, "lbfgs"), grid, cv=3)
    return found


def one_run(book, seed, values):
    warnings.simplefilter("ignore")
    simulator, var = (BOOKS | UNSEEN)[book]
    scenarios = simulator.sample_scenarios(20_000, random_state=1_000)
    exact = simulator.exact_value(scenarios)
    percent, losses = capital(var, exact) / 100, var.sign * exact
    tail = losses >= np.quantile(losses, 2 * var.level - 1)
    X, y = simulator.sample(16_384, random_state=seed, denoise=values == "denoised")
    rows = []
    for name, model in models(book, seed, values, X.shape[1]).items():
        _, seconds = timed(model.fit, X, y)
        predicted = model.predict(scenarios)
        row = {"values": values, "book": book, "seed": seed, "model": name, "seconds": seconds}
        row["VaR"] = (var(predicted) - var(exact)) / percent
        row["tail"] = rmse((predicted - exact)[tail]) / percent
        if name == "CV":
            estimate = posterior_risk(model, scenarios, var, random_state=seed)
            row["z"] = (estimate.value - var(exact)) / estimate.sources["proxy"]
        rows.append(row)
    return rows


def summarise(title, table, column, summary):
    by_book = table.pivot_table(column, ["values", "model"], "book", aggfunc=summary, sort=False)
    show(title, by_book.assign(**{"geometric mean": gmean(by_book[list(BOOKS)], axis=1)}))


runs = Parallel(2)(
    delayed(one_run)(book, seed, values)
    for values in ("plain", "denoised")
    for book in BOOKS | UNSEEN
    for seed in range(N_SEEDS)
)
table = pd.DataFrame([row for rows in runs for row in rows])
every_seed = table.groupby(["values", "book", "model"])["seed"].transform("size") == N_SEEDS
summarise(f"RMSE of the VaR over {N_SEEDS} seeds", table[every_seed], "VaR", rmse)
for n_seeds in (FEW_SEEDS, 1):
    first = table[(table.seed < n_seeds) & ((table.model != "composed search") | (n_seeds == 1))]
    summarise(f"RMSE in the tail over {n_seeds} seeds", first, "tail", rmse)
    summarise(f"Seconds over {n_seeds} seeds", first, "seconds", "mean")

scores = table.dropna().assign(holds=lambda rows: rows.z.abs() < 1.96)
for key in ("book", "values", scores.book.isin(BOOKS).rename("in the tuning")):
    show("95% intervals", scores.groupby(key, sort=False).agg({"holds": "mean", "z": rmse}))
