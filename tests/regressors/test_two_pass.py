import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, PolynomialFeatures, StandardScaler

from sklearn_lsmc import (
    ExceedanceProbability,
    ExpectedExcess,
    ExpectedShortfall,
    ExtrapolationWarning,
    LSMCRegressor,
    ResponseClusteredRegressor,
    ValueAtRisk,
)
from sklearn_lsmc import WeightedTwoPassRegressor as TwoPass
from sklearn_lsmc.persistence import load_proxy, save_proxy
from sklearn_lsmc.regressors._tail_weights import Tail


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


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_without_a_measure_it_serves_either_tail(sample, tail):
    X, y = sample
    sign, var = (1 if tail == "upper" else -1), ValueAtRisk(0.99, tail)
    proxy, exact = TwoPass().fit(X, sign * y), var(sign * np.exp(X / 2))
    before, after = (abs(var(p.predict(X)) - exact) for p in (proxy.first_pass_, proxy))
    assert after <= before < 0.2


def test_a_second_pass_that_held_out_rows_do_not_support_is_dropped(rng):
    X = rng.normal(size=(4_096, 8))
    y = -np.logaddexp(0, X.sum(axis=1) / 2) * rng.exponential(size=len(X))
    proxy = TwoPass(ValueAtRisk(tail="lower"), estimator=ResponseClusteredRegressor()).fit(X, y)
    assert proxy.estimator_ is proxy.first_pass_


def test_strays_count_by_their_weight():
    first = np.arange(1_000.0)
    second, tail = np.where(first < 20, 2_000, first), Tail(ExpectedShortfall(0.9), 900.0, 10.0)
    assert tail.has_strayed(first, second, None)
    assert not tail.has_strayed(first, second, np.where(first < 20, 1, 10))
    assert tail.has_strayed(first, np.where(first < 2, 2_000, first), np.where(first < 2, 10, 1))


@pytest.mark.parametrize("scaler", [StandardScaler(), MinMaxScaler()], ids=str)
def test_a_scaler_that_the_scenarios_bypass_is_refused(sample, scaler):
    X, y = 0.02 + 0.01 * sample[0][:2_000], sample[1][:2_000]
    with pytest.raises(ValueError, match="has been through a scaler"):
        make_pipeline(scaler, TwoPass(ValueAtRisk(), scenarios=X)).fit(X, y)
    inside = TwoPass(ValueAtRisk(), estimator=make_pipeline(scaler, LSMCRegressor()), scenarios=X)
    assert inside.fit(X, y).threshold_ == pytest.approx(TwoPass(ValueAtRisk()).fit(X, y).threshold_)


def test_other_regressors_find_a_similar_gamma(sample):
    upper = ExpectedShortfall(0.9)
    built_in = TwoPass(upper).fit(*sample)
    internal = TwoPass(upper, estimator=make_pipeline(PolynomialFeatures(2), LSMCRegressor(1)))
    external = TwoPass(upper, estimator=make_pipeline(PolynomialFeatures(2), LinearRegression()))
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


@pytest.mark.parametrize("measure", [ValueAtRisk(0.99), ExpectedShortfall(0.99)], ids=str)
def test_real_world_scenarios_locate_the_tail_of_a_wide_design(measure, rng):
    def error(width, **options):
        X = width * rng.normal(size=(50_000, 1))
        y = np.exp(X[:, 0] / 2) + 0.3 * rng.normal(size=len(X))
        predicted = TwoPass(measure, **options).fit(X, y).predict(scenarios)
        return abs(measure(predicted) / measure(np.exp(scenarios / 2)) - 1)

    scenarios = rng.normal(size=(20_000, 1))
    assert error(1.6, scenarios=scenarios) < min(0.03, error(1.6) / 2)


def test_scenarios_are_weighted_by_label(sample, rng):
    X = pd.DataFrame(sample[0], columns=["a"])
    counts = pd.Series(rng.integers(0, 4, 2_000))
    weighted = TwoPass(scenarios=X[:2_000], scenario_weight=counts[::-1]).fit(X, sample[1])
    repeated = TwoPass(scenarios=X.loc[counts.index.repeat(counts)]).fit(X, sample[1])
    assert weighted.threshold_ == repeated.threshold_


def test_faulty_scenarios_are_pointed_out(sample):
    X, y = pd.DataFrame(sample[0][:2_000], columns=["a"]), sample[1][:2_000]
    for options, message in [
        ({"scenarios": X.rename(columns={"a": "b"})}, "scenarios must have the columns"),
        ({"scenarios": np.ones((9, 2))}, "scenarios must have 1 columns"),
        ({"scenario_weight": np.ones(9)}, "without scenarios"),
    ]:
        with pytest.raises(ValueError, match=message):
            TwoPass(**options).fit(X, y)
    with (
        pytest.warns(UserWarning, match="No prediction reaches"),
        pytest.warns(ExtrapolationWarning, match="of the tail is extrapolated"),
    ):
        TwoPass(scenarios=X + 2.5).fit(X, y)


def test_very_many_scenarios_are_left_out_of_a_file(sample, rng, tmp_path):
    proxy = TwoPass(scenarios=rng.normal(size=(1_000_001, 1))).fit(*sample)
    with pytest.warns(UserWarning, match="scenarios is too large to save"):
        save_proxy(proxy, tmp_path / "proxy")
    assert_array_equal(load_proxy(tmp_path / "proxy").coef_, proxy.coef_)
