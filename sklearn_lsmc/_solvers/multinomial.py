"""Multinomial logit by Newton's method, from blocks of the design."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

from .._typing import Array
from .._warnings import warn
from .kernels import unbuffered, weighted_product

#: Penalty on the summed log-likelihood: it only matters where clusters are separable.
_RIDGE = 1e-4
#: A subsample gets more, or its logits run wild in tails where it has too few rows.
_WARM_RIDGE = 2.0
#: Squared distance from the optimum, in standard errors, before the last step is taken.
_TOLERANCE = 1e-4
_MAX_STEPS = 2_000
#: A subsample, or a fit that is yet to be shrunk, need only come within its sampling error.
_ROUGH_TOLERANCE = 0.3
#: Further updates change the ridges of negligible terms only.
_EVIDENCE_UPDATES = 5
#: Up to here the exponential is far from overflow.
_SAFE_LOGIT = 600.0
#: A Hessian costs as much as one gradient for every this many coefficients.
_COEFFICIENTS_PER_PASS = 20
#: Beyond this many coefficients a dense Hessian costs more than it saves.
_DENSE_COEFFICIENTS = 2_000
_MAX_FIRST_ORDER_STEPS = 1_000
#: A warm start comes from every seventh row: a power of two would skew a Sobol design.
_STRIDE = 7
#: The fewest rows, in all and for each coefficient, that make a warm start worth having.
_WARM_ROWS, _WARM_ROWS_PER_COEFFICIENT = 1_000, 8
#: Designs of up to this many numbers (64 MB) are kept between steps; larger ones are rebuilt.
_CACHED_CELLS = 2**23

#: Given a slice of the rows, yields blocks of their design: a row a term, the constant first.
Design = Callable[[slice], Iterable[Array]]


class _Fit(NamedTuple):
    coef: Array
    #: The inverse Hessian, where there is one.
    inverse: Array | None = None
    converged: bool = False


def softmax(logits: Array) -> Array:
    """Turn logits, a row a class, into probabilities in place."""
    logits -= logits.max(axis=0)
    np.exp(logits, out=logits)
    logits /= logits.sum(axis=0)
    return logits


class _Objective:
    """The penalised negative log-likelihood of some rows. Class 0 has a logit of zero."""

    def __init__(
        self,
        design: Design,
        labels: Array,
        weights: Array | None,
        shape: tuple[int, int],
        stride: int,
    ) -> None:
        self.rows, self.design, self.shape = slice(None, None, stride), design, shape
        self.labels = labels[self.rows]
        self.weights = None if weights is None else weights[self.rows]
        self.cache = None
        if len(self.labels) * shape[1] <= _CACHED_CELLS:
            self.cache = [block.copy() for block in design(self.rows)]
        # Penalising deviations from the mean logit treats every class alike.
        self.contrast = np.eye(shape[0]) - 1 / (shape[0] + 1)
        self.ridges = np.full(shape[1], _RIDGE if stride == 1 else _WARM_RIDGE)
        # The labels enter only through these sums, so no later pass needs them.
        self.observed = np.zeros(shape)
        classes = np.arange(1, shape[0] + 1)[:, None]
        for block, rows in self._blocks():
            scale = 1.0 if self.weights is None else self.weights[rows]
            self.observed += ((self.labels[rows] == classes) * scale) @ block.T

    def _blocks(self) -> Iterable[tuple[Array, slice]]:
        start = 0
        for block in self.cache or self.design(self.rows):
            yield block, slice(start, start := start + block.shape[1])

    def __call__(self, flat: Array, curvature: bool = False) -> tuple[float, Array, Array]:
        """Return the loss, its gradient and, if asked, its Hessian."""
        coef, (n_logits, n_terms) = flat.reshape(self.shape), self.shape
        shrink = self.contrast @ coef * self.ridges
        loss = float(np.vdot(coef, shrink / 2 - self.observed))
        gradient = shrink - self.observed
        hessian = np.zeros((n_logits, n_logits, n_terms, n_terms) if curvature else 0)
        for block, rows in self._blocks():
            probabilities, log_total = _normalise(coef @ block)
            weighted = probabilities
            if self.weights is not None:
                weighted = probabilities * self.weights[rows]
                log_total *= self.weights[rows]
            loss += log_total.sum()
            gradient += weighted @ block.T
            if curvature:
                for k, own in enumerate(probabilities):
                    hessian[k, k] += weighted_product(block, weighted[k] * (1 - own))
                    for other in range(k):
                        hessian[k, other] -= weighted_product(block, weighted[other] * own)
        if curvature:
            for k in range(n_logits):
                hessian[:k, k] = hessian[k, :k]
            hessian += np.multiply.outer(self.contrast, np.diag(self.ridges))
            hessian = hessian.transpose(0, 2, 1, 3).reshape(len(flat), -1)
        return loss, gradient.ravel(), hessian


def _normalise(logits: Array) -> tuple[Array, Array]:
    """Return the probabilities of all classes but the first, and the log of the normaliser."""
    peak: Array | float = 0.0
    if logits.max() > _SAFE_LOGIT:
        peak = logits.max(axis=0, initial=0.0)
        logits -= peak
    odds = np.exp(logits, out=logits)
    total = odds.sum(axis=0)
    total += np.exp(-peak)
    odds /= total
    return odds, np.log(total) + peak


def _invert(hessian: Array) -> Array:
    # Cancellation leaves noise near 1e-16 of the largest entry; this keeps the matrix definite.
    hessian.flat[:: len(hessian) + 1] += 1e-13 * hessian.diagonal().max()
    return np.linalg.inv(hessian)


def _newton(objective: _Objective, start: _Fit, tolerance: float) -> _Fit:
    """Take Newton steps, with BFGS updates until a fresh Hessian is worth its cost."""
    coef, previous, passes = start.coef, np.inf, 0
    loss, gradient, hessian = objective(coef, curvature=start.inverse is None)
    inverse = _invert(hessian) if start.inverse is None else start.inverse
    hessian_cost = len(coef) / _COEFFICIENTS_PER_PASS
    for _ in range(_MAX_STEPS):
        step = -inverse @ gradient
        decrement = -float(gradient @ step)
        if abs(decrement) < tolerance:
            return _Fit(coef + step, inverse, True)
        if passes and (decrement < 0 or (passes > hessian_cost and decrement > previous / 4)):
            inverse, passes = _invert(objective(coef, curvature=True)[2]), 0
            continue
        # Armijo's rule, with slack for the rounding in a sum over all rows.
        length, slack = 1.0, 1e-13 * (abs(loss) + np.abs(coef) @ np.abs(objective.observed).ravel())
        while (trial := objective(coef + length * step))[
            0
        ] > loss - 1e-4 * length * decrement + slack:
            length, passes = length / 3, passes + 1
        step *= length
        change = trial[1] - gradient
        if (bend := step @ change) > 0:
            pulled = inverse @ change
            half = np.outer(step, (1 + change @ pulled / bend) * step / 2 - pulled) / bend
            inverse += half + half.T
        coef, previous, passes = coef + step, decrement, passes + 1
        loss, gradient, _ = trial
    return _Fit(coef, inverse)


def _first_order(objective: _Objective, start: _Fit, tolerance: float) -> _Fit:
    result = minimize(
        lambda flat: objective(flat)[:2],
        start.coef,
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": _MAX_FIRST_ORDER_STEPS, "ftol": 1e-6 * tolerance, "maxcor": 30},
    )
    return _Fit(result.x, None, result.status != 1)


def _shrink(objective: _Objective, fit: _Fit, first_term: int, most: float) -> _Fit:
    """Give each term from ``first_term`` on the ridge that its own evidence calls for.

    These are MacKay's updates on the likelihood's quadratic approximation: a term's ridge is
    its effective number of coefficients over their squared size. Well-determined terms are
    all but untouched, and the noise in the others no longer decides the tails.
    """
    (n_logits, n_terms), contrast = objective.shape, objective.contrast
    _, gradient, hessian = objective(fit.coef, curvature=True)
    pull, terms = hessian @ fit.coef - gradient, np.arange(n_terms)
    ridges = (terms >= first_term).astype(float)
    for update in range(_EVIDENCE_UPDATES + 1):
        penalised = hessian.reshape(2 * objective.shape).copy()
        penalised[:, terms, :, terms] += np.multiply.outer(ridges, contrast)
        inverse = _invert(penalised.reshape(hessian.shape))
        coef = (inverse @ pull).reshape(objective.shape)
        if update < _EVIDENCE_UPDATES:
            spread = np.einsum("kl,ktlt->t", contrast, inverse.reshape(penalised.shape))
            size = (coef * (contrast @ coef)).sum(axis=0)
            effective = np.maximum(n_logits - ridges * spread, 0.0) * (terms >= first_term)
            ridges = effective / (size + n_logits / most)
    objective.ridges += ridges
    return _Fit(coef.ravel(), inverse)


@unbuffered
def fit_multinomial(
    design: Design,
    labels: Array,
    weights: Array | None,
    n_classes: int,
    n_terms: int,
    shrink_from: int,
) -> Array:
    """Return the coefficients of each class's logit, a row a class; the first row is zero.

    Terms from ``shrink_from`` on are shrunk by their evidence, unless there are too many
    coefficients for a Hessian.
    """
    shape = (n_classes - 1, n_terms)
    if n_classes == 1:
        return np.zeros((1, n_terms))
    counts = np.bincount(labels, weights, n_classes)
    plain = np.zeros(shape)
    plain[:, 0] = np.log(counts[1:] / counts[0])
    fewest = max(_WARM_ROWS, _WARM_ROWS_PER_COEFFICIENT * plain.size)
    stride = 1
    while len(labels) >= fewest * stride * _STRIDE:
        stride *= _STRIDE
    solve = _newton if plain.size <= _DENSE_COEFFICIENTS else _first_order
    fit = _Fit(plain.ravel())
    while stride > 1:
        fit = solve(_Objective(design, labels, weights, shape, stride), fit, _ROUGH_TOLERANCE)
        fit = _Fit(fit.coef, None if fit.inverse is None else fit.inverse / _STRIDE)
        stride //= _STRIDE
    objective = _Objective(design, labels, weights, shape, 1)
    if solve is _newton and shrink_from < n_terms:
        fit = _shrink(objective, solve(objective, fit, _ROUGH_TOLERANCE), shrink_from, counts.sum())
    fit = solve(objective, fit, _TOLERANCE)
    if not fit.converged:
        warn(
            "The cluster probabilities did not converge. Lower gate_degree or n_clusters.",
            ConvergenceWarning,
        )
    return np.vstack([np.zeros(n_terms), fit.coef.reshape(shape)])
