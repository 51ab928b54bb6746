"""ResponseClusteredRegressor with joint=True: searches with other gates, and a million rows.

Each search has 16,384 denoised single paths. Errors are RMSEs of the VaR in percent of capital. The
portfolios with a barrier are left out.
"""

import tracemalloc
import warnings

import pandas as pd
from _books import BOOKS, capital
from _common import rmse, show, timed
from joblib import Parallel, delayed
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_lsmc import ResponseClusteredRegressor, RiskMeasureScorer

NETWORK = MLPClassifier(16, batch_size=1_000, learning_rate_init=0.02, max_iter=30, random_state=0)
#: Each gate, and its number of seeds.
GATES = {
    "logistic": (LogisticRegression(), 10),
    "QDA": (QuadraticDiscriminantAnalysis(), 10),
    "MLP": (NETWORK, 4),
}


def one_run(book, seed):
    warnings.simplefilter("ignore")
    simulator, var = BOOKS[book]
    scenarios = simulator.sample_scenarios(20_000, random_state=1_000)
    exact = simulator.exact_value(scenarios)
    X, y = simulator.sample(16_384, random_state=seed, denoise=True)
    proxy = ResponseClusteredRegressor(degree=2 if X.shape[1] < 10 else 1, joint=True)
    pipeline = Pipeline([("scale", StandardScaler()), ("proxy", proxy)])
    rows = []
    for name, (gate, n_seeds) in GATES.items():
        if seed < n_seeds:
            grid = {"proxy__n_clusters": [3, 6, 12], "proxy__classifier": [gate]}
            search = GridSearchCV(pipeline, grid, scoring=RiskMeasureScorer(var), cv=3).fit(X, y)
            error = 100 * (var(search.predict(scenarios)) - var(exact)) / capital(var, exact)
            rows.append({"book": book, "gate": name, "error": error, "score": search.best_score_})
    return [*rows, max(rows, key=lambda row: row["score"]) | {"gate": "chosen by the search"}]


books = [book for book in BOOKS if book not in ("hedged barrier", "knock-out puts")]
runs = Parallel(2)(delayed(one_run)(book, seed) for book in books for seed in range(10))
table = pd.DataFrame([row for rows in runs for row in rows])
show("RMSE of the VaR", table.pivot_table("error", "book", "gate", aggfunc=rmse, sort=False))

X, y = BOOKS["strangles"][0].sample(1_000_000, random_state=0)
sizes = {}
for n_rows in (250_000, 500_000, 1_000_000):
    proxy = ResponseClusteredRegressor(8, joint=True)
    tracemalloc.start()
    _, seconds = timed(proxy.fit, X[:n_rows], y[:n_rows])
    sizes[n_rows] = {"seconds": seconds, "MB": tracemalloc.get_traced_memory()[1] / 1e6}
    tracemalloc.stop()
show("A joint fit of eight clusters on five factors", pd.DataFrame(sizes).T)
