"""Fit and predict times against the same models built from scikit-learn parts."""

import os
from functools import partial

import numpy as np
import pandas as pd
from _common import ComposedLocal, polynomial, seconds, show
from threadpoolctl import threadpool_limits

from sklearn_lsmc import LSMCRegressor, ResponseClusteredRegressor
from sklearn_lsmc.basis import sobol_design
from sklearn_lsmc.simulators import HestonSimulator

THREADS = sorted({1, os.cpu_count()})


def compare(ours, peers, X, y):
    """Time against whichever peer fits fastest."""
    fit, *peer_fits = seconds(*(partial(model.fit, X, y) for model in (ours, *peers)))
    peer = peers[np.argmin(peer_fits)]
    predict, peer_predict = seconds(partial(ours.predict, X), partial(peer.predict, X), budget=0.6)
    return {
        "fit ms": 1e3 * fit,
        "peer fit ms": 1e3 * min(peer_fits),
        "fit ratio": min(peer_fits) / fit,
        "predict ratio": peer_predict / predict,
    }


rows = {}
for n in (10_000, 100_000, 1_000_000):
    X, y = HestonSimulator().sample(n, random_state=0)
    for k, gate, degree in [(3, 2, 3), (5, 3, 2)]:
        for threads in THREADS:
            ours = ResponseClusteredRegressor(k, gate_degree=gate, degree=degree, joint=False)
            peers = [ComposedLocal(k, gate, degree, s) for s in ("lbfgs", "newton-cholesky")]
            with threadpool_limits(threads):
                rows[f"{k}-{gate}-{degree}", n, threads] = compare(ours, peers, X, y)
table = pd.DataFrame(rows).T.sort_index().rename_axis(["model", "rows", "threads"])
show("Local LSMC on the Heston butterfly", table, 4)

X, y = HestonSimulator().sample(100_000, random_state=0)
rows = {}
for k, gate, degree in [(3, 2, 3), (5, 3, 2)]:
    peers = [ComposedLocal(k, gate, degree, s) for s in ("lbfgs", "newton-cholesky")]
    for threads in THREADS:
        with threadpool_limits(threads):
            rows[f"{k}-{gate}-{degree}", threads] = compare(
                ResponseClusteredRegressor(), peers, X, y
            )
table = pd.DataFrame(rows).T.rename_axis(["peer", "threads"])
show("The default joint fit against the paper's models, on 100,000 rows", table, 4)

X = sobol_design(32_768, [(-1, 1)] * 13, random_state=0)
y = np.sin(X.sum(axis=1)) + np.random.default_rng(0).normal(size=len(X))
rows = {}
for threads in THREADS:
    with threadpool_limits(threads):
        rows[threads] = compare(LSMCRegressor(3), [polynomial(3)], X, y)
show(
    "LSMCRegressor: 13 factors, cubic, 32,768 rows", pd.DataFrame(rows).T.rename_axis("threads"), 4
)
