"""Rewrite polynomials in an orthonormal basis as sums of monomials."""

import numpy as np

from .._utils.typing import Array
from ..basis._polynomials import PolynomialBasis
from ..basis._terms import list_terms


def monomials(basis: PolynomialBasis, coef: Array, center: Array) -> tuple[Array, Array]:
    """Return the exponents and coefficients of a polynomial in powers of ``x - center``.

    ``coef`` holds its coefficients on the first terms of ``basis``.
    """
    powers, used = basis.powers[: len(coef)], np.flatnonzero(np.r_[1.0, coef[1:]])
    size = powers.max() + 1
    times_x = np.broadcast_to(np.eye(size, k=-1), (len(center), size, size))
    terms = basis.with_terms(powers[used])
    expanded = terms.expand(times_x, center if basis.rotation is None else basis.origin)
    raw = coef[used] @ terms.conversion(expanded, powers)
    if basis.rotation is not None:
        offset = basis.rotation @ (center - basis.origin)
        powers, raw = _substitute(powers, raw, basis.rotation, offset)
    kept = np.flatnonzero(np.r_[1.0, raw[1:]])
    return powers[kept], raw[kept]


def _substitute(powers: Array, coef: Array, matrix: Array, offset: Array) -> tuple[Array, Array]:
    """Rewrite a polynomial in ``u = offset + matrix @ x`` as one in x."""
    degree, unit = int(powers.sum(axis=1).max()), np.eye(len(offset), dtype=np.intp)
    full = list_terms([degree] * len(offset), degree, remedy="Use whiten=False.")
    index = {tuple(term): i for i, term in enumerate(full)}
    lower = full[full.sum(axis=1) < degree]
    raised = np.array(
        [[index[tuple(term + step)] for term in lower] for step in unit], dtype=np.intp
    )
    expanded = {tuple(powers[0]): np.eye(1, len(full))[0]}
    for term in powers[1:]:
        j = np.flatnonzero(term)[0]
        parent = expanded[tuple(term - unit[j])]
        moved = np.bincount(
            raised.ravel(), np.outer(matrix[j], parent[: len(lower)]).ravel(), len(full)
        )
        expanded[tuple(term)] = offset[j] * parent + moved
    return full, coef @ np.array(list(expanded.values()))
