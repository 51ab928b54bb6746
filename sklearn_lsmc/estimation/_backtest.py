"""Counting how often a figure is exceeded."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from .._estimate import Estimate
from .._typing import Data
from .._validation.data import check_lengths, check_values, warn_if_misaligned
from .._validation.parameters import check_number, check_probability
from ..measures import ExceedanceProbability, RiskMeasure, ValueAtRisk


@dataclass(frozen=True)
class Backtest:
    """The outcome of :func:`backtest`."""

    rate: float
    interval: tuple[float, float]
    expected_rate: float
    n_exceedances: int
    n_observations: int
    statistic: float
    p_value: float


def backtest(
    estimate: Estimate | Data, realised: Data, measure: RiskMeasure, *, confidence: float = 0.95
) -> Backtest:
    """Test whether a VaR, or an exceedance probability, is exceeded as often as it claims.

    Parameters
    ----------
    estimate : float, Estimate or array-like of shape (n,)
        The figure. A VaR may be given for each observation.
    realised : array-like of shape (n,)
        Independent realised or accurate values. Noisy ones would overstate the rate.
    measure : ValueAtRisk or ExceedanceProbability
        What the figure is.
    confidence : float, default=0.95
        The level of the interval.

    Returns
    -------
    object
        With the attributes ``rate`` of strict exceedances, its Clopper-Pearson ``interval``,
        ``expected_rate``, ``n_exceedances``, ``n_observations``, and the ``statistic`` and
        ``p_value`` of Kupiec's likelihood-ratio test.

    Examples
    --------
    >>> result = backtest(90, range(1, 101), ValueAtRisk(0.95))
    >>> result.rate, round(result.p_value, 3)
    (0.1, 0.042)
    """
    confidence = check_probability(confidence, "confidence")
    figure = estimate.value if isinstance(estimate, Estimate) else estimate
    warn_if_misaligned(realised=realised, estimate=figure)
    values = check_values(realised, "realised")
    threshold: Data
    if isinstance(measure, ExceedanceProbability):
        threshold = measure.threshold
        expected = check_number(figure, "estimate", minimum=0, maximum=1)
    elif isinstance(measure, ValueAtRisk):
        expected = round(1 - measure.level, 15)
        threshold = check_values(
            np.full(len(values), figure) if np.ndim(figure) == 0 else figure, "estimate"
        )
        check_lengths(estimate=threshold, realised=values)
    else:
        raise ValueError(
            "measure must be a ValueAtRisk or an ExceedanceProbability, as a count of "
            f"exceedances cannot test a tail average; got {measure!r}."
        )
    n, count = len(values), int((measure.sign * (values - threshold) > 0).sum())
    rate = count / n
    divergence = special.rel_entr(rate, expected) + special.rel_entr(1 - rate, 1 - expected)
    statistic = max(2 * n * float(divergence), 0.0)
    low, high = stats.binomtest(count, n).proportion_ci(confidence)
    p_value = float(stats.chi2.sf(statistic, 1))
    return Backtest(rate, (float(low), float(high)), expected, count, n, statistic, p_value)
