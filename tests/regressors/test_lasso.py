import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, LassoCV, LinearRegression
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, TimeSeriesSplit

from sklearn_lsmc import LassoLSMCRegressor, OrthonormalBasisTransformer
from sklearn_lsmc._solvers import lasso

EXACT = {"tol": 1e-12, "max_iter": 200_000}


def problem(rng, n=300, n_features=4, correlation=0.7):
    X = rng.normal(size=(n, n_features)) + correlation * rng.normal(size=(n, 1))
    return X, X[:, 0] * X[:, 1] - X[:, 2] + rng.normal(size=n)


def features(X, weights=None):
    basis = OrthonormalBasisTransformer(3, family="empirical", include_bias=False)
    return basis.fit_transform(X, sample_weight=weights)


@pytest.mark.parametrize(("n", "n_features"), [(300, 4), (40, 6)])
@pytest.mark.parametrize("alpha", [10.0, 0.2, 0.01])
def test_agrees_with_scikit_learns_lasso(n, n_features, alpha, rng):
    (X, y), weights = problem(rng, n, n_features, 1.5), rng.uniform(1, 2, n)
    proxy = LassoLSMCRegressor(alpha=alpha, relax=False).fit(X, y, weights)
    peer = Lasso(alpha, **EXACT).fit(features(X, weights), y, weights)
    assert_allclose(proxy.coef_, [peer.intercept_, *peer.coef_], atol=1e-6)


def test_relaxing_refits_the_lassos_terms(rng):
    X, y = problem(rng)
    kept = features(X)[:, Lasso(0.05, **EXACT).fit(features(X), y).coef_ != 0]
    proxy = LassoLSMCRegressor(alpha=0.05).fit(X, y)
    assert proxy.rank_ == kept.shape[1] + 1
    assert_allclose(proxy.predict(X), LinearRegression().fit(kept, y).predict(kept))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    "cv", [5, ShuffleSplit(3, test_size=0.2, train_size=0.5, random_state=0), TimeSeriesSplit(2)]
)
def test_cross_validation_agrees_with_lassocv(cv, lazy, rng, monkeypatch):
    if lazy:
        monkeypatch.setattr(lasso, "_EAGER_CELLS", 0)
        monkeypatch.setattr(lasso, "_SMALLEST_BATCH", 3)
    X, y = problem(rng)
    proxy = LassoLSMCRegressor(cv=cv, relax=False).fit(X, y)
    peer = LassoCV(alphas=proxy.alphas_, cv=cv, **EXACT).fit(features(X), y)
    assert_allclose(proxy.cv_errors_, peer.mse_path_.mean(axis=1), rtol=1e-6)
    assert proxy.alpha_ == peer.alpha_


def test_cross_validation_scores_the_refit(rng):
    X, y = problem(rng)
    proxy, design, errors = LassoLSMCRegressor(cv=3).fit(X, y), features(X), []
    for train, test in KFold(3).split(X):
        kept = Lasso(proxy.alpha_, **EXACT).fit(design[train], y[train]).coef_ != 0
        refit = LinearRegression().fit(design[train][:, kept], y[train])
        errors.append(np.mean((refit.predict(design[test][:, kept]) - y[test]) ** 2))
    assert proxy.cv_errors_.min() == pytest.approx(np.mean(errors))


def test_far_more_terms_than_rows(rng):
    X, y = problem(rng, 400, 25, 0.0)
    proxy = LassoLSMCRegressor(cv=GroupKFold(4)).fit(X, y, groups=np.arange(400) // 7)
    new = rng.normal(size=(2_000, 25))
    assert len(proxy.coef_) == 3_276
    assert np.std(proxy.predict(new) - (new[:, 0] * new[:, 1] - new[:, 2])) < 0.35


def test_too_few_rows_for_the_folds(rng):
    with pytest.raises(ValueError, match="cv=20 needs at least 20 rows; got n_samples=12"):
        LassoLSMCRegressor().fit(*problem(rng, 12))
