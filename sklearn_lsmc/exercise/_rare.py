"""An interval for the mean of cash flows that are zero on nearly every path."""

import math

import numpy as np
from scipy import stats

from .._utils.typing import Array

#: With this many paying paths, Student's interval has a coverage within about one percentage point
#: of its nominal level.
_ENOUGH_PAYING = 100
#: If more than this share of the paths pay, their number is not close to a Poisson count.
_RARE_SHARE = 0.1
#: A few payoffs say little about their own variance, so it is pooled with that of this many
#: exponential payoffs. Far out of the money, an option's payoffs are roughly exponential.
_PRIOR_PAYOFFS = 2


def rare_interval(cash: Array, confidence: float) -> tuple[float, float] | None:
    """Return an interval for the mean if few paths pay, and otherwise None.

    The mean is the frequency of a payoff times the mean size of a payoff. The frequency has
    Jeffreys' posterior for a Poisson count, and the mean size has an inverse gamma posterior. Their
    product therefore has a scaled F distribution.
    """
    paid = cash[cash > 0]
    count = len(paid)
    if count >= min(_ENOUGH_PAYING, _RARE_SHARE * len(cash)):
        return None
    if not count:
        return 0.0, math.inf
    spread = (np.sum((paid / paid.mean() - 1) ** 2) + _PRIOR_PAYOFFS) / (count - 1 + _PRIOR_PAYOFFS)
    levels = (1 - confidence) / 2, (1 + confidence) / 2
    ratios = stats.f.ppf(levels, 2 * count + 1, 2 * count / spread) * (count + 0.5) / count
    return float(cash.mean() * ratios[0]), float(cash.mean() * ratios[1])
