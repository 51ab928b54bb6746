"""The errors of studies and of ``refined_risk``, and how often their intervals hold.

Each run has 65,536 paths and scenarios of its own. Its error is against the exact figure on those
scenarios, so its interval is the one without the source "scenarios". Errors of VaR and ES are in
percent of capital, and the others in percent of the figure.
"""

import math

import numpy as np
import pandas as pd
from _books import BOOKS, FRESH_BOOKS, capital
from _common import rmse, show
from joblib import Parallel, delayed

import sklearn_lsmc as lsmc
from sklearn_lsmc.estimation import refined_risk

BUDGET, N_SCENARIOS = 65_536, 40_000
EVERY_BOOK = BOOKS | FRESH_BOOKS
KINDS = "VaR", "ES", "probability", "excess"


def one_run(method, book, kind, seed):
    simulator, var = EVERY_BOOK[book]
    scenarios = simulator.sample_scenarios(N_SCENARIOS, random_state=1_000 + seed)
    exact = simulator.exact_value(scenarios)
    measure = {
        "VaR": var,
        "ES": lsmc.ExpectedShortfall(var.level, var.tail),
        "probability": lsmc.ExceedanceProbability(var(exact), var.tail),
        "excess": lsmc.ExpectedExcess(var(exact), var.tail),
    }[kind]
    percent = (capital(var, exact) if kind in ("VaR", "ES") else measure(exact)) / 100
    if method == "refined":
        proxy = lsmc.AdaptiveLSMCRegressor().fit(*simulator.sample(BUDGET // 4, random_state=seed))
        budget = 3 * BUDGET // 4
        estimate = refined_risk(proxy, simulator, scenarios, measure, budget, random_state=seed)
    else:
        study = lsmc.RiskStudy(scenarios, measure, BUDGET, random_state=seed)
        estimate = study.run(simulator, sampler=method)
    error = (estimate.value - measure(exact)) / percent
    own = [part for name, part in estimate.sources.items() if name != "scenarios"]
    std_error = math.hypot(*own) / percent
    holds = abs(error) <= 1.96 * std_error
    return {"book": book, "kind": kind, "error": error, "std_error": std_error, "holds": holds}


def path_noise(book):
    """Return the error of a plain mean, had every path gone to the scenarios at the exact VaR."""
    simulator, var = EVERY_BOOK[book]
    scenarios = simulator.sample_scenarios(N_SCENARIOS, random_state=0)
    exact = simulator.exact_value(scenarios)
    nearest = scenarios[np.argsort(np.abs(exact - var(exact)))[:100]]
    n_inner = 10_000
    _, errors = simulator.sample_values(nearest, n_inner=n_inner, return_std=True, random_state=0)
    of_a_path = rmse(errors) * math.sqrt(n_inner)
    return 100 * of_a_path / math.sqrt(BUDGET) / capital(var, exact)


def first_seed(book, kind):
    """Each book and figure has seeds of its own, so that the runs are independent."""
    return 10_000 * list(EVERY_BOOK).index(book) + 100 * (KINDS.index(kind) + 1)


def report(method, books, seeds_by_kind):
    jobs = [
        delayed(one_run)(method, book, kind, first_seed(book, kind) + seed)
        for book in books
        for kind, n_seeds in seeds_by_kind.items()
        for seed in range(n_seeds)
    ]
    runs = pd.DataFrame(Parallel(2)(jobs))
    cells = runs.groupby(["book", "kind"], sort=False).agg({"error": rmse, "std_error": "mean"})
    ratios = cells["std_error"] / cells["error"]
    table = cells["error"].unstack(sort=False).add_prefix("RMSE, ")
    table["holds"] = runs.groupby("book")["holds"].mean()
    table["standard error / RMSE"] = ratios.groupby("book").mean()
    show(f"Method: {method}", table)
    print(f"{runs.holds.mean():.1%} of {len(runs)} intervals hold; ratio {np.mean(ratios):.2f}")


show("The paths' own noise", pd.DataFrame({"VaR": {book: path_noise(book) for book in EVERY_BOOK}}))
report("random", BOOKS, dict.fromkeys(KINDS, 12) | {"VaR": 50})
report("random", FRESH_BOOKS, dict.fromkeys(KINDS, 8) | {"VaR": 16})
report("sobol", BOOKS, {"VaR": 12})
report("refined", EVERY_BOOK, dict.fromkeys(KINDS, 7))
