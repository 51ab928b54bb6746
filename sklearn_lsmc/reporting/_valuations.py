"""Valuations by the cash-flow model, together with the proxy's predictions for them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from .._utils.typing import Array

#: The noise of a path is estimated from this many runs of similar value, which gives its standard
#: deviation to within about 10%.
_NEIGHBOURS = 50


class MeanError(NamedTuple):
    """The mean of the proxy's errors over some valuations."""

    value: float
    std_error: float
    degrees_of_freedom: float


@dataclass(frozen=True)
class Valuations:
    """Scenarios with their values and predictions.

    ``std_error`` is the stated standard error, or zero if none was stated. ``noise`` is an upper
    estimate of the standard error. It equals ``std_error`` unless it had to be inferred from other
    runs. ``weights`` are numbers of paths.
    """

    X: Array
    values: Array
    predicted: Array
    std_error: Array
    noise: Array
    weights: Array

    def __len__(self) -> int:
        return len(self.values)

    @property
    def errors(self) -> Array:
        """The predictions minus the values."""
        return self.predicted - self.values

    @property
    def rank_correlation(self) -> float | None:
        """Spearman's correlation of the predictions with the values, unless either is constant."""
        if not np.ptp(self.values) or not np.ptp(self.predicted):
            return None
        return float(stats.spearmanr(self.predicted, self.values).statistic)

    def take(self, rows: Array) -> "Valuations":
        """Return some of the rows."""
        return Valuations(**{name: column[rows] for name, column in vars(self).items()})

    def mean_error(self) -> MeanError:
        """Return the mean error of two or more rows.

        Its standard error comes from their scatter, but is never less than their noise implies.
        """
        shares = self.weights / self.weights.sum()
        mean = float(shares @ self.errors)
        scatter = np.sum((shares * (self.errors - mean)) ** 2 / (1 - shares))
        variance = max(scatter, np.sum((shares * self.std_error) ** 2))
        return MeanError(mean, math.sqrt(variance), max(1 / (shares @ shares) - 1, 1.0))

    def path_variance_at(self, predicted: Array) -> Array:
        """Return the variance of one path, from the residuals of the rows of similar value."""
        order = np.argsort(self.predicted)
        sums = np.append(0, np.cumsum((self.weights * self.errors**2)[order]))
        count = min(_NEIGHBOURS, len(self))
        starts = np.searchsorted(self.predicted[order], predicted) - count // 2
        starts = starts.clip(0, len(self) - count)
        return (sums[starts + count] - sums[starts]) / count


def root_mean_square(values: Array) -> float:
    """Return the root of the mean of the squares."""
    return math.sqrt(np.mean(values**2))
