"""Weights reach the user's estimators inside ours, as the user's metadata requests say."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.ensemble import AdaBoostRegressor
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_lsmc import LSMCRegressor, ResponseClusteredRegressor, WeightedTwoPassRegressor


@pytest.fixture(autouse=True)
def routing():
    with config_context(enable_metadata_routing=True):
        yield


@pytest.fixture
def sample(rng):
    X = rng.normal(size=(400, 3))
    return X, np.exp(X[:, 0] / 2) + X[:, 1] + rng.normal(size=400), 1 + 3 * (X[:, 0] > 0)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("request_", [None, True, False])
def test_a_gate_that_needs_routing(sample, request_, joint):
    X, y, weights = sample
    logit = LogisticRegression().set_fit_request(sample_weight=request_)
    proxy = ResponseClusteredRegressor(classifier=OneVsRestClassifier(logit), joint=joint)
    proxy.fit(X, y, weights)
    given = None if request_ is False else weights
    expected = LogisticRegression().fit(X, proxy.labels_ == 0, sample_weight=given)
    assert_allclose(proxy.classifier_.estimators_[0].coef_, expected.coef_)
    assert logit.get_metadata_routing().fit.requests["sample_weight"] is request_


@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error"])
@pytest.mark.parametrize("request_", [None, True, False])
def test_a_feature_selector_inside_the_two_pass_regressor(sample, request_, scoring):
    X, y, _ = sample
    line = LinearRegression().set_fit_request(sample_weight=request_)
    selector = SequentialFeatureSelector(line, n_features_to_select=2, cv=2, scoring=scoring)
    proxy = WeightedTwoPassRegressor(estimator=make_pipeline(selector, LSMCRegressor(1)), gamma=30)
    expected = WeightedTwoPassRegressor(degree=1, gamma=30).fit(X[:, :2], y).predict(X[:, :2])
    assert_allclose(proxy.fit(X, y).predict(X), expected)


@pytest.mark.parametrize("is_wanted", [False, True])
def test_a_step_may_decline_the_weights(sample, is_wanted):
    X, y, weights = sample
    steps = make_pipeline(StandardScaler().set_fit_request(sample_weight=is_wanted), Ridge())
    scaler = WeightedTwoPassRegressor(estimator=steps).fit(X, y, weights).first_pass_[0]
    assert_allclose(scaler.mean_, np.average(X, 0, weights if is_wanted else None))


def test_the_second_pass_cannot_do_without_them(sample):
    proxy = WeightedTwoPassRegressor(estimator=Ridge().set_fit_request(sample_weight=False))
    with pytest.raises(ValueError, match="takes no sample_weight.*declined"):
        proxy.fit(*sample[:2])


@pytest.mark.parametrize(
    "learner",
    [
        AdaBoostRegressor(n_estimators=3, random_state=0),
        GridSearchCV(Ridge(), {"alpha": [1, 100]}, scoring="r2", cv=2),
    ],
    ids=["no routing", "search"],
)
def test_without_requests_the_setting_changes_nothing(sample, learner):
    proxy = WeightedTwoPassRegressor(estimator=learner, gamma=30)
    routed = proxy.fit(*sample).predict(sample[0])
    with config_context(enable_metadata_routing=False):
        assert_allclose(proxy.fit(*sample).predict(sample[0]), routed)
