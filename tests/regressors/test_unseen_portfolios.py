"""The default fits on random portfolios, and on inputs that are hard for a rule of thumb."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from sklearn.base import clone

import sklearn_lsmc as lsmc
from sklearn_lsmc.estimation import posterior_risk
from sklearn_lsmc.simulators import PutSimulator

BENCHMARKS = Path(__file__).parents[2] / "examples" / "benchmarks"
PORTFOLIOS = runpy.run_path(str(BENCHMARKS / "_portfolios.py"))
MODELS = {
    "local": lsmc.ResponseClusteredRegressor(),
    "cv": lsmc.ResponseClusteredRegressorCV(random_state=0),
    "blend": lsmc.BayesianLSMCRegressor(random_state=0),
    "spline": lsmc.SplineLSMCRegressor(),
}
CV, BLEND = MODELS["cv"], MODELS["blend"]
each = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_lsmc.ExtrapolationWarning")


def value(X):
    return 100 + 10 * X[:, 0] + 3 * X[:, 1] ** 2


def errors(model, X, y, scenarios, exact, measure):
    """Return the figure's error as a share of capital, and in its own standard errors."""
    proxy = clone(model).fit(X, y)
    estimate = posterior_risk(proxy, scenarios, measure, n_samples=100, random_state=0)
    error = (measure(proxy.predict(scenarios)) - measure(exact)) / (measure(exact) - exact.mean())
    return error, (estimate.value - measure(exact)) / estimate.sources["proxy"]


def errors_on(model, portfolio):
    (X, lines), scenarios = portfolio.fitting_data(), portfolio.real_world(10_000)
    exact = portfolio.exact_value(scenarios)
    return errors(model, X, lines.sum(axis=1), scenarios, exact, portfolio.measure)


@pytest.mark.parametrize("seed", range(8))
def test_a_portfolios_exact_value_is_the_mean_of_its_paths(seed, rng):
    portfolio = PORTFOLIOS["HarderPortfolio"](seed)
    X = portfolio.real_world(5)
    shocks = rng.normal(size=(5 * 20_000, portfolio.n_inner_shocks))
    paths = portfolio.inner(X.repeat(20_000, axis=0), shocks).reshape(5, -1)
    gaps = np.abs(paths.mean(axis=1) - portfolio.exact_value(X))
    assert (gaps < 4.5 * paths.std(axis=1).max() / np.sqrt(20_000)).all()


@pytest.mark.filterwarnings("ignore::sklearn_lsmc.DataWarning")
@pytest.mark.parametrize(("name", "most_error"), [("local", 0.06), ("blend", 0.05)])
def test_small_random_portfolios(name, most_error):
    portfolios = map(PORTFOLIOS["RandomPortfolio"], range(2_000, 2_120))
    small = [each for each in portfolios if each.n_rows * len(each.kinds) <= 2_048 * 8]
    error, z = np.transpose([errors_on(MODELS[name], portfolio) for portfolio in small])
    assert len(small) > 30
    assert np.median(np.abs(error)) < most_error
    assert np.abs(z).max() < 4
    assert 0.6 < np.sqrt(np.mean(z**2)) < 1.1


@pytest.mark.filterwarnings("ignore::sklearn_lsmc.DataWarning")
@pytest.mark.parametrize("seed", [21, 38, 49, 63, 70, 95])
def test_intervals_hold_where_payoffs_are_rare(seed):
    assert abs(errors_on(CV, PORTFOLIOS["RandomPortfolio"](seed))[1]) < 2.5


@each
def test_a_plain_value_needs_no_argument(model, rng):
    X, scenarios = rng.normal(size=(2, 8_000, 2))
    y = value(X) + 10 * rng.normal(size=len(X))
    error, z = errors(model, X, y, scenarios, value(scenarios), lsmc.ValueAtRisk(0.99))
    assert abs(error) < 0.06
    assert abs(z) < 3


@each
def test_a_put_that_rarely_pays_is_not_worthless(model):
    put = PutSimulator(strike=78)
    scenarios = put.sample_scenarios(10_000, random_state=1)
    sample = put.sample(50_000, random_state=0)
    error, z = errors(model, *sample, scenarios, put.exact_value(scenarios), lsmc.ValueAtRisk())
    assert abs(error) < 0.4
    assert abs(z) < 2


@each
def test_the_noise_weights_do_not_erase_a_tail_of_rare_losses(model, rng):
    X, scenarios = rng.normal(size=(2, 20_000, 2))
    chances, exact = (0.4 * expit(4 * each[:, 0] - 9.2) for each in (X, scenarios))
    y = 100 * (rng.random(len(X)) < chances) + 0.1 * rng.normal(size=len(X))
    error, z = errors(model, X, y, scenarios, 100 * exact, lsmc.ValueAtRisk())
    assert abs(error) < 0.35
    assert abs(z) < 2.5


@each
def test_a_factor_with_a_pareto_tail_is_not_extrapolated_wildly(model, rng):
    X, scenarios = (
        np.c_[rng.normal(size=(n, 2)), 1 + rng.pareto(1.5, n)] for n in (8_000, 200_000)
    )
    y, exact = (value(each) + 2 * np.minimum(each[:, 2], 20) for each in (X, scenarios))
    predicted = clone(model).fit(X, y + 10 * rng.normal(size=len(X))).predict(scenarios)
    shortfall = lsmc.ExpectedShortfall(0.99)
    assert predicted.max() < 2 * exact.max()
    assert shortfall(predicted) == pytest.approx(shortfall(exact), abs=4)


@pytest.mark.parametrize("model", [*MODELS.values(), lsmc.ResponseClusteredRegressor(1)], ids=str)
def test_a_value_without_noise_keeps_rising_beyond_the_rows(model, rng):
    X = rng.uniform(-2, 2, (1_500, 3))
    proxy = clone(model).fit(X, 10 * X[:, 0] ** 2 + 30 * X[:, 0])
    at_edge, beyond = proxy.predict([[2, 0, 0], [2.6, 0, 0]])
    assert beyond > at_edge + 15


def test_the_spline_keeps_a_tail_of_fifteen_payoffs(rng):
    scenarios, var, found = rng.normal(size=(4_000, 3)), lsmc.ValueAtRisk(), []
    for _ in range(8):
        X = rng.normal(size=(1_500, 3))
        y = 100.0 * (X[:, 0] + rng.normal(size=len(X)) > 3.3)
        found.append(var(lsmc.SplineLSMCRegressor().fit(X, y).predict(scenarios)))
    # The exact figure is 24. So few payoffs leave it much shrunk, but a bound at zero would give 0.
    assert 8 < np.mean(found) < 35


def test_a_few_huge_payoffs_do_not_bend_the_fit(rng):
    scenarios, shortfall, found = rng.normal(size=(5_000, 3)), lsmc.ExpectedShortfall(0.99), []
    for _ in range(8):
        X = rng.normal(size=(5_000, 3))
        y = np.exp(0.3 * X[:, 0]) * rng.lognormal(-0.845, 1.3, len(X))
        found.append(shortfall(clone(CV).fit(X, y).predict(scenarios)))
    assert np.abs(np.divide(found, shortfall(np.exp(0.3 * scenarios[:, 0]))) - 1).max() < 0.4


def test_with_skewed_noise_it_is_no_worse_than_a_quadratic(rng):
    var, scenarios, found = lsmc.ValueAtRisk(tail="lower"), rng.normal(size=(10_000, 8)), []
    exact = var(-np.logaddexp(0, scenarios.sum(axis=1) / 2))
    for _ in range(4):
        X = rng.normal(size=(8_192, 8))
        y = -np.logaddexp(0, X.sum(axis=1) / 2) * rng.exponential(size=len(X))
        proxies = clone(CV), lsmc.LSMCRegressor(2)
        found.append([var(proxy.fit(X, y).predict(scenarios)) - exact for proxy in proxies])
    ours, quadratic = np.square(found).mean(axis=0)
    assert ours < quadratic


def test_the_interval_holds_where_a_box_has_no_rows(rng):
    X = 8 * stats.qmc.Sobol(25, rng=rng).random(4_096) - 4
    scenarios = 0.35**0.5 * rng.normal(size=(10_000, 1)) + 0.65**0.5 * rng.normal(size=(10_000, 25))
    y, exact = (s / 2 - 10 * np.logaddexp(0, -s / 5 - 1) for s in (X.sum(1), scenarios.sum(1)))
    y += 10 * rng.normal(size=len(X))
    assert abs(errors(BLEND, X, y, scenarios, exact, lsmc.ValueAtRisk(tail="lower"))[1]) < 1.96


def test_bands_hold_around_steps_without_noise(rng):
    X, new = rng.normal(size=(2, 500, 2))
    y, exact = (5.0 * (x[:, 0] > 0.3) + 3.0 * (x[:, 1] > -0.5) + x[:, 0] for x in (X, new))
    values, std_errors = clone(CV).fit(X, y).predict(new, return_std=True)
    assert np.mean(np.abs(values - exact) < 1.96 * std_errors) >= 0.9


def test_automatic_sizes_fit_three_hundred_factors(rng):
    X, new = rng.normal(size=(2, 1_000, 300))
    proxy = clone(CV).fit(X, value(X) + rng.normal(size=len(X)))
    assert np.std(proxy.predict(new) - value(new)) < 2
