import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.special import expit

from sklearn_lsmc._solvers.sparse_growth import grow
from sklearn_lsmc._solvers.sparse_network import N_SHAPES, SparseNetwork, shapes_of


def test_the_shapes_follow_their_formulas_far_out():
    a = np.array([-800, -5, 0, 0.3, 40, 800])
    expected = np.logaddexp(0, a), np.logaddexp(0, -a), expit(a), 4 * expit(a) * expit(-a)
    assert_allclose(shapes_of(a), expected, atol=1e-12)


def test_derivatives_match_finite_differences(rng):
    inputs, y = np.vstack([rng.normal(size=(3, 9)), np.ones(9)]), rng.normal(size=9)
    is_free = rng.random((4, 4 + N_SHAPES)) < 0.7
    is_free[-1, -N_SHAPES:] = False
    network, weights = SparseNetwork(rng.normal(size=is_free.sum()), is_free), rng.uniform(1, 2, 9)
    jacobian = approx_fprime(network.parameters, lambda p: SparseNetwork(p, is_free).values(inputs))
    assert_allclose(network.features(inputs), jacobian.T, atol=1e-5)
    residuals = y - network.values(inputs)
    rss, descent = network.misfit(inputs, y, weights)
    assert_allclose(
        [rss, *descent], [weights @ residuals**2, *(weights * residuals @ jacobian)], atol=1e-4
    )


def test_two_positions_among_twenty_factors_are_found_with_few_weights(rng):
    inputs = np.vstack([rng.normal(size=(20, 4_000)), np.ones(4_000)])
    value = np.logaddexp(0, 2 * (inputs[3] - inputs[7]) - 3) / 2 + expit(4 * inputs[11] + 2)
    y = value + 0.3 * rng.normal(size=4_000)
    network, _ = grow(inputs, y, np.ones(4_000), None, rng)
    assert len(network.parameters) < 40
    # The eight true weights alone would leave an error of 0.013, and a linear fit one of 0.4.
    assert np.std(network.values(inputs) - value) < 0.06
