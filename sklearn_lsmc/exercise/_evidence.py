"""Whether a fitted rule's early exercise gains anything, or only follows regression noise."""

import math

import numpy as np

from .._utils.typing import Array

#: With fewer paths than this, nothing could be shown, and the rule is taken as it is.
_FEWEST_PATHS = 1_000
#: Gains are heavy-tailed if about this few paths make up their sum of squares.
_HEAVY = 50


def gains_from_early_exercise(
    gains: Array, threshold: float, payoffs: Array | None, dates: Array
) -> bool:
    """Tell whether the paths' gains over holding to the end exceed so many standard errors.

    The discounted ``payoffs`` of a plain option, and the ``dates`` at which it was exercised, allow
    a second test where the gains are heavy-tailed.
    """
    if len(gains) < _FEWEST_PATHS or threshold <= 0:
        return True
    if _t_statistic(gains) <= threshold:
        return False
    squares = (gains / np.abs(gains).max()) ** 2
    if payoffs is None or squares.sum() ** 2 / (squares @ squares) > _HEAVY:
        return True
    # A sample misses the rare, huge payoffs of holding on, which flatters early exercise. The
    # change over one date has a far lighter tail, and must be a loss where stopping is right.
    early = np.flatnonzero((dates >= 0) & (dates < payoffs.shape[1] - 1))
    now, later = payoffs[early, dates[early]], np.maximum(payoffs[early, dates[early] + 1], 0.0)
    return _t_statistic((now - later) / (now + np.median(now))) > threshold


def _t_statistic(gains: Array) -> float:
    return float(gains.sum()) / (math.sqrt(gains @ gains) or 1.0)
