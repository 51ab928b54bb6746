"""Fits that learn from the shocks and the controls of their paths."""

import runpy

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import approx_fprime
from scipy.stats import norm
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_lsmc import BayesianLSMCRegressor, ResponseClusteredRegressorCV, ValueAtRisk, denoise
from sklearn_lsmc._solvers.averaged_network import AveragedNetwork
from sklearn_lsmc._solvers.sparse_network import N_SHAPES, SparseNetwork
from sklearn_lsmc.estimation import posterior_risk
from sklearn_lsmc.persistence import export_source, load_proxy, save_proxy

GRID = np.column_stack([np.linspace(-2.5, 2.5, 21), np.zeros(21)])


def paths(n_rows, seed=0, n_shocks=1, strike=2.0):
    """A call that seldom pays, on the first factor plus the standardised sum of the shocks."""
    X, shocks = np.hsplit(np.random.default_rng(seed).normal(size=(n_rows, 2 + n_shocks)), [2])
    return X, np.maximum(X[:, 0] + shocks.sum(axis=1) / n_shocks**0.5 - strike, 0), shocks


def exact(X, strike=2.0):
    return (X[:, 0] - strike) * norm.cdf(X[:, 0] - strike) + norm.pdf(X[:, 0] - strike)


def error(proxy):
    return np.abs(proxy.predict(GRID) - exact(GRID)).max()


@pytest.fixture(scope="module")
def blend():
    X, y, shocks = paths(1_000)
    return BayesianLSMCRegressor(random_state=0).fit(X, y, shocks=shocks)


def test_the_mean_over_the_shocks_and_its_derivatives(rng):
    is_free = rng.random((4, 5 + N_SHAPES)) < 0.8
    is_free[-1, -N_SHAPES:] = False
    parameters, inputs = (
        rng.normal(size=is_free.sum()),
        np.vstack([rng.normal(size=(2, 7)), np.ones(7)]),
    )

    def mean(parameters):
        return AveragedNetwork(SparseNetwork(parameters, is_free), 2)

    nodes, weights = hermegauss(40)
    by_quadrature = sum(
        u * v * SparseNetwork(parameters, is_free).values(np.insert(inputs, [2, 2], [[a], [b]], 0))
        for a, u in zip(nodes, weights, strict=True)
        for b, v in zip(nodes, weights, strict=True)
    )
    assert_allclose(mean(parameters).values(inputs), by_quadrature / (2 * np.pi), atol=2e-3)
    jacobian = approx_fprime(parameters, lambda each: mean(each).values(inputs))
    assert_allclose(mean(parameters).features(inputs), jacobian.T, atol=1e-5)


def test_shocks_find_a_rare_payoff_better_than_denoising_does(blend):
    X, y, shocks = paths(1_000)
    denoised = BayesianLSMCRegressor(random_state=0).fit(
        X, denoise(X, y, shocks=shocks, random_state=0)
    )
    assert error(blend) < min(0.01, error(denoised) / 2)


def test_the_order_of_the_rows_and_rows_without_weight_change_nothing(blend, rng):
    X, y, shocks = (np.concatenate([each, each[:5] + 0.1]) for each in paths(1_000))
    order = rng.permutation(len(y))
    other = BayesianLSMCRegressor(random_state=0).fit(
        X[order], y[order], order < 1_000, shocks=shocks[order]
    )
    assert_allclose(other.predict(GRID), blend.predict(GRID), atol=1e-9)


def test_files_and_exports_hold_the_mean_over_the_shocks(blend, tmp_path):
    save_proxy(blend, tmp_path / "proxy.json")
    loaded = load_proxy(tmp_path / "proxy.json")
    assert_array_equal(loaded.predict(GRID, return_std=True), blend.predict(GRID, return_std=True))
    (tmp_path / "proxy.py").write_text(export_source(blend))
    assert_allclose(
        runpy.run_path(str(tmp_path / "proxy.py"))["proxy"](GRID), blend.predict(GRID), atol=1e-9
    )


def test_many_shocks_are_replaced_by_their_main_directions():
    X, y, shocks = paths(2_500, n_shocks=45)
    assert (
        error(BayesianLSMCRegressor(n_networks=1, random_state=0).fit(X, y, shocks=shocks)) < 0.02
    )


def test_controls_are_used_as_denoise_uses_them(rng):
    X, control = rng.normal(size=(1_000, 2)), rng.exponential(size=1_000) - 1
    proxy = BayesianLSMCRegressor(n_networks=1, random_state=0)
    proxy.fit(X, exact(X) + control, controls=control)
    assert error(proxy) < 0.1  # Without the control, the error is several times as large.


@pytest.mark.parametrize("is_routed", [False, True])
def test_shocks_reach_a_search_over_a_pipeline_with_several_outputs(is_routed):
    X, y, shocks = paths(400)
    proxy, Y = ResponseClusteredRegressorCV(4, random_state=0), np.column_stack([y, X[:, 1]])
    key = "shocks" if is_routed else "responseclusteredregressorcv__shocks"
    with config_context(enable_metadata_routing=is_routed):
        proxy = proxy.set_fit_request(shocks=True) if is_routed else proxy
        split = [(np.arange(300), np.arange(300, 400))]
        search = GridSearchCV(make_pipeline(StandardScaler(), proxy), {}, cv=split)
        search.fit(X, Y, **{key: shocks})
    assert_allclose(search.predict(GRID), np.column_stack([exact(GRID), GRID[:, 1]]), atol=0.03)


def test_groups_for_a_splitter_need_no_request():
    X = paths(100)[0]
    with config_context(enable_metadata_routing=True):
        proxy, groups = BayesianLSMCRegressor(n_networks=1, random_state=0), np.arange(100) % 2
        scores = cross_validate(proxy, X, X[:, 0], cv=GroupKFold(2), params={"groups": groups})
    assert scores["test_score"].min() > 0.99


def test_bad_shocks_are_named_and_a_constant_value_is_fine():
    X, y, shocks = paths(500)
    proxy = BayesianLSMCRegressor(n_networks=1, random_state=0)
    with pytest.raises(ValueError, match="X has 500, y has 500, shocks has 499"):
        proxy.fit(X, y, shocks=shocks[1:])
    with pytest.raises(ValueError, match="'equity'"):
        proxy.fit(X, y, shocks=pd.DataFrame({"equity": 3 * shocks[:, 0]}))
    with pytest.warns(UserWarning, match="X and shocks have index labels in another order"):
        proxy.fit(
            pd.DataFrame(X), 0 * y + 7, shocks=pd.DataFrame(shocks).sample(frac=1, random_state=0)
        )
    assert_allclose(proxy.predict(GRID), 7)


def test_intervals_hold_and_would_fail_if_a_fifth_narrower():
    scenarios, var = np.random.default_rng(0).normal(size=(2_000, 2)), ValueAtRisk(0.95)
    scores = []
    for seed in range(12):
        X, y, shocks = paths(300, seed, n_shocks=4, strike=0.0)
        proxy = BayesianLSMCRegressor(n_networks=1, polynomial=False, random_state=0)
        estimate = posterior_risk(
            proxy.fit(X, y, shocks=shocks[:, :3]), scenarios, var, random_state=0
        )
        scores.append((estimate.value - var(exact(scenarios, 0.0))) / estimate.sources["proxy"])
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.0


@pytest.mark.parametrize(("n_rows", "n_shocks"), [(20, 30), (60, 30), (150, 100)])
def test_shocks_are_only_used_to_denoise_if_the_rows_could_be_learnt_by_heart(n_rows, n_shocks):
    X, y, shocks = paths(n_rows, 7, n_shocks, strike=0.0)
    proxy = BayesianLSMCRegressor(n_networks=1, random_state=0)
    _, plain = proxy.fit(X, y).predict(GRID, return_std=True)
    values, errors = proxy.fit(X, y, shocks=shocks).predict(GRID, return_std=True)
    assert errors.mean() > 0.8 * plain.mean()
    assert abs(values - exact(GRID, 0.0))[10] < 3 * errors[10]


def test_unrelated_shocks_do_not_shrink_the_error_bar():
    X, y, _ = paths(400, strike=0.0)
    proxy = BayesianLSMCRegressor(n_networks=1, random_state=0)
    _, plain = proxy.fit(X, y).predict(GRID, return_std=True)
    for seed in range(1, 4):
        unrelated = np.random.default_rng(seed).normal(size=(400, 50))
        _, errors = proxy.fit(X, y, shocks=unrelated).predict(GRID, return_std=True)
        assert errors.mean() > 0.9 * plain.mean()
