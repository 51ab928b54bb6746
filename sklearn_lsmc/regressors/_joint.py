"""Refitting the stages of local LSMC on the error of their blended prediction."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._solvers import evidence
from .._solvers.marquardt import Problem
from .._solvers.mixture import Mixture, start_ridges, train
from .._utils.parallel import root_seed, stream
from .._utils.typing import Array
from ..basis._polynomials import PolynomialBasis
from ._posterior.sample import Scaling, in_standard_order, merge_copies

#: The most training steps. The error still falls after them, but only slowly.
_N_STEPS = 60
#: With the user's classifier the refit is linear, and its steps only serve to settle the ridges.
_LINEAR_STEPS = 15
#: The rows are divided into this many folds to test a refit under the user's classifier. More folds
#: would make the test's classifier more like the final one, and leave fewer rows to judge it on.
_N_FOLDS = 4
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
    """Distinct rows in a fixed pseudo-random order, and the terms that are fitted to them."""

    basis: PolynomialBasis
    X: Array
    y: Array
    counts: Array
    scaling: Scaling

    @classmethod
    def of(cls, basis: PolynomialBasis, X: Array, y: Array, counts: Array | None) -> "JointSample":
        """Prepare the rows, so that neither their order nor any copies of them affect the fit."""
        X, y, counts = in_standard_order(*merge_copies(X, y, counts))
        return cls(basis, X, y, counts, Scaling.of(X, y))

    def take(self, rows: Array) -> "JointSample":
        """Return some of the rows."""
        return JointSample(self.basis, self.X[rows], self.y[rows], self.counts[rows], self.scaling)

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
            terms = self.basis.evaluate(self.X[rows])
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
    probabilities_from: Callable[[Array | None], Array],
    staged_values: Callable[[Array], Array],
) -> Array | None:
    """Return refitted polynomials, or None if the staged ones do as well on held-out rows.

    ``probabilities_from(rows)`` returns the probabilities in every row, from a classifier that was
    fitted to ``rows``, or from the final classifier if they are None. ``staged_values(X)`` returns
    the staged local values. Both have one row per cluster.

    A refit to the final classifier's own probabilities corrects that classifier's quirks, which is
    best if it is smooth. A flexible classifier's probabilities have seen the noise of its fitting
    rows, however, so a refit to out-of-fold probabilities is tried too.
    """
    folds = _stratified_folds(labels, _ROWS_PER_TERM_TO_HOLD_OUT * (sample.X.shape[1] + 1))
    is_held_out = folds == 0
    if not is_held_out.any():
        return None
    probabilities, test = probabilities_from(~is_held_out), sample.take(is_held_out)
    unseen = probabilities[:, is_held_out]

    own = sample.take(~is_held_out).refit(None, local, probabilities[:, ~is_held_out]).local
    own_values = np.array([sample.basis.combine(test.X, coef) for coef in np.asarray(own)])
    own_error = test.error_of((unseen * own_values).sum(axis=0))
    staged_error = test.error_of((unseen * staged_values(test.X)).sum(axis=0))
    out_of_fold_error = test.refit(None, local, unseen).error
    if staged_error <= min(own_error, out_of_fold_error):
        return None
    if own_error <= out_of_fold_error:
        return sample.refit(None, local, probabilities_from(None)).local
    for fold in range(1, _N_FOLDS):
        probabilities[:, folds == fold] = probabilities_from(folds != fold)[:, folds == fold]
    return sample.refit(None, local, probabilities).local


def _stratified_folds(labels: Array, fewest_rows: int) -> Array:
    """Deal each cluster's rows to the folds in turn. The rows of a small cluster get -1."""
    folds = np.full(len(labels), -1)
    for label in np.flatnonzero(np.bincount(labels) >= fewest_rows):
        rows = np.flatnonzero(labels == label)
        folds[rows] = np.arange(len(rows)) % _N_FOLDS
    return folds
