"""A sample's polynomial terms, built on demand for forward selection."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._solvers.forward import Term
from .._utils.parallel import row_blocks
from .._utils.typing import Array
from ..basis._families import Marginals
from ..basis._polynomials import block_rows

#: Single precision is only used if the largest root weight and the largest weighted response lie
#: between one over this and this. Their products then neither overflow nor underflow.
_SINGLE_RANGE = 1e8
#: Blocks are this many times longer than usual, because each term is built by its own NumPy call,
#: and longer rows spread the overhead of those calls.
_BLOCK_MULTIPLE = 2


class SelectionDesign:
    """A sample that provides the terms and the response to forward selection.

    With ``single`` it works in single precision, which is twice as fast, until ``refine`` is
    called or the data is too large or too small for that.
    """

    def __init__(
        self, marginals: Marginals, X: Array, y: Array, counts: Array | None, single: bool = False
    ) -> None:
        self.marginals, self.X, self.y = marginals, X, y
        self.caps, self.mass, self.counts = marginals.caps, marginals.mass, counts
        self.single = single
        self._polynomials: dict[tuple[int, int], Array] = {}
        self.reweigh(counts)

    def reweigh(self, weights: Array | None) -> None:
        """Scale the rows by the square roots of these weights from now on."""
        self._weights = weights
        root = np.ones(len(self.y)) if weights is None else np.sqrt(weights)
        # Centring on a data point first makes a constant response exactly zero.
        shifted = self.y - self.y[0]
        response = root * (shifted - np.average(shifted, weights=weights))
        sizes = root.max(), np.abs(response).max()
        if self.single and not 1 / _SINGLE_RANGE < min(sizes) <= max(sizes) < _SINGLE_RANGE:
            self.refine()
            return
        dtype = np.float32 if self.single else np.float64
        self._root, self._response = root.astype(dtype), response.astype(dtype)

    def refine(self) -> None:
        """Work in double precision from now on."""
        self.single = False
        self._polynomials.clear()
        self.reweigh(self._weights)

    def blocks(self, terms: list[Term]) -> Iterator[Array]:
        """Yield blocks with one row per term, followed by a row for the response."""
        place = {term: i for i, term in enumerate(terms)}
        constant, *others = sorted(terms)
        # Each term is a polynomial in its first factor times a term that sorts before it.
        plan = []
        for term in others:
            factor = next(j for j, degree in enumerate(term) if degree)
            rest = (*term[:factor], 0, *term[factor + 1 :])
            plan.append((place[term], place[rest], self._polynomial(factor, term[factor])))
        size = _BLOCK_MULTIPLE * block_rows(len(terms))
        buffer = np.empty((len(terms) + 1, size), self._root.dtype)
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
            values = basis.combine(self.X[:, one], np.array([0.0, 1.0]))
            self._polynomials[factor, degree] = values.astype(self._root.dtype, copy=False)
        return self._polynomials[factor, degree]
