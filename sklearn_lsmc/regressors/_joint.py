"""Joint fits: training a gate and its polynomials together, on the error of their blend.

A mixture has many coefficients for each bend that it makes, so fitting it to the noisy values
wastes much of what they say. It is fitted to the values of a small Bayesian blend instead, which is
called the reference. As those have no noise, the tails can be given extra weight at no cost.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._solvers.marquardt import Problem
from .._solvers.mixture import GatedMixture, split_pieces, start_ridges, train
from .._solvers.noise import Weighting
from .._solvers.systematic import systematic_counts
from .._utils import limits
from .._utils.parallel import root_seed, single_thread, stream
from .._utils.typing import Array
from ..basis._polynomials import PolynomialBasis
from ._posterior.blending import fit_reference
from ._posterior.sample import Sample

#: A joint fit is trained on at most this many rows. Their values have no noise, so a few for each
#: coefficient are enough.
_MOST_ROWS = 4_096
#: A row's weight is one over the square root of the share of the rows that lie beyond it, in its
#: own tail. It stops growing at about this share, which is the usual level of a risk figure.
_FARTHEST_SHARE = 0.005
#: The bounds of a joint fit allow for scenarios that are this many times as far out as the rows.
_STRETCH = 3.0
#: Curved terms and automatic sizes stay within about this many coefficients, as the time of a
#: training step grows with the square of their number.
QUICK_COEFFICIENTS = 600
#: This many rows are enough to rank the factors, and to gauge the reference's error.
_FEW_ROWS = 512
#: The most training steps from the three stages, and for each size of a growing mixture. A size
#: needs fewer, because the next one continues its work.
_REFIT_STEPS, _GROWTH_STEPS = 45, 17
#: When pieces are split, the ridges of the deviations are lowered to this, and the gate's to its
#: start. A factor that the smaller model had no use for can then come back.
_MOST_DEVIATION_RIDGE = 30.0


class Guide:
    """The reference, and the rows on which joint fits are trained to follow it.

    ``y`` holds its standardised values in the scenarios ``X``. ``noise`` is its leave-one-out mean
    squared error on the real values, and ``bounds`` limits a joint fit, both in the same units.
    """

    def __init__(self, sample: Sample, seed: np.random.SeedSequence, **options: Any) -> None:
        """Fit the reference, and pick rows in proportion to their weights."""
        with single_thread():
            reference, residuals = fit_reference(sample, seed, **options)
        self.reference, self.noise = reference, sample.noise(residuals)
        X = sample.factors
        y = sample.scaling.response(reference.values(X))
        shares = (np.argsort(np.argsort(y, kind="stable")) + 0.5) / len(y)
        weights = (np.minimum(shares, 1 - shares) + _FARTHEST_SHARE) ** -0.5
        if len(y) > _MOST_ROWS:
            weights = systematic_counts(weights, _MOST_ROWS, stream(seed)).astype(float)
        rows = np.flatnonzero(weights)
        self.X, self.y, self.weights = X[rows], y[rows], weights[rows] / weights[rows].mean()
        # A piece with few rows can have any slope, so the mixture is kept within the range that the
        # reference has, both in the rows and well beyond them.
        centre = np.median(X, axis=0)
        far = sample.scaling.response(reference.values(centre + _STRETCH * (self.X - centre)))
        every = np.concatenate([y, far, sample.y])
        self.bounds = float(every.min()), float(every.max())

    def uncertainty(self) -> float:
        """Return the reference's mean squared standard error, in standard units."""
        errors = self.reference.std_errors(self.X[:_FEW_ROWS])
        errors /= self.reference.scaling.y_scale or 1.0
        return float(np.average(errors**2, weights=self.weights[:_FEW_ROWS]))

    def kept_terms(self, powers: Array, n_pieces: int, degree: int, gate_degree: int) -> Array:
        """Return the terms that a joint fit can afford, favouring the factors that matter most."""
        degrees = powers.sum(axis=1)
        costs = n_pieces * (degrees <= gate_degree) + (n_pieces + 1) * (degrees <= degree)
        if costs.sum() <= QUICK_COEFFICIENTS:
            return powers
        # A term ranks as low as the least important of its factors.
        ranks = ((powers > 0) * self._factor_ranks(powers.shape[1])).max(axis=1)
        is_linear = degrees < 2
        of_linear = np.bincount(ranks, costs * is_linear).cumsum()
        of_curved = np.bincount(ranks, costs * ~is_linear).cumsum()
        is_kept = of_linear[ranks] <= limits.POSTERIOR_TERMS.most
        is_kept &= is_linear | (of_linear[-1] + of_curved[ranks] <= QUICK_COEFFICIENTS)
        return powers[is_kept]

    def _factor_ranks(self, n_factors: int) -> Array:
        """Rank the factors from one, by how much the values change if a factor is shuffled.

        If there are fewer factors than columns of ``X``, they are those that vary.
        """
        X = self.X[:_FEW_ROWS]
        values, changes = self.reference.values(X), np.empty(X.shape[1])
        for j, is_shuffled in enumerate(np.eye(X.shape[1], dtype=bool)):
            changes[j] = np.std(self.reference.values(np.where(is_shuffled, X[::-1], X)) - values)
        if n_factors < len(changes):
            changes = changes[self.reference.scaling.varying]
        return 1 + np.argsort(np.argsort(-changes, kind="stable"))


class JointFit(NamedTuple):
    """A trained mixture, with its ridges, its effective size, and its gaps from the reference."""

    mixture: GatedMixture
    ridges: Array
    n_determined: float
    gaps: Array


class Trainer:
    """Trains mixtures on the same ``inputs``, which start with the terms of ``basis``."""

    def __init__(
        self, guide: Guide, basis: PolynomialBasis, inputs: Array, rng: np.random.Generator
    ) -> None:
        self._guide, self._rng = guide, rng
        self._problem = Problem(inputs, guide.y, Weighting(guide.weights))
        degrees = basis.powers.sum(axis=1)
        self._n_factors = int(np.count_nonzero(degrees == 1))
        # Each factor's linear terms have their own ridges, so that factors which do not matter drop
        # out. The other terms share a ridge with those of the same degree.
        self._groups = np.where(degrees == 1, degrees.max() + np.arange(len(degrees)), degrees)

    def refitted(self, staged: GatedMixture) -> GatedMixture:
        """Train the staged fit and a mixture that is grown to its size, and return the better one.

        Bands of the value are a good start if it rises in one direction, and otherwise a poor one.
        """
        starts = [staged]
        if staged.n_local:
            *_, grown = self.grown(staged.n_gate, staged.n_local, [staged.n_pieces])
            classifier_scale = 0.0 if staged.has_classifier else None
            starts.append(GatedMixture.of(*grown.mixture.split(), classifier_scale))
        fits = [self._trained(start, start_ridges(start), _REFIT_STEPS) for start in starts]
        return min(fits, key=lambda fit: self._guide.weights @ fit.gaps**2).mixture

    def grown(self, n_gate: int, n_local: int, sizes: list[int]) -> Iterator[JointFit]:
        """Yield fits from one piece up to each of the ``sizes``, at most doubling each time."""
        steps = [1]
        for size in sizes:
            while steps[-1] < size:
                steps.append(min(2 * steps[-1], size))
        single = GatedMixture(np.zeros(n_gate + 2 * n_local), 1, n_gate, n_local)
        fit = self._trained(single, start_ridges(single), _GROWTH_STEPS)
        yield fit
        for n_pieces in steps[1:]:
            smaller = fit.mixture
            mixture = split_pieces(smaller, n_pieces, self._problem, self._n_factors)
            ridges = start_ridges(mixture)
            gate, deviations, shared = mixture.split(ridges)
            old_gate, old_deviations, shared[:] = smaller.split(fit.ridges)
            if smaller.n_pieces > 1:  # A single piece says nothing about these ridges.
                gate[:] = old_gate[0].clip(max=gate[0])
                deviations[:] = old_deviations[0].clip(max=_MOST_DEVIATION_RIDGE)
            fit = self._trained(mixture, ridges, _GROWTH_STEPS)
            yield fit

    def _trained(self, mixture: GatedMixture, ridges: Array, n_steps: int) -> JointFit:
        fit = train(mixture, ridges, self._problem, self._groups, n_steps, self._rng)
        values = fit.model.values(self._problem.inputs).clip(*self._guide.bounds)
        return JointFit(fit.model, fit.ridges, fit.n_determined, values - self._guide.y)


class Stages(NamedTuple):
    """The coefficients of the gate and of the polynomials, in the units of the value.

    ``local`` is None with the user's own local models. With the user's classifier, the logits are
    the gate's plus ``classifier_scale`` times the classifier's log probabilities.
    """

    gate: Array
    local: Array | None
    classifier_scale: float | None


def refit(staged: Stages, guide: Guide, basis: PolynomialBasis, given: Array | None) -> Stages:
    """Train the stages together. ``given`` is the output of the user's part in the guide's rows."""
    scaling, inputs = guide.reference.scaling, basis.evaluate(guide.X)
    if staged.local is None:
        assert given is not None
        given, local = scaling.response(given), np.empty((len(staged.gate), 0))
    else:
        local = staged.local
    level = scaling.y_center * np.eye(1, local.shape[1])
    local = (local - level) / scaling.y_scale
    shared = np.median(local, axis=0)
    start = GatedMixture.of(staged.gate, local - shared, shared, staged.classifier_scale)
    inputs = inputs if given is None else np.vstack([inputs, given])
    with single_thread():
        fitted = Trainer(guide, basis, inputs, stream(root_seed(0))).refitted(start)
    gate, local = fitted.coefficients()
    in_units = None if staged.local is None else scaling.y_scale * local + level
    return Stages(gate, in_units, float(fitted.parameters[-1]) if fitted.has_classifier else None)
