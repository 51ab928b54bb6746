"""Reading a denoised study on ten million scenarios: the time, the memory and the whole error.

The error is against the VaR of 60 million other scenarios, in percent of capital. Name a part on
the command line to run only that.
"""

import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from _common import rmse, show, timed
from _life_insurer import LifeInsurer
from _studies import BUDGET, WITH_LONG_BOOKS
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import sklearn_lsmc as lsmc
from sklearn_lsmc.estimation import posterior_risk

SIZE, PART = 10_000_000, 1_000_000


def finished_study(simulator, var, seed, **options):
    X = simulator.sample_scenarios(100_000, random_state=seed)
    study = lsmc.RiskStudy(X, var, BUDGET, random_state=seed, **options)
    study.run(simulator, n_parts=1)
    return study


def peak_gigabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e9


@threadpool_limits.wrap(1)
def speed():
    """The life insurer with 16 factors, on a memory-mapped file of normal scenarios."""
    insurer, var, rows = LifeInsurer(), lsmc.ValueAtRisk(0.995, "lower"), {}
    study, rng = finished_study(insurer, var, 0), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        file = np.lib.format.open_memmap(Path(folder) / "X.npy", "w+", float, (SIZE, 16))
        for start in range(0, SIZE, PART):
            file[start : start + PART] = rng.normal(size=(PART, 16)) @ insurer.root.T
        for X in (file[:PART], file):
            calls = {
                "predict": partial(study.proxy_.predict, X),
                "estimate": partial(study.estimate, scenarios=X),
                "capital, two workers": partial(study.capital, scenarios=X, n_jobs=2),
                "distribution": partial(study.distribution, scenarios=X),
                "posterior_risk": partial(posterior_risk, study.proxy_, X, var),
            }
            rows[f"{len(X):,}: seconds"] = {name: timed(call)[1] for name, call in calls.items()}
        rows["GB"] = {name: peak_gigabytes(calls[name]) for name in ("distribution",)}
    show("Time and memory", rows)


def exact_values(book, seed):
    simulator, _ = WITH_LONG_BOOKS[book]
    return simulator.exact_value(simulator.sample_scenarios(PART, random_state=seed))


def one_reading(book, seed, figure, capital):
    simulator, var = WITH_LONG_BOOKS[book]
    X = simulator.sample_scenarios(SIZE, random_state=100 + seed)
    estimate = finished_study(simulator, var, seed).estimate(scenarios=X)
    error, std_error = 100 * np.array([estimate.value - figure, estimate.std_error]) / capital
    return {
        "book": book,
        "error": error,
        "std_error": std_error,
        "holds": abs(error) < 1.96 * std_error,
    }


def accuracy(n_seeds=6):
    jobs = []
    for book in ("GMIB", "strangles", "exchanges"):
        parts = Parallel(2)(delayed(exact_values)(book, 1_000 + k) for k in range(60))
        values = np.concatenate(parts)
        figure = WITH_LONG_BOOKS[book][1](values)
        truth = figure, abs(figure - values.mean())
        jobs += [delayed(one_reading)(book, seed, *truth) for seed in range(n_seeds)]
    runs = pd.DataFrame(Parallel(2)(jobs)).groupby("book")
    show("The whole error", runs.agg({"error": rmse, "std_error": "mean", "holds": "mean"}))


if __name__ == "__main__":
    for part in (speed, accuracy):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
