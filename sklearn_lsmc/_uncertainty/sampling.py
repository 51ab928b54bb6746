"""The error of a figure that comes from having finitely many scenarios."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from .._utils.parallel import root_seed, stream
from .._utils.typing import Array, Data
from .._utils.warnings import warn
from .._validation.copies import count_copies
from .._validation.frames import plain
from ..measures import (
    ExceedanceProbability,
    ExpectedExcess,
    ExpectedShortfall,
    LevelMeasure,
    RiskMeasure,
    ValueAtRisk,
)
from .sources import N_DRAWS

#: A standard error is unreliable if fewer than this many scenarios lie in the tail.
FEWEST_IN_TAIL = 10
#: The density at a quantile is estimated from the order statistics this many standard errors to
#: either side. A narrower window would be noisier, and a wider one more biased.
_SPAN = 2.0


def warn_if_few(n_beyond: int, remedy: str) -> None:
    """Warn that an error bar rests on too few scenarios."""
    if n_beyond < FEWEST_IN_TAIL:
        warn(
            f"Only {n_beyond} scenarios lie in the tail, so neither the figure nor its error bar "
            f"is reliable. {remedy}"
        )


def scenario_error(
    measure: RiskMeasure,
    values: Array,
    weights: Array | None = None,
    remedy: str = "Use more scenarios.",
    order: Array | None = None,
    scenarios: Data = None,
) -> float:
    """Return the standard error of a figure that is computed from independent scenarios.

    Any weights are treated as importance weights, which correct for scenarios that were drawn from
    a different distribution. If the ``order`` that sorts the values is known, it saves time.
    Pass any ``scenarios`` that the user gave, so that copies among them count once.
    """
    if not isinstance(measure, LevelMeasure):
        n_beyond = int(np.sum(measure.sign * (values - measure.tail_start(values, weights)) > 0))
    elif weights is None:  # With tied values, there may be none strictly beyond the quantile.
        n_beyond = int((1 - measure.level) * len(values) + 1e-9)
    else:
        mass = np.cumsum(weights[np.argsort(-measure.sign * values)]) / weights.sum()
        n_beyond = int(np.count_nonzero(mass <= 1 - measure.level + 1e-12))
    warn_if_few(n_beyond, remedy)
    factor = 1.0 if scenarios is None else copies_factor(scenarios)
    if isinstance(measure, ValueAtRisk) and weights is None and order is not None:
        below = measure.level if measure.sign > 0 else 1 - measure.level
        quantiles = partial(_sorted_quantiles, values, order)
        return _error_from_slope(quantiles, below, len(values) / factor**2)
    return factor * error_of_sampling(measure, values, weights)


def copies_factor(scenarios: Data) -> float:
    """Return by how much copies among the scenarios raise a sampling error, and warn of them."""
    table = plain(scenarios)
    numbers = table.select_dtypes("number") if isinstance(table, pd.DataFrame) else table
    return math.sqrt(count_copies(np.asarray(numbers)))


def error_of_sampling(measure: RiskMeasure, values: Array, weights: Array | None) -> float:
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
    return _resampled_error(measure, values, weights)


def error_of_mean(values: Array, weights: Array | None) -> float:
    """Return the standard error of a mean over independent scenarios."""
    if weights is None:
        return float(values.std()) / math.sqrt(max(len(values) - 1, 1))
    deviations = values - np.average(values, weights=weights)
    return float(np.linalg.norm(weights * deviations) / weights.sum())


def _quantile_error(losses: Array, level: float, weights: Array | None) -> float:
    if weights is None:
        return _error_from_slope(partial(np.quantile, losses), level, len(losses))
    quantiles = partial(np.quantile, losses, weights=weights, method="inverted_cdf")
    spread = error_of_mean(losses >= quantiles(level), weights)
    return _error_from_slope(quantiles, level, len(losses), spread)


def _error_from_slope(
    quantiles: Callable[[Array], Array], level: float, size: float, spread: float = 0.0
) -> float:
    """Return a quantile's error, given that of the share beyond it unless the weights are equal."""
    spread = spread or math.sqrt(level * (1 - level) / size)
    levels = np.clip([level - _SPAN * spread, level + _SPAN * spread], 0, 1)
    return float(np.ptp(quantiles(levels)) / np.ptp(levels) * spread)


def _sorted_quantiles(values: Array, order: Array, levels: Array) -> Array:
    ranks = levels * (len(values) - 1)
    low, high = (values[order[each(ranks).astype(int)]] for each in (np.floor, np.ceil))
    return low + ranks % 1 * (high - low)


def _resampled_error(measure: RiskMeasure, values: Array, weights: Array | None) -> float:
    n, rng = len(values), stream(root_seed(0))
    resamples = (rng.integers(n, size=n) for _ in range(N_DRAWS))
    figures = [
        measure.figure(values[i], None if weights is None else weights[i]) for i in resamples
    ]
    return float(np.std(figures, ddof=1))
