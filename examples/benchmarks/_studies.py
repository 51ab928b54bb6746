"""What the benchmarks of studies share: a simulator as a plain function, and a study's score."""

import math

import numpy as np
from _books import BOOKS, FRESH_BOOKS, HARD_BOOKS, LONG_BOOKS, MORE_BOOKS
from _common import rmse

BUDGET, N_SCENARIOS = 65_536, 40_000
EVERY_BOOK = BOOKS | MORE_BOOKS | HARD_BOOKS | FRESH_BOOKS
WITH_LONG_BOOKS = EVERY_BOOK | LONG_BOOKS


def plain_model(simulator):
    """Return the simulator as a user's model: independent paths, and one value per run."""
    n_factors = len(simulator.feature_names)

    def model(request):
        n_inner = int(request["n_inner"].iloc[0])
        X = request.iloc[:, :n_factors].to_numpy(float).repeat(n_inner, axis=0)
        rng = np.random.default_rng(request["seed"].tolist())
        paths = simulator.inner(X, rng.standard_normal((len(X), simulator.n_inner_shocks)))
        return paths.reshape(-1, n_inner).mean(axis=1)

    return model


def scenarios_and_values(book, seed):
    """Return scenarios and their exact values. No two portfolios share a seed."""
    simulator, _ = WITH_LONG_BOOKS[book]
    scenarios = simulator.sample_scenarios(N_SCENARIOS, random_state=1_000 + seed)
    return scenarios, simulator.exact_value(scenarios)


def seeds_of(book, n_seeds, first=0):
    return 10_000 * list(WITH_LONG_BOOKS).index(book) + first + np.arange(n_seeds)


def score(estimate, exact, unit):
    """Compare an estimate with the exact figure on the same scenarios, in percent of ``unit``."""
    own = [part for name, part in estimate.sources.items() if name != "scenarios"]
    error, std_error = 100 * (estimate.value - exact) / unit, 100 * math.hypot(*own) / unit
    return {"error": error, "std_error": std_error, "holds": abs(error) <= 1.96 * std_error}


def summary(runs, by="book"):
    """Return the RMSE, the mean error, the coverage and the width of the intervals."""
    table = runs.groupby(by, sort=False).agg(
        RMSE=("error", rmse),
        mean_error=("error", "mean"),
        holds=("holds", "mean"),
        std_error=("std_error", "mean"),
    )
    return table.assign(ratio=table["std_error"] / table["RMSE"]).drop(columns="std_error")
