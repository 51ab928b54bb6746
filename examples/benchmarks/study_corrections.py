"""What each of a study's corrections gains, measured by leaving it out.

Each correction is tried on the kind of study that it is meant for, with the same seeds with and
without it. "RMSE" is in percent of capital, as a geometric mean over the portfolios. "Width" is one
over the root mean square of the errors in standard errors. Name some of the kinds of study on the
command line to run only those.
"""

import sys
import warnings
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pandas as pd
from _books import capital
from _common import rmse, show
from _life_insurer import LifeInsurer, lines_model
from _studies import WITH_LONG_BOOKS, plain_model, score
from joblib import Parallel, delayed
from scipy.stats import gmean
from study_firm import VAR, Reversed, much_changed

import sklearn_lsmc as lsmc

#: What replaces each correction's code when it is left out.
SWITCHES = {
    "nothing": {},
    "widening": {"_sequential.engine.widening": lambda checks: 1.0},
    "distance": {"_sequential.errors.UNTESTED_WIDENING": 1.0},
    "one-sided stretches": {"_sequential.regression.drop_stretches": lambda *_: None},
    "midpoint": {"_uncertainty.figures.Figure.half_gap": 0.0},
    "misfit": {"_sequential.errors.Misfit.of": lambda *_: None},
    "exact band": {"_sequential.allocation._EXACT_BAND": 1.2},
    "unseen paths": {"denoising._crossfit._unseen_error": lambda *_: 0.0},
    "carried runs": {"_sequential.regression._CARRIED_SHARE": 0.0},
}
#: Each kind of study's portfolios, its number of seeds, and the corrections that are tried on it.
KINDS = {
    "plain": (
        ("GMIB", "butterfly", "digitals", "strangles", "exchanges", "pocket", "narrow dip"),
        8,
        ("widening", "distance", "one-sided stretches", "midpoint", "misfit"),
    ),
    "exact": (("strangles", "joint digitals", "exchanges"), 12, ("misfit", "exact band")),
    "denoised": (
        ("GMIB", "digitals", "strangles", "heavy noise", "far call"),
        8,
        ("unseen paths",),
    ),
    "rolled": (("much changed", "reversed"), 12, ("carried runs",)),
}


def without(correction):
    stack = ExitStack()
    for name, replacement in SWITCHES[correction].items():
        stack.enter_context(patch(f"sklearn_lsmc.{name}", replacement))
    return stack


def scores_of_new_study(kind, book, seed):
    simulator, var = WITH_LONG_BOOKS[book]
    seed = 10_000 * list(WITH_LONG_BOOKS).index(book) + 5_000 + seed
    X = simulator.sample_scenarios(10_000, as_frame=True, random_state=seed)
    exact = simulator.exact_value(X)

    def exact_model(request):
        values = simulator.exact_value(request[X.columns])
        return pd.DataFrame({"value": values, "std_error": 0.0}, request.index)

    model, budget, options = {
        "plain": (plain_model(simulator), 32_768, {"max_scenarios": 512}),
        "exact": (exact_model, 200, {"n_inner": 1}),
        "denoised": (simulator, 32_768, {"max_scenarios": 512}),
    }[kind]
    opposite = lsmc.ValueAtRisk(0.99, "lower" if var.tail == "upper" else "upper")
    questions = {"own": var, "median": lsmc.ValueAtRisk(0.5), "opposite": opposite}
    for correction in ("nothing", *KINDS[kind][2]):
        with without(correction):
            study = lsmc.RiskStudy(X, var, budget, random_state=seed, **options)
            study.run(model, n_parts=1)
            for question, measure in questions.items():
                found = score(study.estimate(measure), measure(exact), capital(var, exact))
                yield {"without": correction, "question": question} | found


def scores_of_rolled_study(kind, book, seed):
    X = LifeInsurer(8).sample_scenarios(10_000, as_frame=True, random_state=seed)
    first = lsmc.RiskStudy(X, VAR, 65_536, max_scenarios=1_024, random_state=seed)
    first.run(lines_model(LifeInsurer(8), by_line=False), n_parts=1)
    insurer = much_changed(8) if book == "much changed" else Reversed(8)
    exact = insurer.exact_value(X)
    for correction in ("nothing", *KINDS[kind][2]):
        with without(correction):
            study = first.roll_forward(4_096, random_state=seed)
            estimate = study.run(lines_model(insurer, by_line=False), n_parts=1)
        found = score(estimate, VAR(exact), capital(VAR, exact))
        yield {"without": correction, "question": "own"} | found


def one_case(kind, book, seed):
    warnings.simplefilter("ignore")
    scores = scores_of_rolled_study if kind == "rolled" else scores_of_new_study
    return pd.DataFrame(scores(kind, book, seed)).assign(book=book)


def summary(runs):
    errors = runs["error"] / np.hypot(runs["std_error"], 1e-3)  # A figure on a floor has no error.
    by_book = runs.groupby("book")["error"].agg(rmse).clip(lower=1e-3)
    holds = np.mean(errors.abs() <= 1.96)
    return pd.Series({"RMSE": gmean(by_book), "holds": holds, "width": 1 / rmse(errors)})


if __name__ == "__main__":
    for kind, (books, n_seeds, _) in KINDS.items():
        if kind in sys.argv or len(sys.argv) == 1:
            jobs = (delayed(one_case)(kind, book, k) for book in books for k in range(n_seeds))
            runs = pd.concat(Parallel(2)(jobs))
            show(
                kind, runs.groupby(["question", "without"], sort=False).apply(summary).sort_index()
            )
            own = runs[runs["question"] == "own"]
            show("Own figure", own.pivot_table("error", "without", "book", rmse, sort=False))
