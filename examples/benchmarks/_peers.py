"""What the regressors are compared with on the random portfolios."""

import copy
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler


def network():
    """Return scikit-learn's MLP, with its inputs and its output scaled."""
    mlp = MLPRegressor(hidden_layer_sizes=(32, 32), early_stopping=True, random_state=0)
    return TransformedTargetRegressor(
        make_pipeline(StandardScaler(), mlp), transformer=StandardScaler()
    )


def mgcv(X, y, scenarios):
    """Return the predictions of R's mgcv and the seconds of its fit. This needs Rscript."""
    scaler = StandardScaler().fit(X)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "n_factors").write_text(f"{X.shape[1]}\n")
        np.column_stack([scaler.transform(X), (y - y.mean()) / y.std()]).tofile(folder / "rows")
        scaler.transform(scenarios).tofile(folder / "scenarios")
        script = Path(__file__).with_name("_mgcv.R")
        subprocess.run(["Rscript", script, folder], check=True, capture_output=True)
        result = np.fromfile(folder / "result")
    return y.mean() + y.std() * result[1:], result[0]


def least_errors(portfolio, X, scenarios):
    """Return the Cramér-Rao standard errors of a fit that knows the positions and the noise.

    It has to find the level, and each position's size, strike, spread and non-zero index weights.
    """
    rng, every = np.random.default_rng(0), np.vstack([X, scenarios])
    paths = [
        portfolio.inner(X, rng.normal(size=(len(X), portfolio.n_inner_shocks))) for _ in range(100)
    ]
    variances = np.mean(np.square(paths - portfolio.exact_value(X)), axis=0) / portfolio.n_paths
    variances += 0.01 * variances.mean()  # A rare payoff may not have shown in those paths.
    base, slopes = portfolio.exact_value(every), [np.full(len(every), portfolio.value_unit)]
    for name in ("size", "strike", "spread", "index"):
        for position in np.flatnonzero(getattr(portfolio, name)):
            moved = copy.deepcopy(portfolio)
            getattr(moved, name).flat[position] += 1e-5
            slopes.append((moved.exact_value(every) - base) / 1e-5)
    of_rows, of_scenarios = np.split(np.transpose(slopes), [len(X)])
    covariance = np.linalg.pinv((of_rows.T / variances) @ of_rows, rtol=1e-10, hermitian=True)
    return np.sqrt(np.vecdot(of_scenarios @ covariance, of_scenarios))
