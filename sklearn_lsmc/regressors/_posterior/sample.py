"""The fitting data in standard units."""

from dataclasses import dataclass, replace

import numpy as np

from ..._solvers.noise import relative_variances
from ..._utils.typing import Array

#: An extreme response is a bound on the value if this share of the rows, and this many, have it.
_BOUND_SHARE, _BOUND_ROWS = 0.05, 20
#: A bound can matter where the fit comes within this many of its standard deviations of it.
_NEAR_BOUND = 0.2
#: This share of the rows there may lie beyond it, as denoising knows the region only roughly.
_STRAY_SHARE = 0.015
#: Up to this many factors, a spline with every product of pairs has under 600 terms and is quick.
_MOST_FACTORS_IN_FULL = 24
#: Up to this many rows, a fit is quick however many factors it has.
_MOST_ROWS_IN_FULL = 256


@dataclass(frozen=True, eq=False)
class Scaling:
    """Standard units for the factors that vary, and for the response."""

    varying: Array
    center: Array
    scale: Array
    y_center: float
    y_scale: float
    #: The standardised values that the response rests on from above and below, or infinities.
    floor: float
    cap: float

    @classmethod
    def of(cls, X: Array, y: Array) -> "Scaling":
        """Measure a sample. A constant response has the scale zero."""
        varying = np.flatnonzero(X.max(axis=0) > X.min(axis=0))
        moments = np.array([_mean_and_deviation(X[:, j]) for j in varying]).reshape(-1, 2)
        y_center, y_scale = _mean_and_deviation(y)
        standard = (y - y_center) / (y_scale or 1.0)
        floor, cap = -_ceiling(-standard), _ceiling(standard)
        center, scale = moments.T.copy()
        return cls(varying, center, scale, y_center, y_scale, floor, cap)

    def with_plateaus(self, fitted: Array, y: Array) -> "Scaling":
        """Add the bounds that only noise crosses, in rows where the fit is far from them.

        Denoising leaves such values: it keeps a payoff's zeros, but makes other rows negative.
        """
        floor, cap = -_top_plateau(-fitted, -y), _top_plateau(fitted, y)
        return replace(self, floor=max(self.floor, floor), cap=min(self.cap, cap))

    def inputs(self, X: Array) -> Array:
        """Return a row for each standardised factor, and then a row of ones."""
        inputs = np.ones((len(self.varying) + 1, len(X)))
        np.subtract(X.T[self.varying], self.center[:, None], out=inputs[:-1])
        inputs[:-1] /= self.scale[:, None]
        return inputs

    def response(self, y: Array) -> Array:
        """Return standardised values."""
        return (y - self.y_center) / (self.y_scale or 1.0)


def _ceiling(y: Array) -> float:
    """Return the largest value if many rows have exactly that, as a capped payoff's do."""
    n_at_top = np.count_nonzero(y == y.max())
    return float(y.max()) if n_at_top >= max(_BOUND_SHARE * len(y), _BOUND_ROWS) else np.inf


def _top_plateau(fitted: Array, y: Array) -> float:
    """Return the value that most rows have where the fit is highest, if hardly any exceed it."""
    top = np.median(y[np.argsort(fitted)[-_BOUND_ROWS:]])
    near = y[fitted > top - _NEAR_BOUND * fitted.std()]
    is_plateau = np.count_nonzero(near == top) >= max(len(near) / 2, _BOUND_ROWS)
    return float(top) if is_plateau and np.mean(near > top) <= _STRAY_SHARE else np.inf


def _mean_and_deviation(values: Array) -> tuple[float, float]:
    # Measuring from a data point, in units of the range, neither cancels nor overflows.
    width = float(np.ptp(values))
    shifted = (values - values[0]) / (width or 1.0)
    return float(values[0] + width * shifted.mean()), width * float(shifted.std())


@dataclass(frozen=True, eq=False)
class Sample:
    """Standardised rows. ``counts`` are their paths and ``weights`` their precisions: mean one.

    ``cautious_weights`` are for the error bar. They are lower where a tail is noisier than the
    weights suppose.
    """

    inputs: Array
    y: Array
    counts: Array
    weights: Array
    cautious_weights: Array

    @classmethod
    def of(cls, scaling: Scaling, X: Array, y: Array, counts: Array) -> "Sample":
        """Standardise rows, taking the noise of a path to be the same everywhere."""
        counts = counts / counts.mean()
        return cls(scaling.inputs(X), scaling.response(y), counts, counts, counts)

    @property
    def n_factors(self) -> int:
        """The number of factors that vary."""
        return len(self.inputs) - 1

    @property
    def has_many_factors(self) -> bool:
        """Whether there are so many factors that the spline's terms are screened."""
        return self.n_factors > _MOST_FACTORS_IN_FULL

    @property
    def is_large(self) -> bool:
        """Whether the members give up some numerical precision to save time."""
        return self.has_many_factors and len(self.y) > _MOST_ROWS_IN_FULL

    def reweighed(self, residuals: Array) -> "Sample":
        """Return the sample weighted by the noise that a first fit's residuals show."""
        data = self.inputs[:-1], self.y - residuals, self.counts * residuals**2
        weights = self.counts / relative_variances(*data)
        cautious = np.minimum(weights, self.counts / relative_variances(*data, follow_tails=True))
        scale = weights.mean()
        return replace(self, weights=weights / scale, cautious_weights=cautious / scale)


def merge_copies(X: Array, y: Array, counts: Array | None) -> tuple[Array, Array, Array]:
    """Turn rows that repeat one scenario and one value into a single row of their total weight.

    Copies then say nothing about the noise, and repeating a row is the same as weighting it.
    Rows of one scenario whose values differ are real replicates, and stay apart.
    """
    counts = np.ones(len(y)) if counts is None else counts
    if any(len(np.unique(column)) == len(y) for column in X.T):
        return X, y, counts
    _, first, scenario = np.unique(X, axis=0, return_index=True, return_inverse=True)
    scenario = scenario.ravel()
    has_replicates = np.bincount(scenario, y != y[first][scenario]) > 0
    target = np.where(has_replicates[scenario], np.arange(len(y)), first[scenario])
    totals = np.bincount(target, counts, len(y))
    kept = totals > 0
    return X[kept], y[kept], totals[kept]
