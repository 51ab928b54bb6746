"""Multinomial logit by Newton's method, from blocks of the design."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

from .._typing import Array
from .._warnings import warn
from .kernels import unbuffered
from .logit_loss import LogitLoss, invert

#: Penalty on the summed log-likelihood: it only matters where clusters are separable.
_RIDGE = 1e-4
#: A subsample gets more, or its logits run wild in tails where it has too few rows.
_WARM_RIDGE = 2.0
#: Squared distance from the optimum, in standard errors, before the last step is taken.
_TOLERANCE = 1e-4
#: The same in single precision, whose last step leaves one pass to take in double precision.
_SINGLE_TOLERANCE = 1e-2
_MAX_STEPS, _MAX_SINGLE_STEPS = 2_000, 50
#: A step must gain this share of what its slope promises.
_ARMIJO = 1e-4
#: A subsample, or a fit that is yet to be shrunk, need only come within its sampling error.
_ROUGH_TOLERANCE = 0.3
#: Further updates change the ridges of negligible terms only.
_EVIDENCE_UPDATES = 5
#: A Hessian costs as much as one gradient for every this many coefficients.
_COEFFICIENTS_PER_PASS = 20
#: Beyond this many coefficients a dense Hessian costs more than it saves.
_DENSE_COEFFICIENTS = 2_000
_MAX_FIRST_ORDER_STEPS = 1_000
#: A warm start comes from every seventh row: a power of two would skew a Sobol design.
_STRIDE = 7
#: The fewest rows, in all and for each coefficient, that make a warm start worth having.
_WARM_ROWS, _WARM_ROWS_PER_COEFFICIENT = 1_000, 8
#: With fewer rows, single precision saves no time.
_SINGLE_ROWS = 1_000

#: Given a slice of the rows, yields blocks of their design: a row a term, the constant first.
Design = Callable[[slice], Iterator[Array]]


class _Fit(NamedTuple):
    coef: Array
    #: The inverse Hessian, where there is one.
    inverse: Array | None = None
    converged: bool = False


def _newton(objective: LogitLoss, start: _Fit, tolerance: float) -> _Fit:
    """Take Newton steps, with BFGS updates until a fresh Hessian is worth its cost."""
    coef, previous, passes = start.coef, np.inf, 0
    here = objective(coef, curvature=start.inverse is None)
    inverse = here.inverse if start.inverse is None else start.inverse
    hessian_cost = len(coef) / _COEFFICIENTS_PER_PASS
    for iteration in range(_MAX_STEPS):
        step = -inverse @ here.gradient
        decrement = -float(here.gradient @ step)
        if abs(decrement) < tolerance:
            return _Fit(coef + step, inverse, True)
        if stalled := objective.single and iteration == _MAX_SINGLE_STEPS:
            objective.refine()
        slow = passes > hessian_cost and decrement > previous / 4
        if stalled or (passes and (decrement < 0 or slow)):
            here = objective(coef, curvature=True)
            inverse, passes = here.inverse, 0
            continue
        while (trial := objective(coef + step)).loss > (
            here.loss + _ARMIJO * (here.gradient @ step) + here.rounding + trial.rounding
        ) and step.any():
            step, passes = step / 3, passes + 1
        change = trial.gradient - here.gradient
        if (bend := step @ change) > 0:
            pulled = inverse @ change
            half = np.outer(step, (1 + change @ pulled / bend) * step / 2 - pulled) / bend
            inverse += half + half.T
        coef, here, previous, passes = coef + step, trial, decrement, passes + 1
    return _Fit(coef, inverse)


def _first_order(objective: LogitLoss, start: _Fit, tolerance: float) -> _Fit:
    result = minimize(
        lambda flat: objective(flat)[:2],
        start.coef,
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": _MAX_FIRST_ORDER_STEPS, "ftol": 1e-6 * tolerance, "maxcor": 30},
    )
    return _Fit(result.x, None, result.status != 1)


def _shrink(objective: LogitLoss, fit: _Fit, first_term: int) -> _Fit:
    """Give each term from ``first_term`` on the ridge that its own evidence calls for.

    These are MacKay's updates on the likelihood's quadratic approximation: a term's ridge is
    its effective number of coefficients over their squared size. Well-determined terms are
    all but untouched, and the noise in the others no longer decides the tails.
    """
    (n_logits, n_terms), contrast = objective.shape, objective.contrast
    _, gradient, _, hessian, _ = objective(fit.coef, curvature=True)
    pull, terms = hessian @ fit.coef - gradient, np.arange(n_terms)
    ridges = (terms >= first_term).astype(float)
    for update in range(_EVIDENCE_UPDATES + 1):
        penalised = hessian.reshape(2 * objective.shape).copy()
        penalised[:, terms, :, terms] += np.multiply.outer(ridges, contrast)
        inverse = invert(penalised.reshape(hessian.shape))
        coef = (inverse @ pull).reshape(objective.shape)
        if update < _EVIDENCE_UPDATES:
            spread = np.einsum("kl,ktlt->t", contrast, inverse.reshape(penalised.shape))
            size = (coef * (contrast @ coef)).sum(axis=0)
            effective = np.maximum(n_logits - ridges * spread, 0.0) * (terms >= first_term)
            ridges = effective / (size + n_logits / objective.mass)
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

    def loss_of(stride: int) -> LogitLoss:
        rows = slice(None, None, stride)
        return LogitLoss(
            lambda start: design(slice(start * stride, None, stride)),
            labels[rows],
            None if weights is None else weights[rows],
            shape,
            ridge=_RIDGE if stride == 1 else _WARM_RIDGE,
            single=solve is _newton and len(labels) >= _SINGLE_ROWS * stride,
        )

    fit = _Fit(plain.ravel())
    while stride > 1:
        fit = solve(loss_of(stride), fit, _ROUGH_TOLERANCE)
        fit = _Fit(fit.coef, None if fit.inverse is None else fit.inverse / _STRIDE)
        stride //= _STRIDE
    objective = loss_of(1)
    if solve is _newton and shrink_from < n_terms:
        fit = _shrink(objective, solve(objective, fit, _ROUGH_TOLERANCE), shrink_from)
    if objective.single:
        fit = solve(objective, fit, _SINGLE_TOLERANCE)
        objective.refine()
    fit = solve(objective, fit, _TOLERANCE)
    if not fit.converged:
        warn(
            "The cluster probabilities did not converge. Lower gate_degree or n_clusters.",
            ConvergenceWarning,
        )
    return np.vstack([np.zeros(n_terms), fit.coef.reshape(shape)])
