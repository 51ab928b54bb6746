"""Forward selection of polynomial terms, without refitting.

The selection is exact: each step adds the candidate with the greatest gain, which is the fall in
the residual sum of squares. It is fast because the inner products are built in large batches, for
the terms that a cheap approximation expects to be chosen next. A wrong guess only costs another
batch.

A term's children have one more power of one factor, and its parents have one less. A term becomes a
candidate once all of its parents are chosen.

A design may start in single precision. If that is too coarse to compare the gains, the selection
starts again in double precision.
"""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._solvers.active_set import DEPENDENT, ActiveSet
from .._utils.limits import LAST_DIGITS
from .._utils.parallel import row_blocks
from .._utils.typing import Array
from ..basis._families import Marginals
from ..basis._polynomials import block_rows

Term = tuple[int, ...]

#: A batch prepares this many terms, plus this many for each term chosen so far. Larger batches need
#: fewer passes over the data, but prepare more terms that are never chosen.
_BATCH, _BATCH_SHARE = 24, 2.0
#: A batch leaves out terms whose estimated gain is below this share of the gain needed to be
#: chosen. The share is below one because the estimate is only approximate.
_LEAST_PROMISE = 0.65
#: Gains within this share of the best count as ties, which the simplest term wins.
_TIE = 1e-7
#: Single precision is used as long as this share of the response's sum of squares, and of every
#: unchosen term's, remains after projection on the chosen terms. The gains are then accurate to
#: about four digits.
_SINGLE_RESOLVES = 1e-3
#: When no candidate improves the criterion, about this many of the candidates' children are tested.
#: Each test needs a pass over the rows, so this limits the time.
_LOOK_AHEAD = 600
#: Such a child is added if its squared t statistic exceeds this. That is five standard errors,
#: which noise almost never reaches.
_SIGNIFICANT_SQUARED_T = 25.0
#: It may lack at most this many parents, which is enough to find a product of two factors that have
#: no effect on their own.
_MOST_MISSING_PARENTS = 2
#: The test for dependent terms is this many times stricter here than in the active set, so that
#: rounding cannot make the active set refuse a term that passed here.
_DEPENDENCE_MARGIN = 10
#: Single precision is only used if the largest root weight and the largest weighted response lie
#: between one over this and this. Their products then neither overflow nor underflow.
_SINGLE_RANGE = 1e8
#: Blocks are this many times longer than usual, because each term is built by its own NumPy call,
#: and longer rows spread the overhead of those calls.
_BLOCK_MULTIPLE = 2


class SelectionDesign:
    """A sample's terms and response, with every row scaled by the square root of its weight.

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
        """Yield blocks with one row per term, followed by a row for the response.

        The terms may come in any order, but must include all of their divisors.
        """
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


class Step(NamedTuple):
    """A chosen term, with the criterion and the residual standard deviation after adding it."""

    term: Term
    criterion: float
    residual_std: float


def _with_power_changed(term: Term, factor: int, by: int) -> Term:
    powers = list(term)
    powers[factor] += by
    return tuple(powers)


def _parents(term: Term) -> list[Term]:
    return [_with_power_changed(term, factor, -1) for factor, power in enumerate(term) if power]


def _simplest_first(term: Term) -> tuple[int, list[int]]:
    return sum(term), [-power for power in term]


def _unprojected_gain(column: Array, residuals: Array) -> float:
    """Return a term's gain without projecting out the chosen terms, which is a lower bound."""
    return float(column @ residuals) ** 2 / (float(column @ column) or math.inf)


class ForwardSelection:
    """One run of the selection, starting from the constant."""

    def __init__(
        self,
        design: SelectionDesign,
        max_terms: int,
        max_degree: int,
        allows: Callable[[Term], bool] | None = None,
    ) -> None:
        self.allows = allows
        self.design = design
        self.max_terms = max_terms
        self.max_degree = max_degree
        self.constant = (0,) * len(design.caps)
        self._start()

    def _start(self) -> None:
        self.active = ActiveSet(0, 1)
        self.chosen: set[Term] = set()
        self.candidates = {self.constant}
        # The children of each term, cached when they are first needed.
        self.known_children: dict[Term, list[Term]] = {}
        # The pool holds every term whose inner products with the prepared terms are known.
        self.pool: list[Term] = []
        self.index: dict[Term, int] = {}
        # The Gram matrix has one row per prepared term, and one column per term of the pool.
        self.prepared: dict[Term, int] = {}
        self.gram = np.empty((0, 0))
        # These hold each pool term's squared norm, the part of it that remains after projection on
        # the chosen terms, and the term's inner product with the response.
        self.squares = np.empty(0)
        self.remaining_squares = np.empty(0)
        self.correlations = np.empty(0)
        self.total = self.rss = 0.0
        # The share of the residual sum of squares that a term must remove. It is set by run().
        self.needed = 0.0
        self._prepare([self.constant], [self.constant, *self._children(self.constant)])

    def run(self, penalty: float, tol: float = 0.0, forced: Sequence[Term] = ()) -> list[Step]:
        """Add terms for as long as ``n log(RSS / n) + penalty * n_terms`` falls.

        Each term must also lower the residual standard deviation by the share ``tol``, which is
        Ha's rule. The ``forced`` terms are added first, and each must be listed after its divisors.
        """
        n = self.design.mass
        steps = []
        self.needed = max(-math.expm1(-penalty / n), 1 - (1 - tol) ** 2)
        queue = [self.constant, *forced]
        while queue:
            term = queue.pop(0)
            if term in self.candidates and self._add(term):
                variance = max(self.rss, LAST_DIGITS * self.total, np.finfo(float).tiny) / n
                criterion = n * math.log(variance) + penalty * len(self.chosen)
                steps.append(Step(term, criterion, math.sqrt(variance)))
            if self.design.single and not self._single_resolves():
                self.design.refine()
                self._start()
                return self.run(penalty, tol, forced)
            if queue or len(self.chosen) >= self.max_terms or self.rss <= LAST_DIGITS * self.total:
                continue
            best, gain = self._best()
            queue = [best] if gain > self.needed * self.rss else self._look_ahead()
        return steps

    def residuals(self) -> Array:
        """Return the weighted residuals of the terms chosen so far."""
        terms = [self.pool[i] for i in self.active.terms]
        mix = np.append(-self.active.coefficients()[0], 1.0)
        blocks = self.design.blocks(terms)
        return np.concatenate([mix.astype(block.dtype) @ block for block in blocks])

    def _single_resolves(self) -> bool:
        resolved = self.remaining_squares > _SINGLE_RESOLVES * self.squares
        resolved[self.active.terms] = True
        return bool(resolved.all() and self.rss > _SINGLE_RESOLVES * self.total)

    def _children(self, term: Term) -> list[Term]:
        if sum(term) >= self.max_degree:
            return []
        children = [
            _with_power_changed(term, j, 1)
            for j, cap in enumerate(self.design.caps)
            if term[j] < cap
        ]
        return children if self.allows is None else list(filter(self.allows, children))

    def _unlocked(self, term: Term, present: set[Term]) -> list[Term]:
        """Return the children of a present term whose other parents are all present too."""
        if term not in self.known_children:
            self.known_children[term] = self._children(term)
        # Most children fail on the first parent that is tried, so the others are never built.
        used = [factor for factor, power in enumerate(term) if power]
        unlocked = []
        for child in self.known_children[term]:
            for factor in used:
                if _with_power_changed(child, factor, -1) not in present:
                    break
            else:
                unlocked.append(child)
        return unlocked

    def _independent(self) -> Array:
        return self.remaining_squares > _DEPENDENCE_MARGIN * DEPENDENT * self.squares

    def _gains(self) -> Array:
        """Return the fall in the residual sum of squares that each term of the pool offers."""
        overlap = (self.correlations - self.active.explained[0]) ** 2
        gains = np.zeros(len(overlap))
        return np.divide(overlap, self.remaining_squares, out=gains, where=self._independent())

    def _best(self) -> tuple[Term, float]:
        """Return the candidate of greatest gain, and that gain."""
        if not self.candidates:
            return self.constant, 0.0
        if not self.candidates <= self.index.keys():
            self._prepare_likely_terms([])
        positions = np.array([self.index[term] for term in self.candidates])
        gains = self._gains()[positions]
        tied = positions[gains >= gains.max() * (1 - _TIE)]
        simplest = min((self.pool[i] for i in tied), key=_simplest_first)
        return simplest, float(gains.max())

    def _add(self, term: Term) -> bool:
        """Choose a candidate unless it is redundant, and return whether it was added."""
        if term not in self.prepared:
            self._prepare_likely_terms([term])
        i = self.index[term]
        gain = self._gains()[i]
        products = self.active.add(i, self.gram[self.prepared[term]], self.correlations[i : i + 1])
        self.candidates.discard(term)
        if products is None:
            return False
        self.remaining_squares -= products**2
        self.rss -= gain
        self.chosen.add(term)
        self.candidates.update(self._unlocked(term, self.chosen))
        return True

    def _prepare_likely_terms(self, first: list[Term]) -> None:
        """Guess the next terms by holding the residuals fixed, and build their Gram rows."""
        residuals = self.residuals()
        gains = self._gains()
        unseen = [term for term in first if term not in self.index]

        def entry(term: Term) -> tuple[float, Term]:
            """Return a term's heap entry, and record the term if it is not yet in the pool."""
            if term in self.index:
                return -gains[self.index[term]], term
            unseen.append(term)
            column = self.design.column(term)
            return -_unprojected_gain(column, residuals), term

        heap = sorted(entry(term) for term in self.candidates.difference(first))
        present = set(self.chosen)
        expected: list[Term] = []
        remaining = self.max_terms - len(self.chosen)
        size = min(_BATCH + _BATCH_SHARE * len(present), 2 * remaining)
        least_gain = _LEAST_PROMISE * self.needed * self.rss
        while first or (heap and len(expected) < size and -heap[0][0] > least_gain):
            term = first.pop() if first else heapq.heappop(heap)[1]
            if term not in self.prepared:
                expected.append(term)
            present.add(term)
            for child in self._unlocked(term, present):
                heapq.heappush(heap, entry(child))
        self._prepare(expected, unseen)

    def _prepare(self, terms: list[Term], unseen: list[Term]) -> None:
        """In one pass, add ``unseen`` to the pool and build the Gram rows of ``terms``."""
        known = len(self.pool)
        self.index.update((term, known + i) for i, term in enumerate(unseen))
        self.pool += unseen
        # In this order, the prepared, wanted and unseen terms each occupy consecutive rows.
        terms = sorted(terms, key=self.index.__getitem__)
        ordered = list(dict.fromkeys([*self.prepared, *terms, *unseen, *self.pool]))
        n_old = len(self.prepared)
        first_new = n_old + sum(self.index[term] < known for term in terms)
        wanted = slice(n_old, n_old + len(terms))
        new = slice(first_new, first_new + len(unseen))
        rows = np.zeros((len(terms), len(ordered) - n_old))
        cross = np.zeros((n_old, len(unseen)))
        squares, correlations = np.zeros((2, len(unseen)))
        for block in self.design.blocks(ordered):
            rows += block[wanted] @ block[n_old:-1].T
            cross += block[:n_old] @ block[new].T
            squares += np.vecdot(block[new], block[new])
            correlations += block[new] @ block[-1]
            if not known:
                self.total += float(block[-1] @ block[-1])
                self.rss = self.total
        positions = np.array([self.index[term] for term in ordered])
        order = np.argsort(positions[new])
        self._widen(cross[:, order], squares[order], correlations[order])
        # By symmetry, the products with terms prepared earlier are already in their rows.
        added = np.hstack([self.gram[:, positions[wanted]].T, rows])
        self.gram = np.vstack([self.gram, added[:, np.argsort(positions)]])
        for term in terms:
            self.prepared[term] = len(self.prepared)

    def _widen(self, cross: Array, squares: Array, correlations: Array) -> None:
        """Record new terms' products with the prepared terms, themselves and the response."""
        active_rows = [self.prepared[self.pool[i]] for i in self.active.terms]
        projected = self.active.widen(cross[active_rows])
        self.remaining_squares = np.append(self.remaining_squares, squares - projected)
        self.squares = np.append(self.squares, squares)
        self.correlations = np.append(self.correlations, correlations)
        self.gram = np.hstack([self.gram, cross])

    def _just_beyond(self) -> dict[Term, list[Term]]:
        """Map each term that lacks only one or two parents, all candidates, to those parents."""
        independent = self._independent()
        candidates = {term for term in self.candidates if independent[self.index[term]]}
        reachable = self.chosen | candidates
        beyond: dict[Term, list[Term]] = {}
        for candidate in sorted(candidates, key=_simplest_first):
            for child in self._unlocked(candidate, reachable):
                missing = [parent for parent in _parents(child) if parent not in self.chosen]
                has_room = len(self.chosen) + len(missing) < self.max_terms
                if len(missing) <= _MOST_MISSING_PARENTS and has_room:
                    beyond[child] = missing
            if len(beyond) >= _LOOK_AHEAD:
                break
        return beyond

    def _look_ahead(self) -> list[Term]:
        """Find a term that clearly matters although its parents do not, and list it after them.

        Without this, a value that is symmetric in a factor would get a flat proxy. The square would
        never become a candidate, because the linear term is never worth adding.
        """
        beyond = self._just_beyond()
        residuals = self.residuals()
        counts = self.design.counts
        best = []
        best_share = 0.0
        for term, missing in beyond.items():
            column = self.design.column(term)
            share = _unprojected_gain(column, residuals) / self.rss
            if not share > max(self.needed * (len(missing) + 1), best_share * (1 + _TIE)):
                continue
            # White's robust variance keeps a noisy region from being mistaken for a real effect.
            scores = np.multiply(column, residuals, dtype=np.float64)
            variance = scores @ (scores if counts is None else scores / counts)
            if scores.sum() ** 2 > _SIGNIFICANT_SQUARED_T * variance:
                best = [*sorted(missing, key=_simplest_first), term]
                best_share = share
        return best
