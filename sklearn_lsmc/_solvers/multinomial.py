"""Multinomial logit by Newton's method, from blocks of the design."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

from .._utils.typing import Array
from .._utils.warnings import warn
from .marquardt import CACHED_BYTES

#: The exponential of a logit up to this size is far from overflowing.
_SAFE_LOGIT = 600.0
#: A bound on relative rounding errors. The line search forgives a rise in the loss of this size,
#: and the Hessian's diagonal is raised by it, so that cancellation leaves the matrix definite.
_ROUNDING = 1e-13
#: A tiny penalty on the summed log-likelihood. It only matters if the clusters are separable, where
#: it keeps the coefficients finite.
_RIDGE = 1e-4
#: A subsample gets a larger penalty. Its logits would otherwise become extreme in the tails, where
#: it has too few rows.
_WARM_RIDGE = 2.0
#: The last step is taken once the squared distance from the optimum, in standard errors, is below
#: this. The remaining error is then negligible beside the sampling error.
_TOLERANCE = 1e-4
#: The limit on steps. It is generous, because nearly separable clusters take hundreds.
_MAX_STEPS = 2_000
#: A step must lower the loss by this share of what its slope predicts. This is the customary value
#: for Armijo's rule.
_ARMIJO = 1e-4
#: A step that fails this rule is divided by this. It is a compromise between needing many trials
#: and shortening the step too much.
_BACKTRACKING = 3
#: Progress counts as slow if a step divides the squared distance from the optimum by less than
#: this, which means that it does not halve the distance. A new Hessian may then be worth its cost.
_EXPECTED_PROGRESS = 4
#: The tolerance for a subsample, or for a fit that will be shrunk afterwards. Such a fit only needs
#: to come within its sampling error of the optimum.
_ROUGH_TOLERANCE = 0.3
#: A logit with this many coefficients almost separates the clusters in the tails. Without a ridge,
#: it takes hundreds of steps to reach a distant optimum, from which it is then shrunk back.
_MANY_COEFFICIENTS = 150
#: In such a logit, the terms that will be shrunk start with this ridge until theirs is estimated.
_FIRST_RIDGE = 1.0
#: The number of updates of the ridges. Further updates would only affect negligible terms.
_EVIDENCE_UPDATES = 5
#: A Hessian costs as much as one gradient for every this many coefficients.
_COEFFICIENTS_PER_PASS = 20
#: Beyond this many coefficients a dense Hessian costs more than it saves.
_DENSE_COEFFICIENTS = 2_000
#: A warm start is fitted to every seventh row. A stride that is a power of two would pick an
#: unbalanced part of a Sobol design.
_STRIDE = 7
#: A subsample is only worth fitting as a warm start if it has this many rows in total, and this
#: many per coefficient.
_WARM_ROWS, _WARM_ROWS_PER_COEFFICIENT = 1_000, 8

#: A function that yields blocks of the design for a slice of the data's rows. Each block has one
#: row per term, starting with the constant.
Design = Callable[[slice], Iterator[Array]]


class Point(NamedTuple):
    """The loss and its derivatives at one set of coefficients."""

    loss: float
    gradient: Array
    #: The most that rounding may have changed the loss.
    rounding: float
    #: The Hessian and its inverse are empty unless they were asked for.
    hessian: Array
    inverse: Array


def softmax(logits: Array) -> Array:
    """Turn logits into probabilities in place. Each row is a class, and the first must be zero."""
    if logits.max() > _SAFE_LOGIT:
        peak = logits.max(axis=0)
        logits -= np.where(peak > _SAFE_LOGIT, peak, 0.0)
        np.exp(logits, out=logits)
    else:
        np.exp(logits[1:], out=logits[1:])
        logits[0] = 1.0
    logits /= logits.sum(axis=0)
    return logits


def invert(hessian: Array) -> Array:
    """Invert a Hessian. Its diagonal is raised slightly in place."""
    hessian.flat[:: len(hessian) + 1] += _ROUNDING * hessian.diagonal().max()
    return np.linalg.inv(hessian)


class LogitLoss:
    """The penalised negative log-likelihood of every ``stride``-th row. Class 0's logit is zero."""

    def __init__(
        self,
        design: Design,
        labels: Array,
        weights: Array | None,
        shape: tuple[int, int],
        stride: int,
        ridge: float,
    ) -> None:
        self.design, self.shape, self.stride = design, shape, stride
        labels = labels[::stride]
        self.weights = np.ones(len(labels)) if weights is None else weights[::stride]
        self.mass = self.weights.sum()
        # Penalising deviations from the mean logit treats every class alike.
        self.contrast = np.eye(shape[0]) - 1 / (shape[0] + 1)
        self.ridges = np.full(shape[1], ridge)
        self._cache: list[Array] = []
        # The labels enter only through these sums, so no later pass needs them.
        classes = np.arange(1, shape[0] + 1, dtype=labels.dtype)[:, None]
        self.observed = sum(
            ((labels[rows] == classes) * self.weights[rows]) @ block.T
            for block, rows in self._blocks()
        )

    def _blocks(self) -> Iterator[tuple[Array, slice]]:
        """Yield each block with its slice of rows, from the cache first and then newly built."""
        done = 0
        for block in self._cache:
            yield block, slice(done, done := done + block.shape[1])
        for block in self.design(slice(done * self.stride, None, self.stride)):
            rows = slice(done, done := done + block.shape[1])
            if done * len(block) * block.itemsize <= CACHED_BYTES:
                self._cache.append(block.copy())
            yield block, rows

    def __call__(self, flat: Array, curvature: bool = False) -> Point:
        """Return the loss, its gradient and, if asked, its Hessian."""
        coef = flat.reshape(self.shape)
        shrink = self.contrast @ coef * self.ridges
        loss = float(np.vdot(coef, shrink / 2 - self.observed))
        gradient = shrink - self.observed
        hessian = np.zeros((flat.size, flat.size) if curvature else 0)
        for block, rows in self._blocks():
            probabilities, log_total = _normalise(coef @ block)
            weighted = probabilities * self.weights[rows]
            loss += float(log_total @ self.weights[rows])
            gradient += weighted @ block.T
            if curvature:
                hessian += _curvature(block, probabilities, weighted)
        rounding = _ROUNDING * float(abs(loss) + np.vdot(np.abs(coef), np.abs(self.observed)))
        if not curvature:
            return Point(loss, gradient.ravel(), rounding, hessian, inverse=hessian)
        hessian += np.kron(self.contrast, np.diag(self.ridges))
        return Point(loss, gradient.ravel(), rounding, hessian, invert(hessian))


def _curvature(block: Array, probabilities: Array, weighted: Array) -> Array:
    """Return the sum over the rows of ``kron(diag(p) - p p', x x')``, for terms x and weights."""
    n_logits, n_terms = len(probabilities), len(block)
    hessian = np.empty((n_logits, n_terms, n_logits, n_terms))
    for k, other in itertools.combinations_with_replacement(range(n_logits), 2):
        covariance = weighted[k] * ((k == other) - probabilities[other])
        hessian[k, :, other] = hessian[other, :, k] = (block * covariance) @ block.T
    return hessian.reshape(n_logits * n_terms, -1)


def _normalise(logits: Array) -> tuple[Array, Array]:
    """Return the probabilities of all classes but the first, and the log of the normaliser."""
    peak = 0.0
    if logits.max() > _SAFE_LOGIT:
        peak = logits.max(axis=0, initial=0.0)
        logits -= peak
    odds = np.exp(logits, out=logits)
    total = odds.sum(axis=0) + np.exp(-peak)
    odds /= total
    return odds, np.log(total) + peak


class _Progress(NamedTuple):
    coef: Array
    #: The inverse Hessian, where there is one.
    inverse: Array | None = None
    converged: bool = False


def _newton(objective: LogitLoss, start: _Progress, tolerance: float) -> _Progress:
    """Take Newton steps, with BFGS updates until a fresh Hessian is worth its cost."""
    coef = start.coef
    previous_decrement = np.inf
    passes = 0  # The number of passes over the data since the last Hessian.
    here = objective(coef, curvature=start.inverse is None)
    inverse = here.inverse if start.inverse is None else start.inverse
    hessian_cost = len(coef) / _COEFFICIENTS_PER_PASS
    for _ in range(_MAX_STEPS):
        step = -inverse @ here.gradient
        decrement = -float(here.gradient @ step)
        if abs(decrement) < tolerance:
            return _Progress(coef + step, inverse, converged=True)
        uphill = decrement < 0
        slow = passes > hessian_cost and decrement > previous_decrement / _EXPECTED_PROGRESS
        if passes > 0 and (uphill or slow):
            here = objective(coef, curvature=True)
            inverse = here.inverse
            passes = 0
            continue
        step, trial, n_trials = _backtrack(objective, coef, here, step)
        _update_inverse(inverse, step, trial.gradient - here.gradient)
        coef = coef + step
        here = trial
        previous_decrement = decrement
        passes += n_trials
    return _Progress(coef, inverse)


def _backtrack(
    objective: LogitLoss, coef: Array, here: Point, step: Array
) -> tuple[Array, Point, int]:
    """Shorten a step until it gains enough. Return it, its end point and the number of trials."""
    n_trials = 0
    while True:
        trial = objective(coef + step)
        n_trials += 1
        allowed = here.loss + _ARMIJO * (here.gradient @ step) + here.rounding + trial.rounding
        too_long = trial.loss > allowed
        if not too_long or not step.any():
            return step, trial, n_trials
        step = step / _BACKTRACKING


def _update_inverse(inverse: Array, step: Array, gradient_change: Array) -> None:
    """Apply the BFGS update in place, unless it would leave the matrix indefinite."""
    curvature = step @ gradient_change
    if curvature > 0:
        scaled_change = inverse @ gradient_change
        stretch = 1 + gradient_change @ scaled_change / curvature
        pair = np.array([step, (stretch * step / 2 - scaled_change) / curvature])
        inverse += pair.T @ pair[::-1].copy()


def _first_order(objective: LogitLoss, start: _Progress, tolerance: float) -> _Progress:
    """Minimise by L-BFGS, which needs no Hessian."""

    def loss_and_gradient(flat: Array) -> tuple[float, Array]:
        point = objective(flat)
        return point.loss, point.gradient

    # SciPy's tolerance is relative to the loss, which is a sum over the rows.
    options = {"maxiter": _MAX_STEPS, "ftol": tolerance / objective.mass}
    result = minimize(loss_and_gradient, start.coef, jac=True, method="L-BFGS-B", options=options)
    out_of_steps = result.status == 1
    return _Progress(result.x, converged=not out_of_steps)


def _shrink(objective: LogitLoss, fit: _Progress, first_term: int) -> _Progress:
    """Fit roughly, and then estimate a ridge for each term from ``first_term`` on.

    The ridges follow MacKay's evidence rule, applied to a quadratic approximation of the
    likelihood. A term's ridge is its effective number of coefficients divided by their sum of
    squares. Well-determined terms are hardly changed, and the others are shrunk so that their noise
    does not dominate the tails.
    """
    first_ridge = _FIRST_RIDGE if len(fit.coef) >= _MANY_COEFFICIENTS else 0.0
    objective.ridges[first_term:] += first_ridge
    fit = _newton(objective, fit, _ROUGH_TOLERANCE)
    n_logits, n_terms = objective.shape
    contrast = objective.contrast
    here = objective(fit.coef, curvature=True)
    hessian = here.hessian
    right_side = hessian @ fit.coef - here.gradient
    terms = np.arange(n_terms)
    ridges = np.where(terms >= first_term, 1.0, 0.0)
    existing = first_ridge * ridges  # The Hessian already includes these ridges.
    for update in range(_EVIDENCE_UPDATES + 1):
        penalised = hessian.reshape(n_logits, n_terms, n_logits, n_terms).copy()
        penalised[:, terms, :, terms] += np.multiply.outer(ridges - existing, contrast)
        inverse = invert(penalised.reshape(hessian.shape))
        coef = (inverse @ right_side).reshape(objective.shape)
        if update < _EVIDENCE_UPDATES:
            spread = np.einsum("kl,ktlt->t", contrast, inverse.reshape(penalised.shape))
            size = (coef * (contrast @ coef)).sum(axis=0)
            effective = np.maximum(n_logits - ridges * spread, 0.0)
            effective[:first_term] = 0.0
            ridges = effective / (size + n_logits / objective.mass)
    objective.ridges += ridges - existing
    return _Progress(coef.ravel(), inverse)


def _widest_stride(n_rows: int, n_coefficients: int) -> int:
    """Return the stride of the smallest subsample that is worth fitting, or 1 if none is."""
    fewest = max(_WARM_ROWS, _WARM_ROWS_PER_COEFFICIENT * n_coefficients)
    stride = 1
    while n_rows >= fewest * stride * _STRIDE:
        stride *= _STRIDE
    return stride


def fit_multinomial(
    design: Design,
    labels: Array,
    weights: Array | None,
    n_classes: int,
    n_terms: int,
    shrink_from: int,
    rough: bool = False,
) -> Array:
    """Return the coefficients of the logits, with one row per class. The first row is zero.

    The terms from ``shrink_from`` on are shrunk by the evidence rule, unless there are too many
    coefficients to compute a Hessian. A ``rough`` fit is only meant as a start. It is quick, and
    its logits stay moderate even if the classes are separable.
    """
    shape = (n_classes - 1, n_terms)
    if n_classes == 1:
        return np.zeros((1, n_terms))
    counts = np.bincount(labels, weights, n_classes)
    plain = np.zeros(shape)
    plain[:, 0] = np.log(counts[1:] / counts[0])
    dense = plain.size <= _DENSE_COEFFICIENTS
    solve = _newton if dense else _first_order
    loss_of = partial(LogitLoss, design, labels, weights, shape)

    fit = _Progress(plain.ravel())
    stride = _widest_stride(len(labels), plain.size)
    while stride > 1:
        fit = solve(loss_of(stride, _WARM_RIDGE), fit, _ROUGH_TOLERANCE)
        # The next sample is larger by the stride, and so is its Hessian.
        fit = _Progress(fit.coef, None if fit.inverse is None else fit.inverse / _STRIDE)
        stride //= _STRIDE
    objective = loss_of(1, _WARM_RIDGE if rough else _RIDGE)
    if dense and shrink_from < n_terms:
        fit = _shrink(objective, fit, shrink_from)
    fit = solve(objective, fit, _ROUGH_TOLERANCE if rough else _TOLERANCE)
    if not fit.converged and not rough:
        warn(
            "The cluster probabilities did not converge. Lower gate_degree or n_clusters.",
            ConvergenceWarning,
        )
    return np.vstack([np.zeros(n_terms), fit.coef.reshape(shape)])
