"""Computing the Gram matrix of a full polynomial basis from the sample's moments.

Most entries of a Gram matrix of monomials are repeated. For example, 13 factors at degree 3 have
157,080 pairs of terms but only 27,132 distinct products. This module sums each distinct product
over the rows only once, by splitting it into its last ``degree`` factors and the rest.
"""

import functools
import math
from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array

from .._utils.typing import Array
from ._polynomials import PolynomialBasis

#: With fewer terms, or fewer rows per term, the set-up costs more time than the method saves.
_FEWEST_TERMS, _FEWEST_ROWS_PER_TERM = 250, 10
#: The method is not used if converting from monomials would magnify rounding errors by more than
#: this, which costs three digits.
_MOST_MAGNIFICATION = 1e3


class _Monomials(PolynomialBasis):
    """Powers of the standardised factors."""

    @functools.cached_property
    def _steps(self) -> list[tuple[Array, Array, Array]]:
        step = self.a[0, :, None], 1 / self.b[1, :, None], np.zeros((len(self.origin), 1))
        return [step] * self.powers.max()


def gram_from_moments(
    basis: PolynomialBasis, X: Array, y: Array, weights: Array | None, y_origin: float
) -> tuple[Array, float] | None:
    """Return the Gram matrix of the terms and the response, and its magnification of rounding.

    The basis must be of the empirical family, in the order of ``list_terms``. The result is None if
    a direct matrix product would be faster or more accurate.
    """
    powers = basis.powers
    degree = int(powers.max())
    n_terms, n_features = powers.shape
    full = n_terms == math.comb(n_features + degree, degree)
    worthwhile = _FEWEST_TERMS <= n_terms <= len(X) / _FEWEST_ROWS_PER_TERM
    if not full or degree < 2 or not worthwhile:
        return None
    expanded = _in_monomials(basis, degree)
    magnification = _magnification(expanded, powers)
    if not magnification <= _MOST_MAGNIFICATION:
        return None

    n_lower = int(np.searchsorted(powers.sum(axis=1), degree))
    groups = _distinct_products(powers, n_lower)
    monomials = _Monomials(basis.origin, basis.a, basis.b, powers)
    blocks = monomials.regression_blocks(X, y, weights, y_origin)
    higher, with_constant, with_response = _sum_products(blocks, groups, n_terms)
    monomial_gram = _gram_of_monomials(with_constant[:n_lower], higher, groups, powers)
    if monomial_gram is None:
        return None

    convert = csr_array(basis.conversion(expanded, powers))
    gram = np.empty((n_terms + 1, n_terms + 1))
    gram[:-1, :-1] = convert @ (convert @ monomial_gram).T
    gram[-1, :-1] = gram[:-1, -1] = convert @ with_response[:-1]
    gram[-1, -1] = with_response[-1]
    return gram, magnification


def _in_monomials(basis: PolynomialBasis, degree: int) -> Array:
    """Return each factor's polynomials in powers of the standardised factor."""
    identity = np.eye(degree + 1)
    shift = np.eye(degree + 1, k=-1)
    times_u = basis.a[0, :, None, None] * identity + basis.b[1, :, None, None] * shift
    return basis.expand(times_u, basis.origin)


def _magnification(expanded: Array, powers: Array) -> float:
    """Return the largest factor by which converting from monomials magnifies rounding errors."""
    # Each monomial's coefficients in the orthonormal family give its root mean square.
    sizes = np.linalg.norm(np.linalg.inv(expanded), axis=2)
    growth = np.einsum("jab,jb->ja", np.abs(expanded), sizes)
    by_term = growth[np.arange(powers.shape[1]), powers].prod(axis=1)
    return float(by_term.max() ** 2)


def _distinct_products(powers: Array, n_lower: int) -> list[tuple[Array, int]]:
    """Return a head and a tail per factor, which give each product of full degree or more once.

    The first ``n_lower`` monomials are below the full degree. Factor j's head lists the monomials
    whose last factor is j. Each is paired with the monomials from the position of its tail on,
    which have the full degree and contain no factor before j.
    """
    n_features, used = powers.shape[1], powers > 0
    # The constant goes with the first factor, whose tail is every monomial of full degree.
    last_factor = np.where(used.any(axis=1), n_features - 1 - used[:, ::-1].argmax(axis=1), 0)
    first_factor = used[n_lower:].argmax(axis=1)
    tails = n_lower + np.searchsorted(first_factor, np.arange(n_features))
    return [(np.flatnonzero(last_factor == j), tail) for j, tail in enumerate(tails)]


def _sum_products(
    blocks: Iterable[Array], groups: list[tuple[Array, int]], n_terms: int
) -> tuple[Array, Array, Array]:
    """Return the groups' moments, and each row's inner products with one and with the response."""
    sums = [np.zeros((len(head), n_terms - tail)) for head, tail in groups]
    with_ends = np.zeros((2, n_terms + 1))
    for block in blocks:
        with_ends += block[[0, -1]] @ block.T
        for total, (head, tail) in zip(sums, groups, strict=True):
            total += block[head] @ block[tail:-1].T
    with_constant, with_response = with_ends
    return np.concatenate(sums, axis=None), with_constant, with_response


def _gram_of_monomials(
    lower: Array, higher: Array, groups: list[tuple[Array, int]], powers: Array
) -> Array | None:
    """Look up the moment of each pair of monomials. Return None if two moments share a key."""
    n_terms, n_features = powers.shape
    # Each factor gets a random key, and the key of a product is the sum of its factors' keys.
    # Collisions are checked for below.
    factor_keys = np.random.default_rng(0).integers(2**64, size=n_features, dtype=np.uint64)
    keys = powers.astype(np.uint64) @ factor_keys
    higher_keys = [np.add.outer(keys[head], keys[tail:]) for head, tail in groups]
    moment_keys = np.concatenate([keys[: len(lower)], *higher_keys], axis=None)
    order = np.argsort(moment_keys)
    moment_keys, moments = moment_keys[order], np.append(lower, higher)[order]
    if (moment_keys[1:] == moment_keys[:-1]).any():
        return None
    gram = np.empty((n_terms, n_terms))
    by_key = np.argsort(keys)  # Searching for keys in order is faster.
    sorted_keys = keys[by_key]
    for row, key in zip(gram, keys, strict=True):
        row[by_key] = moments[np.searchsorted(moment_keys, sorted_keys + key)]
    return gram
