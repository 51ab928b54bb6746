"""A test of whether a fitted rule gains from early exercise, or only follows regression noise."""

import math

import numpy as np

from .._utils.typing import Array

#: With fewer paths than this, the test could not detect a gain, so the rule is accepted untested.
FEWEST_TESTED = 1_000
#: The gains count as heavy-tailed if at most about this many paths dominate their sum of squares.
_FEW_DOMINANT_PATHS = 50


def gains_from_early_exercise(
    gains: Array, threshold: float, payoffs: Array | None, dates: Array
) -> bool:
    """Return whether the mean gain over holding to the end exceeds ``threshold`` standard errors.

    If the gains are heavy-tailed, a second test must pass as well. It needs the discounted
    ``payoffs`` of an option without other cash flows, and the ``dates`` at which it was exercised.
    It is skipped if ``payoffs`` is None.
    """
    if len(gains) < FEWEST_TESTED or threshold <= 0:
        return True
    if t_statistic(gains) <= threshold:
        return False
    squares = (gains / np.abs(gains).max()) ** 2
    if payoffs is None or squares.sum() ** 2 / (squares @ squares) > _FEW_DOMINANT_PATHS:
        return True
    # A sample tends to miss the rare, huge payoffs from holding, which makes early exercise look
    # better than it is. The change in the payoff over one date has a far lighter tail. If
    # exercising is right, waiting for one more date must lose money on average.
    early = np.flatnonzero((dates >= 0) & (dates < payoffs.shape[1] - 1))
    now, later = payoffs[early, dates[early]], np.maximum(payoffs[early, dates[early] + 1], 0.0)
    return t_statistic((now - later) / (now + np.median(now))) > threshold


def t_statistic(gains: Array) -> float:
    """Return by how many standard errors the mean of independent gains exceeds zero."""
    return float(gains.sum()) / (math.sqrt(gains @ gains) or 1.0)
