"""The whole capital return of a group, from one study.

Errors are in percent of capital, against the exact figures on the study's own scenarios. The
intervals also cover the scenarios, so they are judged against the figures of a million others. Name
some of the parts on the command line to run only those.
"""

import sys
import warnings
from itertools import permutations

import numpy as np
import pandas as pd
from _common import rmse, show, timed
from _group import VAR, Group, market
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

import sklearn_lsmc as lsmc

LEVELS = [0.005, 0.1, 0.5, 0.9, 0.99]


def scenarios_of(group, size, seed):
    return group.insurer.sample_scenarios(size, as_frame=True, random_state=seed)


def exact_figures(group, X):
    """Return the capital, and the figures of the stresses and of the modules on their own."""
    today, found = group.exact(group.base).item(), {("capital", ""): group.capital(X)}
    for name, move in group.stresses.items():
        value, capital = group.exact(move(group.base)).item(), group.capital(X, move)
        found["stressed capital", name], found["stressed base value", name] = capital, value
        found["ratio", name] = value / capital
    for name in group.modules:
        found["module alone", name] = today - VAR(group.exact(group.only(name, X)))
    return found


def exact_splits(group, X):
    """Return the percentiles, and the contributions from the scenarios nearest to the figure."""
    today, values = group.exact(group.base).item(), group.exact(X)
    found = {("percentile", e): today - np.quantile(values, 1 - e) for e in LEVELS}
    near = X.iloc[np.argsort(np.abs(values - VAR(values)))[: len(X) // 400]]
    start, end = group.lines(group.base).iloc[0], group.lines(near)
    for line, step in (end - start).items():  # The total's gradient along the straight line.
        points = [start + t * (end - start) for t in np.arange(0.005, 1, 0.01)]
        rises = [group.total(e.assign(**{line: e[line] + 1e-4})) - group.total(e) for e in points]
        found["line's contribution", line] = -np.mean(np.mean(rises, axis=0) * step) / 1e-4
    orders = list(permutations(group.modules))
    for order in orders:
        moved, before = near.assign(**group.base.iloc[0]), today
        for module in order:
            moved[group.modules[module]] = near[group.modules[module]]
            after, key = group.exact(moved).mean(), ("module's contribution", module)
            found[key], before = found.get(key, 0) + (before - after) / len(orders), after
    scale = group.capital(X) / (
        today - group.exact(near).mean()
    )  # Their mean loss is a little off.
    found |= {key: scale * part for key, part in found.items() if key[0] != "percentile"}
    return found


def exact_steps(group, later, X):
    capitals = [group.capital(X), group.capital(X, market)]
    new = VAR(group.exact(market(1.05 * X)))
    capitals += [group.exact(later.base).item() - new, later.capital(market(1.05 * X))]
    steps = zip(("market", "scenarios", "model"), np.diff(capitals), strict=True)
    return {("step of the change", name): step for name, step in steps}


def answers(study, group):
    """Return a study's figures and their standard errors, under the keys of the exact ones."""
    capital, stresses = study.capital(), study.stress_test(group.stresses)
    modules, lines = study.allocate(modules=group.modules), study.allocate()
    tables = {
        "stressed capital": stresses[["capital", "capital_std_error"]],
        "stressed base value": stresses[["base_value", "base_value_std_error"]],
        "ratio": stresses[["ratio", "ratio_std_error"]],
        "module alone": modules[["standalone", "standalone_std_error"]],
        "module's contribution": modules[["contribution", "std_error"]],
        "line's contribution": lines[["contribution", "std_error"]],
        "percentile": study.distribution(LEVELS)[["loss", "std_error"]],
    }
    found = {(kind, row[0]): row[1:] for kind, e in tables.items() for row in e.itertuples()}
    return found | {("capital", ""): (capital.value, capital.std_error)}


def scored(found, population, own, unit):
    rows = [
        (*key, 100 * (value - own.get(key, np.nan)) / unit, (value - population[key]) / std_error)
        for key, (value, std_error) in found.items()
    ]
    return pd.DataFrame(rows, columns=["kind", "name", "error", "score"])


def one_large_study(n_factors, paths, is_covered, seed, population):
    warnings.simplefilter("ignore", lsmc.ExtrapolationWarning)  # Without cover, stresses warn.
    group = Group(n_factors)
    X = scenarios_of(group, 40_000, seed)
    study = group.study(X, 65_536, paths == "denoised", random_state=seed)
    if is_covered:
        study.cover(stresses=group.stresses, modules=group.modules)
    study.run(group.paths, n_parts=1)
    own, today = exact_figures(group, X), group.exact(group.base).item()
    capital, scenario = own["capital", ""], study.reverse_stress(200).to_frame().T
    validated = today - group.exact(study.ask_validation()[group.names])
    others = {
        "reverse stress": 100 * ((today - group.exact(scenario).item()) / 200 - 1),
        "share of validation in the tail": np.mean(validated >= 0.98 * capital),
    }
    others = pd.DataFrame({"kind": list(others), "name": "", "error": list(others.values())})
    runs = pd.concat([scored(answers(study, group), population, own, capital), others])
    return runs.assign(study=paths + ", covered" * is_covered)


def coverage(runs):
    scores = runs.dropna(subset="score").groupby("kind")["score"]
    how = {"cases": "size", "holds": lambda e: np.mean(e.abs() <= 1.96)}
    return scores.agg(**how, width=lambda e: 1 / rmse(e))


def large_studies(n_factors, n_seeds, variants):
    group = Group(n_factors)
    X = scenarios_of(group, 2**20, 10_000)
    population = exact_figures(group, X) | exact_splits(group, X)
    jobs = (
        delayed(one_large_study)(n_factors, *variant, seed, population)
        for seed in range(n_seeds)
        for variant in variants
    )
    runs = pd.concat(Parallel(2)(jobs))
    errors = runs[runs["kind"] != "ratio"].dropna(subset="error")
    show(
        f"RMSE on {n_factors} factors", errors.pivot_table("error", ["kind", "name"], "study", rmse)
    )
    shares = runs[runs["kind"].str.startswith("share")]
    show("The lowest share of validation in the tail", shares.groupby("study")["error"].min())
    show("Intervals", coverage(runs))


def accuracy():
    large_studies(16, 20, [("denoised", True), ("plain", True), ("plain", False)])


def many_factors():
    large_studies(40, 3, [("denoised", True), ("plain", True)])


def one_small_study(seed, population):
    warnings.simplefilter("ignore")
    group = Group(8)
    later, X = Group(8, 1, market(group.base)), scenarios_of(group, 10_000, seed)
    options = {"n_rounds": 3, "max_scenarios": 400, "random_state": seed}
    study = group.study(X, 32_768 // (1 + 3 * (seed % 2)), seed % 2, **options)
    study.cover(stresses=group.stresses, modules=group.modules).run(group.paths, n_parts=1)
    new = market(1.05 * scenarios_of(group, 10_000, 1_000 + seed))
    rolled = study.roll_forward(
        study.budget // 4, scenarios=new, **later.today(), random_state=seed
    )
    rolled.run(later.paths, n_parts=1)
    steps = rolled.change(market=market)[1:-1].itertuples()
    found = answers(study, group) | {("step of the change", row[0]): row[1:] for row in steps}
    return scored(found, population, {}, 1.0)


def intervals(n_seeds=60):
    """Small studies on 8 factors, half of them denoised, and each rolled forward by a quarter."""
    group = Group(8)
    X, later = scenarios_of(group, 2**20, 10_000), Group(8, 1, market(group.base))
    population = exact_figures(group, X) | exact_splits(group, X) | exact_steps(group, later, X)
    runs = pd.concat(Parallel(2)(delayed(one_small_study)(k, population) for k in range(n_seeds)))
    show("Intervals of small studies", coverage(runs))
    steps = runs[runs["kind"] == "step of the change"]
    show("The steps", coverage(steps.assign(kind=steps["name"])))


@threadpool_limits.wrap(1)
def daily_stresses(n_days=250):
    """The time of a stress test, in predictions of the firm's total for each move."""
    warnings.simplefilter("ignore", lsmc.ExtrapolationWarning)
    group, rng = Group(), np.random.default_rng(0)
    X, walk = scenarios_of(group, 100_000, 0), 0.03 * rng.normal(size=(n_days, 16)).cumsum(axis=0)
    moves = {day: lambda X, move=move: X + move for day, move in enumerate(walk)}
    study = lsmc.RiskStudy(X, VAR, 65_536, known=group.known, base=group.base, random_state=0)
    study.run(group.insurer, denoise=False)
    _, of_test = timed(study.stress_test, moves)
    of_prediction = np.median([timed(study.proxy_.predict, X)[1] for _ in range(9)])
    ratio = of_test / n_days / of_prediction
    print(f"\n{n_days} moves take {of_test:.0f} s, or {ratio:.2f} predictions each")


if __name__ == "__main__":
    for part in (daily_stresses, intervals, accuracy, many_factors):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
