"""A sample's polynomial terms, built on demand for forward selection."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._parallel import row_blocks
from .._solvers.forward import Term
from .._typing import Array
from ..basis._families import Marginals
from ..basis._polynomials import block_rows


class SelectionDesign:
    """The sample, as the selection sees it."""

    def __init__(self, marginals: Marginals, X: Array, y: Array, counts: Array | None) -> None:
        self.marginals, self.X, self.y = marginals, X, y
        self.caps, self.mass, self.counts = marginals.caps, marginals.mass, counts
        self._polynomials: dict[tuple[int, int], Array] = {}
        self.reweigh(counts)

    def reweigh(self, weights: Array | None) -> None:
        """Scale the rows by the roots of these weights from now on."""
        self._root = np.ones(len(self.y)) if weights is None else np.sqrt(weights)
        # Centring on a data point first makes a constant response exactly zero.
        shifted = self.y - self.y[0]
        self._response = self._root * (shifted - np.average(shifted, weights=weights))

    def blocks(self, terms: list[Term]) -> Iterator[Array]:
        """Yield blocks with a row for each term, and then the response."""
        place = {term: i for i, term in enumerate(terms)}
        constant, *others = sorted(terms)
        # Each term is a polynomial in its first factor times a term that sorts before it.
        plan = []
        for term in others:
            factor = next(j for j, degree in enumerate(term) if degree)
            rest = (*term[:factor], 0, *term[factor + 1 :])
            plan.append((place[term], place[rest], self._polynomial(factor, term[factor])))
        size = 2 * block_rows(len(terms))  # One call a term needs longer rows to pay.
        buffer = np.empty((len(terms) + 1, size))
        for rows in row_blocks(len(self.y), size):
            block = buffer[:, : rows.stop - rows.start]
            block[place[constant]], block[-1] = self._root[rows], self._response[rows]
            lines = list(block)
            for target, source, polynomial in plan:
                np.multiply(lines[source], polynomial[rows], lines[target])
            yield block

    def column(self, term: Term) -> Array:
        """Return one term at every row."""
        column = self._root
        for factor, degree in enumerate(term):
            if degree:
                column = column * self._polynomial(factor, degree)
        return column

    def _polynomial(self, factor: int, degree: int) -> Array:
        if (factor, degree) not in self._polynomials:
            one, basis = [factor], self.marginals.basis(np.array([[0], [degree]]))
            basis = replace(basis, origin=basis.origin[one], a=basis.a[:, one], b=basis.b[:, one])
            self._polynomials[factor, degree] = basis.combine(self.X[:, one], np.array([0.0, 1.0]))
        return self._polynomials[factor, degree]
