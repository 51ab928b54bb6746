"""How often a report's checks fail on studies in which nothing is wrong.

Each study has 65,536 paths and then a validation round of the default size. The seeds take turns
among three kinds of model: a plain function, one whose validation results have standard errors,
and a simulator with Sobol paths. The base value is the mean of the exact values. No picture is
drawn. The first argument is the number of seeds per portfolio, and the second the first seed.
"""

import sys
import warnings

import pandas as pd
from _common import show
from _studies import BUDGET, EVERY_BOOK, plain_model, scenarios_and_values, score, seeds_of
from joblib import Parallel, delayed

import sklearn_lsmc as lsmc
from sklearn_lsmc.reporting._checks import run_checks
from sklearn_lsmc.reporting._evidence import gather
from sklearn_lsmc.study._answers.report import study_request

MODELS = "plain", "standard errors", "Sobol"
#: A quarter of the default number of rows makes the fits quicker, and keeps all the paths.
MAX_SCENARIOS = 1_024


def validated_study(book, seed, kind):
    simulator, var = EVERY_BOOK[book]
    scenarios, exact = scenarios_and_values(book, seed)
    study = lsmc.RiskStudy(
        scenarios,
        var,
        BUDGET,
        max_scenarios=MAX_SCENARIOS,
        base_value=exact.mean(),
        random_state=seed,
    )
    model = simulator if kind == "Sobol" else plain_model(simulator)
    study.run(model, n_parts=1)
    request = study.ask_validation()
    if kind == "standard errors":
        X, n_inner = request.iloc[:, : scenarios.shape[1]], int(request["n_inner"].iloc[0])
        values, errors = simulator.sample_values(
            X.to_numpy(), n_inner=n_inner, return_std=True, random_state=seed + 1
        )
        study.tell(request.assign(value=values, std_error=errors))
    else:
        study.run(model, n_parts=1)
    return study, var(exact)


def one_report(book, seed):
    kind = MODELS[seed % len(MODELS)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Whatever matters in them is a check as well.
        study, exact = validated_study(book, seed, kind)
        evidence = gather(study_request(study._engine, None, {}))
    labels = {"book": book, "seed": seed, "model": kind}
    labels["holds"] = score(evidence.estimate, exact, evidence.scale)["holds"]
    return [
        labels | {"check": check.name, "verdict": check.verdict.value, "detail": check.detail}
        for check in run_checks(evidence)
    ]


def main(n_seeds=9, first=0):
    jobs = (
        delayed(one_report)(book, int(seed))
        for book in EVERY_BOOK
        for seed in seeds_of(book, n_seeds, first)
    )
    checks = pd.DataFrame([row for rows in Parallel(n_jobs=-1)(jobs) for row in rows])
    checks = checks.assign(**{v: checks["verdict"] == v for v in ("failed", "inconclusive")})
    columns = ["failed", "inconclusive"]
    reports = checks.groupby(["book", "seed", "model"], sort=False)[columns].any()
    show("Share of reports, by check", checks.groupby("check")[columns].mean())
    for by in ("book", "model"):
        show(f"Share of reports with any such check, by {by}", reports.groupby(by).mean())
    print(f"\nA check failed in {reports['failed'].sum()} of {len(reports)} reports.")
    for row in checks[checks["failed"]].itertuples():
        truth = "held" if row.holds else "missed"
        print(f"{row.book}, seed {row.seed} (the interval {truth}): {row.check}. {row.detail}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
