"""What the benchmarks share: peers built from scikit-learn parts, timing, and the insurer data."""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.cluster import KMeans
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

SEEDS = range(20)
TAIL_PROBABILITIES = [0.01, 0.02, 0.03, 0.04, 0.05, 0.95, 0.96, 0.97, 0.98, 0.99]


def polynomial(degree, model=None):
    """The pipeline that a scikit-learn user would write. Unscaled factors would lose rank."""
    features = PolynomialFeatures(degree, include_bias=False)
    return make_pipeline(StandardScaler(), features, LinearRegression() if model is None else model)


class ComposedLocal(RegressorMixin, BaseEstimator):
    """Local LSMC from scikit-learn parts, sharing the scaling and features between clusters."""

    def __init__(self, n_clusters, gate_degree, degree, solver):
        self.n_clusters, self.gate_degree, self.degree = n_clusters, gate_degree, degree
        self.solver = solver

    def fit(self, X, y):
        labels = KMeans(self.n_clusters, n_init=20, random_state=0).fit_predict(y[:, None])
        self.scaler_ = StandardScaler()
        Z = self.scaler_.fit_transform(X)
        self.local_terms_ = PolynomialFeatures(self.degree, include_bias=False)
        terms = self.local_terms_.fit_transform(Z)
        self.local_ = [
            LinearRegression().fit(terms[labels == k], y[labels == k])
            for k in range(self.n_clusters)
        ]
        self.gate_ = make_pipeline(
            PolynomialFeatures(self.gate_degree, include_bias=False),
            StandardScaler(),
            LogisticRegression(C=1e4, solver=self.solver, max_iter=1000),
        ).fit(Z, labels)
        return self

    def predict(self, X):
        Z = self.scaler_.transform(X)
        terms = self.local_terms_.transform(Z)
        local = np.column_stack([model.predict(terms) for model in self.local_])
        return (self.gate_.predict_proba(Z) * local).sum(axis=1)


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def seconds(*calls, budget=2.0):
    """The median time of each call. They take turns, so that a busy spell slows them alike."""
    times = [[] for _ in calls]
    for _ in range(3):
        for call, record in zip(calls, times, strict=True):
            time.sleep(0.15)  # Lets the threads of the previous call stop spinning.
            deadline = time.perf_counter() + budget / 3 / len(calls)
            record.append(timed(call)[1])
            while time.perf_counter() < deadline:
                record.append(timed(call)[1])
    return [float(np.median(record)) for record in times]


def rmse(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def show(title, table, digits=3):
    print(f"\n{title}\n{pd.DataFrame(table).to_string(float_format=f'{{:.{digits}g}}'.format)}")
    sys.stdout.flush()


def insurer(part):
    """Read "train", "validation" or "nested" from the portfolio folder named by INSURER_DATA."""
    if "INSURER_DATA" not in os.environ:
        sys.exit(
            "Set INSURER_DATA to a portfolio's folder from "
            "https://github.com/DeutscheAktuarvereinigung/insurance_scr_data"
        )
    folder = Path(os.environ["INSURER_DATA"])
    if (folder / "Portfolio1").is_dir():
        folder /= "Portfolio1"
    X = pd.read_csv(folder / f"{part}_input.csv", index_col=0)
    return X, pd.read_csv(folder / f"{part}_result.csv", index_col=0).iloc[:, 0]


def insurer_scenarios(X, n_scenarios):
    """Return normal scenarios well inside the fitted range, as the data has no real-world ones."""
    shocks = np.random.default_rng(0).normal(size=(n_scenarios, X.shape[1]))
    return X.mean() + pd.DataFrame(shocks, columns=X.columns) * X.std() / 2


def insurer_errors(model):
    """The mean absolute errors on the accurately valued sets."""
    sets = {part: insurer(part) for part in ("validation", "nested")}
    return {part: np.abs(model.predict(X) - y).mean() for part, (X, y) in sets.items()}
