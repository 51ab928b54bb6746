"""Mean absolute errors on a life insurer's data, fitted on the training files alone.

The data is the German Association of Actuaries', by Jonen, Meyhöfer and Nikolić, under GPL-3.0,
and is not part of this project. Set INSURER_DATA to a portfolio's folder.
"""

import pandas as pd
from _common import insurer, insurer_errors, polynomial, show, timed
from sklearn.model_selection import GridSearchCV

from sklearn_lsmc import (
    ResponseClusteredRegressor,
    RiskMeasureScorer,
    ValueAtRisk,
)

X, y = insurer("train")
search = GridSearchCV(
    ResponseClusteredRegressor(),
    {"n_clusters": [3, 6], "degree": [1, 2], "gate_degree": [1, 2]},
    scoring=RiskMeasureScorer(ValueAtRisk(tail="lower")),
)
models = {
    "cubic polynomial": polynomial(3),
    "local, K=6, degrees 2": ResponseClusteredRegressor(6, degree=2, gate_degree=2),
    "local, grid search": search,
}
rows = {}
for name, model in models.items():
    _, elapsed = timed(model.fit, X, y)
    rows[name] = {**insurer_errors(model), "seconds": elapsed}
show("Mean absolute error", pd.DataFrame(rows).T)
print("The search chose", search.best_params_)
