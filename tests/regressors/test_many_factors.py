"""The approximations that speed up the Bayesian blend on many factors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_lsmc._solvers.network import Network, count_parameters
from sklearn_lsmc.regressors._posterior.fitting import fit_along_index
from sklearn_lsmc.regressors._posterior.sample import Sample

N_FACTORS = 26


def along_index(value, rng, noise=0.3):
    X = rng.normal(size=(2_000, N_FACTORS))
    y = value(X) + noise * rng.normal(size=len(X))
    sample = Sample.of(X, y, None)
    member, scaling = fit_along_index(sample).member, sample.scaling
    fitted = scaling.y_center + scaling.y_scale * member.values(scaling.inputs(X))
    return member, np.std(fitted - value(X))


def test_the_index_spline_finds_a_kink_in_the_index_and_one_in_a_factor_without_a_slope(rng):
    def value(X):
        return np.minimum(X[:, :20].mean(axis=1) * 5, 0) + abs(X[:, -1])

    member, error = along_index(value, rng, noise=0.6)
    assert member.kind == "index spline"
    assert N_FACTORS - 1 in member.hinged
    assert error < 0.25  # A linear fit is off by 0.7.


@pytest.mark.parametrize("bounded", [False, True])
def test_a_networks_changes_are_its_directional_derivatives(bounded, rng):
    inputs = np.vstack([rng.normal(size=(5, 30)), np.ones(30)])
    parameters, *steps = rng.normal(size=(3, count_parameters(4, 5)))
    network = Network(parameters, 4, bounded)
    moved = [Network(parameters + 1e-7 * step, 4, bounded).values(inputs) for step in steps]
    expected = (moved - network.values(inputs)) / 1e-7
    assert_allclose(network.changes(np.array(steps), inputs), expected, atol=1e-4)
