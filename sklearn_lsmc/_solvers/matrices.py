"""Square roots of covariance matrices."""

import numpy as np

from .._typing import Array

#: Eigenvalues of a correlation matrix below this are exact dependencies, up to rounding.
_NULL_EIGENVALUE = 1e-12


def principal_root(covariance: Array) -> Array:
    """Return ``L`` with ``L @ L.T == covariance``, its columns by falling variance."""
    values, vectors = np.linalg.eigh(covariance)
    return fix_signs(vectors[:, ::-1]) * np.sqrt(np.maximum(values[::-1], 0.0))


def fix_signs(vectors: Array) -> Array:
    """Make each column's first sizeable entry positive, whichever sign LAPACK chose."""
    sizeable = np.abs(vectors) > 0.3 * np.abs(vectors).max(axis=0)
    leading = vectors[sizeable.argmax(axis=0), np.arange(vectors.shape[1])]
    return vectors * np.sign(leading)


def correlation_power(correlation: Array, power: float) -> Array:
    """Return the symmetric power of a correlation matrix, ignoring its null space."""
    values, vectors = np.linalg.eigh(correlation)
    kept = values > _NULL_EIGENVALUE
    return (vectors[:, kept] * values[kept] ** power) @ vectors[:, kept].T


def whitening(covariance: Array) -> Array:
    """Return ``W`` such that ``W @ x`` is uncorrelated, and closest to standardised x."""
    scale = np.sqrt(np.diag(covariance))
    scale = np.where(scale > 0, scale, 1.0)
    return correlation_power(covariance / np.outer(scale, scale), -0.5) / scale


def first_axis_along(direction: Array) -> Array:
    """Return an orthogonal matrix whose first column points along ``direction``."""
    mirror = direction / np.linalg.norm(direction)
    sign = 1.0 if mirror[0] >= 0 else -1.0
    mirror[0] += sign
    return sign * (np.outer(mirror, mirror) * (2 / (mirror @ mirror)) - np.eye(len(mirror)))
