import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from sklearn_lsmc import (
    ExceedanceProbability,
    ExpectedExcess,
    ExpectedShortfall,
    LSMCRegressor,
    ValueAtRisk,
)
from sklearn_lsmc import WeightedTwoPassRegressor as TwoPass


@pytest.fixture
def sample(rng):
    x = rng.normal(size=100_000)
    return x[:, None], np.exp(x / 2) + 0.3 * rng.normal(size=len(x))


def test_follows_the_papers_formulas(sample):
    X, y = sample
    design = np.vander(X[:, 0], 3)
    first = design @ np.linalg.lstsq(design, y)[0]
    spread = (design.T * (y - first) ** 2) @ design
    gamma = 8 * np.sqrt(np.trace(np.linalg.solve(design.T @ design, spread)))
    root = np.sqrt(0.001 + stats.norm.cdf(np.sqrt(len(y)) * (first - 2) / gamma))
    proxy = TwoPass(ExpectedExcess(2)).fit(X, y)
    assert (proxy.threshold_, proxy.gamma_) == (2, pytest.approx(gamma))
    assert_allclose(proxy.first_pass_.predict(X), first)
    assert_allclose(proxy.predict(X), design @ np.linalg.lstsq(design * root[:, None], y * root)[0])
    assert_array_equal(proxy.coef_, proxy.estimator_.coef_)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "kind", [ValueAtRisk, ExpectedShortfall, ExceedanceProbability, ExpectedExcess]
)
def test_removes_most_of_a_lines_bias(sample, kind, sign):
    X, y = sample
    setting = 0.98 if kind in (ValueAtRisk, ExpectedShortfall) else sign * 2.3
    measure = kind(setting, "upper" if sign > 0 else "lower")
    proxy, exact = TwoPass(measure, degree=1).fit(X, sign * y), measure(sign * np.exp(X / 2))
    before, after = (abs(measure(p.predict(X)) - exact) for p in (proxy.first_pass_, proxy))
    assert after < 0.5 * before


def test_other_regressors_find_a_similar_gamma(sample):
    built_in = TwoPass().fit(*sample)
    internal = TwoPass(estimator=make_pipeline(PolynomialFeatures(2), LSMCRegressor(1)))
    external = TwoPass(estimator=make_pipeline(PolynomialFeatures(2), LinearRegression()))
    assert_allclose(internal.fit(*sample).predict(sample[0]), built_in.predict(sample[0]))
    assert 0.4 < external.fit(*sample).gamma_ / built_in.gamma_ < 2
    external.set_params(gamma=built_in.gamma_).fit(*sample)
    assert_allclose(external.predict(sample[0]), built_in.predict(sample[0]))


def test_an_unreachable_threshold_keeps_the_first_pass(sample):
    with pytest.warns(UserWarning, match="No prediction reaches the threshold 99"):
        proxy = TwoPass(ExpectedExcess(99)).fit(*sample)
    assert_array_equal(proxy.predict(sample[0]), LSMCRegressor().fit(*sample).predict(sample[0]))


def test_a_learner_without_weights_is_named(sample):
    with pytest.raises(ValueError, match="estimator=KNeighborsRegressor.* takes no sample_weight"):
        TwoPass(estimator=KNeighborsRegressor()).fit(*sample)


def test_refitting_halves_finds_the_formulas_gamma_on_average(rng):
    ratios = []
    for _ in range(10):
        X, y = rng.normal(size=(1_000, 5)), rng.normal(size=1_000)
        external = TwoPass(estimator=LinearRegression()).fit(X, y)
        ratios.append(external.gamma_ / TwoPass(degree=1).fit(X, y).gamma_)
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_weights_act_as_repeated_rows(sample):
    X, y = (part[:2_000] for part in sample)
    weights = np.where(X[:, 0] > 1, 4, 1)
    weighted = TwoPass().fit(X, y, weights)
    repeated = TwoPass().fit(X.repeat(weights, axis=0), y.repeat(weights))
    assert weighted.threshold_ == pytest.approx(repeated.threshold_)
    assert_allclose(weighted.predict(X), repeated.predict(X))
