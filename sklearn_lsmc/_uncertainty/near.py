"""Which scenarios are near a figure.

Nearness is measured from the start of the tail, in one of two units. Standard errors say whether a
scenario might decide the figure, given that its value is uncertain. Multiples of the tail's own
probability say whether a scenario is typical of those that do.
"""

import numpy as np
from scipy.special import ndtr

from .._utils.typing import Array
from ..measures import RiskMeasure, in_tail

#: The scenarios that decide a quantile are those whose rank, counted from the worst, lies between
#: these multiples of its own. The width is a compromise between sampling noise and staying near it.
DECIDING_TAILS = 0.25, 2.5
#: However small the errors are, this many scenarios lie within one standard error of the start of
#: the tail, so that the band around it does not shrink to a single scenario.
_FEWEST_NEAR = 10
#: Distances are capped at this many standard errors, where a normal density is practically zero.
_FAR = 30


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
