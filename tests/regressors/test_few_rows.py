"""The blend on many factors and only a few rows per factor."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression

from sklearn_lsmc import BayesianLSMCRegressor
from sklearn_lsmc.persistence import export_source, load_proxy, save_proxy

N_FACTORS, N_ROWS = 30, 200


def value(X):
    """Return a guarantee on a fund with a few large holdings, plus a straddle on one factor."""
    fund = X @ (1 / np.arange(1, N_FACTORS + 1))
    return fund - np.logaddexp(0, -2 * fund) + 0.3 * X[:, -1] ** 2


def fit_exact(X, y):
    return BayesianLSMCRegressor(exact=True, random_state=0).fit(X, y)


@pytest.fixture
def X(rng):
    return rng.uniform(-2, 2, (N_ROWS, N_FACTORS))


@pytest.fixture
def proxy(X):
    return fit_exact(X, value(X))


def test_exact_values_reveal_the_curvature(X, proxy, rng):
    unseen = rng.uniform(-1.8, 1.8, (2_000, N_FACTORS))
    predicted, std_errors = proxy.predict(unseen, return_std=True)
    errors = predicted - value(unseen)
    linear_errors = LinearRegression().fit(X, value(X)).predict(unseen) - value(unseen)
    assert "index spline" in proxy.leaderboard_.index
    assert np.mean(errors**2) < np.mean(linear_errors**2) / 25
    assert np.mean(np.abs(errors) < 2 * std_errors) > 0.9


def test_networks_that_pass_through_the_values_do_not_take_over():
    """Their leave-one-out errors alone would give the networks about half the weight here."""
    X = np.random.default_rng(6).uniform(-2, 2, (100, N_FACTORS))
    weights = fit_exact(X, value(X)).leaderboard_["weight"]
    assert weights["index spline"] > 0.69
    assert weights.sum() == pytest.approx(1)


def test_values_that_may_be_noisy_keep_the_usual_members(X):
    proxy = BayesianLSMCRegressor(random_state=0)
    assert {"network 4", "polynomial"} < set(proxy.fit(X, value(X)).leaderboard_.index)


def test_the_usual_members_return_if_the_index_spline_fits_poorly(X):
    proxy = fit_exact(X, value(X) + 4 * np.sin(20 * X[:, 0] * X[:, 1]))
    assert {"network 4", "polynomial"} < set(proxy.leaderboard_.index)


def test_a_linear_value_is_recovered_although_a_factor_is_binary(X):
    X[:, 0] = X[:, 0] > 0
    y = X[:, :3].sum(axis=1)
    proxy = fit_exact(X, y)
    assert_allclose(proxy.predict(X / 2), y / 2, atol=1e-3)


def test_the_index_spline_is_saved_and_exported(X, proxy, tmp_path):
    save_proxy(proxy, tmp_path / "proxy.json")
    assert_array_equal(load_proxy(tmp_path / "proxy.json").predict(X), proxy.predict(X))
    exported = {}
    exec(export_source(proxy), exported)
    assert_allclose(exported["proxy"](X), proxy.predict(X), atol=1e-9)


@pytest.mark.parametrize(
    "folder", sorted(Path(__file__).parent.glob("stored/format_*")), ids=lambda f: f.name
)
def test_a_stored_index_spline_still_opens(folder, tmp_path):
    (tmp_path / "proxy.json").write_bytes(gzip.decompress((folder / "proxy.json.gz").read_bytes()))
    expected = json.loads((folder / "expected").read_text())
    found = load_proxy(tmp_path / "proxy.json").predict(np.array(expected["X"]), return_std=True)
    np.testing.assert_allclose(found, [expected["values"], expected["errors"]], rtol=1e-6)
