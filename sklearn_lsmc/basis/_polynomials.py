"""Products of one-factor polynomials, evaluated by recurrence in cache-sized blocks."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from itertools import groupby
from typing import Any

import numpy as np

from .._formula import Node, Terms
from .._utils.parallel import row_blocks
from .._utils.storable import Stamped
from .._utils.typing import Array

#: A block of this many numbers (half a megabyte) stays in a core's own cache.
_BLOCK_CELLS = 66_000
#: With many terms, matrix products need this many rows to run at full speed. It is not a power of
#: two, because that would map all rows of a block to the same cache lines.
_FEWEST_ROWS = 2_000
#: A block has fewer rows if it would otherwise exceed this many numbers (64 MB).
_LARGEST_BLOCK = 2**23
#: Even then it has this many rows, so that the overhead of the NumPy calls does not dominate. NumPy
#: copies rows that are shorter than its buffer, which takes 40% longer, so the buffer is cut to
#: this.
_SHORTEST_BLOCK = 256


def block_rows(n_terms: int) -> int:
    """Return how many rows to evaluate at a time."""
    wanted = max(_BLOCK_CELLS // n_terms, _FEWEST_ROWS)
    return max(min(wanted, _LARGEST_BLOCK // n_terms), _SHORTEST_BLOCK)


@dataclass(frozen=True, eq=False)
class PolynomialBasis(Stamped):
    """A set of terms, each of which is a product of one polynomial per factor.

    With ``u = x - origin`` (then multiplied by ``rotation``, if there is one), factor j has
    ``P_0 = 1`` and ``b[k+1, j] P_{k+1} = (u - a[k, j]) P_k - b[k, j] P_{k-1}``. A zero in ``b``
    ends that factor's polynomials. ``powers`` starts with the constant, and lists each term
    after all of its divisors.
    """

    origin: Array
    a: Array
    b: Array
    powers: Array
    rotation: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __len__(self) -> int:
        return len(self.powers)

    def to_formula(self, inputs: Node) -> Terms:
        """Return the terms of ``inputs``, as a node of a formula."""
        return Terms(inputs, self.origin, self.a, self.b, self.powers, self.rotation)

    def up_to(self, degree: int) -> "PolynomialBasis":
        """Return the terms of at most this total degree."""
        kept = self.powers.sum(axis=1) <= degree
        return self if kept.all() else replace(self, powers=self.powers[kept])

    @functools.cached_property
    def _plan(self) -> list[tuple[slice, slice | Array, int, int]]:
        """List runs of terms, each a polynomial in one factor times some earlier terms."""
        powers = np.ascontiguousarray(self.powers)
        terms, factors = np.arange(len(powers)), (powers > 0).argmax(axis=1)
        degrees, rest = powers[terms, factors], powers.copy()
        rest[terms, factors] = 0
        index = {row.tobytes(): i for i, row in enumerate(powers)}
        parents = [index[row.tobytes()] for row in rest]
        plan, start = [], 1
        for (degree, factor), run in groupby(zip(degrees[1:], factors[1:], strict=True)):
            stop = start + len(list(run))
            source = slice(parents[start], parents[start] + stop - start)
            scattered = parents[start:stop] != list(range(source.start, source.stop))
            rows = np.array(parents[start:stop]) if scattered else source
            plan.append((slice(start, stop), rows, int(degree), int(factor)))
            start = stop
        return plan

    @functools.cached_property
    def _steps(self) -> list[tuple[Array, Array, Array]]:
        """The recurrence's shift, scale and multiple of ``P_{k-1}``, for each degree in use."""
        scale = np.divide(1.0, self.b, out=np.zeros_like(self.b), where=self.b != 0)
        return [
            (self.a[k, :, None], scale[k + 1, :, None], (self.b[k] * scale[k + 1])[:, None])
            for k in range(self.powers.max())
        ]

    def _tabulate(self, X: Array) -> list[Array]:
        """Return each factor's polynomials from degree one up, each of shape (factors, rows)."""
        u = np.subtract(X.T, self.origin[:, None], order="C")
        if self.rotation is not None:
            u = self.rotation @ u
        table: list[Array] = []
        for k, (shift, scale, carry) in enumerate(self._steps):
            polynomial = u - shift
            polynomial *= scale
            if k:
                polynomial *= table[-1]
                polynomial -= carry if k == 1 else carry * table[-2]
            table.append(polynomial)
        return table

    def evaluate(self, X: Array, out: Array | None = None, scale: Array | None = None) -> Array:
        """Return the terms with one row per term, multiplied by ``scale`` if it is given."""
        out = np.empty((len(self), len(X))) if out is None else out
        if self._is_one_factor and scale is None:
            return self._evaluate_one_factor(X[:, 0], out)
        out[0] = 1.0 if scale is None else scale
        with np.errstate():  # This restores the buffer's size on leaving.
            np.setbufsize(_SHORTEST_BLOCK)
            table = self._tabulate(X)
            for run, parents, degree, factor in self._plan:
                np.multiply(out[parents], table[degree - 1][factor], out=out[run])
        return out

    @functools.cached_property
    def _is_one_factor(self) -> bool:
        """Whether the terms are one factor's polynomials, in order."""
        return self.rotation is None and np.array_equal(self.powers.T, [range(len(self))])

    def _evaluate_one_factor(self, x: Array, out: Array) -> Array:
        """Run the recurrence within ``out``, which saves a third of the time."""
        u = x - self.origin[0]
        out[0] = 1.0
        for k, step in enumerate(self._steps):
            shift, scale, carry = (part.item() for part in step)
            polynomial = np.subtract(u, shift, out=out[k + 1])
            polynomial *= scale
            if k:
                polynomial *= out[k]
                polynomial -= carry if k == 1 else carry * out[k - 1]
        return out

    def blocks(self, X: Array) -> Iterator[tuple[slice, Array]]:
        """Yield slices of the rows and their terms. Each block overwrites the one before."""
        size = block_rows(len(self))
        buffer = np.empty(len(self) * min(size, len(X)))
        for rows in row_blocks(len(X), size):
            out = buffer[: len(self) * (rows.stop - rows.start)].reshape(len(self), -1)
            yield rows, self.evaluate(X[rows], out)

    def regression_blocks(
        self,
        X: Array,
        y: Array,
        weights: Array | None,
        y_origin: float = 0.0,
        subset: Array | None = None,
        keep: bool = False,
    ) -> Iterator[Array]:
        """Yield blocks of the terms and then ``y - y_origin``, times the root of the weights.

        Each block overwrites the previous one, unless ``keep`` is set.
        """
        n_rows, height = len(X if subset is None else subset), len(self) + 1
        size = block_rows(height)
        buffer = np.empty(height * (n_rows if keep else min(size, n_rows)))
        for part in row_blocks(n_rows, size):
            rows = part if subset is None else subset[part]
            factors = X[part] if subset is None else take_rows(X, subset[part])
            start = height * part.start if keep else 0
            out = buffer[start : start + height * len(factors)].reshape(height, -1)
            self.evaluate(factors, out, None if weights is None else np.sqrt(weights[rows]))
            np.subtract(y[rows], y_origin, out=out[-1])
            if weights is not None:
                out[-1] *= out[0]
            yield out

    def combine(self, X: Array, coef: Array) -> Array:
        """Return the polynomial with these coefficients at each row."""
        values = np.empty(len(X))
        for rows, block in self.blocks(X):
            np.matmul(coef, block, out=values[rows])
        return values

    def expand(self, multiply: Array, origin: Array) -> Array:
        """Express each factor's polynomials in another family, exactly up to rounding.

        ``multiply[j]`` maps the coefficients of a polynomial in factor j to those of
        ``x - origin[j]`` times it. The result is indexed by factor, degree and coefficient.
        """
        expanded = np.zeros((len(origin), len(self._steps) + 1, multiply.shape[1]))
        expanded[:, 0, 0] = 1.0
        moved = (origin - self.origin)[:, None]
        for k, (shift, scale, carry) in enumerate(self._steps):
            raised = np.einsum("jab,jb->ja", multiply, expanded[:, k])
            expanded[:, k + 1] = (raised + (moved - shift) * expanded[:, k]) * scale
            if k:
                expanded[:, k + 1] -= carry * expanded[:, k - 1]
        return expanded

    def conversion(self, expanded: Array, powers: Array) -> Array:
        """Return each term's coefficients on the ``powers`` of that family, one row per term."""
        lacking = (self.powers == 0).astype(np.float32) @ (powers > 0).T.astype(np.float32)
        # A term that lacks a factor has no coefficient on powers that have it.
        matrix = (lacking == 0).astype(np.float64)
        for factor, table in enumerate(expanded):
            rows = np.flatnonzero(self.powers[:, factor])
            matrix[rows] *= table[:, powers[:, factor]][self.powers[rows, factor]]
        return matrix

    def in_terms_of(self, other: "PolynomialBasis") -> Array:
        """Return ``T`` with ``self = T @ other`` on the data that ``other`` was fitted to."""
        return self.conversion(self.expand(jacobi(other.a, other.b), other.origin), other.powers)


def jacobi(a: Array, b: Array) -> Array:
    """Return each factor's tridiagonal matrix of multiplication by ``u``."""
    k = np.arange(len(a))
    matrices = np.zeros((a.shape[1], len(a), len(a)))
    matrices[:, k, k] = a.T
    matrices[:, k[1:], k[:-1]] = matrices[:, k[:-1], k[1:]] = b[1:].T
    return matrices


def take_rows(X: Array, rows: Array) -> Array:
    """Return ``X[rows]`` quickly. A plain ``take`` would copy all of a non-contiguous array."""
    if X.flags.c_contiguous:
        return X.take(rows, axis=0)
    return X.T.take(rows, axis=1).T if X.flags.f_contiguous else X[rows]
