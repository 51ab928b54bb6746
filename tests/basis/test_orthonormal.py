import itertools
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from sklearn.preprocessing import PolynomialFeatures

from sklearn_lsmc import OrthonormalBasisTransformer as Basis

K = np.arange(7)


@pytest.mark.parametrize("family", ["hermite", "legendre", "laguerre"])
def test_classical_families_match_scipy(family, rng):
    x = rng.gamma(3, size=(200, 1))
    expected = {
        "hermite": special.eval_hermitenorm(K, (x - x.mean()) / x.std())
        / np.sqrt(special.factorial(K)),
        "legendre": special.eval_legendre(K, 2 * (x - x.min()) / np.ptp(x) - 1)
        * (2 * K + 1) ** 0.5,
        "laguerre": special.eval_laguerre(K, (x - x.min()) / (x.mean() - x.min())),
    }[family]
    assert_allclose(Basis(6, family=family).fit_transform(x), expected, atol=1e-9)


@pytest.mark.parametrize("n", [300, 100_000])
def test_empirical_family_is_orthonormal_for_its_weighted_sample(n, rng):
    x, weights = 10 + 0.1 * rng.lognormal(sigma=0.5, size=(n, 1)), rng.uniform(size=n)
    design = Basis(8, family="empirical").fit_transform(x, sample_weight=weights)
    assert_allclose((design.T * weights) @ design / weights.sum(), np.eye(9), atol=1e-9)


@pytest.mark.parametrize(
    "basis",
    [Basis(family=family) for family in ("hermite", "legendre", "laguerre", "empirical")]
    + [Basis(whiten=False), Basis(family="legendre", bounds={"b": (-1, 1), "a": (0, 1e10)})],
    ids=repr,
)
def test_sample_design_follows_the_distribution_of_the_basis(basis, rng):
    z = rng.normal(size=(5_000, 2))
    X = pd.DataFrame({"a": 1e9 + 1e8 * z[:, 0], "b": 1e-6 * (z[:, 0] + 0.5 * z[:, 1])})
    points = basis.fit(X).sample_design(2**17, random_state=0)
    design = basis.transform(points)
    assert list(points.columns) == ["a", "b"]
    assert_allclose(design.T @ design / len(design), np.eye(6), atol=0.1)


@pytest.mark.parametrize(
    ("q_norm", "max_interaction"), [(1, None), (0.5, None), (0.75, 2), (1, 1), (1, 3)]
)
def test_term_sets_match_brute_force(q_norm, max_interaction, rng):
    basis = Basis(5, q_norm=q_norm, max_interaction=max_interaction, whiten=False)
    X = rng.normal(size=(30, 4))
    expected = [
        powers
        for powers in itertools.product(range(6), repeat=4)
        if sum(p**q_norm for p in powers) <= 5**q_norm + 1e-9
        and np.count_nonzero(powers) <= (max_interaction or 4)
    ]
    assert sorted(map(tuple, basis.fit(X).powers_)) == expected
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    terms = special.eval_hermitenorm(basis.powers_, Z[:, None]).prod(axis=2)
    norms = [math.prod(map(math.factorial, row)) ** 0.5 for row in basis.powers_]
    assert_allclose(basis.transform(X), terms / norms, atol=1e-10)


def test_order_and_names(rng):
    X = pd.DataFrame(rng.normal(size=(20, 3)), columns=["a", "b", "c"])
    basis = Basis(3, include_bias=False).set_output(transform="pandas").fit(X)
    assert_array_equal(basis.powers_, PolynomialFeatures(3, include_bias=False).fit(X).powers_)
    assert list(basis.transform(X).columns[2:5]) == ["He1(c)", "He2(a)", "He1(a) He1(b)"]


def test_empirical_family_drops_powers_that_the_data_cannot_support(rng):
    X = np.column_stack([np.full(80_000, 0.3), rng.integers(2, size=80_000) + 1e9])
    assert Basis(4, family="empirical").fit(X).powers_.tolist() == [[0, 0], [0, 1]]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"bounds": [(0, 1)] * 2}, "family='legendre' only"),
        ({"family": "legendre", "bounds": [(0, 1)]}, r"shape \(2, 2\)"),
        ({"family": "legendre", "bounds": [(0, 1), (1, 1)]}, "factor 1"),
        ({"degree": 0, "include_bias": False}, "No term"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(ValueError, match=message):
        Basis(**parameters).fit(np.eye(2))
