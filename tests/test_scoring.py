import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    LearningCurveDisplay,
    ValidationCurveDisplay,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor

from sklearn_lsmc import (
    ExpectedExcess,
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
    with pytest.raises(ValueError, match="error must be"):
        RiskMeasureScorer(reference=np.ravel, error="mean")
    with pytest.raises(ValueError, match="none was given"):
        RiskMeasureScorer(error="tail")


def test_a_reference_function_is_compared_under_the_weights():
    X = np.arange(1.0, 11)[:, None]
    scorer = RiskMeasureScorer(ValueAtRisk(0.5), reference=np.ravel)
    # Most of the weight is on the last row, so the medians are 30 and 10.
    assert scorer(Fixed(3 * X[:, 0]), X, X[:, 0], sample_weight=[1] * 9 + [20]) == -20


def test_the_tail_is_found_beside_a_kink_and_weighs_more_as_the_noise_falls(rng):
    X = rng.normal(size=(20_000, 2))
    truth = np.maximum(X[:, 0] - 1, 0) - 0.05 * X[:, 1]
    order, ratios = np.argsort(truth), []
    for noise in (0.001, 0.5):
        y, costs = truth + noise * rng.normal(size=len(X)), []
        for rows in (order[-500:], order[:500]):
            shift = np.isin(np.arange(len(X)), rows)
            # The two signs cancel the term that is linear in the noise.
            up, down, best = (
                RiskMeasureScorer()(Fixed(truth + k * shift), X, y) for k in (1, -1, 0)
            )
            costs.append(2 * best - up - down)
        ratios.append(costs[0] / costs[1])
    share = 0.25 / (0.25 + truth.var())
    assert ratios == pytest.approx([101, 1 + 10 / share**2], rel=0.05)


def test_a_lower_level_widens_the_tail(rng):
    X = rng.normal(size=(5_000, 1))
    y = X[:, 0]
    wrong_near_the_figure = Fixed(y + (np.abs(y - 1.28) < 0.1))
    wide, narrow = (
        RiskMeasureScorer(ValueAtRisk(level))(wrong_near_the_figure, X, y) for level in (0.9, 0.995)
    )
    assert wide == pytest.approx(101 * narrow)


@pytest.mark.parametrize("n_rows", [100, 1_000])
def test_rows_of_zero_weight_do_not_count(n_rows, rng):
    X, y = rng.normal(size=(n_rows, 2)), rng.normal(size=n_rows)
    kept, scorer = rng.random(n_rows) < 0.7, RiskMeasureScorer()
    expected = scorer(Fixed(X[kept, 0]), X[kept], y[kept])
    assert scorer(Fixed(X[:, 0]), X, y, sample_weight=1.0 * kept) == pytest.approx(expected)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_tail_error_does_not_let_errors_cancel(sign):
    X = np.arange(1_000.0)[:, None]
    reference, swapped = (X, sign * X[:, 0]), sign * X[:, 0]
    swapped[-10:] = swapped[-10:][::-1]
    measure = ExpectedShortfall(0.99, "upper" if sign > 0 else "lower")
    by_figure, by_tail = (
        RiskMeasureScorer(measure, reference=reference, error=error)(Fixed(swapped), None, None)
        for error in ("figure", "tail")
    )
    assert by_figure == pytest.approx(0)
    # The errors are 1, 3, 5, 7 and 9, twice each, among the 20 worst scenarios and the quantile.
    assert by_tail == pytest.approx(-np.sqrt(330 / 21))


def test_the_tail_error_beyond_every_reference_value():
    X = np.arange(10.0)[:, None]
    scorer = RiskMeasureScorer(ExpectedExcess(50), reference=np.ravel, error="tail")
    assert scorer(Fixed(2 * X[:, 0]), X, None) == -9
    assert scorer(Fixed(2 * X[:, 0]), X, None, sample_weight=[1] * 9 + [0]) == -8


def test_a_reference_may_lie_outside_the_fitted_range(rng, recwarn):
    X = rng.uniform(size=(1_000, 1))
    proxy = LSMCRegressor(1).fit(X, X[:, 0])
    assert RiskMeasureScorer(reference=(5 * X, 5 * X[:, 0]))(proxy, X, None) == pytest.approx(0)
    assert not recwarn


def test_a_reference_is_paired_by_label():
    X = pd.DataFrame({"x": [3.0, 1.0, 2.0]})
    scorer = RiskMeasureScorer(ValueAtRisk(0.9), reference=(X, X["x"].sort_values()), error="tail")
    assert scorer(Fixed(X["x"].to_numpy()), None, None) == 0
    with pytest.raises(ValueError, match="different index labels"):
        RiskMeasureScorer(reference=(X, X["x"].set_axis([1, 2, 7])))


def test_small_folds_are_scored_on_the_same_scale(rng):
    X = rng.normal(size=(300, 2))
    truth = 100 + 10 * X[:, 0] + 3 * X[:, 1] ** 2
    y = truth + 10 * rng.choice([-1, 1], len(X))
    for n in (100, 249, 250):
        # Every squared error is 100. A twentieth of the rows have the weight 1, and all have b.
        score = RiskMeasureScorer()(Fixed(truth[:n]), X[:n], y[:n])
        assert 0.05 + 0.01 <= -score / 100 <= 0.05 + 0.1 * 0.7**2


@pytest.mark.parametrize("shape", [(1, 2), (3, 2), (40, 250)])
def test_any_fold_can_be_scored(shape, rng):
    X = rng.normal(size=shape)
    assert RiskMeasureScorer()(Fixed(X[:, 0] + 1), X, X[:, 0]) < 0


@pytest.mark.usefixtures("scratch")
def test_scikit_learns_curves_take_the_scorer(butterfly):
    X, y, options = (
        butterfly[0][:300],
        butterfly[1][:300],
        {"cv": 2, "scoring": RiskMeasureScorer()},
    )
    expected = cross_val_score(LSMCRegressor(), X, y, **options)
    for display in (
        LearningCurveDisplay.from_estimator(LSMCRegressor(), X, y, train_sizes=[0.5, 1], **options),
        ValidationCurveDisplay.from_estimator(
            LSMCRegressor(), X, y, param_name="degree", param_range=[1, 2], **options
        ),
    ):
        assert display.ax_.get_ylabel() == "Risk measure score"
        assert display.test_scores[-1] == pytest.approx(expected)
