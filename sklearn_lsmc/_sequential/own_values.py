"""Correcting the proxy with each scenario's own valuations, as far as their noise allows."""

import math
from dataclasses import dataclass

import numpy as np

from .._utils.typing import Array
from .tables import Pooled, Runs
from .twins import is_exact

#: With fewer valued scenarios than this, the proxy's misfit cannot be separated from the noise.
_FEWEST_ROWS = 8
#: If this many scenarios have the same exact value, the value function is taken to be flat there,
#: as it is at a floor or a cap.
_PLATEAU_SIZE = 20
#: Any scenario that is predicted within this many standard errors of such a plateau gets its value.
_PLATEAU_MARGIN = 3
#: The variance of the misfit is reduced by this many of its standard errors, so that noise alone
#: rarely leads to a correction.
_SIGNIFICANT = 2


@dataclass(frozen=True, eq=False)
class ScenarioCorrections:
    """A model in which each scenario's value is the proxy's plus an independent error term.

    ``deviation`` is the standard deviation of that term. ``valued`` is the pooled value of each
    scenario's runs, and ``credibility`` is the weight that it gets against the proxy's value.
    """

    valued: Array
    credibility: Array
    deviation: float

    @classmethod
    def of(cls, runs: Runs, near: Array, predicted: Array, errors: Array) -> "ScenarioCorrections":
        """Weigh the runs against the proxy in the scenarios at the sorted positions ``near``."""
        pooled = Pooled.of(runs)
        pooled = pooled.take(np.isin(pooled.scenario, near))
        places = np.searchsorted(near, pooled.scenario)
        valued, credibility = np.zeros((2, len(near)))
        if is_exact(runs):
            for level in _plateaus(pooled.value):
                is_on_plateau = np.abs(predicted - level) <= _PLATEAU_MARGIN * errors
                valued[is_on_plateau], credibility[is_on_plateau] = level, 1.0
            valued[places], credibility[places] = pooled.value, 1.0
            # Without noise, the residuals also measure the proxy's misfit in the other scenarios.
            misses = pooled.value - predicted[places]
            return cls(valued, credibility, math.sqrt(np.mean(misses**2)) if len(misses) else 0.0)
        own_variance, path_variance = _split_residuals(pooled, predicted[places], errors[places])
        if own_variance > 0:
            valued[places] = pooled.value
            credibility[places] = own_variance / (own_variance + path_variance / pooled.paths)
        return cls(valued, credibility, math.sqrt(own_variance))

    def mean(self, predicted: Array) -> Array:
        """Return the corrected values."""
        return (1 - self.credibility) * predicted + self.credibility * self.valued

    def draw(self, drawn: Array, rng: np.random.Generator) -> Array:
        """Correct a posterior draw of the proxy, and add a draw of the remaining error terms."""
        if not self.deviation:
            return self.mean(drawn)
        remaining = self.deviation * np.sqrt(1 - self.credibility)
        return self.mean(drawn) + remaining * rng.standard_normal(len(drawn))


def _plateaus(values: Array) -> Array:
    levels, counts = np.unique(values, return_counts=True)
    return levels[counts >= _PLATEAU_SIZE]


def _split_residuals(pooled: Pooled, predicted: Array, errors: Array) -> tuple[float, float]:
    """Return the variance of the scenarios' error terms, and the variance of one path.

    The first is the part of the residuals' variance that is clearly explained neither by noise nor
    by the proxy's standard error.
    """
    known = ~np.isnan(pooled.path_variance)
    if known.sum() < _FEWEST_ROWS:
        return 0.0, 0.0
    paths, path_variances = pooled.paths[known], pooled.path_variance[known]
    excess = ((pooled.value - predicted) ** 2 - errors**2)[known] - path_variances / paths
    shares = paths / paths.sum()
    mean = shares @ excess
    std_error = np.linalg.norm(shares * (excess - mean))
    return max(float(mean - _SIGNIFICANT * std_error), 0.0), float(shares @ path_variances)
