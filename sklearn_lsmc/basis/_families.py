"""The four families of orthonormal polynomials, fitted to each factor's distribution."""

from dataclasses import dataclass

import numpy as np

from .._utils.parallel import row_blocks
from .._utils.storable import Stamped
from .._utils.typing import Array
from ._polynomials import PolynomialBasis, block_rows, jacobi

#: Each family, and its symbol in the names of terms.
FAMILIES = {"hermite": "He", "legendre": "Le", "laguerre": "La", "empirical": "P"}
#: A new polynomial is rounding error if its norm is below this share of the terms that it was
#: computed from. The factor then has too few distinct values for a polynomial of that degree.
_VANISHING_NORM = 1e-8


@dataclass(frozen=True, eq=False)
class Marginals(Stamped):
    """Each factor's range, and the recurrence of the polynomials orthonormal for its sample.

    ``a`` and ``b`` are the recurrence's coefficients, as in ``PolynomialBasis``, and ``mass`` is
    the total weight of the rows. The recurrence determines the moments up to twice the degree, so
    summaries of parts of a sample can be merged into exactly the summary of the whole.
    """

    origin: Array
    a: Array
    b: Array
    low: Array
    high: Array
    mass: float

    @classmethod
    def of(
        cls, X: Array, weights: Array | None, degree: int, earlier: "Marginals | None" = None
    ) -> "Marginals":
        """Summarise rows of positive weight, together with those already in ``earlier``."""
        # Subtracting a data point avoids losing precision for a factor far from zero, and makes a
        # constant factor exactly zero.
        origin = X[0].copy() if earlier is None else earlier.origin
        degree = max(degree, 1)
        parts = [] if earlier is None else [earlier]
        for rows in row_blocks(len(X), block_rows(2 * X.shape[1])):
            u = np.array(X[rows].T, order="C")
            low, high = u.min(axis=1), u.max(axis=1)
            u -= origin[:, None]
            mass = u.shape[1] if weights is None else weights[rows].sum()
            share = 1 / mass if weights is None else weights[rows] / mass
            a, b = _stieltjes(u, share, degree)
            parts.append(cls(origin, a, b, low, high, float(mass)))
        return parts[0] if len(parts) == 1 else cls._merge(parts)

    @classmethod
    def _merge(cls, parts: list["Marginals"]) -> "Marginals":
        """Merge summaries by replacing each with its Gauss rule.

        A Gauss rule is a small set of weighted points that has the same moments as the sample.
        """
        nodes, vectors = np.linalg.eigh(np.stack([jacobi(part.a, part.b) for part in parts]))
        masses = np.array([part.mass for part in parts])
        shares = vectors[:, :, 0] ** 2 * (masses / masses.sum())[:, None, None]
        degree = len(parts[0].a) - 1
        a, b = _stieltjes(np.hstack(list(nodes)), np.hstack(list(shares)), degree)
        low = np.min([part.low for part in parts], axis=0)
        high = np.max([part.high for part in parts], axis=0)
        return cls(parts[0].origin, a, b, low, high, float(masses.sum()))

    @property
    def caps(self) -> list[int]:
        """The highest degree that each factor's distinct values support."""
        return np.count_nonzero(self.b, axis=0).tolist()

    @property
    def mean(self) -> Array:
        """Each factor's mean."""
        return self.origin + self.a[0]

    @property
    def std(self) -> Array:
        """Each factor's standard deviation, or one where it is constant."""
        return np.where(self.b[1] > 0, self.b[1], 1.0)

    def basis(self, powers: Array, family: str = "empirical") -> PolynomialBasis:
        """Return the basis with these ``powers`` in one family of polynomials."""
        if family == "empirical":
            return PolynomialBasis(self.origin, self.a, self.b, powers)
        if family == "hermite":
            return classical_basis(family, self.mean, self.std, powers)
        width = self.high - self.low if family == "legendre" else self.mean - self.low
        return classical_basis(family, self.low, np.where(width > 0, width, 1.0), powers)


def classical_basis(family: str, location: Array, scale: Array, powers: Array) -> PolynomialBasis:
    """Return terms that are orthonormal for normal, uniform or exponential factors.

    ``location`` and ``scale`` have the same meaning as for that distribution in ``scipy.stats``.
    """
    k = np.arange(max(powers.max(), 1) + 1.0)[:, None]
    a, b = {
        "hermite": (np.zeros_like(k), np.sqrt(k)),
        "legendre": (np.full_like(k, 0.5), k / np.sqrt(np.abs(16 * k**2 - 4))),
        "laguerre": (2 * k + 1, -k),
    }[family]
    return PolynomialBasis(location, a * scale, b * scale, powers)


def _stieltjes(u: Array, share: Array | float, degree: int) -> tuple[Array, Array]:
    """Return the recurrence for points ``u`` (one row per factor) with probabilities ``share``."""
    a, b = np.zeros((2, degree + 1, len(u)))
    before = None
    current = np.empty_like(u)
    current[:] = np.sqrt(share)
    for k in range(degree + 1):
        raised = u * current
        a[k] = np.vecdot(raised, current)
        if k == degree:
            break
        raised -= a[k, :, None] * current
        if before is not None:
            before *= b[k, :, None]
            raised -= before
        norm = np.sqrt(np.vecdot(raised, raised))
        is_nonzero = norm > _VANISHING_NORM * (np.abs(a[k] - a[0]) + b[k])
        # A factor whose polynomial has vanished gets zeros from here on.
        b[k + 1] = np.where(is_nonzero, norm, 0.0)
        inverse_norm = np.divide(1.0, norm, out=np.zeros(len(u)), where=is_nonzero)
        raised *= inverse_norm[:, None]
        before, current = current, raised
    return a, b
