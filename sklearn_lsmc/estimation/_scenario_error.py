"""The error of a figure that comes from having finitely many scenarios."""

import math

import numpy as np

from .._parallel import root_seed, stream
from .._typing import Array
from .._warnings import warn
from ..measures import (
    ExceedanceProbability,
    ExpectedExcess,
    ExpectedShortfall,
    LevelMeasure,
    RiskMeasure,
    ValueAtRisk,
)

#: A standard error from fewer scenarios in the tail than this cannot be trusted.
_FEWEST_IN_TAIL = 10
#: A quantile's error is read off the order statistics this many standard errors either side.
_SPAN = 2.0
#: A measure without a formula is computed on this many resamples, for an error good to 5%.
_RESAMPLES = 200


def warn_if_few(n_beyond: int, remedy: str) -> None:
    """Warn that an error bar rests on too few scenarios."""
    if n_beyond < _FEWEST_IN_TAIL:
        warn(
            f"Only {n_beyond} scenarios lie in the tail, so neither the figure nor its error bar "
            f"is reliable. {remedy}"
        )


def scenario_error(measure: RiskMeasure, values: Array, remedy: str) -> float:
    """Return the standard error of a figure that comes from these being independent draws."""
    n = len(values)
    excess = np.maximum(measure.sign * (values - measure.tail_start(values)), 0.0)
    n_beyond = int(np.count_nonzero(excess))
    if isinstance(measure, LevelMeasure):  # On a plateau, none need lie strictly beyond.
        n_beyond = int((1 - measure.level) * n + 1e-9)
    warn_if_few(n_beyond, remedy)
    if isinstance(measure, ValueAtRisk):
        return _quantile_error(measure.sign * values, measure.level)
    if isinstance(measure, ExceedanceProbability):
        # Agresti and Coull's adjustment: seeing no exceedance is not knowing there is none.
        share = (n_beyond + 2) / (n + 4)
        return math.sqrt(share * (1 - share) / n)
    of_mean_excess = float(excess.std()) / math.sqrt(max(n - 1, 1))
    if isinstance(measure, ExpectedExcess):
        return of_mean_excess
    if isinstance(measure, ExpectedShortfall):
        return of_mean_excess / (1 - measure.level)
    return _resampled_error(measure, values)


def _quantile_error(losses: Array, level: float) -> float:
    spread = math.sqrt(level * (1 - level) / len(losses))
    levels = np.clip([level - _SPAN * spread, level + _SPAN * spread], 0, 1)
    slope = np.ptp(np.quantile(losses, levels)) / np.ptp(levels)
    return float(slope * spread)


def _resampled_error(measure: RiskMeasure, values: Array) -> float:
    rng, n = stream(root_seed(0)), len(values)
    figures = [measure.figure(values[rng.integers(n, size=n)]) for _ in range(_RESAMPLES)]
    return float(np.std(figures, ddof=1))
