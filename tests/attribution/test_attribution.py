import ast
import itertools
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import ndtri
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from sklearn_lsmc import (
    ExceedanceProbability,
    ExpectedShortfall,
    ExtrapolationWarning,
    LSMCRegressor,
    ValueAtRisk,
)
from sklearn_lsmc.attribution import (
    ContributionDisplay,
    allocate_capital,
    critical_scenario,
    risk_contributions,
    sensitivities,
    sobol_indices,
)
from sklearn_lsmc.attribution._function import Function
from sklearn_lsmc.attribution._groups import find_correlated_groups
from sklearn_lsmc.attribution._split import Split


@pytest.mark.parametrize("n_factors", [3, 13])
@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize("kind", [ValueAtRisk, ExpectedShortfall])
def test_a_linear_proxy_of_gaussian_factors_gets_eulers_allocation(kind, tail, n_factors, rng):
    covariance, slopes = 0.4 + 0.6 * np.eye(n_factors), rng.uniform(-1, 2, n_factors)
    X = rng.multivariate_normal(np.zeros(n_factors), covariance, 100_000)
    measure, z = kind(0.995, tail), stats.norm.ppf(0.995)
    n_deviations = measure.sign * (z if kind is ValueAtRisk else stats.norm.pdf(z) / 0.005)
    biting = n_deviations * covariance @ slopes / np.sqrt(slopes @ covariance @ slopes)
    margin = 0.02 * abs(slopes @ biting)
    table = risk_contributions(lambda X: X @ slopes, X, measure, base=0)
    assert_allclose(table["contribution"], slopes * biting, atol=margin)
    assert table["contribution"].sum() == pytest.approx(measure(X @ slopes), rel=1e-12)
    assert_allclose(table["standalone"], [measure(part) for part in (X * slopes).T], rtol=1e-12)
    assert_allclose(critical_scenario(lambda X: X @ slopes, X, measure), biting, atol=0.12)
    assert_allclose(allocate_capital(X * slopes, measure), table["contribution"])


def test_groups_weights_and_interactions_match_the_mean_over_all_orders(rng):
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

    marginals = dict.fromkeys("abc", stats.Uniform(a=-np.pi, b=np.pi))
    expected = [[0.3139, 0.5576], [0.4424, 0.4424], [0.0, 0.2437]]
    assert_allclose(
        sobol_indices(ishigami, marginals, n=16_384, random_state=0), expected, atol=0.01
    )


def test_a_single_factor_explains_all_of_the_variance():
    indices, errors = sobol_indices(
        lambda X: X[:, 0] ** 2, [stats.norm()], random_state=0, return_std=True
    )
    assert indices.to_numpy().tolist() == [[1, 1]]
    assert not errors.to_numpy().any()


def test_the_standard_errors_of_the_indices_match_their_actual_errors():
    # Of the variance of (a + 1)(b + 1), each factor explains a third, and their product the rest.
    marginals, exact = [SimpleNamespace(ppf=ndtri)] * 2, [[1 / 3, 2 / 3]] * 2
    runs = np.array(
        [
            sobol_indices(
                lambda X: (X + 1).prod(axis=1),
                marginals,
                n=1_024,
                random_state=seed,
                return_std=True,
            )
            for seed in range(150)
        ]
    )
    ratio = np.sqrt(np.mean(runs[:, 1] ** 2) / np.mean((runs[:, 0] - exact) ** 2))
    assert ratio == pytest.approx(1, abs=0.13)


@pytest.mark.parametrize("return_std", [False, True])
def test_indices_that_rest_on_a_few_points_warn(return_std):
    for seed in range(10):
        with pytest.warns(UserWarning, match="Sobol indices are unreliable. Raise n"):
            found = sobol_indices(
                lambda X: np.maximum(X.sum(axis=1) - 4.6, 0),
                [stats.norm()] * 2,
                random_state=seed,
                return_std=return_std,
            )
        assert 0 <= np.min(found) <= np.max(found) <= 1


@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize(
    "lines", [{100: 0.004}, {10: 0.004}, {100: 0.006}, {100: 0.003, 50: 0.004}], ids=str
)
def test_rare_lines_get_their_mean_loss_given_the_total(lines, tail, rng):
    # The rare losses exclude each other, so the total is a mixture of normals.
    losses, probabilities = (
        np.array([0, *lines]),
        np.array([1 - sum(lines.values()), *lines.values()]),
    )
    total = optimize.brentq(lambda t: probabilities @ stats.norm.sf(t - losses) - 0.005, 0, 200)
    densities = probabilities * stats.norm.pdf(total - losses)
    events = rng.choice(len(losses), 200_000, p=probabilities)
    parts = np.column_stack([rng.normal(size=len(events)), np.diag(losses)[events, 1:]])
    measure = ValueAtRisk(0.995, tail)
    found = measure.sign * allocate_capital(measure.sign * parts, measure)
    assert_allclose(found[1:], (losses * densities / densities.sum())[1:], atol=1e-6)
    assert found.sum() == pytest.approx(ValueAtRisk(0.995)(parts.sum(axis=1)))


def rates(rng, n_rows, correlation):
    r5, other, equity = rng.normal(size=(3, n_rows))
    r10 = correlation * r5 + np.sqrt(1 - correlation**2) * other
    return pd.DataFrame({"r5": r5, "equity": equity, "r10": r10})


@pytest.mark.parametrize(
    "regressor",
    [
        LSMCRegressor(3),
        make_pipeline(StandardScaler(), LSMCRegressor(3)),
        make_pipeline(PolynomialFeatures(3), LinearRegression()),
    ],
    ids=["plain", "scaled", "scikit-learn"],
)
def test_correlated_factors_warn_and_the_suggested_group_is_right(regressor, rng):
    X, scenarios, var = rates(rng, 3_000, 0.99), rates(rng, 20_000, 0.99), ValueAtRisk(0.99)
    proxy = regressor.fit(X, X.r5 + X.r10 + rng.normal(0, 2, len(X)))
    with pytest.warns(ExtrapolationWarning, match="correlated: 'r5' and 'r10'. Moving") as caught:
        risk_contributions(proxy, scenarios, var)
    groups = ast.literal_eval(str(caught[0].message).split("groups=")[1].rstrip("."))
    assert groups == {"r5 + r10": ["r5", "r10"]}
    table = risk_contributions(proxy, scenarios, var, groups=groups)
    assert_allclose(table["contribution"], [stats.norm.ppf(0.99) * np.sqrt(3.98), 0], atol=0.5)


def test_only_correlation_in_the_fitting_data_warns(rng):
    scenarios, var = rates(rng, 5_000, 0.99), ValueAtRisk(0.99)
    risk_contributions(lambda X: X.r5 + X.r10, scenarios, var)
    wide, mild = 2 * rates(rng, 2_000, 0), rates(rng, 2_000, 0.7)
    risk_contributions(LSMCRegressor(2).fit(wide, wide.r5 + wide.r10), scenarios, var)
    risk_contributions(LSMCRegressor(2).fit(mild, mild.r5 + mild.r10), mild, var)
    proxy = LSMCRegressor(1).fit(scenarios, scenarios.equity)
    with pytest.warns(ExtrapolationWarning, match="treat the factors as independent"):
        sobol_indices(proxy, dict.fromkeys(scenarios, stats.norm()), random_state=0)


def test_a_plain_function_is_checked_against_the_given_fitting_rows(rng):
    function, X = Function.on(lambda X: X.r5 + X.r10, rates(rng, 2_000, 0.99))
    arguments = Split(function, X, function(X), ValueAtRisk(0.99), None), np.zeros(3)
    assert find_correlated_groups(*arguments, X_fit=X).groups == {"r5 + r10": ["r5", "r10"]}
    assert find_correlated_groups(*arguments, X_fit=rng.normal(size=X.shape)) is None


def test_the_suggestion_keeps_the_users_groups_and_sees_a_sum_of_factors(rng):
    X = pd.DataFrame(rng.normal(size=(3_000, 6)), columns=list("abcdef"))
    X["c"] = X.a + X.b + 0.05 * X.c
    proxy = LSMCRegressor(1).fit(X, X.sum(axis=1))
    with pytest.warns(ExtrapolationWarning) as caught:
        risk_contributions(proxy, X, ValueAtRisk(0.99), groups={"life": ["d", "e"]})
    assert "groups={'life': ['d', 'e'], 'a + b + c': ['a', 'b', 'c']}" in str(caught[0].message)


def test_gradients_and_marginals_follow_the_factors_names(rng):
    X = pd.DataFrame({"rate": rng.normal(0.02, 0.01, 200), "assets": rng.normal(1e9, 1e8, 200)})
    proxy = LSMCRegressor(3).fit(X, X.assets * X.rate**2)
    expected = np.column_stack([2 * X.assets * X.rate, X.rate**2])
    assert_allclose(sensitivities(proxy, X), expected, rtol=1e-4, atol=1e-9)
    marginals = {"assets": stats.norm(1e9, 1e6), "rate": stats.norm(0.02, 0.005)}
    assert sobol_indices(proxy, marginals, random_state=0).loc["rate", "first_order"] > 0.99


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
