"""The errors of studies, ``refined_risk`` and ``posterior_risk``, and how their intervals hold.

Each run has scenarios of its own, and 65,536 paths, or 16,384 for ``posterior_risk``. Its error is
against the exact figure on those scenarios, so its interval is the one without the source
"scenarios". Errors of VaR and ES are in percent of capital, measured from the mean of the exact
values, and the others in percent of the figure. A negative error understates the risk.
"""

import math

import pandas as pd
from _books import capital
from _common import rmse, show
from _studies import BUDGET, EVERY_BOOK, plain_model, scenarios_and_values, score, seeds_of, summary
from joblib import Parallel, delayed

import sklearn_lsmc as lsmc
from sklearn_lsmc.estimation import posterior_risk, refined_risk

KINDS = "VaR", "ES", "probability", "excess"


def estimate_by(method, simulator, scenarios, measure, seed):
    if method == "refined_risk":
        proxy = lsmc.AdaptiveLSMCRegressor().fit(*simulator.sample(BUDGET // 4, random_state=seed))
        budget = 3 * BUDGET // 4
        return refined_risk(proxy, simulator, scenarios, measure, budget, random_state=seed)
    if method == "posterior_risk":
        proxy = lsmc.BayesianLSMCRegressor(random_state=seed)
        proxy.fit(*simulator.sample(BUDGET // 4, random_state=seed))
        return posterior_risk(proxy, scenarios, measure, random_state=seed)
    study = lsmc.RiskStudy(scenarios, measure, BUDGET, random_state=seed)
    model = simulator if method == "Sobol paths" else plain_model(simulator)
    return study.run(model, denoise=False)


def one_run(method, book, kind, seed):
    simulator, var = EVERY_BOOK[book]
    scenarios, exact = scenarios_and_values(book, seed)
    measure = {
        "VaR": var,
        "ES": lsmc.ExpectedShortfall(var.level, var.tail),
        "probability": lsmc.ExceedanceProbability(var(exact), var.tail),
        "excess": lsmc.ExpectedExcess(var(exact), var.tail),
    }[kind]
    estimate = estimate_by(method, simulator, scenarios, measure, seed)
    is_value = kind in ("VaR", "ES")
    found = score(estimate, measure(exact), capital(var, exact) if is_value else measure(exact))
    found["error"] *= var.sign if is_value else 1
    return {"book": book, "kind": kind} | found


def path_noise(book):
    """Return the error of a plain mean, had every path gone to the scenarios at the exact VaR."""
    simulator, var = EVERY_BOOK[book]
    scenarios, exact = scenarios_and_values(book, 0)
    nearest = scenarios[abs(exact - var(exact)).argsort()[:100]]
    n_inner = 10_000
    _, errors = simulator.sample_values(nearest, n_inner=n_inner, return_std=True, random_state=0)
    of_a_path = rmse(errors) * math.sqrt(n_inner)
    return 100 * of_a_path / math.sqrt(BUDGET) / capital(var, exact)


def runs_of(method, n_seeds, kinds=("VaR",)):
    jobs = [
        delayed(one_run)(method, book, kind, int(seed))
        for book in EVERY_BOOK
        for kind in kinds
        for seed in seeds_of(book, n_seeds, first=100 * (KINDS.index(kind) + 1))
    ]
    return pd.DataFrame(Parallel(2)(jobs))


def report(method, n_seeds):
    runs = runs_of(method, n_seeds)
    table = summary(runs)
    show(f"The VaR, with {method}", table)
    held, ratio = runs["holds"].mean(), table["ratio"].mean()
    print(f"{held:.1%} of {len(runs)} intervals hold; standard error / RMSE is {ratio:.2f}")


report("independent paths", 60)
report("posterior_risk", 60)
report("refined_risk", 60)
report("Sobol paths", 25)
others = runs_of("independent paths", 2, KINDS[1:])
show("Intervals that hold for the other measures", others.groupby("kind")["holds"].mean())
show("The paths' own noise", pd.Series({book: path_noise(book) for book in EVERY_BOOK}))
