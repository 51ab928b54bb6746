"""What a design from the scenarios gains, alone and together with lines and shocks.

design      Compares it with as many real-world rows, and with a box, on random portfolios.
correlated  Compares it with a box on 25 correlated factors.
together    Finds how many plain real-world rows match a design with lines and shocks.

Errors are in percent of capital, and the columns are those of portfolios.py.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from _books import capital
from _common import rmse, show
from _portfolios import RandomPortfolio, call
from joblib import Parallel, delayed
from scipy.stats import gmean

from sklearn_lsmc import BayesianLSMCRegressor, ResponseClusteredRegressorCV, ValueAtRisk
from sklearn_lsmc.basis import sobol_design
from sklearn_lsmc.estimation import posterior_risk

MODELS = {"cv": ResponseClusteredRegressorCV, "blend": BayesianLSMCRegressor}
#: The rows of the design with lines and shocks, and the multiples of them that plain fits get.
N_ROWS, MULTIPLES = 2_048, (1, 8, 64)


def errors_of(proxy, scenarios, exact, var):
    percent, losses = capital(var, exact) / 100, var.sign * exact
    tail = losses >= np.quantile(losses, 2 * var.level - 1)
    predicted = proxy.predict(scenarios[tail]).reshape(tail.sum(), -1).sum(axis=1)
    estimate = posterior_risk(proxy, scenarios, var, random_state=0)
    error = var.sign * (estimate.value - var(exact))
    return {
        "tail": rmse(predicted - exact[tail]) / percent,
        "error": error / percent,
        "holds": abs(error) <= 1.96 * estimate.sources["proxy"],
    }


def design(seed, models):
    """The box is even in each factor's normal score up to 3.5, so it knows the true marginals."""
    portfolio, rng = RandomPortfolio(seed), np.random.default_rng([10, seed])
    scenarios, n = portfolio.real_world(), portfolio.n_rows
    exact, portfolio.design = portfolio.exact_value(scenarios), "box"
    designs = {
        "real-world": portfolio.outer(rng.normal(size=(n, portfolio.n_outer_shocks))),
        "box": portfolio.fitting_data()[0],
        "scenarios": sobol_design(n, scenarios=scenarios, random_state=seed),
    }
    shocks = rng.normal(size=(portfolio.n_paths, n, portfolio.n_inner_shocks))
    for rows, X in designs.items():
        y = np.mean([portfolio.inner(X, each) for each in shocks], axis=0)
        for name in models:
            proxy = MODELS[name](random_state=0).fit(X, y)
            row = {"model": name, "rows": rows, "factors": X.shape[1]}
            yield row | errors_of(proxy, scenarios, exact, portfolio.measure)


def correlated(seed, models):
    """A put on the mean of 25 normal factors with a correlation of 0.35, from 8,192 paths."""
    rng = np.random.default_rng([11, seed])
    scenarios = rng.multivariate_normal(np.zeros(25), 0.35 + 0.65 * np.eye(25), 20_000)
    exact = call(-scenarios.mean(axis=1) - 0.5, 0.5)
    designs = {
        "box": sobol_design(8_192, [(-4, 4)] * 25, random_state=seed),
        "scenarios": sobol_design(8_192, scenarios=scenarios, random_state=seed),
    }
    for rows, X in designs.items():
        y = np.maximum(rng.normal(-X.mean(axis=1) - 0.5, 0.5), 0)
        for name in models:
            proxy = MODELS[name](random_state=0).fit(X, y)
            row = {"model": name, "rows": rows, "factors": 25}
            yield row | errors_of(proxy, scenarios, exact, ValueAtRisk(0.995))


def together(seed, models):
    """Every row is one path. Plain fits see only the total."""
    portfolio, rng = RandomPortfolio(seed), np.random.default_rng([12, seed])
    scenarios = portfolio.real_world()
    judged = scenarios, portfolio.exact_value(scenarios), portfolio.measure
    X = sobol_design(N_ROWS, scenarios=scenarios, random_state=seed)
    plain = portfolio.outer(rng.normal(size=(N_ROWS * MULTIPLES[-1], portfolio.n_outer_shocks)))
    shocks = rng.normal(size=(len(plain), portfolio.n_inner_shocks))
    lines, totals = portfolio.inner_lines(X, shocks[:N_ROWS]), portfolio.inner(plain, shocks)
    for name in models:
        row = {"model": name, "factors": X.shape[1]}
        proxy = MODELS[name](random_state=0).fit(X, lines.squeeze(), shocks=shocks[:N_ROWS])
        yield row | {"rows": "all three"} | errors_of(proxy, *judged)
        for multiple in MULTIPLES:
            n = multiple * N_ROWS
            proxy = MODELS[name](random_state=0).fit(plain[:n], totals[:n])
            yield row | {"rows": f"plain x {multiple}"} | errors_of(proxy, *judged)


def matching_multiple(tails):
    """Interpolate the plain error on log scales, and extend the nearest segment beyond the ends."""
    plain = np.log([tails[f"plain x {multiple}"] for multiple in MULTIPLES])
    wanted, sizes = np.log(tails["all three"]), np.log(MULTIPLES)
    k = int(wanted < plain[1])
    slope = (sizes[k + 1] - sizes[k]) / (plain[k + 1] - plain[k])
    return np.exp(sizes[k] + slope * (wanted - plain[k]))


def show_multiples(table):
    """Show the multiple of the rows, with a 90% range from resampling the portfolios.

    Also show the share of portfolios in which the three remedies beat each plain fit.
    """
    rng, result = np.random.default_rng(0), {}
    for name, runs in table.groupby("model"):
        logs = np.log(runs.pivot(index="seed", columns="rows", values="tail"))
        samples = [logs, *(logs.sample(frac=1, replace=True, random_state=rng) for _ in range(999))]
        first, *others = (matching_multiple(np.exp(each.mean())) for each in samples)
        low, high = np.quantile(others, [0.05, 0.95])
        result[name] = {"multiple": first, "low": low, "high": high}
        for each in MULTIPLES:
            result[name][f"beats x {each}"] = (logs["all three"] < logs[f"plain x {each}"]).mean()
    show("Plain rows for the same tail error, as a multiple", result)


def summary(table):
    return table.groupby(["model", "rows"], sort=False).agg(
        fits=("tail", "size"),
        tail=("tail", gmean),
        error=("error", lambda errors: errors.abs().mean()),
        bias=("error", "mean"),
        holds=("holds", "mean"),
    )


def rows_of(part, seed, models):
    warnings.simplefilter("ignore")
    return [row | {"seed": seed} for row in part(seed, models)]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (design, correlated, together)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=parts)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["cv"])
    parser.add_argument("--seeds", nargs=2, type=int, default=[100, 200], metavar=("FIRST", "END"))
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    part, seeds = parts[options.part], range(*options.seeds)
    runs = Parallel(options.jobs)(delayed(rows_of)(part, seed, options.models) for seed in seeds)
    table = pd.DataFrame([row for rows in runs for row in rows])
    show("All portfolios", summary(table))
    if part is design:
        show("Up to five factors", summary(table[table["factors"] < 8]))
        show("Eight factors or more", summary(table[table["factors"] >= 8]))
    if part is together:
        show_multiples(table)
        show("Tail errors", table.pivot(index=["model", "seed"], columns="rows", values="tail"))
    ours = table[table["rows"].isin(["scenarios", "all three"])]
    show("The design's worst VaRs", ours.loc[ours["error"].abs().nlargest(5).index])
