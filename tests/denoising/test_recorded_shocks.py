"""Shocks as generators and files leave them: rounded, standardised or stratified."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from sklearn_lsmc import DataWarning, RiskStudy, SplineLSMCRegressor, ValueAtRisk, denoise
from sklearn_lsmc.horizons import PathRegressor

ROUNDINGS = {
    "four decimals": lambda z: z.round(4),
    "two decimals": lambda z: z.round(2),
    "five digits": np.vectorize(lambda z: float(f"{z:.5g}")),
}


@pytest.mark.parametrize("rounded", ROUNDINGS.values(), ids=ROUNDINGS)
def test_equal_numbers_are_not_equal_paths(rounded, rng):
    x, z = rng.normal(size=(2, 20_000))
    assert np.std(denoise(x[:, None], x + z, shocks=rounded(z), random_state=0) - x) < 0.05
    z = rng.normal(size=(4_096, 4))
    spots = 100 * np.exp(np.cumsum(0.1 * z - 0.005, axis=1))
    PathRegressor().fit(spots, (spots - 100) * [0, 0, 0, 1], shocks=rounded(z))


@pytest.mark.parametrize("n_shocks", [1, 3])
def test_reused_paths_are_still_noticed_after_rounding(n_shocks, rng):
    X, z = rng.normal(size=(4_000, 1)), np.tile(rng.normal(size=(200, n_shocks)).round(4), (20, 1))
    with pytest.warns(DataWarning, match="sets of shocks are distinct"):
        denoise(X, X[:, 0] + z[:, 0], shocks=z, random_state=0)


def standardised(n_runs, n_inner, rng):
    z = rng.normal(size=(n_runs, n_inner, 4))
    return ((z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True)).reshape(-1, 4)


def centred_hypercube(n_runs, n_inner, rng):
    ranks = rng.random((n_runs, n_inner, 4)).argsort(axis=1)
    return norm.ppf((ranks + 0.5) / n_inner).reshape(-1, 4)


@pytest.mark.parametrize("n_inner", [4, 8])
@pytest.mark.parametrize("shocks_of", [standardised, centred_hypercube])
def test_shocks_whose_moments_are_fixed_in_each_run_are_accepted(shocks_of, n_inner, rng):
    X = rng.normal(size=(600, 1))
    run, z = np.arange(len(X)).repeat(n_inner), shocks_of(len(X), n_inner, rng)
    y = X[run, 0] + z[:, 0] * z[:, 1]
    values = denoise(X[run], y, shocks=z, groups=run, random_state=0)
    assert np.std(values - X[run, 0]) < 0.7 * np.std(y - X[run, 0])

    options = {"n_inner": n_inner, "n_rounds": 1, "estimator": SplineLSMCRegressor(4)}
    study = RiskStudy(
        X, ValueAtRisk(0.9), 300 * n_inner, shocks=list("abcd"), random_state=0, **options
    )
    rows = study.ask().loc[lambda request: request.index.repeat(n_inner)].reset_index()
    rows[list("abcd")] = z[: len(rows)]
    study.tell(rows.assign(path=rows.index, value=rows["x0"] + rows["a"] * rows["b"]))
    assert study.estimate().value == pytest.approx(ValueAtRisk(0.9)(X), abs=0.1)


def test_the_advice_for_correlated_shocks_works(rng):
    X, C = rng.normal(size=(4_000, 1)), np.array([[1, 0.6], [0.6, 1]])
    shocks = pd.DataFrame(rng.multivariate_normal([0, 0], C, len(X)))
    with pytest.raises(ValueError, match=r"np.linalg.solve\(np.linalg.cholesky\(C\), shocks.T\).T"):
        denoise(X, shocks[1], shocks=shocks)
    independent = np.linalg.solve(np.linalg.cholesky(C), shocks.T).T
    assert denoise(X, shocks[1], shocks=independent, random_state=0).std() < 0.05
