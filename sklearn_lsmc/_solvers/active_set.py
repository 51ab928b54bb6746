"""A least-squares factorisation that is updated as terms are added and removed."""

import numpy as np

from .._utils.typing import Array

#: A term is redundant if less than this share of its squared norm remains after projection on the
#: active terms. A Gram matrix cannot distinguish a smaller remainder from rounding error.
DEPENDENT = 1e-11
#: The arrays start with room for this many active terms, and double in size when they are full.
_FIRST_CAPACITY = 32


class ActiveSet:
    """Orthonormal combinations of the active terms, represented only by their inner products.

    ``explained`` has one row per response. It holds the inner product of every term with that
    response's projection on the active terms.
    """

    def __init__(self, n_terms: int, n_responses: int) -> None:
        self.terms: list[int] = []
        self.explained = np.zeros((n_responses, n_terms))
        # These have one row per combination. They hold its inner products with all terms, its inner
        # products with the responses, and its coefficients on the active terms.
        self._products = np.zeros((_FIRST_CAPACITY, n_terms))
        self._targets = np.zeros((_FIRST_CAPACITY, n_responses))
        self._mixing = np.zeros((_FIRST_CAPACITY, _FIRST_CAPACITY))

    def coefficients(self) -> Array:
        """Return each response's least-squares coefficients on the active terms."""
        k = len(self.terms)
        return self._targets[:k].T @ self._mixing[:k, :k]

    def add(self, term: int, gram_row: Array, targets: Array) -> Array | None:
        """Activate a term, given its inner products with all terms and with the responses.

        Return the new combination's inner products, or None if the term is redundant.
        """
        k = len(self.terms)
        overlap = self._products[:k, term].copy()
        remaining = gram_row[term] - overlap @ overlap
        if not remaining > DEPENDENT * gram_row[term]:
            return None
        if k == len(self._mixing):
            self._products = np.pad(self._products, ((0, k), (0, 0)))
            self._targets = np.pad(self._targets, ((0, k), (0, 0)))
            self._mixing = np.pad(self._mixing, (0, k))
        scale = remaining**-0.5
        products = (gram_row - overlap @ self._products[:k]) * scale
        self._products[k] = products
        self._targets[k] = (targets - self.explained[:, term]) * scale
        self._mixing[k, :k] = (overlap @ self._mixing[:k, :k]) * -scale
        self._mixing[k, k] = scale
        self.explained += self._targets[k, :, None] * products
        self.terms.append(term)
        return products

    def drop(self, position: int) -> None:
        """Deactivate a term, and move the last active term to its position."""
        k = len(self.terms)
        # After this reflection only the last combination involves the term.
        mirror = self._mixing[:k, position].copy()
        mirror[-1] += np.copysign(np.linalg.norm(mirror), mirror[-1])
        mirror *= np.sqrt(2) / np.linalg.norm(mirror)
        for part in (self._products[:k], self._targets[:k], self._mixing[:k, :k]):
            part -= np.outer(mirror, mirror @ part)
        self.explained -= self._targets[k - 1, :, None] * self._products[k - 1]
        self._mixing[:k, position] = self._mixing[:k, k - 1]
        self._mixing[:k, k - 1] = 0.0
        self.terms[position] = self.terms[-1]
        self.terms.pop()

    def widen(self, cross: Array) -> Array:
        """Add new inactive terms, given their inner products with the active terms.

        Return the squared norms of their projections on the active terms.
        """
        k = len(self.terms)
        products = np.zeros((len(self._mixing), cross.shape[1]))
        products[:k] = self._mixing[:k, :k] @ cross
        self._products = np.hstack([self._products, products])
        self.explained = np.hstack([self.explained, self._targets[:k].T @ products[:k]])
        return np.einsum("kt,kt->t", products, products)
