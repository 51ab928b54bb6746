import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from sklearn_lsmc import LSMCRegressor, OrthonormalBasisTransformer
from sklearn_lsmc.basis import gram_condition_number
from sklearn_lsmc.persistence import load_proxy, save_proxy

FAMILIES = ["empirical", "hermite", "legendre", "laguerre"]


def monomial_fit(X, y, degree, weights=None):
    design = PolynomialFeatures(degree).fit_transform((X - X.mean(axis=0)) / X.std(axis=0))
    root = np.ones(len(y)) if weights is None else np.sqrt(weights)
    return design @ np.linalg.lstsq(design * root[:, None], y * root)[0]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("n", "n_features", "degree"), [(20_000, 3, 4), (3_500, 10, 3), (9, 1, 0)])
def test_agrees_with_a_dense_solve(family, n, n_features, degree, rng):
    X, weights = rng.gamma(9, size=(n, n_features)), rng.uniform(size=n)
    y = np.sin(X[:, 0]) + rng.normal(size=n)
    proxy = LSMCRegressor(degree, family=family).fit(X, y, weights)
    assert_allclose(proxy.predict(X), monomial_fit(X, y, degree, weights), atol=1e-8)


@pytest.mark.parametrize("family", FAMILIES)
def test_ridge_and_attributes_refer_to_the_transformers_basis(family, rng):
    X, y = rng.normal(size=(200, 2)), rng.normal(size=200)
    design = OrthonormalBasisTransformer(3, family=family, whiten=False).fit_transform(X)
    proxy = LSMCRegressor(3, family=family, ridge=30).fit(X, y)
    peer = Ridge(30).fit(design[:, 1:], y)
    assert_allclose(proxy.coef_, [peer.intercept_, *peer.coef_], atol=1e-9)
    assert proxy.rank_ == len(proxy.powers_) == 10
    assert proxy.condition_number_ == pytest.approx(gram_condition_number(design))


def test_narrow_factor_at_degree_eight(rng):
    X, y = rng.normal(10, 0.1, size=(2_000, 1)), rng.normal(size=2_000)
    assert_allclose(LSMCRegressor(8).fit(X, y).predict(X), monomial_fit(X, y, 8), atol=1e-8)


def test_nearly_dependent_factors_keep_their_digits(rng):
    z = rng.normal(size=(30_000, 2))
    X = np.column_stack([z[:, 0], z[:, 0] + 1e-4 * z[:, 1]])
    proxy = LSMCRegressor(2).fit(X, z[:, 1] ** 2)
    assert proxy.condition_number_ > 1e15
    # The normal equations would lose all digits here.
    assert_allclose(proxy.predict(X), z[:, 1] ** 2, atol=1e-4)


def test_redundant_terms_change_nothing(rng):
    X = np.column_stack([rng.normal(size=500), rng.integers(2, size=500)])
    y = rng.normal(size=500)
    wide = np.column_stack([X, 3 * X[:, 0] + 1, np.ones(500)])
    proxy = LSMCRegressor(3).fit(wide, y)
    assert_allclose(proxy.predict(wide), monomial_fit(X, y, 3), atol=1e-9)
    assert (proxy.rank_, proxy.condition_number_) == (7, np.inf)


def test_fewer_rows_than_terms_give_the_least_norm(rng):
    X, y, new = rng.normal(size=(8, 4)), rng.normal(size=8), rng.normal(size=(5, 4))
    with pytest.warns(UserWarning, match="8 rows cannot determine 15 terms"):
        proxy = LSMCRegressor(2).fit(X, y)
    peer = make_pipeline(OrthonormalBasisTransformer(family="empirical"), LinearRegression())
    assert_allclose(proxy.predict(new), peer.fit(X, y).predict(new))


@pytest.mark.parametrize(("family", "ridge"), [("empirical", 0), ("empirical", 9), ("laguerre", 9)])
@pytest.mark.parametrize("cuts", [[1, 2, 5, 700], [40], [1_000, 2_000, 2_999]])
def test_batches_equal_one_fit_however_unrepresentative(family, ridge, cuts, rng):
    X = np.column_stack(
        [np.sort(rng.lognormal(size=3_000)), 1e6 + rng.normal(size=3_000), np.arange(3_000) // 900]
    )
    X[:40, 1] = 1e6 + 1e-5 * rng.normal(size=40)
    y, weights = np.sqrt(X[:, 0]) + rng.normal(size=3_000), rng.uniform(size=3_000) / 3_000
    whole = LSMCRegressor(4, family=family, ridge=ridge).fit(X, y, weights)
    streamed = LSMCRegressor(4, family=family, ridge=ridge)
    for rows in np.split(np.arange(3_000), cuts):
        streamed = pickle.loads(pickle.dumps(streamed.partial_fit(X[rows], y[rows], weights[rows])))
    assert_allclose(streamed.predict(X), whole.predict(X), atol=1e-7)
    assert_allclose(streamed.coef_, whole.coef_, atol=1e-6)
    assert (streamed.data_max_ == X.max(axis=0)).all()


def test_a_refused_batch_changes_nothing(rng, tmp_path):
    X, y = rng.normal(size=(60, 2)), rng.normal(size=60)
    proxy = LSMCRegressor().fit(X[:30], y[:30])
    with pytest.raises(ValueError, match="NaN"):
        proxy.partial_fit(X, y * np.nan)
    with pytest.raises(ValueError, match="degree changed from 2 to 3"):
        proxy.set_params(degree=3).partial_fit(X, y)
    proxy.set_params(degree=2).partial_fit(X[30:], y[30:])
    assert_allclose(proxy.predict(X), monomial_fit(X, y, 2))
    save_proxy(proxy, tmp_path / "proxy.json")
    with pytest.raises(ValueError, match="Use a pickle"):
        load_proxy(tmp_path / "proxy.json").partial_fit(X, y)
