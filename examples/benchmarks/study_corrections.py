"""What each of a study's corrections gains, measured by leaving it out.

Each correction is tried on the kind of portfolio that it is meant for, with the same seeds on both
sides. Errors are in percent of capital, and the intervals leave out the source "scenarios".
"""

import sys
import warnings
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import pandas as pd
from _books import capital
from _common import rmse, show
from _studies import EVERY_BOOK, plain_model, score
from joblib import Parallel, delayed

import sklearn_lsmc as lsmc
from sklearn_lsmc._sequential.regression import Valuations

#: For each correction: the function to replace, a stand-in that does nothing, the kind of study,
#: its portfolios and the number of seeds.
CORRECTIONS = {
    "no stretched tails": (
        "_sequential.regression.drop_uncertain_tails",
        lambda proxy: None,
        "plain",
        ["GMIB", "endowment", "strangles", "knock-out puts"],
        4,
    ),
    "unseen paths": (
        "denoising._crossfit._unseen_error",
        lambda sample, noise: 0.0,
        "denoised",
        ["heavy noise", "far call"],
        5,
    ),
    "noisy bands": (
        "denoising._crossfit._downweight_noisy_bands",
        lambda network, train, held_out: (train, held_out),
        "denoised",
        ["butterfly", "narrow dip", "digitals"],
        3,
    ),
    "carried-over runs": (
        "_sequential.rolling.repeats._carried_over",
        lambda ledger, *_: Valuations(ledger.scenarios[:0], np.empty(0), np.empty(0)),
        "reversed",
        ["endowment", "strangles"],
        4,
    ),
}


def seeded_model(simulator, sign):
    """Return a model whose runs depend on their own seeds alone, as rolling forward needs."""

    def model(request):
        X, runs = request.iloc[:, :-2].to_numpy(float), request[["n_inner", "seed"]].to_numpy()
        shocks = [
            np.random.default_rng(s).normal(size=(n, simulator.n_inner_shocks)) for n, s in runs
        ]
        paths = simulator.inner(X.repeat(runs[:, 0], axis=0), np.vstack(shocks))
        return sign * np.add.reduceat(paths, np.cumsum(runs[:, 0]) - runs[:, 0]) / runs[:, 0]

    return model


def one_run(name, book, seed):
    warnings.simplefilter("ignore")
    target, stand_in, kind, _, _ = CORRECTIONS[name]
    simulator, var = EVERY_BOOK[book]
    scenarios = simulator.sample_scenarios(10_000, random_state=1_000 + seed)
    exact = simulator.exact_value(scenarios) * (-1 if kind == "reversed" else 1)

    def new_study():
        return lsmc.RiskStudy(scenarios, var, 32_768, max_scenarios=1_024, random_state=seed)

    if kind == "reversed":
        (year_end := new_study()).run(seeded_model(simulator, 1), n_parts=1)
    models = {"plain": plain_model(simulator), "reversed": seeded_model(simulator, -1)}
    rows = []
    for side, context in {
        "with": nullcontext(),
        "without": patch(f"sklearn_lsmc.{target}", stand_in),
    }.items():
        study = (
            year_end.roll_forward(4_096, random_state=seed) if kind == "reversed" else new_study()
        )
        with context:
            estimate = study.run(models.get(kind, simulator), n_parts=1)
        row = score(estimate, var(exact), capital(var, exact))
        rows.append(row | {"correction": name, "book": book, "side": side})
    return rows


jobs = [
    delayed(one_run)(name, book, seed)
    for name, (*_, books, n_seeds) in CORRECTIONS.items()
    if name in (sys.argv[1:] or [name])
    for book in books
    for seed in range(n_seeds)
]
runs = pd.DataFrame([row for rows in Parallel(2)(jobs) for row in rows])
cells = runs.groupby(["correction", "book", "side"], sort=False)
show("By portfolio", cells.agg({"error": rmse, "std_error": "mean", "holds": "mean"}).unstack())
