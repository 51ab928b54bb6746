"""Netting, collateral, margins and Greeks, on random walks whose values are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.ensemble import HistGradientBoostingRegressor

import sklearn_lsmc as lsmc
from sklearn_lsmc.attribution import sensitivities
from sklearn_lsmc.horizons import PathRegressor, project_capital, risk_profile

Z = np.random.default_rng(0).normal(size=(3_000, 4))
WALKS, LAST = Z.cumsum(axis=1), np.array([0, 0, 0, 1])
MEAN, VAR = lsmc.ExpectedExcess(0), lsmc.ValueAtRisk(0.99)
pytestmark = pytest.mark.xdist_group("path figures")


def call(x, variance):
    return x * norm.cdf(x / variance**0.5) + variance**0.5 * norm.pdf(x / variance**0.5)


def root_mean_square(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.fixture(scope="module")
def option():
    return PathRegressor().fit(WALKS, np.maximum(WALKS, 0) * LAST, shocks=Z)


def test_trades_are_netted_by_adding_their_values(option):
    forward = PathRegressor().fit(WALKS, WALKS * LAST, shocks=Z)
    values = option.uncertain_values(WALKS)
    put = values - forward.uncertain_values(WALKS)
    assert_allclose(put.value[:99, 1], call(-WALKS[:99, 1], 2), atol=0.03)
    assert put.std_error.shape == (3_000, 4)
    assert_allclose(values.estimate(MEAN), risk_profile(option, WALKS, MEAN))
    assert not (values - option.uncertain_values(WALKS)).mean().to_numpy().any()
    assert_allclose((values * [1, 2, 3, 4]).std_error, values.std_error * [1, 2, 3, 4])


def test_values_outlive_a_refit_and_a_reused_array():
    model, walks = PathRegressor().fit(WALKS, WALKS), WALKS.copy()
    values = model.uncertain_values(walks)
    expected = values.mean()
    model.fit(WALKS, -WALKS)
    walks[:] = 0
    assert_allclose(values.mean(), expected)


def test_a_credit_charge_is_one_estimate(option):
    discount = np.exp(-0.1 * np.abs(WALKS))
    charge = option.uncertain_values(WALKS).apply(lambda v, d: (v * d).sum(axis=1), discount).mean()
    exact = (call(WALKS[:, :3], np.array([3, 2, 1])) * discount[:, :3]).sum(axis=1)
    assert charge.value == pytest.approx(exact.mean(), abs=3 * charge.sources["proxy"])
    assert charge.sources["scenarios"] == pytest.approx(exact.std() / 3_000**0.5, rel=0.02)


def test_the_error_of_a_sum_over_dates_is_calibrated():
    new, ratios = 1e-3 * WALKS[:50, :3], []
    for seed in range(150):
        z = np.random.default_rng(seed).normal(size=(320, 3))
        model = PathRegressor().fit(0 * z + new[:1], z)
        total = model.uncertain_values(new[:1]).apply(lambda v: v.sum(axis=1)).mean()
        ratios.append(total.value / total.std_error)
    # Student's distribution with 15 degrees of freedom has a deviation of 1.07.
    assert 0.88 < root_mean_square(ratios) < 1.26


def test_the_interval_shows_when_noise_swamps_a_short_move():
    steps, held = np.array([1, 0.001, 1]), []
    new = (Z[:, :3] * steps).cumsum(axis=1)
    exact = np.maximum(call(new[:, 1], 1) - call(new[:, 0], 1), 0).mean()
    for seed in range(20):
        walks = (np.random.default_rng(seed).normal(size=(1_000, 3)) * steps).cumsum(axis=1)
        model = PathRegressor().fit(walks, np.maximum(walks, 0) * LAST[1:])
        low, high = (
            model.uncertain_values(new)
            .apply(lambda v: np.maximum(v[:, 1] - v[:, 0], 0))
            .mean()
            .interval
        )
        held.append(low < exact < high)
    assert sum(held) >= 18


def test_values_that_do_not_match_are_refused(option):
    values = option.uncertain_values(WALKS)
    with pytest.raises(ValueError, match="different lengths"):
        values + option.uncertain_values(WALKS[:9])
    with pytest.raises(ValueError, match="different scenario weights"):
        values + option.uncertain_values(WALKS, scenario_weight=np.arange(3_000))
    with pytest.raises(ValueError, match="same dates"):
        values + values.apply(lambda v: v[:, :2])
    with pytest.raises(ValueError, match="same dates"):
        values.apply(lambda v: v[:, 0]) - values.apply(lambda v: v[:, :1])
    with pytest.raises(ValueError, match="mixes the rows"):
        values.apply(lambda v: v.cumsum(axis=0))
    assert values.apply(lambda v: v.cumsum(axis=1)).mean().shape == (4, 4)


def test_a_margin_is_interpolated_from_few_states(option):
    counts = []

    def step(date, states, z):
        counts.append(len(states))
        return states + z

    options = {"n_step_shocks": 1, "dates": [1], "random_state": 0}
    margin, errors = project_capital(option, 0.5 * WALKS, step, VAR, return_std=True, **options)
    exact = call(0.5 * WALKS[:, 1:2] + norm.ppf(0.99), 1) - call(0.5 * WALKS[:, 1:2], 2)
    assert sum(counts) < 200 * 1_030
    assert root_mean_square(margin / exact - 1) < 0.01
    assert np.mean(np.abs(margin - exact) < 2 * errors) > 0.95
    assert errors.mean() < 0.015 * exact.mean()
    with pytest.raises(ValueError, match="dates must list positions"):
        project_capital(option, WALKS, step, VAR, n_step_shocks=1, dates=[3])
    with pytest.raises(ValueError, match="ascending"):
        project_capital(option, WALKS, step, VAR, n_step_shocks=1, dates=[1, 0])


def test_a_margin_that_is_not_smooth_is_computed_on_every_path(option):
    def step(date, states, z):
        return states + z * (0.5 + 0.4 * np.sin(1e4 * states))

    options, walks = {"n_step_shocks": 1, "dates": [0], "random_state": 0}, 0.5 * WALKS[:400]
    few = project_capital(option, walks[:20], step, VAR, **options)
    assert_allclose(project_capital(option, walks, step, VAR, **options)[:20], few)


def test_the_greeks_of_a_date_match_their_formulas(option):
    x = np.linspace(-2, 2, 21)[:, None]
    for order, exact in ((1, norm.cdf(x / 2**0.5)), (2, norm.pdf(x, scale=2**0.5))):
        found, errors = sensitivities(option.estimators_[1], x, order=order, return_std=True)
        assert root_mean_square(found - exact) < 0.03 * root_mean_square(exact)
        assert (np.abs(found - exact) < 2 * errors).mean().item() >= 0.9


def test_greeks_have_the_error_of_the_draws_and_a_polynomial_is_not_smoothed(rng):
    x = rng.normal(size=(2_000, 1))
    proxy = lsmc.BayesianLSMCRegressor(random_state=0).fit(x, 5 * x[:, 0] + rng.normal(size=2_000))
    _, errors = sensitivities(proxy, x[:50], return_std=True)
    slopes = (
        proxy.sample_y(x[:50] + 1e-4, 2_000, 0) - proxy.sample_y(x[:50] - 1e-4, 2_000, 0)
    ) / 2e-4
    assert errors.to_numpy().mean() == pytest.approx(slopes.std(axis=1).mean(), rel=0.15)
    quartic = lsmc.LSMCRegressor(4).fit(x, x[:, 0] ** 4)
    assert_allclose(sensitivities(quartic, x[:9], order=2), 12 * x[:9] ** 2, atol=1e-4)


def test_a_greek_that_the_fit_cannot_know_is_nan_with_a_warning():
    x, y = WALKS[:, :2], WALKS[:, 0] + WALKS[:, 1]
    first = PathRegressor().fit(WALKS * LAST, WALKS).estimators_[0]
    with pytest.warns(lsmc.DataWarning, match="'x0' did not vary"):
        assert sensitivities(first, [[0.0]]).isna().all(axis=None)
    tied = np.c_[x, 2 * x[:, 1]]
    with pytest.warns(lsmc.DataWarning, match="'x1', 'x2' only moved together"):
        deltas = sensitivities(lsmc.LSMCRegressor(1).fit(tied, y), tied[:1])
    assert_allclose(deltas, [[1, np.nan, np.nan]])
    with pytest.warns(UserWarning, match="step function"):
        deltas = sensitivities(HistGradientBoostingRegressor(max_iter=5).fit(x, y), x[:9])
    assert deltas.isna().all(axis=None)
    with pytest.raises(ValueError, match="order must be 1 or 2"):
        sensitivities(first, x, order=3)
