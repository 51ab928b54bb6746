import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from sklearn.tree import DecisionTreeRegressor

from sklearn_lsmc import DataWarning, LongstaffSchwartzPolicy
from sklearn_lsmc.exercise import ExerciseBoundaryDisplay, StoppingProblem, price_bounds
from sklearn_lsmc.simulators import BermudanOptionSimulator, SwaptionSimulator

BENCHMARKS = Path(__file__).parents[2] / "examples" / "benchmarks"
tree_values = runpy.run_path(str(BENCHMARKS / "_trees.py"))["tree_values"]
PUT = BermudanOptionSimulator(n_dates=5)
VOLATILE_CALL = BermudanOptionSimulator(
    "max_call", n_assets=1, dividend=0, volatility=0.8, n_dates=12
)


class Offers(StoppingProblem):
    """Three independent normal offers, whose value follows by backward recursion."""

    initial_state, n_dates, n_step_shocks = [0.0], 3, 1
    price = 0.79041

    def step(self, date, states, z):
        return z

    def exercise_value(self, date, states):
        return states[:, 0]


@pytest.mark.parametrize(
    "option",
    [PUT, VOLATILE_CALL, BermudanOptionSimulator(strike=[36, 42, 38], n_dates=3)],
    ids=["put", "call", "strikes"],
)
def test_tight_bounds_contain_the_value_from_a_tree(option):
    price = tree_values(option)[0]
    bounds = price_bounds(option, n_paths=4_096, confidence=0.999, random_state=0)
    assert bounds.interval[0] < price < bounds.interval[1] < bounds.interval[0] + 0.02 * price


def test_the_errors_are_the_spread_over_runs():
    runs = [
        price_bounds(Offers(), n_paths=512, n_inner=8, random_state=seed) for seed in range(250)
    ]
    scores = [(run.lower.value - Offers.price) / run.lower.std_error for run in runs]
    assert np.std(scores) == pytest.approx(1, abs=0.13)
    uppers = np.array([(run.upper.value, run.upper.std_error) for run in runs])
    assert uppers[:, 0].mean() > Offers.price
    assert uppers[:, 0].std() == pytest.approx(uppers[:, 1].mean(), rel=0.13)


class FarOutOfTheMoneyCall(StoppingProblem):
    """A call on a Brownian motion. It is never exercised early, so it has Bachelier's price."""

    initial_state, n_dates, n_step_shocks = [0.0], 2, 1

    def __init__(self, strike):
        self.strike = strike
        self.price = stats.norm.pdf(strike) - strike * stats.norm.sf(strike)

    def step(self, date, states, z):
        return states + z / np.sqrt(self.n_dates)

    def exercise_value(self, date, states):
        return states[:, 0] - self.strike


def test_intervals_hold_when_one_path_in_ten_thousand_pays():
    call = FarOutOfTheMoneyCall(3.7)
    runs = [price_bounds(call, n_paths=4_096, n_inner=4, random_state=seed) for seed in range(250)]
    # An interval that just reaches the price has a score of 1.96. The scores' root mean square is
    # 1 +/- 0.045 for exact intervals, and 1.25 for ones that are a fifth too narrow.
    lows, highs = np.array([run.lower.interval for run in runs]).T
    scores = 1.96 * (lows + highs - 2 * call.price) / (highs - lows)
    assert np.sqrt(np.mean(scores**2)) == pytest.approx(1, abs=0.13)
    held = [run.interval[0] <= call.price <= run.interval[1] for run in runs]
    assert np.mean(held) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(runs))


def test_a_put_far_out_of_the_money_is_priced_closely():
    put = BermudanOptionSimulator("put", 80, n_dates=10)
    price = tree_values(put)[0]
    low, high = price_bounds(put, n_paths=4_096, confidence=0.999, random_state=0).interval
    assert price / 2 < low < price < high < 1.5 * price


def test_a_rare_payoff_that_cannot_be_reached_warns():
    call = FarOutOfTheMoneyCall(3.7)
    call.step = lambda date, states, z: np.where(np.abs(z) < 7, states + z / np.sqrt(2), np.nan)
    with pytest.warns(UserWarning, match="Very few of the 1,024 paths pay"):
        price_bounds(call, n_paths=1_024, random_state=0)


@pytest.mark.parametrize("n_paying", [2, 8, 30])
def test_a_policys_interval_holds_when_few_paths_pay(n_paying, rng):
    states, share = rng.normal(size=(500, 1)), n_paying / 500
    policy = LongstaffSchwartzPolicy().fit(states, np.abs(states))
    samples = rng.exponential(size=(600, 500, 1)) * (rng.random((600, 500, 1)) < share)
    # At a level of 80%, an interval that is a fifth too narrow holds in 69% of the runs.
    intervals = [policy.price(states, cash, confidence=0.8).interval for cash in samples]
    assert np.mean([low <= share <= high for low, high in intervals]) == pytest.approx(
        0.8, abs=0.06
    )


@pytest.mark.xdist_group("processes")
def test_several_assets_against_a_published_interval_on_any_workers(capsys):
    option = BermudanOptionSimulator("max_call", n_assets=5)
    bounds = price_bounds(option, n_paths=4_096, n_inner=32, random_state=0)
    assert 26.05 < bounds.interval[0] < 26.174
    assert 26.138 < bounds.interval[1] < 26.35
    options = {"n_paths": 4_096, "n_inner": 32, "random_state": 0, "n_jobs": 2, "verbose": True}
    assert price_bounds(option, **options) == bounds
    assert "Paths" in capsys.readouterr().err


def test_a_poor_model_only_widens_the_gap():
    bounds = price_bounds(
        PUT, n_paths=2_048, estimator=DecisionTreeRegressor(max_depth=2), random_state=0
    )
    assert bounds.lower.value < tree_values(PUT)[0] < bounds.upper.value - 0.01


@pytest.mark.parametrize("exercise", ["european", "bermudan"])
def test_a_swaption_agrees_with_its_plain_value(exercise):
    swaption = SwaptionSimulator(
        exercise, forwards=[0.03] * 7, steps_per_year=2, policy_paths=8_192
    )
    low, high = price_bounds(swaption, n_paths=2_048, random_state=0).interval
    assert low - 0.1 < swaption.initial_value < high + 0.02 < low + 0.5


@pytest.mark.parametrize(
    ("method", "result", "message"),
    [
        ("step", lambda date, states, z: z[:, 0], r"Offers.step must return shape .* at date 0"),
        ("exercise_value", lambda date, s: s[:, 0] + (np.nan if date == 1 else 0), "NaN .* date 1"),
        ("features", lambda date, states: states[:, 0], r"features must return .* at date 1"),
    ],
)
def test_a_faulty_problem_is_named(method, result, message):
    problem = Offers()
    setattr(problem, method, result)
    with pytest.raises(ValueError, match=message):
        price_bounds(problem, n_paths=64)


def test_payoffs_of_the_wrong_sign_and_a_class_for_a_problem():
    problem = Offers()
    problem.exercise_value = lambda date, states: -np.abs(states[:, 0])
    with pytest.warns(DataWarning, match="check their sign"):
        assert price_bounds(problem, n_paths=64).interval == (0, 0)
    with pytest.raises(ValueError, match="StoppingProblem instance"):
        price_bounds(Offers)


def test_the_boundary_is_the_continuation_value(scratch):
    display = ExerciseBoundaryDisplay.from_bounds(price_bounds(Offers(), random_state=0))
    np.testing.assert_allclose(display.boundary_, [0.6297, 0.3989], atol=0.02)


def test_no_rule_exercises_where_holding_is_always_right():
    assert VOLATILE_CALL.initial_value == pytest.approx(54.80, abs=0.005)
    paths = VOLATILE_CALL.sample_paths(20_000, random_state=0)
    assert not LongstaffSchwartzPolicy().fit(*paths).exercise_probability_[:-1].any()
    assert LongstaffSchwartzPolicy(min_evidence=0).fit(*paths).exercise_probability_[:-1].any()


def test_a_small_real_premium_is_kept():
    option = BermudanOptionSimulator("max_call", n_assets=1, dividend=0.02, volatility=0.6)
    bermudan, european = tree_values(option)
    assert option.initial_value - european == pytest.approx(bermudan - european, rel=0.15)


@pytest.mark.parametrize(
    "make",
    [
        lambda **options: BermudanOptionSimulator(n_dates=5, **options),
        lambda **options: SwaptionSimulator("bermudan", forwards=[0.03] * 6, **options),
    ],
    ids=["put", "swaption"],
)
def test_the_control_keeps_the_mean_and_removes_the_noise(make):
    plain, controlled = make(policy_paths=8_192), make(policy_paths=8_192, control=True)
    X, options = plain.sample_scenarios(3, random_state=0), {"return_std": True, "random_state": 0}
    values, errors = plain.sample_values(X, n_inner=40_000, **options)
    controlled_values, controlled_errors = controlled.sample_values(X, n_inner=400, **options)
    assert np.all(np.abs(controlled_values - values) < 3 * np.hypot(errors, controlled_errors))
    assert np.all(controlled_errors < 2 * errors)
