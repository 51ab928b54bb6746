"""Write a saved file and a pickle of each estimator, with their results, to stored/<name>.

Run it once for a new format version or estimator. Further arguments select the estimators whose
names start with them. Never rewrite a folder: the files in it stand for those that users hold.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    MaxAbsScaler,
    MinMaxScaler,
    PolynomialFeatures,
    RobustScaler,
    StandardScaler,
)

import sklearn_lsmc as lsmc
from sklearn_lsmc.persistence import save_proxy
from sklearn_lsmc.simulators import BermudanOptionSimulator, GMIBSimulator


def fitted_models():
    simulator = GMIBSimulator()
    X, y = simulator.sample(600, n_inner=50, as_frame=True, random_state=0)
    X.columns = ["Fondsgröße", "利率", "mortalité"]
    basis = lsmc.OrthonormalBasisTransformer
    bounds = {name: (float(X[name].min()), float(X[name].max())) for name in X}
    models = {
        "lsmc": lsmc.LSMCRegressor(3, family="legendre", ridge=0.5),
        "lasso": lsmc.LassoLSMCRegressor(cv=KFold(3, shuffle=True, random_state=0)),
        "adaptive": lsmc.AdaptiveLSMCRegressor(),
        "response_clustered": lsmc.ResponseClusteredRegressor(gate_degree=2, joint=False),
        "joint": lsmc.ResponseClusteredRegressor(joint=True),
        "joint_cv": lsmc.ResponseClusteredRegressorCV(random_state=0),
        "own_local_models": lsmc.ResponseClusteredRegressor(local_estimator=lsmc.LSMCRegressor()),
        "feature_clustered": lsmc.FeatureClusteredRegressor(random_state=0),
        "two_pass": lsmc.WeightedTwoPassRegressor(lsmc.ValueAtRisk(0.9)),
        "two_pass_scenarios": lsmc.WeightedTwoPassRegressor(
            scenarios=X[:100], scenario_weight=np.linspace(1, 2, 100)
        ),
        "auto": lsmc.AutoLSMCRegressor(cv=2, random_state=0),
        "neural": lsmc.NeuralLSMCRegressor(4, n_networks=2, random_state=0),
        "spline": lsmc.SplineLSMCRegressor(6),
        "bayesian": lsmc.BayesianLSMCRegressor(random_state=0),
        "anchored": lsmc.AnchoredRegressor(lsmc.LSMCRegressor(), X.mean().to_dict(), 94.0),
        "hinges": lsmc.HingeTransformer({X.columns[0]: [4.5, 4.8]}),
        "ruled": lsmc.AdaptiveLSMCRegressor(include=[{1: 2}], max_degree={0: 3}),
        "scaled": make_pipeline(StandardScaler(), lsmc.LSMCRegressor()),
        "scikit_learn": make_pipeline(
            ColumnTransformer(
                [
                    ("first", make_pipeline(RobustScaler(), PolynomialFeatures(3)), [X.columns[0]]),
                    ("second", MinMaxScaler(clip=True), slice(1, 2)),
                ],
                remainder="passthrough",
            ),
            MaxAbsScaler(),
            Ridge(1e-3),
        ),
        "logistic_gate": lsmc.ResponseClusteredRegressor(
            local_estimator=LinearRegression(),
            classifier=make_pipeline(StandardScaler(), LogisticRegression()),
        ),
        "joint_logistic_gate": lsmc.ResponseClusteredRegressor(
            classifier=make_pipeline(StandardScaler(), LogisticRegression()), joint=True
        ),
        "scaled_target": TransformedTargetRegressor(
            lsmc.LSMCRegressor(), transformer=StandardScaler()
        ),
        "hermite": basis(),
        "empirical": basis(family="empirical"),
        "singular": lsmc.SingularBasisTransformer(6, **simulator.moments()),
        "pipeline": make_pipeline(
            basis(family="legendre", bounds=bounds).set_output(transform="pandas"),
            "passthrough",
            lsmc.LSMCRegressor(1),
        ),
    }
    fitted = {name: model.fit(X, y) for name, model in models.items()}
    return fitted | _of_several_outputs(X, y) | _from_shocks(X), X[:5] * 1.01


def _of_several_outputs(X, y):
    lines = pd.DataFrame({"Rückdeckung": y, "=A1 */": X.iloc[:, 0] ** 2 - y / 3})
    models = {
        "outputs": lsmc.LSMCRegressor(2),
        "outputs_anchored": lsmc.AnchoredRegressor(
            lsmc.WeightedTwoPassRegressor(lsmc.ValueAtRisk(0.9)),
            X.mean().to_dict(),
            lines.mean().to_dict(),
        ),
        "outputs_two_pass": lsmc.WeightedTwoPassRegressor(lsmc.ValueAtRisk(0.9)),
    }
    fitted = {name: model.fit(X, lines) for name, model in models.items()}
    hedged = np.column_stack([y, X.iloc[:, 0] - 0.9 * y])
    return fitted | {
        "outputs_hedged": lsmc.ResponseClusteredRegressor(2, joint=False).fit(X, hedged)
    }


def _from_shocks(X):
    shocks = np.random.default_rng(0).normal(size=(len(X), 2))
    moves = (X.iloc[:, 0] - X.iloc[:, 0].mean()) / X.iloc[:, 0].std()
    y = np.maximum(moves + shocks @ [0.8, 0.6], 0)
    return {"shocks": lsmc.BayesianLSMCRegressor(random_state=0).fit(X, y, shocks=shocks)}


def apply(model, X):
    return np.asarray(model.predict(X) if hasattr(model, "predict") else model.transform(X))


if __name__ == "__main__":
    folder = Path(__file__).parent / "stored" / sys.argv[1]
    folder.mkdir(parents=True)
    models, X = fitted_models()
    models = {k: v for k, v in models.items() if k.startswith(tuple(sys.argv[2:]) or "")}
    for name, model in models.items():
        save_proxy(model, folder / f"{name}.json")
        # The pickles of these models are for scikit-learn or pandas to keep readable.
        if not name.endswith(("scaled", "scikit_learn", "gate", "scaled_target", "scenarios")):
            (folder / f"{name}.pkl").write_bytes(pickle.dumps(model, protocol=5))
    results = {name: apply(model, X).tolist() for name, model in models.items()}
    paths = BermudanOptionSimulator(n_dates=3).sample_paths(200, random_state=0)
    policy = lsmc.LongstaffSchwartzPolicy().fit(*paths)
    (folder / "policy.pickle").write_bytes(pickle.dumps((policy, paths, policy.predict(*paths)), 5))
    (folder / "expected").write_text(json.dumps({"X": X.to_dict("list"), "results": results}))
