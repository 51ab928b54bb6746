import numpy as np
import pytest

from sklearn_lsmc._solvers.noise import weigh


def test_weights_from_skewed_noise_leave_the_mean_unbiased(rng):
    shifts = []
    for _ in range(60):
        factors = rng.normal(size=(4, 1_000))
        noise = rng.lognormal(0, 1.2, 1_000) - np.exp(1.2**2 / 2)
        weights = weigh(factors[0], noise - noise.mean(), np.ones(1_000), factors).weights
        shifts.append((np.average(noise, weights=weights) - noise.mean()) / noise.std())
    # The bias is measured in standard errors of the mean. Weights that depend on each row's own
    # squared residual give about -2.
    assert abs(np.mean(shifts)) * np.sqrt(1_000) < 0.5


def test_a_huge_path_has_about_the_weight_of_its_neighbours(rng):
    residuals = rng.normal(size=2_000)
    residuals[-5] = 40
    weights = weigh(np.arange(2_000.0), residuals, np.ones(2_000)).weights
    assert weights[-5] / weights[-6] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("power", [1.0, -0.7], ids=["growing", "vanishing"])
def test_the_variance_in_a_tail_follows_its_own_rows(rng, power):
    a = rng.normal(size=50_000)
    variances = np.exp(2 * power * np.maximum(a - 1, 0))
    residuals = np.sqrt(variances) * rng.normal(size=len(a))
    ratios = weigh(np.exp(a), residuals, np.ones(len(a))).weights * variances
    assert np.median(ratios[a > 2]) / np.median(ratios) == pytest.approx(1, abs=0.25)


def test_the_variance_follows_a_factor_that_does_not_move_the_value(rng):
    factors, counts = rng.normal(size=(3, 20_000)), rng.choice([1.0, 4.0], 20_000)
    variances = np.exp(0.6 * factors[2]) / counts
    residuals = np.sqrt(variances) * rng.normal(size=len(counts))
    ratios = weigh(factors[0], residuals, counts, factors).weights * variances
    assert np.log(ratios).std() < 0.15  # Equal variances per path give 0.6.
