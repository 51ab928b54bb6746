"""Every estimator of risk, on a user's own simulator whose figures have closed forms."""

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.linear_model import LinearRegression

from sklearn_lsmc import (
    ExceedanceProbability,
    ExpectedExcess,
    ExpectedShortfall,
    LSMCRegressor,
    ResponseClusteredRegressor,
    ValueAtRisk,
)
from sklearn_lsmc.estimation import bootstrap_risk, importance_risk, nested_risk, refined_risk
from sklearn_lsmc.simulators import HestonSimulator, PutSimulator, Simulator


class Normal(Simulator):
    """The value is standard normal, and a cash flow adds noise with a standard deviation of 2."""

    feature_names, tail = ("a", "b"), "upper"
    n_outer_shocks, n_inner_shocks = 2, 1

    def outer(self, z):
        return z

    def inner(self, X, z):
        return value(X) + 2 * z[:, 0]


def value(X):
    return np.asarray(X) @ [0.6, 0.8]


def closed_form(measure, deviation=1.0):
    sign = 1 if measure.tail == "upper" else -1
    if isinstance(measure, ValueAtRisk):
        return sign * deviation * norm.ppf(measure.level)
    if isinstance(measure, ExpectedShortfall):
        return sign * deviation * norm.pdf(norm.ppf(measure.level)) / (1 - measure.level)
    u = sign * measure.threshold / deviation
    if isinstance(measure, ExceedanceProbability):
        return norm.sf(u)
    return deviation * (norm.pdf(u) - u * norm.sf(u))


MEASURES = [
    measure
    for tail, sign in [("upper", 1), ("lower", -1)]
    for measure in (
        ValueAtRisk(0.97, tail),
        ExpectedShortfall(0.97, tail),
        ExceedanceProbability(sign * 1.9, tail),
        ExpectedExcess(sign * 1.9, tail),
    )
]
every_measure = pytest.mark.parametrize("measure", MEASURES, ids=repr)


def assert_calibrated(estimates, truth):
    """The figures centre on the truth, and scatter as their standard errors say."""
    errors = np.array([estimate.value - truth for estimate in estimates])
    claimed = np.sqrt(np.mean([estimate.std_error**2 for estimate in estimates]))
    assert abs(errors.mean()) < 3.5 * claimed / np.sqrt(len(errors))
    assert 0.6 < errors.std() / claimed < 1.45
    assert np.mean([e.interval[0] <= truth <= e.interval[1] for e in estimates]) >= 0.8


@every_measure
def test_nested(measure):
    runs = [nested_risk(Normal(), measure, 20_000, n_inner=4, random_state=s) for s in range(50)]
    assert_calibrated(runs, closed_form(measure, deviation=np.sqrt(1 + 4 / 4)))


@every_measure
def test_bootstrap(measure):
    runs = []
    for seed in range(20):
        X, y = Normal().sample(2_000, random_state=seed)
        scenarios = Normal().sample_scenarios(2_000, random_state=100 + seed)
        options = {"n_resamples": 15, "random_state": seed}
        runs.append(bootstrap_risk(LSMCRegressor(1), X, y, scenarios, measure, **options))
    assert_calibrated(runs, closed_form(measure))


#: Each kind of measure is tested with both samplers, one in each tail.
SAMPLERS = ["random", "sobol", "random", "sobol", "sobol", "random", "sobol", "random"]


@pytest.mark.parametrize(
    ("measure", "sampler"), list(zip(MEASURES, SAMPLERS, strict=True)), ids=str
)
def test_importance(measure, sampler):
    options = {"n_samples": 2_048, "sampler": sampler}
    runs = [importance_risk(value, Normal(), measure, random_state=s, **options) for s in range(20)]
    assert_calibrated(runs, closed_form(measure))
    assert 500 < runs[0].effective_sample_size < 2_048


@every_measure
def test_refined(measure):
    def biased(X):
        return 0.3 + X @ [0.6, 0.55]

    X = Normal().sample_scenarios(4_000, random_state=0)
    estimate = refined_risk(biased, Normal(), X, measure, 10_000, random_state=0)
    own_error = np.hypot(estimate.sources["inner paths"], estimate.sources["ranking"])
    # The error bar is itself estimated, so the standard score has heavier tails than a normal one.
    assert abs(estimate.value - measure(value(X))) <= 4 * own_error
    assert own_error < estimate.sources["scenarios"]
    assert abs(estimate.value - closed_form(measure)) < 3 * estimate.std_error


def test_bootstrap_splits_the_error_as_theory_does():
    X, y = Normal().sample(5_000, as_frame=True, random_state=0)
    scenarios, var = (
        Normal().sample_scenarios(50_000, as_frame=True, random_state=1),
        ValueAtRisk(0.95),
    )
    estimate = bootstrap_risk(LinearRegression(), X, y, scenarios, var, random_state=0)
    q = norm.ppf(0.95)
    assert estimate.sources["regression"] == pytest.approx(2 * np.sqrt((1 + q**2) / 5_000), rel=0.2)
    assert estimate.sources["scenarios"] == pytest.approx(
        np.sqrt(0.0475 / 50_000) / norm.pdf(q), rel=0.25
    )
    assert sum(estimate.shares.values()) == pytest.approx(1)
    assert "covers regression and scenarios; 9" in repr(estimate)
    assert "omits the proxy's bias" in repr(estimate)


@pytest.mark.xdist_group("processes")  # These tests share the workers that the first one starts.
def test_workers_change_nothing():
    put, var = PutSimulator(), ValueAtRisk(0.9, "lower")
    X, y = put.sample(1_000, random_state=0)
    for call in (
        lambda **k: bootstrap_risk(LSMCRegressor(), X, y, X, var, n_resamples=4, **k),
        lambda **k: nested_risk(put, var, 400_000, **k),
        lambda **k: refined_risk(put.exact_value, put, X, var, 10_000, **k),
    ):
        assert call(random_state=0) == call(random_state=0, n_jobs=2)


def test_importance_sampling_reaches_a_rare_tail_on_both_sides():
    def two_sided(X):
        return np.maximum(X[:, 0] - 5, -X[:, 0] - 5.2)

    truth = norm.sf(5) + norm.sf(5.2)
    runs = [
        importance_risk(
            two_sided, Normal(), ExceedanceProbability(0), n_samples=4_096, random_state=s
        )
        for s in range(20)
    ]
    assert_calibrated(runs, truth)
    assert runs[0].std_error < 0.02 * truth


def test_importance_sampling_of_the_butterflys_low_values():
    simulator, low = HestonSimulator(), ExceedanceProbability(0.15, "lower")
    X, y = simulator.sample(2**14, as_frame=True, sampler="sobol", random_state=0)
    proxy = ResponseClusteredRegressor(4, gate_degree=4).fit(X, y)
    plain = low(
        proxy.predict(
            simulator.sample_scenarios(2**19, as_frame=True, sampler="sobol", random_state=1)
        )
    )
    estimate = importance_risk(proxy, simulator, low, random_state=0)
    assert estimate.value == pytest.approx(plain, rel=0.015)
    assert estimate.std_error < np.sqrt(plain / 65_536) / 3


def test_a_tail_that_is_never_reached_is_reported():
    with pytest.warns(UserWarning, match="Only 0 scenarios lie in the tail"):
        assert importance_risk(lambda X: np.tanh(X[:, 0]), Normal(), ExpectedExcess(2)).value == 0
    with pytest.warns(UserWarning, match="Only 0 scenarios lie in the tail"):
        estimate = nested_risk(Normal(), ExceedanceProbability(50), 1_000)
    assert estimate.interval[0] == 0 < 0.02 < estimate.interval[1]


def test_refinement_finds_the_tail_that_a_useless_proxy_misses():
    X, var = Normal().sample_scenarios(20_000, random_state=0), ValueAtRisk()
    estimate = refined_risk(lambda X: X @ [0.8, -0.6], Normal(), X, var, 50_000, random_state=0)
    assert abs(estimate.value - var(value(X))) < 3 * estimate.sources["inner paths"] < 0.05


def test_refinement_keeps_to_its_budget():
    class Counting(Normal):
        paths = 0

        def inner(self, X, z):
            Counting.paths += len(X)
            return super().inner(X, z)

    X = Normal().sample_scenarios(50_000, random_state=0)
    refined_risk(value, Counting(), X, ExpectedShortfall(0.9), 3_000, random_state=0)
    assert 2_500 < Counting.paths <= 3_000


def test_bad_arguments_are_named():
    var = ValueAtRisk(0.9)
    for call, message in [
        (lambda: nested_risk(Normal, var, 1_000), "Simulator instance"),
        (lambda: nested_risk(Normal(), 0.9, 1_000), "measure must be"),
        (lambda: nested_risk(Normal(), var, 100, n_inner=80), "fewer than two scenarios"),
        (lambda: nested_risk(Normal(), var, 1_000, confidence=95), "write 0.95"),
        (lambda: importance_risk("proxy", Normal(), var), "proxy must be"),
        (lambda: importance_risk(lambda X: X[:3, 0], Normal(), var), "result of proxy has 3"),
        (
            lambda: bootstrap_risk(LSMCRegressor(), np.eye(3), [1, 2], np.eye(3), var),
            "X has 3, y has 2",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
