"""The capital return of a group that runs its model once a quarter, from one table of results.

Each table has 65,536 paths on a design from 100,000 real-world scenarios of 16 factors. Errors are
in percent of capital, against the exact figures on the study's own scenarios. The intervals also
cover those scenarios, so they are judged against the figures of four million others. "Width" is one
over the root mean square of the errors in standard errors.

Give "plain" or "shocks" to run only that part, and a number of seeds in place of 40.
"""

import sys
import tempfile
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd
from _common import rmse, show
from _group import LINES, VAR, Group, market
from joblib import Parallel, delayed

from sklearn_lsmc import RiskStudy
from sklearn_lsmc.basis import sobol_design

N_ROWS, N_SCENARIOS, N_REPORTS = 65_536, 100_000, 20
#: The standard error of each line's accurate values, which is about 0.5% of the capital.
ACCURACY = 1.0


def scenarios_of(group, size, seed):
    """Return a quarter's scenarios. The second has a market move, and a wider calibration."""
    X = group.insurer.sample_scenarios(size, as_frame=True, random_state=seed)
    return X if group.size == 1 else market(1.05 * X)


def totals_of(group):
    return {"gross": lambda lines: lines.sum(axis=1), "before tax": group.before_tax}


def exact_figures(old, new, X, later):
    """Return every figure from the exact values. ``later`` holds the second quarter's scenarios."""
    found, lines, today = {}, old.lines(X), old.lines(old.base)
    totals = [*totals_of(old).values(), old.total]
    bridge = [total(today).item() - VAR(total(lines)) for total in totals]
    found["capital", "", ""] = bridge[-1]
    for name, step in zip(["before tax", "net"], np.diff(bridge), strict=True):
        found["bridge", name, "step"] = step
    for name in old.modules:
        found["module", name, "standalone"] = old.capital(X, lambda X, name=name: old.only(name, X))
    stages = [(old, old.base, X), (old, new.base, market(X)), (old, new.base, later)]
    positions = []
    for group, base, scenarios in [*stages, (new, new.base, later)]:
        value = group.exact(base).item()
        capital = value - VAR(group.exact(scenarios))
        positions.append([value, capital, value / capital])
    for name, steps in zip(
        ["market", "scenarios", "model"], np.diff(positions, axis=0), strict=True
    ):
        for column, step in zip(["base_value", "capital", "ratio"], steps, strict=True):
            found["change", name, column] = step
    return found


def study_of(group, scenarios, with_shocks, seed):
    X = sobol_design(N_ROWS, scenarios=scenarios, random_state=seed)
    z = np.random.default_rng(seed).normal(size=(len(X), len(LINES)))
    values, shocks = group.insurer.cash_flows(X, z), z if with_shocks else None
    return RiskStudy.from_results(
        scenarios, VAR, X, values, shocks=shocks, random_state=seed, **group.today()
    )


def failed_checks(study, group, scenarios, seed):
    """Return the checks that the report does not pass, given 200 accurate values."""
    X = sobol_design(256, scenarios=scenarios, random_state=seed + 1_000_000)[:200]
    noise = np.random.default_rng([1, seed]).normal(0, ACCURACY, (len(X), len(LINES)))
    values = group.insurer.exact_by_line(X) + noise
    study.add_validation(X, values, std_error=np.full(noise.shape, ACCURACY))
    with tempfile.TemporaryDirectory() as folder:
        study.report(path := Path(folder, "return.xlsx"))
        checks = pd.read_excel(path, "Checks")
    return [f"{e.Verdict}: {e.Check}" for e in checks.itertuples() if e.Verdict != "Passed"]


def one_run(with_shocks, seed, population):
    old, new = quarters()
    X, later = scenarios_of(old, N_SCENARIOS, seed), scenarios_of(new, N_SCENARIOS, seed + 10_000)
    first = study_of(old, X, with_shocks, seed)
    change = study_of(new, later, with_shocks, seed + 10_000).change(previous=first, market=market)
    change, capital = change.rename(columns={"std_error": "capital_std_error"}), first.capital()
    tables = {"change": change, "bridge": first.bridge(totals_of(old))}
    tables["module"] = first.allocate(modules=old.modules)
    own, rows = exact_figures(old, new, X, later), []
    for (kind, name, column), exact in own.items():
        value, std_error = capital.value, capital.std_error
        if kind != "capital":
            value, std_error = tables[kind].loc[name, [column, f"{column}_std_error"]]
        unit = 1.0 if column == "ratio" else own["capital", "", ""]
        score = (value - population[kind, name, column]) / std_error if std_error else np.nan
        rows.append((kind, name, column, 100 * (value - exact) / unit, score))
    error = capital.value - own["capital", "", ""]
    rows.append(("capital", "proxy's error alone", "", np.nan, error / capital.sources["proxy"]))
    return rows, failed_checks(first, old, X, seed) if seed < N_REPORTS else None


def quarters():
    old = Group()
    return old, Group(quarter=1, base=market(old.base))


if __name__ == "__main__":
    n_seeds = next((int(each) for each in sys.argv[1:] if each.isdigit()), 40)
    old, new = quarters()
    X = scenarios_of(old, 2**22, 99_999)
    population = exact_figures(old, new, X, market(1.05 * X))
    for paths in {"plain", "shocks"} & set(sys.argv) or ("plain", "shocks"):
        jobs = (delayed(one_run)(paths == "shocks", seed, population) for seed in range(n_seeds))
        rows, failures = zip(*Parallel(2)(jobs), strict=True)
        runs = pd.DataFrame(chain(*rows), columns=["kind", "name", "column", "error", "score"])
        how = {"RMSE": ("error", rmse), "width": ("score", lambda e: 1 / rmse(e))}
        how["holds"] = "score", lambda e: np.mean(e.dropna().abs() <= 1.96)
        show(f"From {paths} paths", runs.groupby(["kind", "name", "column"], sort=False).agg(**how))
        show("By kind", runs.dropna(subset="score").groupby("kind").agg(**how).drop(columns="RMSE"))
        failures = failures[:N_REPORTS]
        print(f"{sum(not each for each in failures)} of {len(failures)} reports pass every check.")
        print(pd.Series(list(chain(*failures)), dtype=object).value_counts().to_string())
