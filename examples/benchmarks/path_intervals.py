"""Exposures, credit charges, margins and Greeks, with their intervals, against exact values.

Fits have 8,192 paths. An error is that of the worst date, in percent of the profile's peak, as a
mean over the seeds, and is measured on the same new paths. An interval holds if it covers the exact
figure of 400,000 other paths. Name some of the parts on the command line to run only those.
"""

import sys
import time

import numpy as np
import pandas as pd
from _common import show
from _path_books import BermudanPut, NettingSet, Straddle
from joblib import Parallel, delayed
from scipy.stats import norm, qmc
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from sklearn_lsmc import BayesianLSMCRegressor, ExpectedExcess, LSMCRegressor, ValueAtRisk
from sklearn_lsmc.attribution import sensitivities
from sklearn_lsmc.denoising import denoise
from sklearn_lsmc.exercise import LongstaffSchwartzPolicy
from sklearn_lsmc.horizons import PathRegressor, project_capital, risk_profile

N_PATHS, N_NEW, N_SEEDS, EXPOSURE = 8_192, 20_000, 20, ExpectedExcess(0)
DRIVERS = "shocks", "martingales", "neither"


def over_seeds(function, cases, n_seeds=None):
    """Return the rows that the function gives for each case and seed."""
    jobs = (delayed(function)(*case, seed) for case in cases for seed in range(n_seeds or N_SEEDS))
    return pd.DataFrame([row for rows in Parallel(2)(jobs) for row in rows])


def with_only(driver, paths):
    return {name: each for name, each in paths.items() if name == driver or name not in DRIVERS}


def judged(table, exact, truth):
    """Compare a profile with the exact one on the same paths, and with the true one."""
    holds = ((table["low"] <= truth) & (truth <= table["high"]))[truth > 0]
    return {
        "error": 100 * np.abs(table["figure"] - exact).max() / exact.max(),
        "holds": holds.mean(),
        "variance": np.mean(table["std_error"] ** 2),
        "squared error": np.mean((table["figure"] - truth) ** 2),
    }


def summary(rows, keys):
    table = rows.groupby(keys, sort=False).mean()
    return table.assign(width=np.sqrt(table.pop("variance") / table.pop("squared error")))


def normal_numbers(kind, n_dates, seed):
    """Return random, antithetic or Sobol numbers. A bridge gives Sobol's first to the last date."""
    if kind in ("random", "antithetic"):
        z = np.random.default_rng(seed).normal(size=(N_PATHS, n_dates))
        return z if kind == "random" else np.vstack([z[::2], -z[::2]])
    z = norm.ppf(qmc.Sobol(n_dates, rng=seed).random(N_PATHS))
    if kind == "Sobol":
        return z
    order = np.argsort([-((date + 1) & -(date + 1)) for date in range(n_dates - 1)], kind="stable")
    order = np.append(n_dates - 1, order)
    walks = z @ np.linalg.cholesky(np.minimum.outer(order, order) + 1.0).T
    return np.diff(walks[:, np.argsort(order)], axis=1, prepend=0)


def one_put(book, truth, driver, kind, seed):
    paths = book.paths_of(normal_numbers(kind, 12, seed))
    paths["martingales"] = paths["states"] * paths["discount"]
    model = PathRegressor(random_state=seed).fit(**with_only(driver, paths))
    new = book.paths(N_NEW, 1_000 + seed)
    profile = risk_profile(model, new["states"], EXPOSURE, exercise_values=new["exercise_values"])
    row = {"put": f"{book.strike} at {book.rate:.0%}", "driver": driver, "numbers": kind}
    row["rule kept"] = len(model.exercise_dates_) > 1
    return [row | judged(profile, book.exact(new).mean(axis=0), truth)]


def puts(kinds=("random",), terms=((100, 0.02), (80, 0.05))):
    cases = []
    for strike, rate in terms:
        book = BermudanPut(12, strike, rate)
        truth = book.exact(book.paths(400_000, 10**6)).mean(axis=0)
        cases += [(book, truth, driver, kind) for driver in DRIVERS for kind in kinds]
    show("Expected exposure", summary(over_seeds(one_put, cases), ["put", "driver", "numbers"]))


def generators():
    puts(("random", "antithetic", "Sobol", "Sobol with a bridge"), [(110, 0.05)])


def basket_paths(n_paths, seed):
    """A call on the mean of four stocks, which is worth 28.006 and never worth stopping early."""
    z = np.random.default_rng(seed).normal(size=(n_paths, 10, 4))
    moves = 0.4 * 0.5**0.5 * z @ np.linalg.cholesky(0.5 + 0.5 * np.eye(4)).T - 0.04
    spots = 100 * np.exp(np.cumsum(np.insert(moves, 0, 0, axis=1), axis=1))
    return spots, np.maximum(spots.mean(axis=2) - 100, 0)


def one_basket(name, seed):
    learners = {
        "default": None,
        "boosting": HistGradientBoostingRegressor(),
        "forest": RandomForestRegressor(10, min_samples_leaf=5, max_features=2),
    }
    spots, payoffs = basket_paths(N_PATHS, seed)
    model = PathRegressor(learners[name], random_state=seed)
    model.fit(spots, exercise_values=payoffs, exercise_dates=range(1, 11))
    price = model.uncertain_values(*basket_paths(1_000, 1_000 + seed)).mean().loc[0]
    row = {"learner": name, "price": price["figure"], "std_error": price["std_error"]}
    row["holds"] = price["low"] <= 28.006 <= price["high"]
    return [row | {"rule kept": len(model.exercise_dates_) > 1}]


def one_policy(seed):
    spots, payoffs = (each[:, 1:] for each in basket_paths(N_PATHS, seed))
    policy = LongstaffSchwartzPolicy().fit(spots, payoffs)
    spots, payoffs = (each[:, 1:] for each in basket_paths(200_000, 1_000 + seed))
    cost = np.mean(payoffs[:, -1] - policy.cash_flows(spots, payoffs))
    return [{"rule kept": any(policy.continuation_models_), "cost": cost}]


def basket():
    rows = over_seeds(one_basket, [("default",), ("boosting",), ("forest",)])
    show("The basket call", rows.groupby("learner", sort=False).mean())
    show("The policy's false rule", over_seeds(one_policy, [()], 40).agg(["mean", "max"]))


def credit_figures(values, discount, apply):
    """Return the exposures with and without collateral, and each path's credit charge for both."""
    losses = 0.6 * -np.diff(np.exp(-0.02 * NettingSet.quarters), prepend=1)
    figures = {
        "exposure": apply(values, lambda v: np.maximum(v[:, 1::2], 0)),
        "collateralised exposure": apply(values, lambda v: np.maximum(v[:, 1::2] - v[:, ::2], 0)),
    }
    for name, exposures in list(figures.items()):
        charge = apply(exposures, lambda e, d: (e * d) @ losses, discount[:, 1::2])
        figures[name.replace("exposure", "CVA")] = charge
    return figures


def exact_credit_figures(book, paths):
    figures = credit_figures(book.exact(paths), paths["discount"], lambda v, f, *d: f(v, *d))
    return {name: np.atleast_1d(values.mean(axis=0)) for name, values in figures.items()}


def one_netting_set(book, truth, seed):
    paths, new, rows = book.paths(N_PATHS, seed), book.paths(N_PATHS, 1_000 + seed), []
    exact = exact_credit_figures(book, new)
    for driver in DRIVERS:
        model = PathRegressor(random_state=seed).fit(**with_only(driver, paths))
        values = model.uncertain_values(new["states"])
        figures = credit_figures(values, new["discount"], type(values).apply)
        for name, uncertain in figures.items():
            table = uncertain.mean()
            if "CVA" in name:
                columns = [table.value, table.std_error, *table.interval]
                table = pd.DataFrame([columns], columns=["figure", "std_error", "low", "high"])
            row = {"figure": name, "driver": driver}
            rows.append(row | judged(table, exact[name], truth[name]))
    return rows


def netting():
    book = NettingSet()
    parts = Parallel(2)(
        delayed(lambda k: exact_credit_figures(book, book.paths(20_000, 10**6 + k)))(k)
        for k in range(20)
    )
    truth = {name: np.mean([part[name] for part in parts], axis=0) for name in parts[0]}
    rows = over_seeds(one_netting_set, [(book, truth)])
    show("The netting set", summary(rows, ["figure", "driver"]).sort_index())


def one_margin(book, dates, seed):
    """Compare margins with a fine quadrature on 100 of 2,000 paths, and with the normal method."""
    model = PathRegressor(random_state=seed).fit(**with_only("shocks", book.paths(N_PATHS, seed)))
    states = np.atleast_3d(book.paths(2_000, 1_000 + seed)["states"])
    n_shocks = states.shape[2]
    options = {"n_step_shocks": n_shocks, "dates": dates, "return_std": True, "random_state": seed}
    margins, errors = project_capital(model, states, book.step, ValueAtRisk(0.99), **options)
    z = norm.ppf(qmc.Sobol(n_shocks, rng=seed).random(2**14))
    exact, normal = np.empty((2, 100, len(dates)))
    for column, date in enumerate(dates):
        now = book.value(date, states[:, date]).ravel()
        for path in range(100):
            later = book.value(date + 1, book.step(date + 1, states[[path] * len(z), date], z))
            exact[path, column] = np.quantile(later, 0.99) - now[path]
        squares = (book.value(date + 1, states[:, date + 1]).ravel() - now) ** 2
        variances = LSMCRegressor(2).fit(states[:, date], squares).predict(states[:100, date])
        normal[:, column] = norm.ppf(0.99) * np.sqrt(variances.clip(min=0))
    peak, misses = exact.mean(axis=0).max() / 100, margins[:100] - exact
    row = {"book": type(book).__name__, "holds": np.mean(np.abs(misses) <= 1.96 * errors[:100])}
    for name, miss in (("ours", misses), ("normal", normal - exact)):
        row[f"{name}, profile"] = np.abs(miss.mean(axis=0)).max() / peak
        row[f"{name}, by path"] = np.sqrt(np.mean(miss**2, axis=0)).max() / peak
    return [row]


def margin():
    cases = [(Straddle(), [1, 8, 16, 22]), (NettingSet(), [20, 50, 70])]
    show("Initial margin", over_seeds(one_margin, cases).groupby("book").mean())


def margin_speed():
    """Time the nine steps before the netting set's option expires, where its value bends most."""
    book, seconds = NettingSet(), {}
    paths = with_only("shocks", book.paths(N_PATHS, 0))
    paths = {name: each[:, 45:55] for name, each in paths.items()}
    model = PathRegressor(random_state=0).fit(**paths)

    def step(date, states, z):
        return book.step(date + 45, states, z)

    for n_paths in (2_000, 20_000):
        states, start = book.paths(n_paths, 1)["states"][:, 45:55], time.process_time()
        project_capital(model, states, step, ValueAtRisk(0.99), n_step_shocks=2, random_state=0)
        seconds[n_paths] = time.process_time() - start
    show("Seconds for nine steps", pd.Series(seconds).to_frame("project_capital"))


def one_set_of_greeks(seed):
    """Strangles on four stocks, a year before they expire."""
    rng, sizes = np.random.default_rng(seed), np.array([1.0, 0.8, -0.6, 1.2])
    X, new = (100 * np.exp(0.2 * rng.normal(size=(n, 4))) for n in (16_384, 500))
    z = rng.normal(size=X.shape)
    spots = X * np.exp(0.2 * z - 0.02)
    y = (np.maximum(90 - spots, 0) + np.maximum(spots - 110, 0)) @ sizes
    proxy = BayesianLSMCRegressor(random_state=seed).fit(
        X, denoise(X, y, shocks=z, random_state=seed)
    )
    d = np.log(new[..., None] / [90, 110]) / 0.2 + 0.1
    gammas = np.exp(-(d**2) / 2).sum(axis=2) / (np.sqrt(2 * np.pi) * 0.2 * new)
    rows = []
    for order, exact in ((1, sizes * (norm.cdf(d).sum(axis=2) - 1)), (2, sizes * gammas)):
        found, errors = map(np.asarray, sensitivities(proxy, new, order=order, return_std=True))
        row = {"order": order, "error": 100 * np.linalg.norm(found - exact) / np.linalg.norm(exact)}
        row["holds"] = np.mean(np.abs(found - exact) <= 1.96 * errors)
        rows.append(row | {"width": np.linalg.norm(errors) / np.linalg.norm(found - exact)})
    return rows


def greeks():
    show("Greeks", over_seeds(one_set_of_greeks, [()]).groupby("order").mean())


if __name__ == "__main__":
    for part in (margin_speed, puts, generators, basket, netting, margin, greeks):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
