"""Which scenarios are near a figure.

Nearness is measured from the start of the tail, in one of two units. Standard errors say whether a
scenario might decide the figure, given that its value is uncertain. Multiples of the tail's own
probability say whether a scenario is typical of those that do.
"""

import numpy as np
from scipy.special import ndtr

from .._utils.typing import Array
from ..measures import LevelMeasure, RiskMeasure, ThresholdMeasure, in_tail
from .expressions import Expression

#: The scenarios that decide a quantile are those whose rank, counted from the worst, lies between
#: these multiples of its own. The width is a compromise between sampling noise and staying near it.
DECIDING_TAILS = 0.25, 2.5
#: However small the errors are, this many scenarios lie within one standard error of the start of
#: the tail, so that the band around it does not shrink to a single scenario.
_FEWEST_NEAR = 10
#: Distances are capped at this many standard errors, where a normal density is practically zero.
_FAR = 30
#: This many scenarios on either side of the start of the tail represent only themselves. That is
#: several times the number of a proxy's coefficients, so thinning adds next to nothing to an error.
_UNTHINNED = 2_048
#: About this many scenarios are drawn for a mean. If a single value's error is ten times the
#: mean's, their own scatter adds 5% to that.
_BANDS_OF_A_MEAN = 1_024


def errors_beyond(
    measure: RiskMeasure, values: Array, errors: Array, weights: Array | None
) -> Array:
    """Return how many standard errors each value lies beyond the start of the tail."""
    beyond = measure.sign * (values - measure.tail_start(values, weights))
    nearest = min(_FEWEST_NEAR, len(beyond) - 1)
    least_error = np.partition(np.abs(beyond), nearest)[nearest]
    return beyond / np.maximum(errors, max(least_error, 1e-150))


def relevance(measure: RiskMeasure, values: Array, errors: Array, weights: Array | None) -> Array:
    """Return how much each scenario's value matters to the figure, from zero to one."""
    z = errors_beyond(measure, values, errors, weights).clip(-_FAR, _FAR)
    return ndtr(z) if measure.averages_tail else np.exp(-(z**2) / 2)


def loss_at_rank(
    measure: RiskMeasure, values: Array, weights: Array | None, n_tails: float
) -> float:
    """Return the loss beyond which lies ``n_tails`` times the probability of the tail.

    A loss is a value times the measure's sign, so that large losses are bad in either tail.
    """
    level = max(1 - n_tails * np.average(in_tail(measure, values, weights), weights=weights), 0)
    return float(np.quantile(measure.sign * values, level, weights=weights, method="inverted_cdf"))


def representatives(
    measure: RiskMeasure, expression: Expression, weights: Array | None, unthinned: int = _UNTHINNED
) -> tuple[Array, Array]:
    """Return scenarios that stand for all the others, and the total weight that each stands for.

    The ranked scenarios are cut into bands, whose width grows in proportion to their distance from
    the start of the tail. Each band is represented by its middle scenario, so even ten million
    scenarios have only some 30,000 representatives.
    """
    values, size = expression.value, len(expression.value)
    if size <= unthinned or not isinstance(measure, LevelMeasure | ThresholdMeasure):
        return np.arange(size), np.ones(size) if weights is None else weights
    growth = np.exp(np.arange(unthinned * np.log(size / unthinned)) / unthinned)
    distances = np.append(np.arange(unthinned), unthinned * growth).astype(int)
    order = expression.order
    if isinstance(measure, ThresholdMeasure):
        centres = [int(np.searchsorted(values, measure.threshold, sorter=order))]
    else:
        below = measure.level if measure.sign > 0 else 1 - measure.level
        at = below * size
        if weights is not None:
            at = np.cumsum(weights[order]).searchsorted(below * weights.sum())
        centres = [int(at)]
    if measure.averages_tail:  # The very worst scenarios matter too, and are the least certain.
        centres.append(size * (measure.sign > 0))
    return _middles(order, np.add.outer(centres, np.append(-distances, distances)), weights)


def spread_representatives(expression: Expression, weights: Array) -> tuple[Array, Array]:
    """Return scenarios that stand for all the others in a mean. The extremes get narrow bands."""
    size = len(expression.value)
    if size <= _BANDS_OF_A_MEAN:
        return _middles(expression.order, np.arange(size), weights)
    ends = np.geomspace(1, size, _BANDS_OF_A_MEAN // 3).astype(int)
    edges = np.r_[ends, size - ends, np.linspace(0, size, _BANDS_OF_A_MEAN // 2).astype(int)]
    return _middles(expression.order, edges, weights)


def _middles(order: Array, edges: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the middle scenario and the weight of each band of ranks."""
    edges = np.unique(np.append(edges, [0, len(order)]).clip(0, len(order)))
    if weights is None:
        return order[(edges[:-1] + edges[1:]) // 2], np.diff(edges).astype(float)
    masses = np.add.reduceat(weights[order], edges[:-1])
    middles = np.cumsum(weights[order]).searchsorted(np.cumsum(masses) - masses / 2)
    return order[middles.clip(edges[:-1], edges[1:] - 1)][masses > 0], masses[masses > 0]
