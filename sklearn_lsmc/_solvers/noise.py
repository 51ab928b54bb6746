"""Estimating how the variance of one path depends on the scenario.

The squared residuals of a first fit are modelled by a gamma regression with a log link.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._utils.rows import some_rows
from .._utils.typing import Array

#: No variance is below this share of the mean. Where there is no noise, the error comes from the
#: proxy's bias, so such rows must not take all the weight.
_FLOOR = 0.008
#: This is added to every scaled square. It keeps the log variance finite where the residuals are
#: zero, and is small enough for the fitted variance to reach the floor.
_OFFSET = _FLOOR / 2
#: The first fit is divided by at least this when it is standardised, in case it is constant.
_LEAST_FIT_STD = 1e-6
#: Squared residuals have heavy tails, so each coefficient has a prior at zero that counts as much
#: as this many rows.
_RIDGE = 10.0
#: The terms follow a standardised variable near its mean, and level off smoothly at this many
#: standard deviations, beyond which there are few rows to fit them to.
_SATURATION = 2
#: The steepness of one more term, which is a smooth step at the mean of the first fit. It lets the
#: variance differ between low and high values more abruptly than the other terms can.
_STEP_STEEPNESS = 2
#: The height of the ramps in the tails. It equals the limit of the linear terms, so that the ridge
#: shrinks both kinds of term alike.
_RAMP_HEIGHT = 2
#: In each tail of the first fit, the regression has a ramp between each of these pairs of
#: quantiles, so that the variance there is estimated from the tail's own rows. The noise in a tail
#: can grow with the value, or vanish on a plateau.
_TAIL_RAMPS = np.array([[0.2, 0.06], [0.06, 0.015], [0.015, 0.003]])
#: With more rows than this, an evenly spaced subsample is enough for so few coefficients.
_MOST_ROWS = 2**17
#: At most this share of the squares is capped. It is a compromise between limiting the influence of
#: rare large paths and keeping the information that they give about the variance.
_TRIMMED_SHARE = 0.02
#: The number of capped squares is also at most this multiple of the square root of the number of
#: rows. This caps a smaller share in a large sample, where a single path has less influence.
_TRIMMED_ROOTS = 1.3
#: Of the squares above the mean, at most one in this many is capped. If only a few paths have a
#: payoff, they are the only evidence of the variance, so most of them must be left as they are.
_ABOVE_MEAN_PER_TRIMMED = 3
#: In a small sample, a feature that the first fit missed looks like local noise, and small weights
#: would hide it from the next fit too. The variances are therefore equal up to the first of these
#: numbers of rows, and move gradually to their fitted values at the second.
_TRUSTED_ROWS = 150, 500
#: The correction for a row's influence on its own log variance is limited to this size, because it
#: is only accurate to first order.
_MOST_INFLUENCE = 0.5
#: The cap starts at the same level everywhere, and needs this many passes to adapt to the variances
#: in the tails.
_TRIMMING_PASSES = 4
#: The regression stops after this many steps, or once a step raises its log likelihood by less than
#: this. The weights only need to be roughly right.
_STEPS, _NEGLIGIBLE_GAIN = 25, 0.05
#: These fractions of a step are tried in turn. A full step can overshoot, because it uses the
#: expected curvature and not the actual one.
_STEP_LENGTHS = 1.0, 0.3, 0.1, 0.01
#: The cost treats lower log variances as this one, so that a poor trial step cannot overflow.
_LEAST_LOG_VARIANCE = -50


def relative_variances(
    factors: Array, fitted: Array, squares: Array, *, follow_tails: bool = False
) -> Array:
    """Return each row's variance, estimated from ``squares`` and divided by their mean.

    ``factors`` has one row per standardised factor, ``fitted`` holds the values of a first fit, and
    ``squares`` holds its squared residuals.

    With ``follow_tails``, the variance in each tail of the first fit is estimated from that tail's
    own rows. This suits an error bar. It does not suit the weights of a second fit, which would
    then neglect a tail that the first fit missed.
    """
    if not squares.any():
        return np.ones(len(squares))
    level = (fitted - fitted.mean()) / max(float(fitted.std()), _LEAST_FIT_STD)
    subsample = slice(None) if len(squares) <= _MOST_ROWS else some_rows(len(squares), _MOST_ROWS)
    knots = np.quantile(level[subsample], np.vstack([_TAIL_RAMPS, 1 - _TAIL_RAMPS]))
    knots, n_passes = (knots, _TRIMMING_PASSES) if follow_tails else (knots[:0], 1)
    design = np.array(list(_terms(factors[:, subsample], level[subsample], knots)))
    y = _trimmed(design, squares[subsample] / squares.mean() + _OFFSET, n_passes)
    coef = _gamma_regression(design, y)
    terms = zip(coef, _terms(factors, level, knots), strict=True)
    logs = sum((c * term for c, term in terms), np.zeros(len(squares)))
    logs[subsample] -= _own_influence(design, y / np.exp(logs[subsample]))
    return np.maximum(np.exp(logs), _FLOOR) ** np.interp(len(squares), _TRUSTED_ROWS, (0, 1))


def _trimmed(design: Array, y: Array, n_passes: int) -> Array:
    """Cap the squares that are largest relative to their local variance, and scale to mean one.

    With skewed noise, a rare large path would otherwise raise the variance around itself and so
    lower its own weight, which biases the fit. Capping changes all variances by about the same
    factor, so their ratios are preserved.
    """
    n_large = min(
        _TRIMMED_SHARE * len(y),
        _TRIMMED_ROOTS * len(y) ** 0.5,
        np.sum(y > 1) / _ABOVE_MEAN_PER_TRIMMED,
    )
    level = 1 - n_large / len(y)
    capped = np.minimum(y, np.quantile(y, level))
    for _ in range(n_passes):
        rough = np.exp(_gamma_regression(design, capped) @ design)
        capped = np.minimum(y, rough * np.quantile(y / rough, level))
    return capped / capped.mean()


def _own_influence(design: Array, ratios: Array) -> Array:
    """Return how far each row's own square has raised its log variance, to first order."""
    leverages = np.sum(design * cho_solve(_curvature(design), design), axis=0)
    return np.clip(leverages * (ratios - 1), -_MOST_INFLUENCE, _MOST_INFLUENCE)


def _terms(factors: Array, level: Array, knots: Array) -> Iterator[Array]:
    """Yield the regression's terms. They are bounded, so that extreme scenarios stay reasonable."""
    yield np.ones(len(level))
    for row in (*factors, level):
        bounded = np.tanh(row / _SATURATION)
        yield _SATURATION * bounded
        yield _SATURATION**2 * bounded**2
    yield np.tanh(_STEP_STEEPNESS * level)
    for start, end in knots:
        yield _RAMP_HEIGHT * np.clip((level - start) / (end - start or np.inf), 0, 1)


def _ridges(design: Array) -> Array:
    return np.append(0.0, np.full(len(design) - 1, _RIDGE))


def _curvature(design: Array) -> tuple[Array, bool]:
    """Factorise the expected Hessian, which under the log link depends only on the design."""
    return cho_factor(design @ design.T + np.diag(_ridges(design)))


def _gamma_regression(design: Array, y: Array) -> Array:
    ridges, curvature = _ridges(design), _curvature(design)

    def cost(coef: Array) -> float:
        logs = coef @ design
        return np.sum(logs + y * np.exp(-logs.clip(min=_LEAST_LOG_VARIANCE))) + ridges @ coef**2 / 2

    coef = np.zeros(len(design))
    best = cost(coef)
    for _ in range(_STEPS):
        move = cho_solve(curvature, design @ (y * np.exp(-coef @ design) - 1) - ridges * coef)
        before = best
        for length in _STEP_LENGTHS:
            if (trial := cost(coef + length * move)) < best:
                coef, best = coef + length * move, trial
                break
        if before - best < _NEGLIGIBLE_GAIN:
            break
    return coef
