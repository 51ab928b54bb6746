"""The error of a figure that comes from having finitely many scenarios."""

import math

import numpy as np

from .._utils.parallel import root_seed, stream
from .._utils.typing import Array
from .._utils.warnings import warn
from ..measures import (
    ExceedanceProbability,
    ExpectedExcess,
    ExpectedShortfall,
    LevelMeasure,
    RiskMeasure,
    ValueAtRisk,
)

#: A standard error is unreliable if fewer than this many scenarios lie in the tail.
_FEWEST_IN_TAIL = 10
#: The density at a quantile is estimated from the order statistics this many standard errors to
#: either side. A narrower window would be noisier, and a wider one more biased.
_SPAN = 2.0
#: A measure whose error has no formula is bootstrapped with this many resamples, which gives the
#: error to about 5%.
_RESAMPLES = 200


def warn_if_few(n_beyond: int, remedy: str) -> None:
    """Warn that an error bar rests on too few scenarios."""
    if n_beyond < _FEWEST_IN_TAIL:
        warn(
            f"Only {n_beyond} scenarios lie in the tail, so neither the figure nor its error bar "
            f"is reliable. {remedy}"
        )


def scenario_error(
    measure: RiskMeasure,
    values: Array,
    weights: Array | None = None,
    remedy: str = "Use more scenarios.",
) -> float:
    """Return the standard error of a figure that is computed from independent scenarios.

    Any weights are treated as importance weights, which correct for scenarios that were drawn from
    a different distribution.
    """
    if not isinstance(measure, LevelMeasure):
        n_beyond = int(np.sum(measure.sign * (values - measure.tail_start(values, weights)) > 0))
    elif weights is None:  # With tied values, there may be none strictly beyond the quantile.
        n_beyond = int((1 - measure.level) * len(values) + 1e-9)
    else:
        mass = np.cumsum(weights[np.argsort(-measure.sign * values)]) / weights.sum()
        n_beyond = int(np.count_nonzero(mass <= 1 - measure.level + 1e-12))
    warn_if_few(n_beyond, remedy)
    return error_of_sampling(measure, values, weights, root_seed(0))


def error_of_sampling(
    measure: RiskMeasure, values: Array, weights: Array | None, seed: np.random.SeedSequence
) -> float:
    """Return the error of ``scenario_error``, without its warning about a sparse tail."""
    if isinstance(measure, ValueAtRisk):
        return _quantile_error(measure.sign * values, measure.level, weights)
    excess = np.maximum(measure.sign * (values - measure.tail_start(values, weights)), 0.0)
    n, n_beyond = len(values), int(np.count_nonzero(excess))
    if isinstance(measure, ExceedanceProbability):
        if weights is not None and 0 < n_beyond < n:
            return error_of_mean(excess > 0, weights)
        # Agresti and Coull's adjustment keeps the error positive when no exceedance is observed.
        share = (n_beyond + 2) / (n + 4)
        return math.sqrt(share * (1 - share) / n)
    if isinstance(measure, ExpectedExcess):
        return error_of_mean(excess, weights)
    if isinstance(measure, ExpectedShortfall):
        return error_of_mean(excess, weights) / (1 - measure.level)
    return _resampled_error(measure, values, weights, stream(seed))


def error_of_mean(values: Array, weights: Array | None) -> float:
    """Return the standard error of a mean over independent scenarios."""
    if weights is None:
        return float(values.std()) / math.sqrt(max(len(values) - 1, 1))
    deviations = values - np.average(values, weights=weights)
    return float(np.linalg.norm(weights * deviations) / weights.sum())


def _quantile_error(losses: Array, level: float, weights: Array | None) -> float:
    def quantiles(levels: Array | float) -> Array:
        if weights is None:
            return np.quantile(losses, levels)
        return np.quantile(losses, levels, weights=weights, method="inverted_cdf")

    spread = math.sqrt(level * (1 - level) / len(losses))
    if weights is not None:
        spread = error_of_mean(losses >= quantiles(level), weights) or spread
    levels = np.clip([level - _SPAN * spread, level + _SPAN * spread], 0, 1)
    slope = np.ptp(quantiles(levels)) / np.ptp(levels)
    return float(slope * spread)


def error_of_difference(
    measure: RiskMeasure, before: Array, after: Array, weights: Array | None
) -> float:
    """Return the sampling error of the difference between two figures on the same scenarios.

    A scenario affects a figure through its excess in the tail, or for a quantile through lying in
    the tail at all. The two figures' errors are correlated as these effects are.
    """
    effects = []
    for values in (before, after):
        excess = np.maximum(measure.sign * (values - measure.tail_start(values, weights)), 0.0)
        effect = excess if measure.averages_tail else 1.0 * (excess > 0)
        error = error_of_sampling(measure, values, weights, root_seed(0))
        effects.append(effect * error / (error_of_mean(effect, weights) or math.inf))
    return error_of_mean(effects[1] - effects[0], weights)


def _resampled_error(
    measure: RiskMeasure, values: Array, weights: Array | None, rng: np.random.Generator
) -> float:
    n = len(values)
    resamples = (rng.integers(n, size=n) for _ in range(_RESAMPLES))
    figures = [
        measure.figure(values[i], None if weights is None else weights[i]) for i in resamples
    ]
    return float(np.std(figures, ddof=1))
