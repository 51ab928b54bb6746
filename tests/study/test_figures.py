"""A study's figures, compared with exact ones."""

import numpy as np
import pandas as pd
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

from sklearn_lsmc import (
    ExceedanceProbability,
    ExpectedExcess,
    ExpectedShortfall,
    RiskStudy,
    ValueAtRisk,
)

MEASURES = [
    measure
    for tail, threshold in (("upper", 15.0), ("lower", 6.6))
    for measure in (
        ValueAtRisk(0.98, tail),
        ExpectedShortfall(0.98, tail),
        ExceedanceProbability(threshold, tail),
        ExpectedExcess(threshold, tail),
    )
]


def standard_score(estimate, exact):
    return (estimate.value - exact) / estimate.sources["proxy"]


def assert_calibrated(scores):
    """The root mean square is 1 for exact error bars, and 1.25 if they are a fifth too narrow."""
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.13


def test_intervals_are_calibrated_over_measures_tails_and_weights(portfolio, rng):
    exact, scores = portfolio.exact(portfolio.scenarios), []
    for seed in range(120):
        measure = MEASURES[seed % 8]
        weights = rng.uniform(0.2, 2, len(exact)) if seed % 3 == 0 else None
        study = portfolio.study(measure=measure, scenario_weight=weights, random_state=seed)
        while not study.done:
            request = study.ask()
            study.tell(portfolio.exact(request) + rng.normal(0, request["n_inner"] ** -0.5))
        scores.append(standard_score(study.estimate(), measure(exact, weights)))
    assert_calibrated(scores)


def test_intervals_of_the_default_regressor_are_calibrated(rng):
    def value(x):
        return np.exp(x / 2)

    X, scores = rng.normal(size=(1_000, 1)), []
    for seed in range(80):
        measure = MEASURES[seed % 2]
        study = RiskStudy(X, measure, 4_000, n_rounds=2, max_scenarios=100, random_state=seed)
        while not study.done:
            request = study.ask()
            study.tell(value(request["x0"]) + rng.normal(0, 2 * request["n_inner"] ** -0.5))
        scores.append(standard_score(study.estimate(), measure(value(X[:, 0]))))
    assert_calibrated(scores)


def test_a_narrow_region_of_losses_is_found_with_few_long_runs(rng):
    def value(X):
        return X["a"] + 6.0 * ((X["b"] - 1).abs() < 0.06)

    X, var = pd.DataFrame(rng.normal(size=(10_000, 2)), columns=["a", "b"]), ValueAtRisk(0.99)
    is_found = []
    for seed in range(4):
        study = RiskStudy(X, var, 50_000, n_inner=100, random_state=seed)
        estimate = study.run(lambda r: value(r) + rng.normal(0, 0.1, len(r)), n_parts=1)
        # Without the region, the figure would be 2.3 instead of 6.4.
        allowed = np.clip(2 * estimate.sources["proxy"], 0.5, 1.0)
        is_found.append(abs(estimate.value - var(value(X))) < allowed)
    assert sum(is_found) >= 3  # About one study in fifty has no run in the region.


@pytest.mark.parametrize(
    "shape",
    [lambda v: v, lambda v: 0 * v + 7, lambda v: np.minimum(v, 14), lambda v: np.floor(v / 2)],
    ids=["smooth", "constant", "flat tail", "steps"],
)
def test_a_model_without_noise_gets_the_exact_figure(portfolio, shape):
    study = portfolio.study(estimator=None)
    estimate = study.run(
        lambda r: pd.DataFrame({"value": shape(portfolio.exact(r)), "std_error": 0})
    )
    assert estimate.value == pytest.approx(
        portfolio.measure(shape(portfolio.exact(portfolio.scenarios))), abs=1e-6
    )
    assert estimate.sources["proxy"] < 1e-3


def test_precise_valuations_correct_a_proxy_that_is_too_smooth(portfolio, rng):
    scenarios = portfolio.scenarios[:200]

    def rough(X):
        return X["equity"] + 0.5 * np.sin(500 * X["Zins (10J)"])

    measure = ExpectedShortfall(0.9)
    study = portfolio.study(100_000, scenarios=scenarios, measure=measure)
    estimate = study.run(lambda r: rough(r) + rng.normal(0, r["n_inner"] ** -0.5))
    assert abs(estimate.value - measure(rough(scenarios))) < 3 * estimate.sources["proxy"] < 0.15


def test_a_fitting_set_gives_a_figure_and_steers_the_first_round(portfolio, rng):
    X = pd.DataFrame(rng.uniform(-4, 4, (2_000, 2)), columns=portfolio.scenarios.columns)
    study = portfolio.study().add(X.iloc[:, ::-1], portfolio.exact(X) + rng.normal(size=len(X)))
    exact = portfolio.exact(portfolio.scenarios)
    assert abs(standard_score(study.estimate(), portfolio.measure(exact))) < 3
    assert abs(standard_score(study.estimate(MEASURES[5]), MEASURES[5](exact))) < 3
    assert (study.spent_, len(study.history_)) == (0, 0)
    assert np.mean(portfolio.exact(study.ask()) > exact.quantile(0.9)) > 0.25
    before = study.estimate().sources["proxy"]
    tail = portfolio.scenarios[exact > exact.quantile(0.95)]
    study.add(tail, portfolio.exact(tail) + rng.normal(0, 0.05, len(tail)), std_error=0.05)
    assert study.estimate().sources["proxy"] < before / 5
    with pytest.raises(ValueError, match="X has 2,000, values has 2"):
        study.add(X, [1, 2])
    with pytest.warns(UserWarning, match="opposite sign"):
        study.add(X, -portfolio.exact(X))


def test_a_small_budget_and_a_factor_of_two_values_give_a_wide_interval(rng):
    X = np.column_stack([rng.normal(size=3_000), rng.integers(2, size=3_000)])
    study = RiskStudy(X, ValueAtRisk(0.99), 200, random_state=0)
    estimate = study.run(lambda r: r["x0"] + r["x1"] + rng.normal(0, 3, len(r)))
    assert abs(standard_score(estimate, ValueAtRisk(0.99)(X.sum(axis=1)))) < 3
    assert estimate.std_error > 0.2


def test_a_hundred_factors_on_a_small_budget_are_refused_or_get_a_wide_interval(rng):
    X = rng.normal(size=(2_000, 100))
    exact, var = X.sum(axis=1) / 10, ValueAtRisk(0.99)

    def model(request):
        return request.iloc[:, :100].sum(axis=1) / 10 + rng.normal(size=len(request))

    with pytest.raises(ValueError, match="2 rounds on 100 factors need at least 157 paths"):
        RiskStudy(X, var, 150, n_rounds=2)
    estimate = RiskStudy(X, var, 500, n_rounds=2, random_state=0).run(model)
    assert estimate.interval[0] < var(exact) < estimate.interval[1]
    assert estimate.sources["proxy"] > 1 / np.sqrt(500)  # The noise of the mean of all paths.


def test_a_hundred_scenarios_warn_of_their_thin_tail(portfolio):
    study = RiskStudy(portfolio.scenarios[:100], ValueAtRisk(0.95), 400, n_rounds=2, random_state=0)
    with pytest.warns(UserWarning, match="Only 5 scenarios lie in the tail"):
        study.run(portfolio.model)


def test_a_gaussian_process_serves_as_the_proxy(portfolio, tmp_path):
    process = GaussianProcessRegressor(RBF(3.0), alpha=0.03, normalize_y=True, optimizer=None)
    study = portfolio.study(1_500, scenarios=portfolio.scenarios[:1_000], estimator=process)
    study.tell(portfolio.model(study.ask()))
    with pytest.warns(UserWarning, match="cannot hold this estimator"):
        study.save(tmp_path / "study")
    with pytest.raises(ValueError, match="without its estimator, a GaussianProcessRegressor"):
        RiskStudy.load(tmp_path / "study")
    estimate = RiskStudy.load(tmp_path / "study", estimator=process).run(portfolio.model)
    assert estimate == study.run(portfolio.model)
    assert estimate.value == pytest.approx(
        portfolio.measure(portfolio.exact(portfolio.scenarios[:1_000])), abs=0.2
    )


def test_noise_is_not_mistaken_for_exactness(portfolio, rng):
    """Single paths that report no error, and a payoff whose twins mostly agree by chance."""
    study = portfolio.study(600)
    estimate = study.run(lambda r: pd.DataFrame({"value": portfolio.model(r), "std_error": 0.0}))
    assert estimate.value == portfolio.study(600).run(portfolio.model).value

    def chance(X):
        return 0.03 / (1 + np.exp(-X["equity"]))

    study = portfolio.study(3_000, max_scenarios=3_000, n_rounds=1)
    study.run(lambda request: 1.0 * (rng.random(len(request)) < chance(request)))
    assert study.values_.max() < 0.2
