"""Any regressor's error on random portfolios with exact values. This decides questions of tuning.

Give each model as a name from MODELS or as an expression, such as "LSMCRegressor(3)". Each gets
one fit per portfolio, on one thread. Errors are in percent of capital, in 20,000 scenarios.

tail      The geometric mean of the RMSE in twice as many scenarios as lie beyond the VaR.
over 20%  The number of portfolios whose VaR is off by more than 20%.
error     The VaR's mean absolute error.
bias      Its mean error, which is negative if the risk is understated.
holds     The share of 95% intervals that hold the exact VaR of the same scenarios, so they leave
          out the sampling of those.
misses    The number of confident misses, which are off by over four standard errors and over 5%.
"""

import argparse
import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
from _books import capital
from _common import rmse, show, timed
from _peers import least_errors, mgcv, network
from _portfolios import HarderPortfolio, RandomPortfolio
from joblib import Parallel, delayed
from scipy.stats import gmean
from sklearn.base import clone
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import all_estimators

import sklearn_lsmc as lsmc
from sklearn_lsmc.estimation import posterior_risk

MODELS = {
    "local": "ResponseClusteredRegressor()",
    "cv": "ResponseClusteredRegressorCV(random_state=0)",
    "blend": "BayesianLSMCRegressor(random_state=0)",
    "spline": "SplineLSMCRegressor()",
    "logistic": "gated(LogisticRegression())",
    "qda": "gated(regularised_qda())",
    "mlp": "gated(MLPClassifier(16, batch_size=500, learning_rate_init=0.02, random_state=0))",
    "boosting": "gated(HistGradientBoostingClassifier(random_state=0))",
    "sklearn-boosting": "HistGradientBoostingRegressor(random_state=0)",
    "sklearn-mlp": "network()",
}
GRID = {"n_clusters": [3, 6, 12], "degree": [1, 2]}


def regularised_qda():
    """Return a QDA that accepts a factor which is constant within a cluster."""
    return QuadraticDiscriminantAnalysis(solver="eigen", shrinkage=1e-3)


def build(expression, measure, scenarios):
    """Evaluate an expression, which may use ``measure`` and ``scenarios``."""
    names = dict(all_estimators()) | vars(lsmc) | {"measure": measure, "scenarios": scenarios}
    names |= {"network": network, "regularised_qda": regularised_qda}
    names["gated"] = lambda gate: lsmc.ResponseClusteredRegressor(
        classifier=make_pipeline(names["StandardScaler"](), gate)
    )
    return eval(expression, names)


def fits_of(name, X, y, measure, scenarios):
    """Return each fitted model that a name stands for by its label, and the seconds they took."""
    if name == "search":
        scoring = {"scorer": lsmc.RiskMeasureScorer(measure), "R2": "r2"}
        model = lsmc.ResponseClusteredRegressor()
        search, seconds = timed(
            GridSearchCV(model, GRID, scoring=scoring, refit=False, cv=3).fit, X, y
        )
        results = pd.DataFrame(search.cv_results_)
        best = {each: results["params"][results[f"rank_test_{each}"].idxmin()] for each in scoring}
        fits = {f"search by {k}": clone(model).set_params(**v).fit(X, y) for k, v in best.items()}
        return fits, seconds
    model, seconds = timed(build(MODELS.get(name, name), measure, scenarios).fit, X, y)
    if hasattr(model, "first_pass_"):
        return {f"{name}, first pass": model.first_pass_, name: model}, seconds
    return {name: model}, seconds


def one_run(name, portfolio):
    warnings.simplefilter("ignore")
    X, lines = portfolio.fitting_data()
    y, scenarios, var = lines.sum(axis=1), portfolio.real_world(), portfolio.measure
    exact = portfolio.exact_value(scenarios)
    percent, losses = capital(var, exact) / 100, var.sign * exact
    tail = losses >= np.quantile(losses, 2 * var.level - 1)

    def errors_of(predicted):
        error = var.sign * (var(predicted) - var(exact))
        return {"tail": rmse((predicted - exact)[tail]) / percent, "error": error / percent}

    if name == "limit":
        return [
            {"model": name, "tail": rmse(least_errors(portfolio, X, scenarios[tail])) / percent}
        ]
    if name == "mgcv":
        predicted, seconds = mgcv(X, y, scenarios)
        return [{"model": name, "seconds": seconds} | errors_of(predicted)]
    fits, seconds = fits_of(name, X, y, var, scenarios)
    rows = []
    for label, model in fits.items():
        rows.append({"model": label, "seconds": seconds} | errors_of(model.predict(scenarios)))
        if hasattr(model, "sample_y"):
            estimate = posterior_risk(model, scenarios, var, random_state=0)
            rows[-1]["miss"] = abs(estimate.value - var(exact)) / percent
            rows[-1]["std_error"] = estimate.sources["proxy"] / percent
    return rows


def rows_of(name, portfolio):
    """Return a portfolio's rows. A fit that fails gets no errors, and is counted."""
    try:
        rows = one_run(name, portfolio)
    except (ValueError, subprocess.CalledProcessError) as error:
        print(f"{name} failed on {portfolio}: {error}", file=sys.stderr)
        rows = [{"model": name}]
    return [row | {"seed": portfolio.seed} for row in rows]


def summary(runs):
    errors, bars = runs["error"].dropna(), runs.dropna(subset="miss")
    is_confident = (bars["miss"] > 4 * bars["std_error"]) & (bars["miss"] > 5)
    return {
        "fits": runs["tail"].count(),
        "tail": gmean(runs["tail"].dropna()),
        "over 20%": (errors.abs() > 20).sum(),
        "error": errors.abs().mean(),
        "bias": errors.mean(),
        "holds": (bars["miss"] <= 1.96 * bars["std_error"]).mean(),
        "misses": is_confident.sum(),
        "seconds": runs["seconds"].mean(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("models", nargs="+", help=f"{', '.join(MODELS)}, search, mgcv or limit")
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 100], metavar=("FIRST", "END"))
    parser.add_argument("--harder", action="store_true", help="add Pareto tails and barriers")
    parser.add_argument("--against", help="a checkout of another release, to run afterwards")
    parser.add_argument("--worst", type=int, default=0, help="list this many of the worst VaRs")
    options = parser.parse_args()
    kind = HarderPortfolio if options.harder else RandomPortfolio
    columns = ["model", "seed", "tail", "error", "miss", "std_error", "seconds"]
    for name in options.models:
        jobs = (delayed(rows_of)(name, kind(seed)) for seed in range(*options.seeds))
        table = pd.DataFrame([row for rows in Parallel(2)(jobs) for row in rows], columns=columns)
        by_model = {label: summary(runs) for label, runs in table.groupby("model", sort=False)}
        show(f"Release {lsmc.__version__}", pd.DataFrame(by_model).T)
        if options.worst:
            show("The worst VaRs", table.loc[table["error"].abs().nlargest(options.worst).index])
    if options.against:
        shared = ["--seeds", *map(str, options.seeds), *["--harder"] * options.harder]
        command = [sys.executable, __file__, *options.models, *shared]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": options.against}, check=True)
