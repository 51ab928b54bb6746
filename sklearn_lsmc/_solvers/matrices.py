"""Square roots of covariance matrices."""

import numpy as np

from .._utils.limits import LAST_DIGITS
from .._utils.typing import Array

#: Eigenvalues that differ by less than this share of their size count as one repeated eigenvalue.
_TIE = 1e-10
#: A pivot must exceed this share of the largest candidate, for numerical stability. The value is
#: deliberately not a simple ratio, so that no structured matrix lands exactly on it.
_PIVOT_SHARE = 0.0123
#: A column's sign is taken from its first entry above this share of its largest entry. The sign of
#: an entry near zero, or the position of the largest entry, could depend on rounding.
_SIZEABLE_SHARE = 0.3


def principal_root(covariance: Array) -> Array:
    """Return ``L`` with ``L @ L.T == covariance``, whose columns have decreasing variance."""
    values, vectors = np.linalg.eigh(covariance)
    values, vectors = np.maximum(values[::-1], 0.0), vectors[:, ::-1].copy()
    for tied in _ties(values):
        vectors[:, tied] = _standard_basis(vectors[:, tied])
    return fix_signs(vectors) * np.sqrt(values)


def _ties(values: Array) -> list[Array]:
    """Return the runs of positions at which sorted, positive values are equal up to rounding."""
    kept = np.flatnonzero(values > LAST_DIGITS * values.max(initial=0.0))
    breaks = np.flatnonzero(-np.diff(values[kept]) > _TIE * values[kept[1:]]) + 1
    return [run for run in np.split(kept, breaks) if len(run) > 1]


def _standard_basis(vectors: Array) -> Array:
    """Return a basis of the columns' span that does not depend on which one LAPACK chose.

    The unit vectors are projected on the span and orthogonalised, from the last to the first.
    """
    projector, basis = vectors @ vectors.T, []
    for _ in range(vectors.shape[1]):
        lengths = projector.diagonal()
        pivot = np.flatnonzero(lengths > _PIVOT_SHARE * lengths.max())[-1]
        basis.append(projector[pivot] / np.sqrt(lengths[pivot]))
        projector = projector - np.outer(basis[-1], basis[-1])
    return np.array(basis).T


def fix_signs(vectors: Array) -> Array:
    """Make each column's first sizeable entry positive, whichever sign LAPACK chose."""
    sizeable = np.abs(vectors) > _SIZEABLE_SHARE * np.abs(vectors).max(axis=0)
    leading = vectors[sizeable.argmax(axis=0), np.arange(vectors.shape[1])]
    return vectors * np.sign(leading)


def correlation_power(correlation: Array, power: float) -> Array:
    """Return the symmetric power of a correlation matrix, ignoring its null space."""
    values, vectors = np.linalg.eigh(correlation)
    kept = values > LAST_DIGITS
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T


def whitening(covariance: Array) -> Array:
    """Return ``W`` such that ``W @ x`` is uncorrelated, and closest to the standardised x."""
    scale = np.sqrt(np.diag(covariance))
    scale = np.where(scale > 0, scale, 1.0)
    return correlation_power(covariance / np.outer(scale, scale), -0.5) / scale


def first_axis_along(direction: Array) -> Array:
    """Return an orthogonal matrix whose first column points along ``direction``."""
    mirror = direction / np.linalg.norm(direction)
    sign = 1.0 if mirror[0] >= 0 else -1.0
    mirror[0] += sign
    return sign * (np.outer(mirror, mirror) * (2 / (mirror @ mirror)) - np.eye(len(mirror)))
