"""Mean absolute errors on a life insurer's data, fitted on the training files alone.

The data is the German Association of Actuaries', by Jonen, Meyhöfer and Nikolić, under GPL-3.0,
and is not part of this project. Set INSURER_DATA to a portfolio's folder. To fit only some of
the models, give the start of their names on the command line.
"""

import sys
import warnings

import pandas as pd
from _common import insurer, insurer_errors, polynomial, show, timed
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import HistGradientBoostingRegressor, VotingRegressor
from sklearn.linear_model import LassoCV
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_lsmc import (
    AdaptiveLSMCRegressor,
    AutoLSMCRegressor,
    BayesianLSMCRegressor,
    ExtrapolationWarning,
    LassoLSMCRegressor,
    ResponseClusteredRegressor,
    ResponseClusteredRegressorCV,
)

# A few of the tail scenarios lie outside the fitted range, and every model is judged on them too.
warnings.simplefilter("ignore", ExtrapolationWarning)

X, y = insurer("train")
networks = VotingRegressor(
    [
        (str(i), MLPRegressor(hidden_layer_sizes=(64, 64), early_stopping=True, random_state=i))
        for i in range(5)
    ]
)
models = {
    "cubic polynomial": polynomial(3),
    "cubic LassoCV": polynomial(3, LassoCV(cv=5)),
    "histogram boosting": HistGradientBoostingRegressor(max_iter=1_000, random_state=0),
    "five MLPs": TransformedTargetRegressor(
        make_pipeline(StandardScaler(), networks), transformer=StandardScaler()
    ),
    "lasso": LassoLSMCRegressor(),
    "plain AIC selection": AdaptiveLSMCRegressor(variance_model=False),
    "adaptive": AdaptiveLSMCRegressor(),
    "local, staged 6-2-2": ResponseClusteredRegressor(6, degree=2, gate_degree=2, joint=False),
    "local, default": ResponseClusteredRegressor(),
    "local, 12 clusters": ResponseClusteredRegressor(12),
    **{
        f"local CV, seed {seed}": ResponseClusteredRegressorCV(random_state=seed)
        for seed in range(4)
    },
    **{f"Bayesian, seed {seed}": BayesianLSMCRegressor(random_state=seed) for seed in range(4)},
    **{f"auto, seed {seed}": AutoLSMCRegressor(random_state=seed) for seed in range(3)},
}
if sys.argv[1:]:
    models = {name: model for name, model in models.items() if name.startswith(sys.argv[1])}
rows = {}
for name, model in models.items():
    _, elapsed = timed(model.fit, X, y)
    rows[name] = {**insurer_errors(model), "seconds": elapsed}
show("Mean absolute error", pd.DataFrame(rows).T)
