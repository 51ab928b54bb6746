"""How often a study's intervals hold for questions that its rounds did not aim at.

Each study has 32,768 paths and 10,000 scenarios of its own. A plain study has three lines that
share their paths: the portfolio, a second holding of it at other levels, and a short hedge. A
denoised study has only the portfolio. Intervals are compared with the exact figure in the same
scenarios, so they leave out the source "scenarios". The width is one over the root mean square of
the errors in standard errors, so 1 is what the actual errors call for.
"""

import warnings

import numpy as np
import pandas as pd
from _books import BOOKS, MORE_BOOKS, BasketAndSpreads
from _common import rmse, show
from joblib import Parallel, delayed

import sklearn_lsmc as lsmc

SIMULATORS = {
    name: (BOOKS | MORE_BOOKS)[name][0]
    for name in ("GMIB", "butterfly", "endowment", "digitals", "strangles", "exchanges")
} | {"basket": BasketAndSpreads()}
#: Each line's size, and the shift of its factors in their standard deviations.
LINES = {"first": (1.0, 0.0), "second": (0.8, 0.4), "hedge": (-0.6, -0.2)}
SEEDS = {"plain": range(10), "denoised": range(10, 15)}


class Case:
    """A portfolio, its scenarios and its study."""

    def __init__(self, book, kind, seed):
        self.simulator, self.kind = SIMULATORS[book], kind
        self.seed = 100 * list(SIMULATORS).index(book) + seed
        rng = np.random.default_rng(self.seed)
        self.z = rng.normal(size=(10_000, self.simulator.n_outer_shocks))
        self.X, self.var = (
            self.simulator.outer(self.z),
            lsmc.ValueAtRisk(0.995, self.simulator.tail),
        )
        self.lines = list(LINES) if kind == "plain" else ["first"]

    def shifted(self, X, shift):
        """Move the factors, but keep prices positive."""
        low = self.X.min(axis=0)
        return np.maximum(X + shift * self.X.std(axis=0), np.where(low > 0, low / 100, -np.inf))

    def exact(self, X, lines=None):
        shifted = (LINES[line] for line in lines or self.lines)
        return sum(a * self.simulator.exact_value(self.shifted(X, b)) for a, b in shifted)

    def model(self, request):
        n_inner, simulator = int(request["n_inner"].iloc[0]), self.simulator
        X = request.iloc[:, : self.X.shape[1]].to_numpy(float).repeat(n_inner, axis=0)
        z = np.random.default_rng(request["seed"].tolist()).normal(
            size=(len(X), simulator.n_inner_shocks)
        )
        paths = {k: a * simulator.inner(self.shifted(X, b), z) for k, (a, b) in LINES.items()}
        return pd.DataFrame(
            {k: each.reshape(-1, n_inner).mean(axis=1) for k, each in paths.items()}
        )

    def study(self):
        lines = self.lines if self.kind == "plain" else None
        options = {"max_scenarios": 1_024, "lines": lines, "random_state": self.seed}
        study = lsmc.RiskStudy(self.X, self.var, 32_768, **options)
        study.run(self.model if lines else self.simulator, n_parts=1)
        return study

    def questions(self, study):
        """Yield each question's name, a function that answers it, and the exact answer."""
        var, exact, outer = self.var, self.exact(self.X), self.simulator.outer
        opposite = lsmc.ValueAtRisk(0.99, "lower" if var.tail == "upper" else "upper")
        measures = {"own figure": var, "median": lsmc.ValueAtRisk(0.5), "opposite tail": opposite}
        for name, measure in measures.items():
            yield name, lambda m=measure: study.estimate(m), measure(exact)
        for name, X in {"wider": outer(1.3 * self.z), "narrower": outer(0.7 * self.z)}.items():
            yield name, lambda X=X: study.estimate(scenarios=X), var(self.exact(X))
        moved = outer(self.z - 0.5 * np.eye(self.z.shape[1])[0])
        change, true = (
            study.uncertain_values(moved) - study.uncertain_values(),
            self.exact(moved) - exact,
        )
        yield "mean of a difference", change.mean, true.mean()
        yield (
            "VaR of a difference",
            lambda: change.estimate(lsmc.ValueAtRisk(0.9)),
            np.quantile(true, 0.9),
        )
        for other in self.lines[1:]:
            pair = study.uncertain_values(line="first") + study.uncertain_values(line=other)
            yield (
                f"first + {other}",
                lambda p=pair: p.estimate(var),
                var(self.exact(self.X, ["first", other])),
            )

    def scores(self, study):
        rows = []
        for name, answer, exact in self.questions(study):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                estimate = answer()
            error, std_error = estimate.value - exact, estimate.sources["proxy"]
            rows.append((name, error, std_error, abs(error) <= 1.96 * std_error, bool(caught)))
        values = study.uncertain_values(self.X[:1_000])
        errors, std_errors = values.value - self.exact(self.X[:1_000]), values.std_error
        holds = np.mean(np.abs(errors) <= 1.96 * std_errors)
        rows.append(("pointwise", rmse(errors), rmse(std_errors), holds, False))
        return pd.DataFrame(rows, columns=["question", "error", "std_error", "holds", "warned"])


def with_least_error(scores, case):
    """Add an error of 0.001% of the values' spread, as a figure on a floor has none at all."""
    least = 1e-5 * case.exact(case.X).std()
    is_figure, errors = scores["question"] != "pointwise", np.hypot(scores["std_error"], least)
    holds = (
        scores["holds"]
        .astype(float)
        .mask(is_figure, 1.0 * (scores["error"].abs() <= 1.96 * errors))
    )
    return scores.assign(std_error=errors, holds=holds)


def one_run(book, kind, seed):
    warnings.simplefilter("ignore")
    case = Case(book, kind, seed)
    return with_least_error(case.scores(case.study()), case).assign(book=book, kind=kind)


def report(runs):
    runs = runs.astype({"holds": float}).assign(score=runs["error"] / runs["std_error"])
    table = runs.groupby("question", sort=False).agg(
        runs=("holds", "size"),
        holds=("holds", "mean"),
        warned=("warned", "mean"),
        width=("score", lambda scores: 1 / rmse(scores.dropna())),
    )
    show("All runs", table)
    for key in ("kind", "book"):
        show("Intervals that hold", runs.pivot_table("holds", "question", key, sort=False), 2)


if __name__ == "__main__":
    jobs = ((book, kind, seed) for kind in SEEDS for book in SIMULATORS for seed in SEEDS[kind])
    report(pd.concat(Parallel(2)(delayed(one_run)(*job) for job in jobs)))
