"""Denoised values keep their mean in every scenario, and have less noise."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.stats import norm, qmc

from sklearn_lsmc import BayesianLSMCRegressor, DataWarning, denoise
from sklearn_lsmc.denoising._network import ShockNetwork
from sklearn_lsmc.simulators import PutSimulator


def call(x, z):
    return np.maximum(x + 2 * z, 0)


def exact_call(x):
    return x * norm.cdf(x / 2) + 2 * norm.pdf(x / 2)


def gain(before, after, exact):
    return np.mean((before - exact) ** 2) / np.mean((after - exact) ** 2)


@pytest.fixture
def paths(rng):
    """Return one factor, a call's payoff, and three shocks of which only the first matters."""
    x, z = rng.normal(size=2_000), rng.normal(size=(2_000, 3))
    return x[:, None], call(x, z[:, 0]), pd.DataFrame(z, columns=["equity", "rate", "fx"])


def test_the_networks_mean_agrees_with_quadrature(rng):
    network = ShockNetwork(rng.normal(size=(6, 5)), rng.normal(size=6), rng.normal(size=5), 2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    z = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    for x in rng.normal(size=(3, 1, 2)):
        values = network.values(x.repeat(len(z), axis=0), z)
        mean = np.average(values, weights=np.outer(weights, weights).ravel())
        assert network.level(x) == pytest.approx([mean], abs=1e-7)


def test_the_noise_falls_and_no_band_of_scenarios_is_biased(paths):
    X, y, shocks = paths
    values, exact = denoise(X, y, shocks=shocks, random_state=0), exact_call(X[:, 0])
    assert gain(y, values, exact) > 300
    errors = pd.Series(values - exact).groupby(pd.qcut(X[:, 0], 5), observed=True)
    assert (errors.mean().abs() < 4 * errors.sem()).all()


@pytest.mark.parametrize("kind", ["independent", "antithetic", "matched", "sobol"])
def test_small_samples_of_a_rough_payoff_are_unbiased(kind):
    errors = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x, z = rng.normal(size=(64, 1)), rng.normal(size=(64, 8))
        if kind == "antithetic":
            z[:, 4:] = -z[:, :4]
        elif kind == "matched":
            z = (z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True)
        elif kind == "sobol":
            z = norm.ppf((qmc.Sobol(1, scramble=False).random(8).T + rng.random((64, 1))) % 1)
        y, groups = 1.0 * (x + z > 0.5), np.arange(64).repeat(8)
        values = denoise(
            x.repeat(8)[:, None],
            y.ravel(),
            shocks=z.ravel(),
            groups=None if kind in ("independent", "antithetic") else groups,
            random_state=seed,
        )
        errors.extend(values.reshape(64, 8).mean(axis=1) - norm.cdf(x[:, 0] - 0.5))
    assert abs(np.mean(errors)) < 3 * np.std(errors) / np.sqrt(len(errors))


def test_short_sobol_nets_in_many_dimensions_are_not_taken_for_correlated(rng):
    net = (qmc.Sobol(80, bits=30, rng=0).random(32) * 2**30).astype(int)
    z = norm.ppf(((net ^ rng.integers(2**30, size=(45, 1, 80))).reshape(-1, 80) + 0.5) / 2**30)
    X, groups = rng.normal(size=(45, 1)).repeat(32, axis=0), np.arange(45).repeat(32)
    assert np.abs(np.triu(np.corrcoef(z.T), 1)).max() > 0.25
    np.testing.assert_array_equal(denoise(X, 0 * X[:, 0], shocks=z, groups=groups), 0)
    z[:, 1] = 0.6 * z[:, 0] + 0.8 * z[:, 1]
    with pytest.raises(ValueError, match="column 0 and in column 1 have a correlation"):
        denoise(X, X[:, 0], shocks=z, groups=groups)


def test_dependence_on_the_sum_of_many_shocks_is_learned(rng):
    x, z = rng.normal(size=4_000), rng.normal(size=(4_000, 100))
    y = call(x, z.sum(axis=1) / 10)
    assert gain(y, denoise(x[:, None], y, shocks=z, random_state=0), exact_call(x)) > 30


def test_a_large_sample_finds_a_kink_in_each_of_many_shocks(rng):
    # The few Gauss-Newton steps of a large sample could not find all of these on their own.
    X, z = rng.normal(size=(2, 52_000, 14))
    y, exact = call(X, z).sum(axis=1), exact_call(X).sum(axis=1)
    values = denoise(X, y, shocks=z, random_state=0)
    assert gain(y, values, exact) > 1_000
    assert abs(np.mean(values - exact)) < 4 * np.std(values - exact) / np.sqrt(len(y))


def test_controls_work_on_means_of_unequal_runs(rng):
    x, counts = rng.normal(size=1_500), rng.integers(1, 20, 1_500)
    run = np.arange(len(x)).repeat(counts)
    z = rng.normal(size=len(run))
    y, control = (np.bincount(run, each) / counts for each in (call(x[run], z), z))
    values = denoise(x[:, None], y, controls=control, sample_weight=counts, random_state=0)
    assert gain(y, values, exact_call(x)) > 3


def test_a_payoff_that_is_often_constant_gets_no_noise_there(rng):
    x, z = rng.normal(0, 3, 4_000), rng.normal(size=4_000)
    y, is_flat = np.maximum(1 - np.abs(x + z / 2), 0), np.abs(x) > 4
    values = denoise(x[:, None], y, shocks=z, random_state=0)
    assert np.std(values[is_flat]) < 0.01 * np.std(y)


def test_a_floor_that_rows_cross_does_not_bound_the_blend(rng):
    x = rng.normal(size=1_000)
    y = np.maximum(x, 0) + (x > 0.6) * rng.normal(size=len(x))
    proxy = BayesianLSMCRegressor(random_state=0).fit(x[:, None], y)
    assert y.min() < -1
    flat = np.linspace(-2.5, -0.5, 50)[:, None]
    assert proxy.sample_y(flat, 50, random_state=0).min() < 0
    assert np.abs(proxy.predict(flat)).max() < 0.03


def test_a_plateau_between_gains_and_losses_is_not_taken_for_a_bound(rng):
    x = rng.normal(size=1_000)
    final = x + 0.1 * rng.normal(size=len(x))
    y = np.maximum(final - 0.5, 0) - np.maximum(-1.8 - final, 0)
    proxy = BayesianLSMCRegressor(random_state=0).fit(x[:, None], y)
    assert proxy.predict([[-2.5]]) == pytest.approx([-0.7], abs=0.1)


@pytest.mark.parametrize(("n_rows", "n_columns"), [(30, 2), (100, 2), (1_000, 5), (600, 1_000)])
@pytest.mark.parametrize("kind", ["shocks", "controls"])
def test_irrelevant_columns_add_no_noise(rng, kind, n_rows, n_columns):
    x, useless = rng.normal(size=n_rows), rng.normal(size=(n_rows, n_columns))
    y = call(x, rng.normal(size=n_rows))
    values = denoise(x[:, None], y, random_state=0, **{kind: useless})
    assert gain(y, values, exact_call(x)) > 0.99


def test_controls_may_be_zero_or_repeated_and_have_heavy_tails(paths):
    X, y, shocks = paths
    z = shocks["equity"].to_numpy()
    controls = np.c_[z, z, 0 * z, np.expm1(2 * z - 2), np.expm1(2.5 * shocks["fx"] - 3.125)]
    assert gain(y, denoise(X, y, controls=controls, random_state=0), exact_call(X[:, 0])) > 3


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda z, x: norm.cdf(z["rate"]), "'rate' has a mean .* looks uniform"),
        (lambda z, x: 1.3 * z["rate"], "'rate' has .* standard deviation of 1.[23]"),
        (lambda z, x: 0 * z["rate"], "'rate' has .* standard deviation of 0"),
        (lambda z, x: np.sign(z["rate"]), "'rate' is not normal"),
        (
            lambda z, x: 0.8 * z["rate"] + 0.6 * z["fx"],
            "'rate' and 'fx' have a correlation of 0.[56]",
        ),
        (lambda z, x: z["equity"], "'equity' and 'rate' have a correlation of 1.00"),
        (lambda z, x: 0.95 * z["rate"] + 0.31 * x, "'rate' has the wrong mean where"),
        (lambda z, x: z["rate"].mask(z.index == 5), "shocks.*NaN"),
    ],
)
def test_wrong_shocks_are_refused_by_name(paths, spoil, message):
    X, y, shocks = paths
    with pytest.raises(ValueError, match=message):
        denoise(X, y, shocks=shocks.assign(rate=spoil(shocks, X[:, 0])))


@pytest.mark.parametrize(
    ("shift", "message"),
    [
        (lambda x: 1.0, "'rate' has a mean of [01].* over all rows"),
        (lambda x: 2.0 * (x < -2), "'rate' has a mean of .* where the .* is below"),
    ],
)
def test_controls_with_a_mean_are_refused_by_name(paths, shift, message):
    X, y, shocks = paths
    with pytest.raises(ValueError, match=message):
        denoise(X, y, controls=shocks.assign(rate=0.3 * shocks["rate"] + shift(X[:, 0])))


def test_reused_paths_are_noticed(rng):
    x, z = rng.normal(size=40).repeat(50), np.tile(rng.normal(size=50), 40)
    with pytest.warns(DataWarning, match="Only 50 of these 2,000 sets of shocks"):
        denoise(x[:, None], call(x, z), shocks=z, random_state=0)


def test_other_bad_input_is_refused(paths):
    X, y, shocks = paths
    for options, message in [
        ({}, "needs shocks, controls or both"),
        ({"shocks": shocks[:-1]}, "1,?999"),
        ({"shocks": shocks, "groups": [None] * len(y)}, "missing label in row 0"),
        ({"controls": np.zeros((len(y), 1_001))}, "1,000"),
    ]:
        with pytest.raises(ValueError, match=message):
            denoise(X, y, **options)


def test_the_type_is_kept_and_workers_change_nothing(paths):
    X, y, shocks = (np.asarray(each)[:200] for each in paths)
    expected = denoise(X, y, shocks=shocks, random_state=0, n_jobs=2)
    series = pd.Series(y, np.arange(200)[::-1], name="value")
    for given in (y, y[:, None], y.tolist(), series, pl.Series("value", y)):
        values = denoise(X, given, shocks=shocks, random_state=0)
        assert (type(values), np.shape(values)) == (type(given), np.shape(given))
        np.testing.assert_array_equal(np.ravel(values), expected)
    assert denoise(X, series, shocks=shocks).index.equals(series.index)


@pytest.mark.parametrize("options", [{}, {"sampler": "sobol"}, {"n_inner": 2, "antithetic": True}])
def test_a_simulator_denoises_the_sample_that_it_would_have_given(options):
    put = PutSimulator()
    X, y = put.sample(1_024, random_state=0, **options)
    same_X, values = put.sample(1_024, random_state=0, denoise=True, **options)
    np.testing.assert_array_equal(same_X, X)
    assert gain(y, values, put.exact_value(X)) > 30
