"""Least squares from blocks of the design matrix, so that it never has to fit in memory."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from .._utils.typing import Array

#: Up to this condition number of the Gram matrix the normal equations keep eight digits.
_GRAM_CONDITION = 1e8
#: Singular values of the design below this share of the largest are rounding error.
_RANK_TOLERANCE = 1e-11
#: A QR update waits until it has this many rows per term. Each update factorises the previous
#: triangle again, and a tall stack keeps that a small part of the cost.
_STACKED_ROWS_PER_TERM = 4

#: A function that starts a new pass over the data. Each block has one row per term, starting with
#: the constant, and the response in a last row. Each column is scaled by the square root of its
#: weight.
Blocks = Callable[[], Iterable[Array]]


def _triangle(rows: Array) -> Array:
    return np.asarray(np.linalg.qr(rows, mode="r"))


class Factor(NamedTuple):
    """A least-squares problem, reduced to minimising ``|triangle @ coef - target|``."""

    triangle: Array
    target: Array
    singular_values: Array

    @classmethod
    def from_rows(cls, rows: Array) -> "Factor":
        """Reduce rows of the design, each followed by its response, by a QR factorisation."""
        reduced = _triangle(rows)[: rows.shape[1] - 1]
        return cls(reduced[:, :-1], reduced[:, -1], np.linalg.svdvals(reduced[:, :-1]))

    @property
    def rank(self) -> int:
        """The number of independent terms."""
        return int((self.singular_values > _RANK_TOLERANCE * self.singular_values[0]).sum())

    @property
    def condition_number(self) -> float:
        """The condition number of the Gram matrix, which is infinite if terms are dependent."""
        if self.rank < self.triangle.shape[1]:
            return np.inf
        return float(self.singular_values[0] / self.singular_values[-1]) ** 2

    def inverse_root(self) -> Array:
        """Return ``W`` such that ``W.T @ W`` is the pseudo-inverse of the Gram matrix."""
        _, values, right = np.linalg.svd(self.triangle, full_matrices=False)
        return right[: self.rank] / values[: self.rank, None]

    def solve(self, ridge: float = 0.0) -> Array:
        """Return the minimum-norm solution. The norm and the ridge leave out the intercept."""
        triangle, target = self.triangle, self.target
        if ridge == 0 and self.rank == triangle.shape[1]:
            return dtrsv(triangle, target)
        # Below its first row, the triangle is that of the centred problem.
        left, values, right = np.linalg.svd(triangle[1:, 1:], full_matrices=False)
        kept = values > _RANK_TOLERANCE * self.singular_values[0]
        gain = values[kept] / (values[kept] ** 2 + ridge)
        slopes = (gain * (target[1:] @ left[:, kept])) @ right[kept]
        intercept = (target[0] - triangle[0, 1:] @ slopes) / triangle[0, 0]
        return np.r_[intercept, slopes]


def gram_matrix(blocks: Iterable[Array], size: int) -> Array:
    """Sum ``block @ block.T`` over the blocks."""
    gram = np.zeros((size, size))
    for block in blocks:
        gram += block @ block.T
    return gram


def factorise(
    blocks: Blocks,
    n_rows: int,
    n_terms: int,
    earlier: Array | None = None,
    known: tuple[Array, float] | None = None,
) -> Factor:
    """Reduce a problem by the normal equations if they are accurate enough, or else by QR.

    ``earlier`` holds further rows of the design, each followed by its response. If the Gram matrix
    of the blocks is already ``known``, pass it together with the factor by which its rounding error
    exceeds that of a direct sum.
    """
    rows = np.empty((0, n_terms + 1)) if earlier is None else earlier
    if n_rows + len(rows) >= n_terms:
        gram, magnification = known or (gram_matrix(blocks(), n_terms + 1), 1.0)
        if len(rows):
            gram += rows.T @ rows
        factor = _by_cholesky(gram, magnification)
        if factor is not None:
            return factor
    return _by_qr(blocks, rows, n_terms)


def _by_cholesky(gram: Array, magnification: float) -> Factor | None:
    """Factorise the normal equations, or return None if they would lose too many digits."""
    spectrum = np.linalg.eigvalsh(gram[:-1, :-1])[::-1]
    well_conditioned = spectrum[-1] * _GRAM_CONDITION > spectrum[0] * magnification
    if not well_conditioned:
        return None
    lower = np.linalg.cholesky(gram[:-1, :-1])
    target = dtrsv(lower.T, gram[-1, :-1], trans=1)
    return Factor(lower.T, target, np.sqrt(spectrum))


def _by_qr(blocks: Blocks, earlier: Array, n_terms: int) -> Factor:
    """Reduce the blocks to one triangular matrix by QR, a few blocks at a time."""
    pending = [earlier]
    for block in blocks():
        pending.append(block.T.copy())
        if sum(map(len, pending)) > _STACKED_ROWS_PER_TERM * n_terms:
            pending = [_triangle(np.vstack(pending))]
    return Factor.from_rows(np.vstack(pending))
