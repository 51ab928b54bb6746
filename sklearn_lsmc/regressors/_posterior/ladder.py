"""Fitting local models of growing size, each of which starts from the one before."""

from dataclasses import dataclass

import numpy as np

from ..._solvers import evidence
from ..._solvers.marquardt import Descent, Problem
from ..._solvers.mixture import Mixture, start_ridges, train
from ..._solvers.splitting import split_pieces
from ..._utils import limits
from ..._utils.typing import Array
from ...basis._families import Marginals
from ...basis._polynomials import PolynomialBasis
from ...basis._terms import count_terms, list_terms
from .sample import Sample

#: The most training steps for each size. The next size continues the work, so few are needed.
_N_STEPS = 15
#: An automatic size has at most this many pieces. More would gain little, and slow the predictions.
_MOST_PIECES = 32
#: It also has at most this many parameters, as the time of a step grows with their square, unless
#: that would leave fewer than this many pieces.
_MOST_PARAMETERS, _PIECES_ALWAYS_TRIED = 600, 4
#: There must be this many rows for each piece.
_ROWS_PER_PIECE = 10
#: The growth stops once a size lowers the estimated sum of squares by less than this many noise
#: variances. Sizes that are so close fit equally well, and each takes twice as long as the last.
_WORTHWHILE_GAIN = 10
#: It does not stop below this size, as a value that bends in several factors gains little from the
#: first splits.
_PIECES_BEFORE_STOPPING = 8
#: Up to this many factors, the shared terms include the product of each pair. There are 120 pairs
#: at this limit, and more would take most of the time.
_MOST_PAIRED = 16
#: The score caps this share of the residuals. Denoised values have rare large errors, and a model
#: would otherwise win by giving each of them a piece of its own.
_CAPPED_SHARE = 0.002
#: The pieces are split according to at most this many rows, which are enough to place a border.
_SPLITTING_ROWS = 16_384
#: When pieces are split, the ridges of the gate and of the deviations are lowered to these. A
#: factor that the smaller model had no use for can then come back.
_MOST_GATE_RIDGE, _MOST_DEVIATION_RIDGE = 0.3, 30.0
#: The remedy for a joint fit that has too many coefficients.
SMALLER_JOINT_FIT = "Lower n_clusters, degree or gate_degree, or use fewer factors."


@dataclass(frozen=True)
class Shape:
    """The degrees of a local model.

    If ``shared_degree`` is higher than ``degree``, the polynomials also share each factor's own
    powers up to that degree, and the products of pairs of factors. With ``by_factor``, each
    factor's linear terms have their own ridges, so that factors which do not matter drop out.
    """

    degree: int
    gate_degree: int
    shared_degree: int
    by_factor: bool


@dataclass(frozen=True, eq=False)
class Rung:
    """A trained model of one size, and its values in the fitting rows."""

    shape: Shape
    basis: PolynomialBasis
    fit: Descent
    values: Array

    def residuals(self, sample: Sample) -> Array:
        """Return the weighted residuals, with the largest ones capped."""
        residuals = np.sqrt(sample.weights) * (sample.y - self.values)
        cap = np.quantile(np.abs(residuals), 1 - _CAPPED_SHARE, method="higher")
        return residuals.clip(-cap, cap)

    def error(self, sample: Sample) -> float:
        """Estimate the weighted mean squared error on new rows, by generalised cross-validation.

        The search for where to put the borders makes each coefficient count as more than one.
        """
        rss = float(np.sum(self.residuals(sample) ** 2))
        n_determined = evidence.search_severity(sample.n_factors) * self.fit.n_determined
        return rss * len(sample.y) / max(len(sample.y) - n_determined, 1.0) ** 2


class Ladder:
    """The models of one shape on one sample."""

    def __init__(self, sample: Sample, shape: Shape, rng: np.random.Generator) -> None:
        self.sample, self.shape, self.rng = sample, shape, rng
        factors = sample.inputs[:-1].T if sample.n_factors else sample.inputs.T
        most = max(shape.degree, shape.gate_degree, shape.shared_degree)
        marginals = Marginals.of(factors, None, most)
        self.basis = basis = marginals.basis(_terms(marginals.caps, shape))
        self.n_gate = count_terms(marginals.caps, shape.gate_degree)
        self.n_local = count_terms(marginals.caps, shape.degree)
        self.n_shared = len(basis) if shape.shared_degree > shape.degree else self.n_local
        self.problem = Problem(lambda rows: basis.evaluate(factors[rows]), sample.y, sample.weights)

    def climb(self, sizes: list[int] | None) -> list[Rung]:
        """Fit the given numbers of pieces, or else ever more until the score stops improving."""
        if sizes:
            subject = f"A joint fit of {max(sizes)} clusters"
            limits.POSTERIOR_TERMS.check(self._count(max(sizes)), subject, SMALLER_JOINT_FIT)
        limits.POSTERIOR_TERMS.check(self._count(1), "A joint fit", SMALLER_JOINT_FIT)
        zeros = np.zeros(self._count(1))
        single = Mixture(zeros, 1, self.n_gate, self.n_local)
        rungs = [self.trained(single, start_ridges(single))]
        for n_pieces in self._steps_towards(sizes):
            rungs.append(self._grown(rungs[-1], n_pieces))
            *earlier, latest = (rung.error(self.sample) for rung in rungs)
            has_gained = latest < min(earlier) * (1 - _WORTHWHILE_GAIN / len(self.sample.y))
            if not sizes and n_pieces >= _PIECES_BEFORE_STOPPING and not has_gained:
                break
        return [rung for rung in rungs if not sizes or rung.fit.model.n_pieces in sizes]

    def trained(self, mixture: Mixture, ridges: Array) -> Rung:
        """Train a model of this ladder's shape."""
        groups = self.basis.powers.sum(axis=1)
        is_product = np.count_nonzero(self.basis.powers, axis=1) > 1
        groups = np.where(is_product, groups.max() + groups, groups)
        if self.shape.by_factor:
            groups = np.where(groups == 1, groups.max() + np.arange(len(groups)), groups)
        n_factors = self.sample.n_factors
        fit = train(mixture, ridges, self.problem, groups, n_factors, _N_STEPS, self.rng)
        return Rung(self.shape, self.basis, fit, self.problem.by_row(fit.model.values))

    def _count(self, n_pieces: int) -> int:
        return n_pieces * (self.n_gate + self.n_local) + self.n_shared

    def _steps_towards(self, sizes: list[int] | None) -> list[int]:
        """Return the sizes after the first, each of which is at most twice the one before."""
        if not sizes:
            per_piece = self.n_gate + self.n_local
            quick = max((_MOST_PARAMETERS - self.n_shared) // per_piece, _PIECES_ALWAYS_TRIED)
            allowed = (limits.POSTERIOR_TERMS.most - self.n_shared) // per_piece
            sizes = [min(_MOST_PIECES, quick, allowed, len(self.sample.y) // _ROWS_PER_PIECE)]
        steps = [1]
        for size in sorted(sizes):
            while steps[-1] < size:
                steps.append(min(2 * steps[-1], size))
        return steps[1:]

    def _grown(self, rung: Rung, n_pieces: int) -> Rung:
        sample, rows = self.sample, slice(_SPLITTING_ROWS)
        data = self.problem.inputs_of(rows), sample.y[rows], sample.weights[rows]
        smaller = rung.fit.model
        mixture = split_pieces(smaller, n_pieces, *data, sample.n_factors)
        ridges = start_ridges(mixture)
        gate, deviations, shared = mixture.split(ridges)
        old_gate, old_deviations, shared[:] = smaller.split(rung.fit.ridges)
        if smaller.n_pieces > 1:  # A single piece says nothing about these ridges.
            gate[:], deviations[:] = old_gate[0], old_deviations[0]
            if self.shape.by_factor:
                gate.clip(max=_MOST_GATE_RIDGE, out=gate)
                deviations.clip(max=_MOST_DEVIATION_RIDGE, out=deviations)
        return self.trained(mixture, ridges)


def _terms(caps: list[int], shape: Shape) -> Array:
    """Return all the terms that the gate or a piece uses, and then the shared powers."""
    full = max(shape.degree, shape.gate_degree)
    if shape.shared_degree > shape.degree and len(caps) <= _MOST_PAIRED:
        full = max(full, 2)
    powers = list_terms(caps, shape.shared_degree, max_interaction=1)
    remedy = "Lower degree or gate_degree."
    return np.vstack([list_terms(caps, full, remedy=remedy), powers[powers.sum(axis=1) > full]])
