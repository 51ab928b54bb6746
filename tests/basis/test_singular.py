import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from sklearn_lsmc import SingularBasisTransformer
from sklearn_lsmc.simulators import GMIBSimulator


def test_gmib_terms_are_orthonormal_and_the_largest():
    simulator = GMIBSimulator()
    X, m = simulator.sample_scenarios(2**17, sampler="sobol", random_state=0), simulator.moments()
    basis = SingularBasisTransformer(12, **m)
    design = basis.fit_transform(X)
    assert_allclose(design.T @ design / len(X), np.eye(12), atol=0.03)
    explained = m["cross_cov"] @ np.linalg.solve(m["terminal_cov"], m["cross_cov"].T)
    rho = np.sqrt(linalg.eigvalsh(explained, m["cov"]))[::-1]
    every = sorted(np.prod(rho**k) for k in itertools.product(range(8), repeat=3))
    assert_allclose(basis.singular_values_, every[::-1][:12])


def test_terms_are_singular_functions(rng):
    """Each term's correlation with the best function of the final state is its singular value."""
    X = rng.normal(size=(200_000, 2)) @ [[1.0, 0.5], [0.0, 2.0]]
    final = X @ [[1.0], [0.3]] + rng.normal(size=(len(X), 1))
    joint = np.cov(np.hstack([X, final]).T)
    basis = SingularBasisTransformer(
        3, mean=0, cov=joint[:2, :2], terminal_cov=joint[2:, 2:], cross_cov=joint[:2, 2:]
    )
    design = basis.fit_transform(X)
    for k in (1, 2):
        observed = np.corrcoef(design[:, k], final[:, 0] ** k)[0, 1]
        assert abs(observed) == pytest.approx(basis.singular_values_[k], abs=0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cross_cov": 3}, "cross_cov implies a correlation"),
        ({"cov": np.ones((2, 2))}, "cov must be positive definite"),
        ({"mean": [0, 0, 0]}, "mean must be one number or 2"),
    ],
)
def test_impossible_moments(change, message):
    moments = {"mean": 0, "cov": 1, "terminal_cov": 2, "cross_cov": 1} | change
    with pytest.raises(ValueError, match=message):
        SingularBasisTransformer(3, **moments).fit(np.eye(2))
