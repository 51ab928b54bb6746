"""The regressors that estimate their own error."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import approx_fprime
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sklearn_lsmc import (
    BayesianLSMCRegressor,
    NeuralLSMCRegressor,
    ResponseClusteredRegressor,
    RiskMeasureScorer,
    SplineLSMCRegressor,
    ValueAtRisk,
    WeightedTwoPassRegressor,
)
from sklearn_lsmc._solvers.network import Network, count_parameters
from sklearn_lsmc.persistence import load_proxy, save_proxy

REGRESSORS = [
    NeuralLSMCRegressor(n_networks=2, random_state=0),
    SplineLSMCRegressor(),
    BayesianLSMCRegressor(random_state=0),
]
each = pytest.mark.parametrize("regressor", REGRESSORS, ids=lambda model: type(model).__name__)


def value(X):
    return np.abs(X[:, 0]) + X[:, 0] * X[:, 1]


@pytest.fixture
def sample(rng):
    X = rng.normal(size=(1_000, 2))
    return X, value(X) + 0.5 * rng.normal(size=len(X))


@pytest.mark.parametrize("bounded", [False, True])
def test_derivatives_of_a_network_match_finite_differences(bounded, rng):
    inputs, y = np.vstack([rng.normal(size=(2, 7)), np.ones(7)]), rng.normal(size=7)
    parameters, weights = rng.normal(size=count_parameters(3, 2)), rng.uniform(1, 2, 7)
    network = Network(parameters, 3, bounded)
    jacobian = approx_fprime(parameters, lambda p: Network(p, 3, bounded).values(inputs)).T
    assert_allclose(network.features(inputs), jacobian, atol=1e-5)
    residuals = y - network.values(inputs)
    rss, descent = network.misfit(inputs, y, weights)
    assert rss == pytest.approx(weights @ residuals**2)
    assert_allclose(descent, jacobian @ (weights * residuals), atol=1e-4)


@each
def test_draws_have_the_stated_mean_and_deviation_and_survive_a_file(regressor, sample, tmp_path):
    X, y = sample
    fitted = clone(regressor).fit(X, y)
    mean, std = fitted.predict(X[:50], return_std=True)
    assert np.sqrt(np.mean((mean - value(X[:50])) ** 2)) < 0.12
    draws = fitted.sample_y(X[:50], 4_000, random_state=0)
    assert_allclose((draws.mean(axis=1) - mean) / std, 0, atol=0.07)
    assert_allclose(draws.std(axis=1), std, rtol=0.07)
    assert_allclose(fitted.sample_y(X[7:9], 4_000, random_state=0), draws[7:9], atol=1e-9)

    save_proxy(fitted, tmp_path / "proxy.json")
    loaded = load_proxy(tmp_path / "proxy.json")
    assert_array_equal(loaded.predict(X[:50], return_std=True)[1], std)
    assert_array_equal(loaded.sample_y(X[:50], 4_000, random_state=0), draws)


@each
def test_the_error_of_a_mean_of_many_paths_is_the_textbook_one(regressor, rng):
    """With two groups, each mean has a known standard error at any scale of the weights."""
    group, paths = np.arange(1_000) % 2, rng.choice([20, 80], 1_000)
    noise = np.where(group, 3.0, 1.0)
    y = 5 * group + noise * rng.normal(size=1_000) / np.sqrt(paths)
    fitted = clone(regressor).fit(group[:, None], y, sample_weight=paths)
    expected = np.array([1.0, 3.0]) / np.sqrt(np.bincount(group, paths))
    assert_allclose(fitted.predict([[0], [1]], return_std=True)[1], expected, rtol=0.12)


@each
@pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")
def test_no_noise_few_rows_and_far_scenarios(regressor, sample):
    X, _ = sample
    exact = clone(regressor).fit(X, value(X))
    assert np.abs(exact.predict(X) - value(X)).mean() < 0.02
    mean, std = exact.predict([[100.0, 0.0], [0.0, -100.0]], return_std=True)
    assert np.abs(mean).max() < 1_000
    assert std.max() < 2_000
    for n_rows in (1, 2, 5):
        few = clone(regressor).fit(X[:n_rows], value(X[:n_rows]))
        assert np.abs(few.predict(X, return_std=True)).max() < 100
    constant = clone(regressor).fit(X, np.full(len(X), 7.0))
    assert_array_equal(constant.sample_y(X[:3], 2), 7.0)


def test_the_spline_finds_a_step(rng):
    X = rng.uniform(-1, 1, (4_000, 3))
    fitted = SplineLSMCRegressor().fit(X, (X[:, 1] > 0.3) + 0.3 * rng.normal(size=len(X)))
    assert_allclose(fitted.predict([[0, 0.22, 0], [0, 0.38, 0]]), [0, 1], atol=0.1)


@pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")
def test_a_payoff_that_rests_on_a_floor_is_never_valued_below_it(rng):
    X = rng.normal(size=(1_000, 1))
    y = np.maximum(X[:, 0] + rng.normal(0, 0.3, len(X)), 0)
    fitted = BayesianLSMCRegressor(random_state=0).fit(X, y)
    assert fitted.predict(np.linspace(-9, 0, 200)[:, None]).min() > -1e-12


def test_a_warm_start_continues_in_the_units_of_the_new_data(sample):
    X, y = sample
    warm = NeuralLSMCRegressor(14, n_networks=1, warm_start=True, random_state=0).fit(X, y)
    cold = clone(warm).set_params(max_iter=1)
    X, y = X[X[:, 0] > -0.5], y[X[:, 0] > -0.5]
    warm.set_params(max_iter=1)
    errors = [np.std(model.fit(X, y).predict(X) - value(X)) for model in (warm, cold)]
    assert errors[0] < 0.12 < 0.2 < errors[1]


@pytest.mark.xdist_group("processes")
def test_workers_and_progress_change_nothing(sample, capsys):
    serial = BayesianLSMCRegressor(random_state=0).fit(*sample)
    parallel = BayesianLSMCRegressor(n_jobs=2, verbose=True, random_state=0).fit(*sample)
    assert_array_equal(parallel.predict(sample[0]), serial.predict(sample[0]))
    assert "Members" in capsys.readouterr().err
    board = serial.leaderboard_
    assert board["weight"].sum() == pytest.approx(1)
    assert board["mse"].iloc[0] == pytest.approx(0.25, rel=0.15)


def test_a_large_sample_takes_its_curvature_from_some_rows(rng):
    X = rng.normal(size=(12_000, 2))
    fitted = NeuralLSMCRegressor(n_networks=1, random_state=0)
    fitted.fit(X, value(X) + 0.5 * rng.normal(size=len(X)))
    assert np.std(fitted.predict(X) - value(X)) < 0.05


@pytest.mark.parametrize(
    ("regressor", "n_factors", "remedy"),
    [
        (NeuralLSMCRegressor(500), 10, "Lower n_units"),
        (SplineLSMCRegressor(), 100, "interactions=False"),
        (BayesianLSMCRegressor(), 300, "AdaptiveLSMCRegressor"),
    ],
)
def test_too_large_a_model_is_refused(regressor, n_factors, remedy, rng):
    with pytest.raises(ValueError, match=f"limit is .*{remedy}"):
        regressor.fit(rng.normal(size=(50, n_factors)), rng.normal(size=50))


@pytest.mark.parametrize(
    "model",
    [
        ResponseClusteredRegressor(2, local_estimator=REGRESSORS[0]),
        WeightedTwoPassRegressor(ValueAtRisk(0.9), estimator=REGRESSORS[2]),
        GridSearchCV(
            SplineLSMCRegressor(),
            {"interactions": [False, True]},
            scoring=RiskMeasureScorer(ValueAtRisk(0.9)),
            cv=2,
        ),
    ],
    ids=["local", "two-pass", "search"],
)
def test_as_a_stage_of_other_estimators(model, sample):
    X, y = sample
    tail = value(X) > np.quantile(value(X), 0.9)
    assert np.abs(model.fit(X, y).predict(X) - value(X))[tail].mean() < 0.25


def test_the_error_bar_reaches_the_bottom_of_a_kink(rng):
    scores = []
    for seed in range(12):
        x = rng.uniform(-1, 1, 2_000)
        y = np.abs(x) + rng.normal(0, 0.3, len(x))
        proxy = BayesianLSMCRegressor(random_state=seed).fit(x[:, None], y)
        scores.append(np.divide(*proxy.predict([[0.0]], return_std=True)))
    assert np.mean(scores) < 1.5


def test_the_blend_has_as_many_networks_as_asked_for(rng):
    X = rng.normal(size=(300, 7))  # With this many factors, no network with kinks is added.
    blend = BayesianLSMCRegressor(n_networks=1, random_state=0).fit(X, X[:, 0] + X[:, 1] ** 2)
    assert sorted(blend.leaderboard_.index) == ["network 1", "polynomial", "spline"]
    with pytest.raises(ValueError, match="n_networks"):
        BayesianLSMCRegressor(n_networks=0).fit(X, X[:, 0])
