"""Refitting the stages of local LSMC on the error of their blended prediction."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._solvers import evidence
from .._solvers.marquardt import Problem
from .._solvers.mixture import Mixture, start_ridges, train
from .._utils.parallel import root_seed, row_blocks, stream
from .._utils.typing import Array
from ..basis._polynomials import PolynomialBasis
from ._posterior.sample import Scaling, merge_copies, standard_order

#: The most training steps. The error still falls after them, but only slowly.
_N_STEPS = 60
#: With the user's classifier the refit is linear, and its steps only serve to settle the ridges.
_LINEAR_STEPS = 15
#: The rows are divided into this many folds to test a refit under the user's classifier. More folds
#: would make the test's classifier more like the final one, and leave fewer rows to judge it on.
_N_FOLDS = 4
#: That test uses at most this many rows, which are enough to tell the refits apart.
_TEST_ROWS = 2**17
#: A subset of the rows has at least this many from each cluster, if the cluster has as many.
_RARE_ROWS = 500
#: Functions of the factors are applied to this many rows at a time, which limits their memory.
_BLOCK = 2**14
#: A cluster with fewer rows per linear term than this is never held out, as a classifier such as
#: QDA could not be fitted to the rest of it.
_ROWS_PER_TERM_TO_HOLD_OUT = 4


class Refit(NamedTuple):
    """The coefficients of a refit, and an estimate of its mean squared error on new rows.

    A part that the user supplied has no coefficients, and is None.
    """

    gate: Array | None
    local: Array | None
    error: float


@dataclass(frozen=True, eq=False)
class JointSample:
    """Distinct rows in a fixed pseudo-random order, and the terms that are fitted to them.

    The factors are not copied. ``order`` holds each row's position in ``source``.
    """

    basis: PolynomialBasis
    source: Array
    order: Array
    y: Array
    counts: Array
    scaling: Scaling

    @classmethod
    def of(cls, basis: PolynomialBasis, X: Array, y: Array, counts: Array | None) -> "JointSample":
        """Prepare the rows, so that neither their order nor any copies of them affect the fit."""
        X, y, counts = merge_copies(X, y, counts)
        order = standard_order(X, y, counts)
        return cls(basis, X, order, y[order], counts[order], Scaling.of(X, y))

    def take(self, rows: slice | Array) -> "JointSample":
        """Return some of the rows."""
        return replace(self, order=self.order[rows], y=self.y[rows], counts=self.counts[rows])

    def factors(self, rows: slice | Array = slice(None)) -> Array:
        """Return the factors of ``rows``."""
        return self.source[self.order[rows]]

    def apply(self, function: Callable[[Array], Array]) -> Array:
        """Apply a function of the factors whose last axis runs over the rows."""
        first, *others = row_blocks(len(self.y), _BLOCK)
        block = function(self.factors(first))
        result = np.empty((*block.shape[:-1], len(self.y)))
        result[..., first] = block
        for rows in others:
            result[..., rows] = function(self.factors(rows))
        return result

    def error_of(self, values: Array, n_coefficients: float = 0) -> float:
        """Return the mean squared error, plus Akaike's allowance for the fitted coefficients."""
        error = float(np.average((self.y - values) ** 2, weights=self.counts))
        return error * np.exp(min(2 * n_coefficients / len(self.y), 1.0))

    def bounds(self, fitted: Array) -> Array:
        """Return the range of the responses, narrowed to any plateaus that only noise crosses."""
        scaling, response = self.scaling, self.scaling.response
        found = scaling.with_plateaus(response(fitted), response(self.y))
        plateaus = scaling.y_center + scaling.y_scale * np.array([found.floor, found.cap])
        return plateaus.clip(self.y.min(), self.y.max())

    def refit(self, gate: Array | None, local: Array | None, given: Array | None = None) -> Refit:
        """Train the coefficients of the gate, of the polynomials, or of both.

        If one of them is None, ``given`` holds that part's output, with one row per cluster.
        """
        centre, scale = self.scaling.y_center, self.scaling.y_scale
        if local is None:
            assert given is not None
            given, deviations, shared = (given - centre) / scale, given[:, :0], np.empty(0)
        else:
            standard = (local - centre * np.eye(1, local.shape[1])) / scale
            shared = np.median(standard, axis=0)
            deviations = standard - shared
        start = Mixture.of(deviations[:, :0] if gate is None else gate, deviations, shared)

        def inputs_of(rows: slice | Array) -> Array:
            terms = self.basis.evaluate(self.factors(rows))
            return terms if given is None else np.vstack([terms, given[:, rows]])

        y, n_factors = self.scaling.response(self.y), len(self.scaling.varying)
        problem = Problem(inputs_of, y, self.counts / self.counts.mean())
        n_steps = _LINEAR_STEPS if gate is None else _N_STEPS
        degrees, rng = self.basis.powers.sum(axis=1), stream(root_seed(0))
        fit = train(start, start_ridges(start), problem, degrees, n_factors, n_steps, rng)
        values = centre + scale * problem.by_row(fit.model.values)
        error = self.error_of(values, evidence.search_severity(n_factors) * fit.n_determined)
        if local is None:
            fitted_gate = fit.model.split()[0]
            return Refit(fitted_gate - fitted_gate[0], None, error)
        fitted_gate, standard = fit.model.coefficients()
        local = scale * standard + centre * np.eye(1, local.shape[1])
        return Refit(None if gate is None else fitted_gate, local, error)


def refit_under_classifier(
    sample: JointSample,
    labels: Array,
    local: Array,
    gate_fitted_to: Callable[[JointSample | None], Callable[[Array], Array]],
    staged_values: Callable[[Array], Array],
) -> Array | None:
    """Return refitted polynomials, or None if the staged ones do as well on held-out rows.

    ``gate_fitted_to(rows)`` returns a classifier's probabilities as a function of the factors. It
    uses the final classifier if ``rows`` is None. ``staged_values`` gives the staged local values.
    Both functions return one row per cluster.

    A refit to the final classifier's own probabilities corrects that classifier's quirks, which is
    best if it is smooth. A flexible classifier's probabilities have seen the noise of its fitting
    rows, however, so a refit to out-of-fold probabilities is tried too.
    """
    folds = _stratified_folds(labels, _ROWS_PER_TERM_TO_HOLD_OUT * (sample.source.shape[1] + 1))
    if not (folds == 0).any():
        return None
    is_used = first_rows(labels, _TEST_ROWS)
    known, test = sample.take(is_used & (folds != 0)), sample.take(is_used & (folds == 0))
    gate = gate_fitted_to(known)
    unseen = test.apply(gate)

    own = np.asarray(known.refit(None, local, known.apply(gate)).local)
    own_values = test.apply(lambda X: own @ sample.basis.evaluate(X))
    own_error = test.error_of((unseen * own_values).sum(axis=0))
    staged_error = test.error_of((unseen * test.apply(staged_values)).sum(axis=0))
    out_of_fold_error = test.refit(None, local, unseen).error
    if staged_error <= min(own_error, out_of_fold_error):
        return None
    if own_error <= out_of_fold_error:
        return sample.refit(None, local, sample.apply(gate_fitted_to(None))).local
    probabilities = sample.apply(gate)
    for fold in range(int(is_used.all()), _N_FOLDS):  # The first fold may be done already.
        gate = gate_fitted_to(sample.take(folds != fold))
        probabilities[:, folds == fold] = sample.take(folds == fold).apply(gate)
    return sample.refit(None, local, probabilities).local


def first_rows(labels: Array, n_rows: int) -> Array:
    """Mark the first ``n_rows`` rows, and enough others to represent even a rare cluster."""
    is_first = np.arange(len(labels)) < n_rows
    for label in range(labels.max() + 1):
        is_first[np.flatnonzero(labels == label)[:_RARE_ROWS]] = True
    return is_first


def _stratified_folds(labels: Array, fewest_rows: int) -> Array:
    """Deal each cluster's rows to the folds in turn. The rows of a small cluster get -1."""
    folds = np.full(len(labels), -1)
    for label in np.flatnonzero(np.bincount(labels) >= fewest_rows):
        rows = np.flatnonzero(labels == label)
        folds[rows] = np.arange(len(rows)) % _N_FOLDS
    return folds
