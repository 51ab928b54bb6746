"""Weights reach the user's estimators inside ours, as the user's metadata requests say."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    AdaBoostRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_lsmc import (
    AnchoredRegressor,
    LSMCRegressor,
    ResponseClusteredRegressor,
    WeightedTwoPassRegressor,
)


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


def weighted_fit(learner, sample, is_routed):
    with config_context(enable_metadata_routing=is_routed):
        return AnchoredRegressor(learner, 0.0, 1.0).fit(*sample).estimator_


@pytest.mark.parametrize("is_routed", [False, True])
@pytest.mark.parametrize("scoring", [None, "r2", ["r2"]], ids=str)
def test_a_search_over_a_pipeline_is_fitted_and_scored_with_weights(sample, scoring, is_routed):
    X, y, weights = sample
    train, test = np.arange(200), np.arange(200, 400)
    steps = Pipeline([("scale", StandardScaler()), ("model", Ridge())])
    name = "r2" if isinstance(scoring, list) else "score"
    search = GridSearchCV(
        steps, {"model": [LinearRegression()]}, scoring=scoring, cv=[(train, test)], refit=name
    )
    line = LinearRegression().fit(X[train], y[train], weights[train])
    expected = r2_score(y[test], line.predict(X[test]), sample_weight=weights[test])
    results = weighted_fit(search, sample, is_routed).cv_results_
    assert_allclose(results[f"mean_test_{name}"], expected)


def test_a_score_that_the_weights_cannot_reach_is_refused(sample):
    search = GridSearchCV(make_pipeline(Ridge()), {}, scoring=lambda model, X, y: 0.0)
    with pytest.raises(ValueError, match="use make_scorer"):
        weighted_fit(search, sample, False)


@pytest.mark.parametrize("is_routed", [False, True])
@pytest.mark.parametrize(
    "learner",
    [
        VotingRegressor([("line", make_pipeline(StandardScaler(), LinearRegression()))]),
        TransformedTargetRegressor(),
        TransformedTargetRegressor(make_pipeline(StandardScaler(), LinearRegression())),
    ],
    ids=["voting", "target", "target and pipeline"],
)
def test_wrappers_of_a_line_fit_the_weighted_line(sample, learner, is_routed):
    expected = LinearRegression().fit(*sample).predict(sample[0])
    assert_allclose(weighted_fit(learner, sample, is_routed).predict(sample[0]), expected)


def test_stacking_needs_no_final_estimator(sample):
    X, y, weights = sample
    stack = StackingRegressor([("line", LinearRegression())], cv=2)
    fitted = weighted_fit(stack, sample, False)
    gate = StackingClassifier([("logit", LogisticRegression())], cv=2)
    with config_context(enable_metadata_routing=False):
        assert_allclose(fitted.predict(X), stack.fit(X, y, sample_weight=weights).predict(X))
        proxy = ResponseClusteredRegressor(classifier=gate).fit(X, y, weights)
    assert proxy.score(X, y) > 0.4


def test_a_frozen_step_is_left_as_it_is(sample):
    scaler = StandardScaler().fit(sample[0])
    fitted = weighted_fit(make_pipeline(FrozenEstimator(scaler), LinearRegression()), sample, True)
    assert_allclose(fitted.predict(sample[0]), LinearRegression().fit(*sample).predict(sample[0]))
    assert scaler.get_metadata_routing().fit.requests["sample_weight"] is None
