"""The Gram matrix of a full polynomial basis from the sample's moments.

Most entries of a Gram matrix of monomials repeat: 13 factors at degree 3 have 157,080 pairs of
terms and 27,132 distinct products. Each product is summed once here, as the product of its last
``degree`` factors with the rest.
"""

import functools
import math
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from .._typing import Array
from ._polynomials import PolynomialBasis

#: With fewer terms, or fewer rows a term, the set-up costs more than it saves.
_FEWEST_TERMS, _FEWEST_ROWS_PER_TERM = 250, 10
#: The most that going through monomials may magnify rounding errors.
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
    """Return the Gram matrix of the terms and the response, and how much it magnifies rounding.

    The basis must be empirical, in the order of ``list_terms``. The result is None where the
    direct product is the better way.
    """
    powers, degree = basis.powers, int(basis.powers.max())
    n_terms, n_features = powers.shape
    full = n_terms == math.comb(n_features + degree, degree)
    if not full or degree < 2 or not _FEWEST_TERMS <= n_terms <= len(X) / _FEWEST_ROWS_PER_TERM:
        return None
    identity, shift = np.eye(degree + 1), np.eye(degree + 1, k=-1)
    times_u = basis.a[0, :, None, None] * identity + basis.b[1, :, None, None] * shift
    expanded = basis.expand(times_u, basis.origin)
    # Each monomial's coefficients in the orthonormal family give its root mean square.
    sizes = np.linalg.norm(np.linalg.inv(expanded), axis=2)
    growth = np.einsum("jab,jb->ja", np.abs(expanded), sizes)
    magnification = float(growth[np.arange(n_features), powers].prod(axis=1).max() ** 2)
    if not magnification <= _MOST_MAGNIFICATION:
        return None

    used, top = powers > 0, int(np.searchsorted(powers.sum(axis=1), degree))
    last = np.where(used.any(axis=1), n_features - 1 - used[:, ::-1].argmax(axis=1), 0)
    by_last = np.argsort(last, kind="stable")
    edges = np.searchsorted(last[by_last], np.arange(n_features + 1))
    heads = [by_last[start:stop] for start, stop in pairwise(edges)]
    tails = top + np.searchsorted(used[top:].argmax(axis=1), np.arange(n_features))
    sums = [np.zeros((len(h), n_terms - t)) for h, t in zip(heads, tails, strict=True)]
    with_ends = np.zeros((2, n_terms + 1))
    monomials = _Monomials(basis.origin, basis.a, basis.b, powers)
    for block in monomials.regression_blocks(X, y, weights, y_origin):
        with_ends += block[[0, -1]] @ block.T
        for total, head, tail in zip(sums, heads, tails, strict=True):
            total += block[head] @ block[tail:-1].T

    # Keys add when monomials multiply; the factors' own are arbitrary, and checked for clashes.
    factor_keys = np.random.default_rng(0).integers(2**64, size=n_features, dtype=np.uint64)
    keys = powers.astype(np.uint64) @ factor_keys
    parts = [np.add.outer(keys[h], keys[t:]).ravel() for h, t in zip(heads, tails, strict=True)]
    known = np.concatenate([keys[:top], *parts])
    order = np.argsort(known)
    known = known[order]
    if (known[1:] == known[:-1]).any():
        return None
    moments = np.concatenate([with_ends[0, :top], *(total.ravel() for total in sums)])[order]
    gram, by_key = np.empty((n_terms + 1, n_terms + 1)), np.argsort(keys)
    sorted_keys = keys[by_key]
    for row, key in zip(gram, keys, strict=False):
        row[by_key] = moments[np.searchsorted(known, sorted_keys + key)]
    convert = csr_array(basis.conversion(expanded, powers))
    gram[:-1, :-1] = convert @ (convert @ gram[:-1, :-1]).T
    gram[-1, :-1] = gram[:-1, -1] = convert @ with_ends[1, :-1]
    gram[-1, -1] = with_ends[1, -1]
    return gram, magnification
