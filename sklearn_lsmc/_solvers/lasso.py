"""The exact lasso path by homotopy, and its cross-validation, using only Gram matrices.

Term 0 is the constant, which is never penalised. The last row of a block is the response. The
"level" of a path is its current penalty times the total weight of its rows.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .._utils import limits
from .._utils.limits import LAST_DIGITS
from .._utils.typing import Array
from .._utils.warnings import warn
from .active_set import ActiveSet
from .least_squares import gram_matrix

#: All Gram matrices are built at the start if they hold at most this many numbers (128 MB).
_EAGER_CELLS = 2**24
#: Otherwise their rows are built as the terms are about to enter. Each batch needs a pass over the
#: data, so it builds at least this many rows.
_SMALLEST_BATCH = 64
#: The grid of penalties starts at the one that keeps no term, and falls by this many powers of ten,
#: with this many penalties in each. The grid can be long, because the search usually stops early.
_DECADES, _PER_DECADE = 7, 20
#: The folds advance by this many penalties at a time, so that their test errors are computed in
#: batches.
_PENALTIES_PER_ROUND = 5
#: The search ends once the error has not improved for this many penalties, and the model has since
#: grown by this factor plus this many terms. Both are needed, as the error also stays flat over
#: penalties at which no term enters.
_PATIENCE, _GROWTH, _EXTRA_TERMS = 8, 1.25, 10


class Solution(NamedTuple):
    """The terms that a penalty keeps, with their lasso and least-squares coefficients."""

    terms: Array
    shrunk: Array
    refitted: Array


class FoldGrams:
    """Rows of the Gram matrices of all the data and of each split's training and test parts."""

    def __init__(
        self,
        blocks: Callable[[Array | None], Iterable[Array]],
        n_rows: int,
        n_terms: int,
        splits: list[tuple[Array, Array]],
    ) -> None:
        self.blocks = blocks
        self.n_terms = n_terms
        self.n_splits = len(splits)
        self.parts = [test for _, test in splits]
        self.tests_cover_all = bool(splits) and _is_partition(self.parts, n_rows)
        # If a training part is the complement of its test part, its sums follow by subtraction.
        self.own_part: dict[int, int] = {}
        for index, (train, test) in enumerate(splits):
            if not _is_partition([train, test], n_rows):
                self.own_part[index] = len(self.parts)
                self.parts.append(train)
        self.rows: dict[int, Array] = {}
        eager = (len(self.parts) + 1) * (n_terms + 1) ** 2 <= _EAGER_CELLS
        self._build(np.arange(n_terms + 1) if eager else np.array([0, n_terms]))

    def _build(self, terms: Array) -> None:
        size = self.n_terms + 1
        cells = (len(self.rows) + len(terms)) * (len(self.parts) + 1) * size
        limits.CELLS.check(3 * cells, "The lasso path", "Lower degree or cv, or raise alpha.")

        def sums(subset: Array | None) -> Array:
            if len(terms) == size:
                return gram_matrix(self.blocks(subset), size)
            products = (block[terms] @ block.T for block in self.blocks(subset))
            return sum(products, np.zeros((len(terms), size)))

        built = np.empty((len(self.parts) + 1, len(terms), size))
        for index, part in enumerate(self.parts):
            built[index] = sums(part)
        built[-1] = built[: self.n_splits].sum(axis=0) if self.tests_cover_all else sums(None)
        self.rows.update(zip(terms.tolist(), built.swapaxes(0, 1), strict=True))

    def training_row(self, split: int | None, term: int, priority: Array | None = None) -> Array:
        """Return a term's Gram row for a split's training part, or for all the data.

        A missing row is built together with those of the terms that have the highest ``priority``.
        """
        if term not in self.rows and priority is not None:
            self._build(self._batch(term, priority))
        rows = self.rows[term]
        if split is None:
            return rows[-1]
        if split in self.own_part:
            return rows[self.own_part[split]]
        return rows[-1] - rows[split]

    def _batch(self, term: int, priority: Array) -> Array:
        """Return ``term`` and the other terms of highest priority whose rows are not yet built."""
        priority = np.append(priority, 0.0)  # The response has a row too.
        priority[list(self.rows)] = -np.inf
        priority[term] = np.inf
        n_unbuilt = len(priority) - len(self.rows)
        size = min(max(len(self.rows) // 2, _SMALLEST_BATCH), n_unbuilt)
        return np.sort(np.argsort(-priority)[:size])

    def test_errors(self, split: int, fits: list[tuple[Array, Array]]) -> Array:
        """Return the summed squared test error of each pair of terms and coefficients."""
        residual = np.zeros((len(fits), self.n_terms + 1))
        residual[:, -1] = -1.0
        for row, (terms, coef) in zip(residual, fits, strict=True):
            row[terms] = coef
        used = np.flatnonzero(residual.any(axis=0))
        gram = np.array([self.rows[term][split] for term in used.tolist()])
        return np.vecdot(residual[:, used] @ gram, residual)


def _is_partition(parts: list[Array], n_rows: int) -> bool:
    return bool((np.bincount(np.concatenate(parts), minlength=n_rows) == 1).all())


class LassoPath:
    """The lasso solutions for one training part, as the penalty decreases.

    As long as no term enters or leaves, the solution is the least-squares fit of the active terms,
    minus the penalty times their fit to their own signs. Tracking these two fits also gives the
    unpenalised refit at no extra cost.
    """

    def __init__(self, grams: FoldGrams, split: int | None = None) -> None:
        self.grams = grams
        self.split = split
        self.correlations = grams.training_row(split, grams.n_terms)[:-1]
        constant = grams.training_row(split, 0)[:-1]
        self.mass = constant[0]
        self.active = ActiveSet(grams.n_terms, 2)
        self.active.add(0, constant, np.array([self.correlations[0], 0.0]))
        self.signs = np.zeros(grams.n_terms)
        self.free = np.arange(grams.n_terms) > 0
        self.level = float(np.abs(self.correlations - self.active.explained[0]).max())
        self.floor = LAST_DIGITS * self.level
        self.largest_alpha = self.level / self.mass

    def advance(self, alpha: float) -> Solution:
        """Lower the penalty to ``alpha``, on scikit-learn's scale, and return the solution."""
        target = max(alpha * self.mass, self.floor)
        just_added = -1
        while True:
            terms = np.array(self.active.terms)
            refitted, drift = self.active.coefficients()
            residual_correlations = self.correlations - self.active.explained[0]
            enters = self._entry_levels(residual_correlations)
            # An active term leaves at the level where its coefficient crosses zero.
            crossing = (refitted * self.signs[terms] < 0) & (terms != just_added)
            leaves = np.divide(refitted, drift, out=np.zeros(len(terms)), where=crossing)
            term = int(enters.argmax())
            position = int(leaves.argmax())
            level = min(max(enters[term], leaves[position]), self.level)
            if level <= target * (1 + LAST_DIGITS):
                return Solution(terms, refitted - target * drift, refitted)
            self.level = level
            if leaves[position] > enters[term]:
                self._drop(position)
                just_added = -1
            elif self._add(term, np.sign(residual_correlations[term]), priority=enters):
                just_added = term

    def _entry_levels(self, residual_correlations: Array) -> Array:
        """Return the level at which each inactive term would enter."""
        size = np.abs(residual_correlations)
        room = 1 - np.sign(residual_correlations) * self.active.explained[1]
        can_enter = self.free & (size > self.floor)
        return np.where(can_enter, size / np.maximum(room, LAST_DIGITS), 0.0)

    def _add(self, term: int, sign: float, priority: Array) -> bool:
        """Activate a term unless it is redundant, and return whether it was added."""
        row = self.grams.training_row(self.split, term, priority)[:-1]
        self.free[term] = False
        if self.active.add(term, row, np.array([self.correlations[term], sign])) is None:
            return False
        self.signs[term] = sign
        return True

    def _drop(self, position: int) -> None:
        self.signs[self.active.terms[position]] = 0.0
        self.active.drop(position)
        self.free[1:] = self.signs[1:] == 0  # A term that was redundant may now be needed.


def search_penalty(grams: FoldGrams, relax: bool) -> tuple[Array, Array, float]:
    """Cross-validate decreasing penalties, until the error is clearly past its minimum.

    Return the penalties that were tried, their mean squared test errors, and the best one.
    """
    alphas = LassoPath(grams).largest_alpha * np.logspace(0, -_DECADES, _DECADES * _PER_DECADE)
    paths = [LassoPath(grams, split) for split in range(grams.n_splits)]
    mass = grams.rows[0][: grams.n_splits, 0].sum()
    errors, sizes = np.empty(0), np.empty(0)
    for next_alphas in alphas.reshape(-1, _PENALTIES_PER_ROUND):
        error, size = np.zeros((2, _PENALTIES_PER_ROUND))
        for split, path in enumerate(paths):
            solutions = [path.advance(alpha) for alpha in next_alphas]
            fits = [(s.terms, s.refitted if relax else s.shrunk) for s in solutions]
            error += grams.test_errors(split, fits) / mass
            size += [len(s.terms) / len(paths) for s in solutions]
        errors = np.append(errors, np.maximum(error, 0.0))
        sizes = np.append(sizes, size)
        # Of the penalties that tie for the least error, the first keeps the fewest terms.
        best = int(np.argmax(errors <= errors.min() + LAST_DIGITS * errors[0]))
        grown = sizes[-1] >= _GROWTH * sizes[best] + _EXTRA_TERMS
        if sizes[-1] > limits.SELECTED_TERMS.most:
            warn(
                f"The search for alpha stopped at the limit of {limits.SELECTED_TERMS.most:,} "
                "selected terms, so a smaller penalty may be better than the one it chose. "
                "Lower degree, or set alpha to a number."
            )
            break
        if len(errors) - best > _PATIENCE and grown:
            break
    return alphas[: len(errors)], errors, float(alphas[best])
