import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from sklearn_lsmc import OrthonormalBasisTransformer
from sklearn_lsmc.basis import gram_condition_number, required_scenarios, sobol_design


def test_points_fill_every_stratum_of_the_box():
    X = sobol_design(256, {"a": (-1, 3), "b": (0, 1)}, random_state=0)
    assert_array_equal(np.sort(((X.a + 1) * 64).astype(int)), np.arange(256))
    assert (np.histogram2d(X.a, X.b, 16, [(-1, 3), (0, 1)])[0] == 1).all()


def test_marginals_are_joined_by_a_gaussian_copula():
    marginals = [stats.lognorm(0.5), stats.t(4)]
    X = sobol_design(4096, marginals=marginals, correlation=[[1, 0.6], [0.6, 1]], random_state=0)
    for x, marginal in zip(X.T, marginals, strict=True):
        assert stats.kstest(x, marginal.cdf).statistic < 0.01
    assert stats.spearmanr(X).statistic == pytest.approx(6 / np.pi * np.arcsin(0.3), abs=0.005)


def test_unscrambled_points_are_finite_and_all_there():
    with pytest.warns(UserWarning, match="nearest are 64 and 128") as caught:
        X = sobol_design(100, marginals=[stats.norm()] * 2, scramble=False)
    assert len(caught) == 1
    assert len(np.unique(X, axis=0)) == 100
    assert np.abs(X).max() < 3


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({}, "exactly one"),
        ({"bounds": [(0, 1)], "scenarios": np.eye(3)}, "exactly one"),
        ({"bounds": [(0, 1)], "widen": 2}, "only to a design from scenarios"),
        ({"scenarios": np.eye(3), "correlation": 0.5}, "have their own"),
        ({"scenarios": np.eye(3), "widen": 0.5}, "widen.*at least 1"),
        ({"scenarios": np.eye(3)}, "only 3 distinct rows"),
        ({"scenarios": np.arange(9)}, "must be a table"),
        ({"marginals": [1, 2]}, "frozen"),
        ({"marginals": [stats.norm(0, -1)]}, r"marginals\[0\]"),
        ({"bounds": [(0, 1)] * 2, "correlation": [[1, 0.5], [0.4, 1]]}, "correlation.*symmetric"),
        ({"bounds": [(0, 1)] * 3, "correlation": -0.9}, "correlation.*semi-definite"),
        ({"bounds": [(0, 1)] * 2, "correlation": 2 * np.eye(2)}, "correlation.*diagonal"),
    ],
)
def test_bad_designs(parameters, message):
    with pytest.raises(ValueError, match=message):
        sobol_design(8, **parameters)


def test_condition_number(rng):
    design = rng.normal(size=(50, 4)) * [1, 2, 3, 40]
    assert_allclose(gram_condition_number(design), np.linalg.cond(design.T @ design))
    assert gram_condition_number(design[:2]) == gram_condition_number(np.ones((5, 2))) == np.inf


def test_required_scenarios_matches_a_variation_summed_on_a_grid():
    x = np.linspace(-1, 1, 801)
    legendre = [special.eval_legendre(k, x) * (2 * k + 1) ** 0.5 for k in range(3)]
    terms = [np.outer(legendre[i], legendre[j]) for i in range(3) for j in range(3 - i)]
    variation = max(
        np.abs(np.diff(np.diff(f, axis=0))).sum()
        + np.abs(np.diff(f[-1])).sum()
        + np.abs(np.diff(f[:, -1])).sum()
        for f in (a * b for a, b in itertools.combinations_with_replacement(terms, 2))
    )
    n = required_scenarios(2, 2, 3.0, 0.5)
    assert math.log(n) ** 2 / n == pytest.approx(2 / (4 * 0.5 * variation * 6), rel=1e-3)
    assert required_scenarios(13, 3, 2.0, 1.0) > 10**30


def test_required_scenarios_suffice():
    n = 1 << required_scenarios(1, 3, 1.5, 1.0).bit_length()
    basis = OrthonormalBasisTransformer(3, family="legendre", bounds=[(0, 1)])
    assert gram_condition_number(basis.fit_transform(sobol_design(n, [(0, 1)]))) < 1.5
