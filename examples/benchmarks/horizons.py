"""Exposure profiles and projected capital, against exact values on the same paths.

An error is that of the worst date, in percent of the profile's peak, as a mean over the seeds. The
polynomials are fitted by the same backward pass. An interval holds if it covers the exact figure of
400,000 other paths. Dates at which the value is known without a regression are not counted. Name
some of the parts on the command line to run only those. The part "ore" needs the package
open-source-risk-engine.
"""

import sys
import time
import tracemalloc

import numpy as np
import pandas as pd
from _common import show
from _path_books import BermudanPut, BermudanSwaption, EquityBook, Guarantee, SpreadBook
from joblib import Parallel, delayed

from sklearn_lsmc import ExpectedExcess, LSMCRegressor, ValueAtRisk
from sklearn_lsmc.horizons import PathRegressor, project_capital, risk_profile

N_PATHS, N_SCENARIOS = 16_384, 20_000
MEASURES = {"mean": ExpectedExcess(0), "97.5%": ValueAtRisk(0.975)}


def profiles_of(values):
    return {name: np.array([each(v) for v in values.T]) for name, each in MEASURES.items()}


def exact_values(book, paths):
    return book.exact(paths) * (paths["discount"] if isinstance(book, BermudanSwaption) else 1)


def one_fit(book, seed, has_shocks, degree, population):
    is_swaption = isinstance(book, BermudanSwaption)
    paths = book.paths(10_000 if is_swaption else N_PATHS, seed)
    paths["shocks"] = paths["shocks"] if has_shocks else None
    model = PathRegressor(degree and LSMCRegressor(degree), random_state=seed).fit(**paths)
    new = book.paths(N_SCENARIOS, 1_000 + seed, real_world=True)
    options = {"physical": True, "discount": new["discount"]} if is_swaption else {}
    options["exercise_values"] = new.get("exercise_values")
    row = {"shocks": has_shocks, "model": f"degree {degree}" if degree else "default"}
    for name, exact in profiles_of(exact_values(book, new)).items():
        profile = risk_profile(model, new["states"], MEASURES[name], **options)[:-1]
        worst = np.abs(profile["figure"] - exact[:-1]).max()
        row[name] = 1e4 * worst if is_swaption else 100 * worst / exact.max()
        truth = population[name][:-1]
        row[f"{name} holds"] = np.mean((profile["low"] <= truth) & (truth <= profile["high"]))
        row[f"{name} squared error"] = np.mean((profile["figure"] - truth) ** 2)
        row[f"{name} variance"] = np.mean(profile["std_error"] ** 2)
    return row


def compare(title, book, n_seeds, degrees, n_peer_seeds=None):
    parts = [exact_values(book, book.paths(50_000, 10**6 + k, real_world=True)) for k in range(8)]
    population = profiles_of(np.vstack(parts))
    jobs = [
        delayed(one_fit)(book, seed, has_shocks, degree, population)
        for has_shocks in (True, False)
        for degree in (None, *degrees)
        for seed in range(n_peer_seeds or n_seeds if degree else n_seeds)
    ]
    table = pd.DataFrame(Parallel(2)(jobs)).groupby(["shocks", "model"]).mean()
    for name in MEASURES:
        ratios = table.pop(f"{name} variance") / table.pop(f"{name} squared error")
        table[f"{name} width"] = np.sqrt(ratios)
    show(title, table)


def put():
    compare("The Bermudan put", BermudanPut(), 8, [6], n_peer_seeds=4)


def swaption():
    compare("The swaption, in basis points of the notional", BermudanSwaption(), 8, [6], 4)


def ore(n_seeds=8):
    """Value ORE's own scenarios with ORE, and with our model. Both fit 10,000 other paths."""
    from _ore import run_ore

    book, rows = BermudanSwaption(), []
    for seed in range(n_seeds):
        discount, values, seconds = run_ore(10_000, 10_000, seed)
        new = book.paths_of(book.shocks_of(discount))
        exact = exact_values(book, new)[:, :-1].clip(min=0).mean(axis=0)
        rows.append(("ORE", 1e4 * np.abs(values.clip(min=0).mean(axis=0) - exact).max(), seconds))
        start = time.process_time()
        book.paths(10_000, 1_000 + seed)  # ORE's time includes the simulation of its scenarios.
        model = PathRegressor(random_state=seed).fit(**book.paths(10_000, seed))
        values = model.predict(new["states"], new["exercise_values"], physical=True)
        found = (values * new["discount"])[:, :-1].clip(min=0).mean(axis=0)
        rows.append(("ours", 1e4 * np.abs(found - exact).max(), time.process_time() - start))
    runs = pd.DataFrame(rows, columns=["engine", "error", "seconds"])
    show("The swaption beside ORE, in basis points", runs.groupby("engine").agg(["mean", "max"]))


def books():
    compare("Five stocks", EquityBook(), 4, [2, 3, 4, 5], n_peer_seeds=2)
    compare("Eight mean-reverting prices", SpreadBook(), 4, [2, 3], n_peer_seeds=2)


def capital(n_seeds=4):
    book, rows = Guarantee(), {}
    for has_shocks in (True, False):
        errors = []
        for seed in range(n_seeds):
            paths = book.paths(N_PATHS, seed)
            paths["shocks"] = paths["shocks"] if has_shocks else None
            model, funds = (
                PathRegressor().fit(**paths),
                book.paths(300, 1_000 + seed, True)["states"],
            )
            options = {"n_step_shocks": 1, "random_state": seed}
            found = project_capital(model, funds, book.step, ValueAtRisk(), **options)[:, :9]
            exact = book.exact_capital(funds)
            errors.append(100 * np.sqrt(np.mean((found - exact) ** 2, axis=0)) / exact.mean(axis=0))
        rows["with shocks" if has_shocks else "without"] = np.mean(errors, axis=0)
    show("The RMSE of the capital in each year, in percent of its mean", pd.DataFrame(rows).T)


def cost(call):
    """Return the processor time of a call, and its peak memory in a second run."""
    start = time.process_time()
    call()
    seconds = time.process_time() - start
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def speed():
    rows = {}
    for name, book, n_paths in [
        ("put, 50 dates", BermudanPut(), N_PATHS),
        ("put, 50 dates, four times the paths", BermudanPut(), 4 * N_PATHS),
        ("put, 100 dates", BermudanPut(100), N_PATHS),
        ("ten stocks, 20 dates", EquityBook(10), N_PATHS),
    ]:
        paths, new, model = book.paths(n_paths, 0), book.paths(100_000, 1, True), PathRegressor()
        states, payoffs = new["states"], new.get("exercise_values")
        fit = cost(lambda model=model, paths=paths: model.fit(**paths))
        arguments, options = (model, states, MEASURES["97.5%"]), {"exercise_values": payoffs}
        profile = cost(lambda a=arguments, o=options: risk_profile(*a, **o))
        rows[name] = {
            "fit, s": fit[0],
            "its memory / input": fit[1] / sum(each.nbytes for each in paths.values()),
            "profile of 100,000, s": profile[0],
            "memory / input": profile[1] / (states.nbytes + getattr(payoffs, "nbytes", 0)),
        }
    show("Time and memory", pd.DataFrame(rows).T)


if __name__ == "__main__":
    for part in (speed, put, swaption, ore, books, capital):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
