"""Which score chooses the best number of clusters and degrees for a local proxy?

Each score picks one candidate by five-fold cross-validation on 16,384 single paths. The chosen
model is refitted, and its RMSE is measured against exact values over twice the measure's tail. The
tables divide that error by the error of the best candidate in hindsight, and give geometric means
over the seeds. The scorer was tuned on the first eight portfolios, with other seeds and 8,192 rows.
"""

import numpy as np
import pandas as pd
from _books import BOOKS, FRESH_BOOKS, MORE_BOOKS, capital
from _common import rmse, show
from joblib import Parallel, delayed
from scipy.stats import gmean
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sklearn_lsmc import BayesianLSMCRegressor, ResponseClusteredRegressor, RiskMeasureScorer

PORTFOLIOS = BOOKS | MORE_BOOKS | FRESH_BOOKS
N_SEEDS = {"denoised": 4, "noisy": 8}


def one_search(name, values, seed):
    simulator, measure = PORTFOLIOS[name]
    X, y = simulator.sample(16_384, denoise=values == "denoised", random_state=seed)
    scenarios = simulator.sample_scenarios(20_000, random_state=1_000)
    reference = scenarios, BayesianLSMCRegressor(random_state=seed).fit(X, y).predict(scenarios)
    scoring = {
        "squared error": "neg_mean_squared_error",
        "scorer": RiskMeasureScorer(measure),
        "blend's figure": RiskMeasureScorer(measure, reference=reference),
        "blend's tail": RiskMeasureScorer(measure, reference=reference, error="tail"),
    }
    # A gate of high degree in many factors has too many terms to be worth trying.
    gate_degrees = [1, 2, 3] if X.shape[1] <= 6 else [1, 2] if X.shape[1] <= 12 else [1]
    grid = {"n_clusters": [2, 3, 6], "gate_degree": gate_degrees, "degree": [1, 2]}
    model = ResponseClusteredRegressor()
    results = GridSearchCV(model, grid, scoring=scoring, refit=False).fit(X, y).cv_results_

    fresh = simulator.sample_scenarios(40_000, random_state=1_001)
    exact = simulator.exact_value(fresh)
    losses = measure.sign * exact
    tail = losses >= np.quantile(losses, 2 * measure.level - 1)
    fits = [clone(model).set_params(**each).fit(X, y).predict(fresh) for each in results["params"]]
    errors = np.array([rmse((fit - exact)[tail]) for fit in fits])
    rows = []
    for score in scoring:
        best = np.argmin(results[f"rank_test_{score}"])
        of_figure = abs(measure(fits[best]) - measure(exact)) / capital(measure, exact)
        row = {"ratio": errors[best] / errors.min(), "figure": 100 * of_figure}
        rows.append(row | {"portfolio": name, "score": score})
    return rows


for values, n_seeds in N_SEEDS.items():
    jobs = [delayed(one_search)(name, values, s) for name in PORTFOLIOS for s in range(n_seeds)]
    runs = pd.DataFrame([row for rows in Parallel(2)(jobs) for row in rows])
    table = runs.pivot_table("ratio", "portfolio", "score", aggfunc=gmean, sort=False)
    table.loc["geometric mean"] = gmean(table)
    table.loc["the figure's mean error, % of capital"] = runs.groupby("score")["figure"].mean()
    show(f"Tail RMSE of the chosen model over the best in hindsight, on {values} values", table)
