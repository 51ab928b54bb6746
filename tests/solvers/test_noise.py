import numpy as np
import pytest

from sklearn_lsmc._solvers.noise import relative_variances


def test_weights_from_skewed_noise_leave_the_mean_unbiased(rng):
    shifts = []
    for _ in range(60):
        factors = rng.normal(size=(4, 1_000))
        noise = rng.lognormal(0, 1.2, 1_000) - np.exp(1.2**2 / 2)
        weights = 1 / relative_variances(factors, factors[0], (noise - noise.mean()) ** 2)
        shifts.append((np.average(noise, weights=weights) - noise.mean()) / noise.std())
    # The bias is measured in standard errors of the mean. Weights that depend on each row's own
    # squared residual give about -2.
    assert abs(np.mean(shifts)) * np.sqrt(1_000) < 0.5


@pytest.mark.parametrize("power", [1.0, -1.0], ids=["growing", "vanishing"])
def test_the_variance_in_a_tail_follows_its_own_rows(rng, power):
    a = rng.normal(size=50_000)
    variances = np.exp(2 * power * np.maximum(a - 1, 0))
    squares = variances * rng.normal(size=len(a)) ** 2
    found = relative_variances(a[None], np.exp(a), squares, follow_tails=True)
    ratios = found * variances.mean() / variances
    assert np.median(ratios[a > 2]) == pytest.approx(1, abs=0.25)
