"""Lines of business and rolling forward, on the life insurer with 16 factors.

Full studies have 65,536 independent paths and no denoising, and the others a sixteenth of that.
Errors are in percent of capital, which is measured from the mean of the exact values. They are
against the exact figures on the same scenarios. The intervals of tables cover the scenarios too, so
they are judged against the figures of two million other scenarios. Name some of the parts on the
command line to run only those.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from _common import rmse, show
from _life_insurer import LINES, LifeInsurer, lines_model
from _studies import BUDGET, N_SCENARIOS, score, summary
from joblib import Parallel, delayed

import sklearn_lsmc as lsmc
from sklearn_lsmc.attribution import allocate_capital

MEASURES = {"VaR": lsmc.ValueAtRisk(0.995, "lower"), "ES": lsmc.ExpectedShortfall(0.99, "lower")}
VAR, SMALL = MEASURES["VaR"], BUDGET // 16


def exact_allocation(values, base, measure):
    columns = {"contribution": allocate_capital(values, measure), "standalone": values.agg(measure)}
    return pd.DataFrame(columns).rsub(base, axis=0)


def one_allocation(name, seed, base, population):
    insurer, measure = LifeInsurer(), MEASURES[name]
    scenarios = insurer.sample_scenarios(N_SCENARIOS, as_frame=True, random_state=seed)
    options = {"lines": LINES, "base_value": base.to_dict(), "random_state": seed}
    study = lsmc.RiskStudy(scenarios, measure, BUDGET, **options)
    study.run(lines_model(insurer))
    found, exact = (
        study.allocate(),
        exact_allocation(insurer.exact_by_line(scenarios), base, measure),
    )
    rows, unit = [], exact["contribution"].sum() / 100
    for column, errors in [("contribution", "std_error"), ("standalone", "standalone_std_error")]:
        total_errors = found[column] - population[column]
        columns = {
            "error": (found[column] - exact[column]) / unit,
            "total error": total_errors / unit,
            "std_error": found[errors] / unit,
            "holds": total_errors.abs() <= 1.96 * found[errors],
        }
        rows.append(pd.DataFrame(columns).assign(measure=name, kind=column))
    return pd.concat(rows).rename_axis("line")


def lines(n_seeds=6):
    insurer = LifeInsurer()
    values = insurer.exact_by_line(insurer.sample_scenarios(2**21, random_state=10_000))
    jobs = [
        delayed(one_allocation)(name, seed, values.mean(), population)
        for first, (name, measure) in enumerate(MEASURES.items())
        for population in [exact_allocation(values, values.mean(), measure)]
        for seed in range(100 * first, 100 * first + n_seeds)
    ]
    runs = pd.concat(Parallel(2)(jobs))
    how = {"error": rmse, "total error": rmse, "std_error": "mean", "holds": "mean"}
    show("By line", runs.groupby(["kind", "measure", "line"]).agg(how))
    show("Intervals that hold", runs.groupby("kind")["holds"].mean())


def much_changed(n_factors=16):
    """Most of the guarantees are sold, and the annuities grow, so other scenarios are the worst."""
    insurer = LifeInsurer(n_factors, quarter=1)
    insurer.volumes = np.array([150.0, 2_500.0, 100.0])
    return insurer


class Reversed(LifeInsurer):
    """The firm has reinsured twice its business, so the old tail holds the best scenarios."""

    def positions(self, X):
        positions = super().positions(X).items()
        return {line: (*rest, [-n for n in held]) for line, (*rest, held) in positions}


def quarters_of(seed):
    warnings.simplefilter("ignore", lsmc.DataWarning)
    scenarios = LifeInsurer().sample_scenarios(N_SCENARIOS, as_frame=True, random_state=seed)
    rows, rng = [], np.random.default_rng(seed)

    def run(case, insurer, budget, previous=None, respects_seeds=True):
        exact = insurer.exact_value(scenarios)
        options = {"base_value": exact.mean(), "random_state": int(rng.integers(2**31))}
        if previous is None:
            study = lsmc.RiskStudy(scenarios, VAR, budget, **options)
        else:
            study = previous[0].roll_forward(budget, **options)
        study.run(lines_model(insurer, respects_seeds, by_line=False))
        capital = exact.mean() - VAR(exact)
        row = {"case": case} | score(study.capital(), capital, capital)
        if previous is not None:
            effect, std_error = study.change().loc["model"]
            error = effect - (capital - previous[1])
            row |= {"change": 100 * error / capital, "change holds": abs(error) <= 1.96 * std_error}
            row["fell back"] = "fit" in study.runs_.query("round == 2")["purpose"].to_numpy()
        rows.append(row)
        return study, capital

    first = later = run("full, quarter 0", LifeInsurer(), BUDGET)
    run("full, quarter 1", LifeInsurer(quarter=1), BUDGET)
    rows[-1]["change"] = rows[-1]["error"] - rows[0]["error"]
    for quarter in range(1, 5):
        later = run(f"rolled, quarter {quarter}", LifeInsurer(quarter=quarter), SMALL, later)
    for case, insurer, respects_seeds in [
        ("seeds ignored", LifeInsurer(quarter=1), False),
        ("much changed", much_changed(), True),
        ("reversed", Reversed(), True),
    ]:
        run(f"{case}, rolled", insurer, SMALL, first, respects_seeds)
        run(f"{case}, fresh", insurer, SMALL)
    return pd.DataFrame(rows)


def quarters(n_seeds=16):
    runs = pd.concat(Parallel(2)(delayed(quarters_of)(seed) for seed in range(n_seeds)))
    how = {"change": rmse, "change holds": "mean", "fell back": "mean"}
    show("Rolling forward", summary(runs, "case").join(runs.groupby("case").agg(how).astype(float)))


if __name__ == "__main__":
    for part in (lines, quarters):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
