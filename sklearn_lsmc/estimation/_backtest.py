"""Backtests of a risk figure against realised values."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from .._estimate import Estimate
from .._uncertainty.sampling import warn_if_few
from .._utils.typing import Array, Data
from .._validation.data import check_lengths, check_values
from .._validation.labels import paired, row_labels
from .._validation.parameters import check_number, check_probability
from ..measures import ExceedanceProbability, ExpectedShortfall, RiskMeasure, ValueAtRisk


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
    estimate: Estimate | Data,
    realised: Data,
    measure: RiskMeasure,
    *,
    confidence: float = 0.95,
    var: Estimate | Data = None,
) -> Backtest:
    """Test a risk figure against realised values.

    A VaR or an exceedance probability is tested by the number of exceedances. An expected shortfall
    is tested by their size.

    Parameters
    ----------
    estimate : float, Estimate or array-like of shape (n,)
        The figure to test. A VaR or an expected shortfall may have one value per observation.
    realised : array-like of shape (n,)
        Independent values, either realised or accurately computed. Noisy values would overstate the
        rate of exceedance.
    measure : ValueAtRisk, ExceedanceProbability or ExpectedShortfall
        The risk measure that ``estimate`` is an estimate of.
    confidence : float, default=0.95
        The level of the interval.
    var : float, Estimate or array-like of shape (n,), default=None
        The VaR at the same level, if ``measure`` is an expected shortfall. None means that it is
        estimated from the realised values, which is suitable if the figure is the same for every
        observation.

    Returns
    -------
    object
        The result. ``rate`` is the share of the observations that are strictly beyond the
        threshold, and ``interval`` is its Clopper-Pearson interval. ``statistic`` and ``p_value``
        are those of Kupiec's likelihood-ratio test. The other attributes are ``expected_rate``,
        ``n_exceedances`` and ``n_observations``.

        For an expected shortfall, the exceedances are those of the VaR, and the test is a two-sided
        t test with a correction for skewness. Its ``statistic`` is positive if the realised
        shortfall is worse than the estimate. This test needs at least about ten exceedances.

    Examples
    --------
    >>> result = backtest(90, range(1, 101), ValueAtRisk(0.95))
    >>> result.rate, round(result.p_value, 3)
    (0.1, 0.042)
    """
    confidence = check_probability(confidence, "confidence")
    figure = estimate.value if isinstance(estimate, Estimate) else estimate
    values = check_values(realised, "realised")
    threshold: Data
    if isinstance(measure, ExceedanceProbability):
        threshold = measure.threshold
        expected = check_number(figure, "estimate", minimum=0, maximum=1)
    elif isinstance(measure, ValueAtRisk | ExpectedShortfall):
        expected = round(1 - measure.level, 15)
        threshold = figure = _per_observation(figure, realised, "estimate")
        if isinstance(measure, ExpectedShortfall):
            realised_var = figure + measure.tail_start(values - figure)
            threshold = realised_var if var is None else _per_observation(var, realised, "var")
    else:
        raise ValueError(
            "measure must be a ValueAtRisk, an ExceedanceProbability or an ExpectedShortfall; "
            f"got {measure!r}."
        )
    if var is not None and not isinstance(measure, ExpectedShortfall):
        raise ValueError(
            f"var is used only to test an ExpectedShortfall, but measure is {measure!r}. "
            "Leave var out, and pass the figure to test as estimate."
        )
    n, count = len(values), int((measure.sign * (values - threshold) > 0).sum())
    rate = count / n
    divergence = special.rel_entr(rate, expected) + special.rel_entr(1 - rate, 1 - expected)
    statistic = max(2 * n * float(divergence), 0.0)
    low, high = stats.binomtest(count, n).proportion_ci(confidence)
    p_value = float(stats.chi2.sf(statistic, 1))
    if isinstance(measure, ExpectedShortfall):
        # The expected shortfall is the mean of VaR + excess / (1 - level), as Rockafellar and
        # Uryasev show. Test whether that quantity, less the estimate, has a mean of zero.
        excess = np.maximum(measure.sign * (values - threshold), 0.0)
        statistic = _skewed_t(measure.sign * (threshold - figure) + excess / expected)
        p_value = float(2 * stats.norm.sf(abs(statistic)))
        warn_if_few(count, "Use more observations, or a lower level.")
    return Backtest(rate, (float(low), float(high)), expected, count, n, statistic, p_value)


def _per_observation(figure: Estimate | Data, realised: Data, name: str) -> Array:
    figure = figure.value if isinstance(figure, Estimate) else figure
    figure = paired(figure, row_labels(realised), name)
    figures = check_values(np.full(len(realised), figure) if np.ndim(figure) == 0 else figure, name)
    check_lengths(**{name: figures, "realised": realised})
    return figures


def _skewed_t(samples: Array) -> float:
    """Return the t statistic of a zero mean, after Hall's transformation for skewness."""
    n, mean, deviation = len(samples), float(samples.mean()), float(samples.std())
    if deviation <= 1e-12 * abs(mean):
        return math.copysign(math.inf, mean) if mean else 0.0
    t, skew = mean / deviation, float(np.mean(((samples - mean) / deviation) ** 3))
    return math.sqrt(n) * (t + skew * t**2 / 3 + skew**2 * t**3 / 27 + skew / (6 * n))
