import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_lsmc import (
    BayesianLSMCRegressor,
    ExceedanceProbability,
    ExpectedExcess,
    ExpectedShortfall,
    LSMCRegressor,
    SplineLSMCRegressor,
    ValueAtRisk,
)
from sklearn_lsmc.diagnostics import ProxySliceDisplay, RiskProfileDisplay
from sklearn_lsmc.estimation import posterior_risk


class Shifted:
    """Predicts the first factor. Its draws add a normal shift with mean ``offset`` and sd 0.1."""

    def __init__(self, offset=0.0):
        self.offset = offset

    def predict(self, X):
        return np.asarray(X)[:, 0]

    def sample_y(self, X, n_samples, random_state):
        shifts = stats.norm.ppf((np.arange(n_samples) + 0.5) / n_samples, self.offset, 0.1)
        return self.predict(X)[:, None] + shifts


def test_figure_and_error_follow_from_a_known_posterior(rng):
    X, var = rng.normal(size=(5_000, 1)), ValueAtRisk(0.9)
    estimate = posterior_risk(Shifted(0.3), X, var, confidence=0.8)
    assert estimate.value == pytest.approx(var(X) + 0.15)
    assert estimate.sources["proxy"] == pytest.approx(np.hypot(0.1, 0.15), rel=0.01)
    assert np.ptp(estimate.interval) == pytest.approx(2 * 1.2816 * estimate.std_error, rel=1e-3)


@pytest.mark.parametrize(
    "measure",
    [ValueAtRisk(0.99), ExpectedShortfall(0.99), ExceedanceProbability(2.3), ExpectedExcess(2.3)],
    ids=repr,
)
def test_the_error_of_weighted_scenarios_is_their_spread_over_runs(measure, rng):
    runs = []
    for _ in range(300):
        X = rng.normal(1.0, 1.2, (1_000, 1))
        weights = 1.2 * np.exp(((X[:, 0] - 1) / 1.2) ** 2 / 2 - X[:, 0] ** 2 / 2)
        estimate = posterior_risk(Shifted(), X, measure, n_samples=2, scenario_weight=weights)
        runs.append((measure(X, weights), estimate.sources["scenarios"]))
    figures, errors = np.transpose(runs)
    assert errors.mean() == pytest.approx(figures.std(), rel=0.12)


def test_labelled_weights_are_paired_by_label(rng):
    X = pd.DataFrame({"a": rng.normal(size=500)})
    weights, var = pd.Series(rng.uniform(size=500)), ValueAtRisk(0.9)
    estimate = posterior_risk(Shifted(), X, var, scenario_weight=weights[::-1])
    assert estimate.value == pytest.approx(var(X, weights))
    with pytest.raises(ValueError, match="different index labels"):
        posterior_risk(Shifted(), X, var, scenario_weight=weights.set_axis(X.index + 1))


@pytest.mark.parametrize(
    "model", [SplineLSMCRegressor(), GaussianProcessRegressor(alpha=0.01, optimizer=None)]
)
def test_any_proxy_with_sample_y_may_end_a_pipeline(model, rng):
    X, var = 100 + rng.normal(size=(200, 1)), ValueAtRisk(0.9)
    proxy = make_pipeline(StandardScaler(), model).fit(X, X[:, 0] - 100 + rng.normal(0, 0.1, 200))
    estimate = posterior_risk(proxy, X, var, random_state=0)
    assert abs(estimate.value - (var(X) - 100)) < 3 * estimate.sources["proxy"] < 0.15


def test_a_proxy_without_draws_is_refused(rng):
    X = rng.normal(size=(50, 1))
    with pytest.raises(ValueError, match="must have a sample_y method"):
        posterior_risk(LSMCRegressor().fit(X, X[:, 0]), X, ValueAtRisk(0.9))


def test_displays_draw_the_band(rng, scratch):
    X = rng.normal(size=(5_000, 1))
    along = ProxySliceDisplay.from_estimator(Shifted(), X)
    np.testing.assert_allclose(along.band[1] - along.predicted, 0.196, atol=0.005)
    profile = RiskProfileDisplay.from_estimator(Shifted(), X, tail="lower", levels=[0.8, 0.9])
    np.testing.assert_allclose(profile.figures - profile.band[0], 0.196, atol=0.008)
    assert (len(along.ax_.collections), len(profile.ax_.collections)) == (1, 2)
    assert ProxySliceDisplay.from_estimator(lambda X: X[:, 0], X).band is None


def test_intervals_hold_when_skewed_noise_grows_with_the_value(rng):
    scenarios, var, scores = rng.normal(size=(2_000, 1)), ValueAtRisk(0.99), []
    for seed in range(60):
        X = rng.normal(size=(2_000, 1))
        y = np.exp(X[:, 0]) * rng.lognormal(-0.5, 1.0, len(X))
        proxy = BayesianLSMCRegressor(random_state=seed).fit(X, y)
        estimate = posterior_risk(proxy, scenarios, var, n_samples=100, random_state=seed)
        scores.append((estimate.value - var(np.exp(scenarios))) / estimate.sources["proxy"])
    # Exact error bars give 1, and those that are a fifth too narrow give 1.25.
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.2
    assert abs(np.mean(scores)) < 0.7
