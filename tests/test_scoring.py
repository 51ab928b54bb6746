import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor

from sklearn_lsmc import (
    ExpectedShortfall,
    LSMCRegressor,
    ResponseClusteredRegressor,
    RiskMeasureScorer,
    ValueAtRisk,
)
from sklearn_lsmc.simulators import HestonSimulator


class Fixed:
    def __init__(self, values):
        self.predict = lambda X: values


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_a_good_proxy_beats_an_overfitted_tree_and_a_line(butterfly, tail):
    scorer = RiskMeasureScorer(ExpectedShortfall(0.99, tail))
    good, tree, line = (
        cross_val_score(model, *butterfly[:2], scoring=scorer).mean()
        for model in (
            ResponseClusteredRegressor(),
            DecisionTreeRegressor(random_state=0),
            LSMCRegressor(1),
        )
    )
    assert good > line > tree


@pytest.mark.parametrize("sign", [1, -1])
def test_the_truth_scores_best_and_errors_in_the_tail_cost_most(sign, rng):
    X = rng.normal(size=(200_000, 1))
    truth = X[:, 0]
    y = truth + 2 * (rng.exponential(size=len(X)) - 1)
    scorer = RiskMeasureScorer(ValueAtRisk(tail="upper" if sign > 0 else "lower"))
    best = scorer(Fixed(truth), X, y)
    for shift in (-0.3, 0.3):
        in_tail = scorer(Fixed(truth + shift * (sign * truth > 1.2)), X, y)
        elsewhere = scorer(Fixed(truth + shift * (sign * truth < -1.2)), X, y)
        assert best - in_tail > 5 * (best - elsewhere) > 0


def test_references(butterfly):
    X, y, exact = butterfly
    proxy, measure = LSMCRegressor(3).fit(X, y), ValueAtRisk(0.99)
    error = abs(np.sort(proxy.predict(X))[9_899] - np.sort(exact)[9_899])
    by_function = RiskMeasureScorer(measure, reference=HestonSimulator().exact_value)
    by_pair = RiskMeasureScorer(measure, reference=(X, exact))
    assert by_function(proxy, X, y) == pytest.approx(-error)
    assert by_pair(proxy, X[:5], y[:5], sample_weight=np.arange(5)) == pytest.approx(-error)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("in_dict", [False, True])
@pytest.mark.xdist_group("processes")
def test_searches_pass_their_weights(butterfly, routing, in_dict, rng):
    X, y = butterfly[0][:600], butterfly[1][:600]
    weights, scorer = rng.integers(1, 5, 600), RiskMeasureScorer()
    train, test = next(KFold(2).split(X))
    repeated = test.repeat(weights[test])
    expected = scorer(
        LSMCRegressor().fit(X[train], y[train], weights[train]), X[repeated], y[repeated]
    )
    with config_context(enable_metadata_routing=routing):
        proxy = LSMCRegressor().set_fit_request(sample_weight=True) if routing else LSMCRegressor()
        scoring = {"score": scorer} if in_dict else scorer
        search = GridSearchCV(proxy, {}, scoring=scoring, cv=2, refit=False, n_jobs=2)
        search.fit(X, y, sample_weight=weights)
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(expected)


def test_pipelines_may_take_text(rng):
    X = pd.DataFrame({"x": rng.normal(size=300), "book": rng.choice(["a", "b"], 300)})
    encode = make_column_transformer((OneHotEncoder(), ["book"]), remainder="passthrough")
    pipeline = make_pipeline(encode, LSMCRegressor(1))
    scores = cross_val_score(pipeline, X, X.x + (X.book == "a"), scoring=RiskMeasureScorer())
    assert scores == pytest.approx(0)


def test_bad_arguments():
    with pytest.raises(ValueError, match="measure must be"):
        RiskMeasureScorer(0.995)
    with pytest.raises(ValueError, match="reference X has 3, reference values has 2"):
        RiskMeasureScorer(reference=(np.eye(3), [1, 2]))
    with pytest.raises(ValueError, match="pair"):
        RiskMeasureScorer(reference=np.ones(3))


def test_a_reference_function_is_compared_under_the_weights():
    X = np.arange(1.0, 11)[:, None]
    scorer = RiskMeasureScorer(ValueAtRisk(0.5), reference=np.ravel)
    # Most of the weight is on the last row, so the medians are 30 and 10.
    assert scorer(Fixed(3 * X[:, 0]), X, X[:, 0], sample_weight=[1] * 9 + [20]) == -20
