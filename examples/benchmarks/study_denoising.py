"""Studies of 65,536 paths with and without denoising, against the exact VaR on their scenarios.

Errors are in percent of capital, measured from the mean of the exact values. Name some of the
parts on the command line to run only those.
"""

import runpy
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _books import TwentyOptions, capital
from _common import rmse, show
from _life_insurer import LifeInsurer
from _studies import (
    BUDGET,
    N_SCENARIOS,
    WITH_LONG_BOOKS,
    scenarios_and_values,
    score,
    seeds_of,
    summary,
)
from joblib import Parallel, delayed
from scipy.stats import gmean, norm, qmc

import sklearn_lsmc as lsmc

BOOKS = [
    *("GMIB", "endowment", "digitals", "butterfly", "strangles", "hedged barrier"),
    *("twenty options", "narrow dip", "heavy noise", "exchanges", "far call"),
]
SECONDS_PER_PATH = 0.01


def sobol_model(simulator, shocks):
    """Return the simulator as a model that gives each run a randomly shifted Sobol net."""

    def model(request):
        rng, n_inner = np.random.default_rng(request["seed"].tolist()), request["n_inner"].iloc[0]
        net = (qmc.Sobol(len(shocks), bits=30, rng=rng).random(n_inner) * 2**30).astype(int)
        cells = net ^ rng.integers(2**30, size=(len(request), 1, len(shocks)))
        z = norm.ppf((cells.reshape(-1, len(shocks)) + 0.5) / 2**30)
        X = request.iloc[:, : len(simulator.feature_names)].to_numpy().repeat(n_inner, axis=0)
        paths = pd.DataFrame(z, request.index.repeat(n_inner), shocks)
        return paths.assign(path=np.arange(len(z)), value=simulator.inner(X, z))

    return model


def one_study(book, method, seed):
    simulator, var = WITH_LONG_BOOKS[book]
    scenarios, exact = scenarios_and_values(book, seed)
    model, options = simulator, {}
    if method == "Sobol, denoised":
        shocks = [f"z{j}" for j in range(simulator.n_inner_shocks)]
        model = sobol_model(simulator, shocks)
        options = {"shocks": shocks, "n_inner": [4, 8, 16, 32]}
    study = lsmc.RiskStudy(scenarios, var, BUDGET, random_state=seed, **options)
    start = time.process_time()  # Each worker has one thread.
    estimate = study.run(model, sampler="random", denoise=method != "independent")
    seconds = time.process_time() - start
    found = score(estimate, var(exact), capital(var, exact))
    return {"book": book, "seconds": seconds} | found | {"error": var.sign * found["error"]}


def studies(method, n_seeds):
    jobs = [
        delayed(one_study)(book, method, int(seed))
        for book in BOOKS
        for seed in seeds_of(book, n_seeds, first=2_000)
    ]
    runs = pd.DataFrame(Parallel(2)(jobs))
    table = summary(runs).assign(seconds=runs.groupby("book")["seconds"].mean())
    show(f"{method}: {runs['holds'].mean():.1%} of {len(runs)} intervals hold", table)
    return table


def portfolios():
    denoised, plain = studies("denoised", 14), studies("independent", 14)
    paths = BUDGET * (plain["RMSE"] / denoised["RMSE"]) ** 2
    columns = {
        "millions of plain paths": paths / 1e6,
        "their hours": (paths * SECONDS_PER_PATH + plain["seconds"]) / 3_600,
        "minutes, denoised": (BUDGET * SECONDS_PER_PATH + denoised["seconds"]) / 60,
    }
    show("The same error without denoising", columns)
    other = studies("Sobol, denoised", 3)
    print(f"Sobol over independent paths, denoised: {gmean(other['RMSE'] / denoised['RMSE']):.2f}")


def one_insurer(has_controls, seed):
    insurer, var = LifeInsurer(), lsmc.ValueAtRisk(0.995, "lower")
    scenarios = insurer.sample_scenarios(N_SCENARIOS, as_frame=True, random_state=seed)
    exact = insurer.exact_value(scenarios)

    def model(request):
        rows = request.loc[request.index.repeat(request["n_inner"]), scenarios.columns]
        z = np.random.default_rng(request["seed"].tolist()).normal(size=(len(rows), 3))
        paths = insurer.martingale_tests(rows, z).assign(value=insurer.inner(rows, z))
        return paths.set_axis(rows.index).groupby("run").mean()

    tests = ["with_profits_index", "annuities_index", "unit_linked_index"] if has_controls else None
    study = lsmc.RiskStudy(scenarios, var, BUDGET, controls=tests, random_state=seed)
    return {"controls": has_controls} | score(study.run(model), var(exact), capital(var, exact))


def martingale_tests():
    jobs = [delayed(one_insurer)(each, seed) for each in (False, True) for seed in range(20)]
    show(
        "The insurer, with each run's mean tests",
        summary(pd.DataFrame(Parallel(2)(jobs)), "controls"),
    )


def one_million(seed, figure, base):
    book, var = TwentyOptions(), lsmc.ValueAtRisk(0.995)
    scenarios = book.sample_scenarios(2**20, random_state=seed)
    estimate = lsmc.RiskStudy(scenarios, var, BUDGET, random_state=seed).run(book)
    parts = {"error": estimate.value - figure} | estimate.sources
    return {name: 100 * part / (figure - base) for name, part in parts.items()}


def many_scenarios():
    """The total error, against the VaR of 16 million other scenarios."""
    book = TwentyOptions()
    exact = np.concatenate(
        [book.exact_value(book.sample_scenarios(2**20, random_state=100 + k)) for k in range(16)]
    )
    truth = lsmc.ValueAtRisk(0.995)(exact), exact.mean()
    runs = pd.DataFrame(Parallel(2)(delayed(one_million)(seed, *truth) for seed in range(6)))
    show("Twenty options with a million scenarios", runs.agg(rmse))


def lifelib_errors(seeds):
    plt.switch_backend("agg")
    example = runpy.run_path(str(Path(__file__).parents[1] / "tasks" / "plot_6_lifelib.py"))
    rows, exact = [], example["exact_capital"]
    for seed in seeds:
        for shocks in (None, example["SHOCKS"]):
            arguments = example["scenarios"], example["measure"]
            study = lsmc.RiskStudy(
                *arguments, shocks=shocks, random_state=seed, **example["settings"]
            )
            study.run(lambda request: example["value_paths"](request.reset_index()), n_parts=1)
            rows.append({"shocks": bool(shocks)} | score(study.capital(), exact, exact))
    return pd.DataFrame(rows)


def lifelib():
    runs = pd.concat(Parallel(2)(delayed(lifelib_errors)(range(k, 8, 2)) for k in range(2)))
    show("The capital of the gallery's lifelib model, from 24,000 paths", summary(runs, "shocks"))


if __name__ == "__main__":
    for part in (martingale_tests, lifelib, many_scenarios, portfolios):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
