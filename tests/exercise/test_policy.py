import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import HistGradientBoostingRegressor

from sklearn_lsmc import LassoLSMCRegressor, LSMCRegressor, ResponseClusteredRegressor
from sklearn_lsmc import LongstaffSchwartzPolicy as Policy
from sklearn_lsmc.simulators import BermudanOptionSimulator

EIGHT_PATHS = np.reshape(
    [
        [1.09, 1.08, 1.34, 1.16, 1.26, 1.54, 1.22, 1.07, 1.03, 0.93, 0.97, 0.92],
        [1.11, 1.56, 1.52, 0.76, 0.77, 0.90, 0.92, 0.84, 1.01, 0.88, 1.22, 1.34],
    ],
    (8, 3),
)


@pytest.mark.parametrize("estimator", [None, LSMCRegressor(2)])
def test_longstaff_and_schwartzs_eight_paths(estimator):
    discount = np.exp(-0.06 * np.arange(1, 4))
    paths = EIGHT_PATHS, np.maximum(1.1 - EIGHT_PATHS, 0) * discount
    policy = Policy(estimator).fit(*paths)
    assert policy.predict(*paths).tolist() == [-1, -1, 2, 0, -1, 0, 0, 0]
    assert policy.exercise_probability_.tolist() == [0.5, 0, 0.125]
    assert policy.cash_flows(*paths).mean() == pytest.approx(0.114434, abs=5e-7)
    assert "its own fitting paths" in repr(policy.price(*paths))
    holding = policy.continuation_models_[1].predict([[1.08], [0.77]]) / discount[1]
    assert_allclose(holding, [0.0369, 0.1520], atol=3e-4)


@pytest.mark.parametrize(
    "estimator",
    [
        LassoLSMCRegressor(cv=3),
        ResponseClusteredRegressor(),
        HistGradientBoostingRegressor(max_depth=2, max_iter=30, learning_rate=0.3, random_state=0),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_any_regressor_learns_the_rule(estimator):
    put = BermudanOptionSimulator(n_dates=5)
    fitting, fresh = (put.sample_paths(20_000, random_state=seed) for seed in (0, 1))
    policy = pickle.loads(pickle.dumps(clone(Policy(estimator)).fit(*fitting)))
    expected = Policy().fit(*fitting).price(*fresh)
    # Trees place the exercise boundary in steps, which loses more value.
    tolerance = 0.05 if isinstance(estimator, HistGradientBoostingRegressor) else 0.025
    assert policy.price(*fresh).value == pytest.approx(expected.value, abs=tolerance)
    assert expected.value > fresh[1][:, -1].mean() + 0.4
    assert "fitting paths" not in repr(expected)


@pytest.mark.parametrize("estimator", [None, LSMCRegressor(6), LassoLSMCRegressor()])
@pytest.mark.parametrize("n_in_the_money", [0, 1, 4])
def test_no_exercise_at_dates_with_very_few_paths_in_the_money(estimator, n_in_the_money, rng):
    states, payoffs = rng.normal(size=(500, 2, 3)), np.zeros((500, 2))
    payoffs[:n_in_the_money, 0], payoffs[250:, 1] = 0.1, 1.0
    policy = Policy(estimator).fit(states, payoffs)
    assert_array_equal(policy.predict(states, np.ones((500, 2))), 1)


def test_the_degree_falls_to_what_the_paths_support(rng):
    states, payoffs = rng.normal(size=(25, 2, 4)), rng.uniform(size=(25, 2))
    assert Policy(LSMCRegressor(5)).fit(states, payoffs).continuation_models_[0].degree == 2
    assert Policy().fit(states, payoffs).continuation_models_[0].degree == 1


def test_a_negative_estimate_does_not_exercise_a_worthless_path():
    x = np.linspace(0, 1, 50)
    policy = Policy().fit(np.column_stack([x, x]), np.column_stack([x + 0.1, 2 * x]))
    assert policy.continuation_models_[0].predict([[-5]]) < 0
    assert policy.predict([[-5, 0]] * 3, [[0, 1], [-1, -1], [0.1, 1]]).tolist() == [1, -1, 0]


def test_bad_paths_are_named():
    states, payoffs = np.ones((30, 4, 2)), np.ones((30, 4))
    with pytest.raises(ValueError, match=r"got \(30, 4, 2\) and \(4, 30\)"):
        Policy().fit(states, payoffs.T)
    with pytest.raises(ValueError, match="fitted on 4 dates and 2 state variables; got 3 and 2"):
        Policy().fit(states, payoffs).price(states[:, :3], payoffs[:, :3])
    states[7, 2, 1] = np.nan
    with pytest.raises(ValueError, match=r"states contains NaN .* \(7, 2, 1\)"):
        Policy().fit(states, payoffs)


def test_a_tie_is_not_exercised():
    states = np.ones((3, 2))
    policy = Policy(DummyRegressor(strategy="constant", constant=1.0)).fit(states, states)
    assert policy.exercise_probability_.tolist() == [0, 1]
    assert policy.predict(states, [[0.5, 1], [1, 1], [1.5, 1]]).tolist() == [1, 1, 0]


def test_a_negative_payoff_is_never_taken(rng):
    states, payoffs = rng.normal(size=(2, 500, 3))
    signed, floored = (Policy().fit(states, p) for p in (payoffs, np.maximum(payoffs, 0)))
    assert_array_equal(signed.exercise_probability_, floored.exercise_probability_)


def test_a_given_polynomial_keeps_its_other_parameters(rng):
    states, payoffs = rng.uniform(size=(2, 100, 2))
    given = LSMCRegressor(3, family="legendre", ridge=50)
    model = Policy(given).fit(states, payoffs).continuation_models_[0]
    assert_allclose(model.coef_, clone(given).fit(states[:, :1], payoffs[:, 1]).coef_)
