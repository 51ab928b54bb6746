import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_lsmc import ExceedanceProbability, ExpectedShortfall, LSMCRegressor, ValueAtRisk
from sklearn_lsmc.attribution import (
    ContributionDisplay,
    allocate_capital,
    critical_scenario,
    risk_contributions,
    sensitivities,
    sobol_indices,
)


@pytest.mark.parametrize("n_factors", [3, 13])
@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize("kind", [ValueAtRisk, ExpectedShortfall])
def test_a_linear_proxy_of_gaussian_factors_gets_eulers_allocation(kind, tail, n_factors, rng):
    covariance, slopes = 0.4 + 0.6 * np.eye(n_factors), rng.uniform(-1, 2, n_factors)
    X = rng.multivariate_normal(np.zeros(n_factors), covariance, 100_000)
    measure, z = kind(0.995, tail), stats.norm.ppf(0.995)
    reach = measure.sign * (z if kind is ValueAtRisk else stats.norm.pdf(z) / 0.005)
    biting = reach * covariance @ slopes / np.sqrt(slopes @ covariance @ slopes)
    margin = 0.02 * abs(slopes @ biting)
    table = risk_contributions(lambda X: X @ slopes, X, measure, base=0)
    assert_allclose(table["contribution"], slopes * biting, atol=margin)
    assert table["contribution"].sum() == pytest.approx(measure(X @ slopes), rel=1e-12)
    assert_allclose(table["standalone"], [measure(part) for part in (X * slopes).T], rtol=1e-12)
    assert_allclose(critical_scenario(lambda X: X @ slopes, X, measure), biting, atol=0.12)
    assert_allclose(allocate_capital(X * slopes, measure), table["contribution"])


def test_groups_weights_and_interactions_against_every_order(rng):
    X = pd.DataFrame(rng.normal(size=(400, 4)), columns=list("abcd"))
    counts, measure = rng.integers(0, 4, len(X)), ExpectedShortfall(0.9)
    base = pd.Series({"d": 0.4, "c": 0.3, "b": 0.2, "a": 0.1})

    def proxy(X):
        return X.a * X.b * X.c + np.abs(X.d - X.a)

    options = {"base": base, "groups": {"market": ["a", "c"]}, "scenario_weight": counts}
    table = risk_contributions(proxy, X, measure, **options)
    repeated = X.loc[X.index.repeat(counts)]
    worst = repeated.iloc[np.argsort(-proxy(repeated).to_numpy())]
    shares = np.clip(0.1 * len(worst) - np.arange(len(worst)), 0, 1)
    members, expected = {"market": ["a", "c"], "b": ["b"], "d": ["d"]}, pd.Series(0.0, table.index)
    for order in itertools.permutations(members):
        points = worst * 0 + base
        for name in order:
            before = proxy(points)
            points[members[name]] = worst[members[name]]
            expected[name] += np.average(proxy(points) - before, weights=shares) / 6
    assert_allclose(table["contribution"], expected)


def test_a_flat_tail_and_many_factors_still_sum_exactly(rng, scratch):
    X, var = rng.normal(size=(5_000, 16)), ValueAtRisk(0.95)
    for cap in (1.0, np.inf):

        def proxy(X, cap=cap):
            return np.minimum(X.max(axis=1) * X[:, 0], cap)

        display = ContributionDisplay.from_estimator(proxy, X, var)
        change = var(proxy(X)) - proxy(X.mean(axis=0)[None])[0]
        assert display.contributions["contribution"].sum() == pytest.approx(change, rel=1e-12)
        widths = [bar.get_width() for bar in display.ax_.patches]
        assert_allclose([sum(widths[:-1]), widths[-1]], change)


def test_ishigamis_indices():
    def ishigami(X):
        return np.sin(X.a) * (1 + 0.1 * X.c**4) + 7 * np.sin(X.b) ** 2

    laws = dict.fromkeys("abc", stats.Uniform(a=-np.pi, b=np.pi))
    expected = [[0.3139, 0.5576], [0.4424, 0.4424], [0.0, 0.2437]]
    assert_allclose(sobol_indices(ishigami, laws, n=16_384, random_state=0), expected, atol=0.01)


def test_gradients_and_laws_follow_the_factors_names(rng):
    X = pd.DataFrame({"rate": rng.normal(0.02, 0.01, 200), "assets": rng.normal(1e9, 1e8, 200)})
    proxy = LSMCRegressor(3).fit(X, X.assets * X.rate**2)
    expected = np.column_stack([2 * X.assets * X.rate, X.rate**2])
    assert_allclose(sensitivities(proxy, X), expected, rtol=1e-4, atol=1e-9)
    laws = {"assets": stats.norm(1e9, 1e6), "rate": stats.norm(0.02, 0.005)}
    assert sobol_indices(proxy, laws, random_state=0).loc["rate", "first_order"] > 0.99


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": {"g": ["z"]}}, "unknown factor 'z'"),
        ({"groups": {"g": ["a"], "h": ["a", "b"]}}, "'a' twice"),
        ({"groups": {"a": ["b"]}}, "name of a factor"),
        ({"base": {"a": 0}}, "base must have the labels"),
        ({"base": [0, 0, 0]}, "base must be"),
        ({"measure": ExceedanceProbability(1)}, "ValueAtRisk or an ExpectedShortfall"),
    ],
)
def test_bad_arguments_are_named(options, message, rng):
    X = pd.DataFrame(rng.normal(size=(500, 2)), columns=["a", "b"])
    with pytest.raises(ValueError, match=message):
        risk_contributions(lambda X: X.a, X, **{"measure": ValueAtRisk(0.9)} | options)
