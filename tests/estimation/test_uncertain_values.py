"""UncertainValues, checked against a regression whose posterior is known exactly."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_lsmc import (
    ExceedanceProbability,
    ExpectedExcess,
    ExpectedShortfall,
    ExtrapolationWarning,
    LSMCRegressor,
    SplineLSMCRegressor,
    ValueAtRisk,
)
from sklearn_lsmc.estimation import posterior_risk, uncertain_values

X = norm.ppf((np.arange(2_000) + 0.5) / 2_000)[:, None]


class Line:
    """The value is ``level + x``. The level has an error of 0.3, and the slope one of 0.1."""

    def __init__(self, level=0.0):
        self.level = level

    def predict(self, X):
        return self.level + np.asarray(X)[:, 0]

    def sample_y(self, X, n_samples, random_state):
        z = np.random.default_rng(random_state).normal(size=(n_samples, 2))
        level, slope = np.linalg.qr(z - z.mean(axis=0))[0].T * np.sqrt(n_samples)
        return self.predict(X)[:, None] + 0.3 * level + 0.1 * slope * np.asarray(X)[:, :1]


def error_of(estimate):
    return estimate.sources["proxy"]


def test_errors_pass_through_arithmetic():
    values = uncertain_values(Line(), X)
    errors = np.hypot(0.3, 0.1 * X[:, 0])
    assert_allclose(values.std_error, errors)
    result = 1 - X[:, 0] * (-values + 2) * 3
    assert_allclose(result.value, 1 - 3 * X[:, 0] * (2 - X[:, 0]))
    assert_allclose(result.std_error, 3 * np.abs(X[:, 0]) * errors)
    assert error_of(values.mean()) == pytest.approx(0.3, rel=0.01)
    assert values.mean().sources["scenarios"] == pytest.approx(len(X) ** -0.5, rel=0.01)


def test_one_fit_shares_its_draws_and_two_fits_do_not():
    proxy = Line()
    before, after = uncertain_values(proxy, X), uncertain_values(proxy, X + 2)
    assert_allclose((after - before).std_error, 0.2)
    assert_allclose((pickle.loads(pickle.dumps(after)) - before).std_error, 0.2)
    one, other = (uncertain_values(Line(level), X, random_state=0) for level in (0, 1))
    assert error_of((one - other).mean()) == pytest.approx(0.3 * 2**0.5, rel=0.1)


def test_a_refit_changes_nothing_and_is_another_fit(rng):
    proxy = make_pipeline(StandardScaler(), SplineLSMCRegressor(4))
    first = uncertain_values(proxy.fit(X, rng.normal(size=len(X))), X, random_state=0)
    expected = first.mean()
    second = uncertain_values(proxy.fit(X, rng.normal(size=len(X))), X, random_state=0)
    assert first.mean() == expected
    assert error_of((first - second).mean()) == pytest.approx(np.sqrt(2 / len(X)), rel=0.2)


def test_a_gaussian_process_is_drawn_jointly_in_two_sets_of_scenarios():
    process = GaussianProcessRegressor(alpha=0.5, optimizer=None).fit(X[::100], X[::100, 0])
    some = X[::40]
    covariance = process.predict(np.vstack([some + 0.1, some]), return_cov=True)[1]
    weights = np.repeat([1, -1], len(some)) / len(some)
    changes = (
        uncertain_values(process, some + 0.1, random_state=seed) - uncertain_values(process, some)
        for seed in range(5)
    )
    errors = [error_of(change.mean()) for change in changes]
    assert np.mean(errors) == pytest.approx(np.sqrt(weights @ covariance @ weights), rel=0.08)


@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_drawing_only_near_the_figure_equals_drawing_everywhere(tail, is_weighted, rng):
    class Proxy(Line):
        def sample_y(self, X, n_samples, random_state):
            return X + (Line().sample_y(X, n_samples, 0) - X) / 10

    weights = rng.integers(0, 3, len(X)) if is_weighted else None
    values, draws = (
        uncertain_values(Proxy(), X, scenario_weight=weights),
        Proxy().sample_y(X, 200, 0),
    )
    for measure in (
        ValueAtRisk(0.5, tail),
        ValueAtRisk(0.98, tail),
        ExpectedShortfall(0.98, tail),
        ExceedanceProbability(1.0, tail),
        ExpectedExcess(1.0, tail),
    ):
        figures = np.array([measure(draw, weights) for draw in draws.T])
        half_gap = (figures.mean() - measure(X, weights)) / 2
        estimate = values.estimate(measure)
        assert estimate.value == pytest.approx(measure(X, weights) + half_gap)
        assert error_of(estimate) == pytest.approx(np.hypot(figures.std(ddof=1), half_gap))


def test_it_agrees_with_posterior_risk():
    var = ValueAtRisk(0.99)
    direct = posterior_risk(Line(), X, var, random_state=1)
    assert uncertain_values(Line(), X, random_state=1).estimate(var) == direct


def test_a_function_takes_other_values_and_exact_arrays():
    values = uncertain_values(Line(), X)
    capped = values.apply(lambda v, w, cap: np.minimum(v + w, cap), values, np.sign(X[:, 0]))
    assert_allclose(capped.value, np.minimum(2 * X[:, 0], np.sign(X[:, 0])))
    assert_allclose(capped.std_error[:10], 2 * values.std_error[:10])
    assert not capped.std_error[-10:].any()


@pytest.mark.parametrize(
    "function",
    [np.sort, np.cumsum, lambda v: v - v.mean(), lambda v: v[::-1], lambda v: v + X[:, 0]],
)
def test_a_function_that_mixes_the_rows_is_refused(function):
    with pytest.raises(ValueError, match="each row on its own"):
        uncertain_values(Line(), X).apply(function)


def test_what_does_not_match_is_refused():
    values = uncertain_values(Line(), X)
    for other, message in [
        (uncertain_values(Line(), X[:10]), "different lengths"),
        (np.ones(10), "different lengths"),
        (uncertain_values(Line(), X, scenario_weight=np.arange(len(X))), "scenario weights"),
        (np.nan, "contains NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            values + other
    with pytest.raises(ValueError, match="must have a sample_y method"):
        uncertain_values(LSMCRegressor().fit(X, X[:, 0]), X)


def test_labelled_rows_are_paired_by_label(rng):
    frame, proxy = pd.DataFrame(X, columns=["a"]), Line()
    weights, shuffled = pd.Series(rng.random(len(X))), frame.sample(frac=1, random_state=0)
    one, other = (uncertain_values(proxy, e, scenario_weight=weights) for e in (frame, shuffled))
    assert not (one - 1 * other).std_error.any()
    assert not (shuffled["a"] - one).value.any()


def test_values_outside_the_fit_get_a_warning(rng):
    proxy = SplineLSMCRegressor(4).fit(X, X[:, 0] + rng.normal(size=len(X)))
    change = uncertain_values(proxy, X + 9) - uncertain_values(proxy, X)
    for ask in (change.mean, lambda: change.std_error, lambda: change.estimate(ValueAtRisk(0.9))):
        with pytest.warns(ExtrapolationWarning, match="is extrapolated"):
            ask()


def test_the_draws_of_many_scenarios_are_never_all_in_memory(rng):
    """All the draws would take 800 MB."""
    values = uncertain_values(Line(), rng.normal(size=(500_000, 1)))
    tracemalloc.start()
    assert error_of(values.mean()) == pytest.approx(0.3, rel=0.01)
    assert error_of(values.estimate(ValueAtRisk())) == pytest.approx(0.395, rel=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400e6
