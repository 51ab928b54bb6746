"""The region in which a proxy was fitted, and tests for scenarios that lie outside it.

The region is described by the range of each factor, and by its ridges. When factors are strongly
correlated, the fitting data lies along a narrow ridge, and some linear combination of the factors
hardly varies. A scenario is off the ridge if that combination is outside its own range.

Each range has a margin on either side, which estimates how far a new sample from the same
distribution could go beyond it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._utils.limits import ROUNDING
from .._utils.typing import Array
from .screening import thinned

#: The rows are split into this many interleaved groups, because NumPy finds their extremes much
#: faster than those of a narrow array. The number is prime, so that no group coincides with the
#: period of a Sobol sequence or a grid.
_GROUPS = 127
#: With more than this many rows, it pays to split them into a multiple of the groups first...
_MANY_ROWS = 10_000
#: ...with about this many numbers per group, because NumPy reduces long contiguous blocks fastest.
_RUN_LENGTH = 16
#: A margin is this multiple of the distance between the most extreme row and the row of about this
#: rank. The multiple is a compromise between false alarms on new data and missed extrapolation.
_SPACINGS, _INNER_RANK = 3.2, 20
#: The heaviness of a tail is the ratio of those two rows' distances from the middle. Above this
#: value, which is roughly that of a normal tail, the margin grows in proportion...
_NORMAL_HEAVINESS = 1.5
#: ...by at most this factor, so that one outlier cannot switch the check off.
_MOST_WIDENING = 10
#: A margin is at least this share of the range, since the extreme rows of a bounded factor are very
#: close together.
_LEAST_MARGIN = 0.1
#: A small sample shows less of its distribution's range, so that share is also at least this number
#: divided by the number of rows.
_SMALL_SAMPLE_MARGIN = 10
#: A scenario only counts as outside a range once it has crossed this share of the margin, because a
#: proxy is still usable just beyond its data.
_OUTSIDE_MARGIN_SHARE = 0.25
#: The same for a ridge. It is larger because a ridge's range is measured on a subsample.
_RIDGE_MARGIN_SHARE = 0.5
#: This is added to a ridge's margins, so that rounding does not break an exact linear relation.
_RIDGE_ROUNDING = 1e-4
#: A combination of the standardised factors defines a ridge if its variance is below this. For two
#: factors, that means a correlation above 0.7 in absolute value.
_RIDGE_VARIANCE = 0.3
#: Ridges are only looked for with at most this many factors, and with at least this many rows per
#: factor. Otherwise the sample correlations would show ridges by chance.
_MOST_RIDGE_FACTORS, _RIDGE_ROWS_PER_FACTOR = 60, 10
#: A factor is reported if the rows outside its range exceed this count plus this multiple of the
#: number expected at one end. Both are generous, to avoid false alarms.
_CHANCE_ROWS, _CHANCE_MULTIPLE = 5, 20
#: A message names at most this many factors, to stay readable.
MOST_NAMED = 5


def group_extremes(X: Array) -> tuple[Array, Array]:
    """Return the minimum and maximum of each column in each group of rows. NaN propagates."""
    if len(X) < 2 * _GROUPS:
        return X, X
    width = _GROUPS * (max(_RUN_LENGTH // X.shape[1], 1) if len(X) > _MANY_ROWS else 1)
    whole, rest = np.split(X, [len(X) // width * width])
    parts = [whole] if X.flags.c_contiguous else [column[:, None] for column in whole.T]
    extremes = []
    for reduce in (np.minimum.reduce, np.maximum.reduce):
        wide = [reduce(part.reshape(-1, width, part.shape[1])) for part in parts]
        groups = reduce(np.hstack(wide).reshape(-1, _GROUPS, X.shape[1]))
        last = reduce(np.array(rest.T, order="C"), axis=1)[None] if len(rest) else rest
        extremes.append(np.vstack([groups, last]))
    return extremes[0], extremes[1]


def column_ranges(X: Array) -> Array:
    """Return two rows: the minimum and the maximum of each column."""
    lows, highs = group_extremes(X) if X.flags.c_contiguous else (X, X)
    return np.array([lows.min(axis=0), highs.max(axis=0)])


def _bounds(X: Array) -> Array:
    """Return four rows: each column's minimum and maximum, and its margins below and above."""
    lows, highs = (np.sort(extremes, axis=0) for extremes in group_extremes(X))
    low, high = lows[0], highs[-1]
    rank = min(_INNER_RANK, len(lows) // 3)
    middle = (lows[len(lows) // 2] + highs[len(lows) // 2]) / 2
    margins = []
    for end, inner in ((low, lows[rank]), (high, highs[-1 - rank])):
        # The heavier the tail, the further out a new extreme may lie. A rare flag has no tail.
        heaviness = np.abs(end - middle) / np.where(inner == middle, np.inf, np.abs(inner - middle))
        spacing = np.abs(end - inner) * np.clip(heaviness / _NORMAL_HEAVINESS, 1, _MOST_WIDENING)
        least_share = max(_LEAST_MARGIN, _SMALL_SAMPLE_MARGIN / len(X))
        margins.append(np.maximum(_SPACINGS * spacing, least_share * (high - low)))
    rounding = ROUNDING * np.maximum(np.abs(low), np.abs(high))
    return np.array([low, high, margins[0] + rounding, margins[1] + rounding])


def _beyond(X: Array, bounds: Array, share: float) -> Array:
    """Return a mask of the cells that exceed their range by more than ``share`` of the margin."""
    low, high, below, above = bounds
    return (low - share * below > X) | (high + share * above < X)


@dataclass(frozen=True, eq=False)
class Region:
    """The bounds of each factor, and of the linear combinations of factors that hardly varied."""

    n_rows: int
    bounds: Array
    ridges: Array
    ridge_bounds: Array

    def __post_init__(self) -> None:
        n_factors, n_ridges = self.ridges.shape
        shapes = self.bounds.shape, self.ridge_bounds.shape
        if shapes != ((4, n_factors), (4, n_ridges)) or not self.n_rows >= 1:
            raise ValueError("the fitted region is inconsistent")

    @classmethod
    def of(cls, X: Array) -> "Region":
        """Return the region that the fitting rows cover."""
        if len(X) < _GROUPS:
            # In a small sample, repeated rows would make the edge of the range look dense.
            X = np.unique(X, axis=0)
        bounds = _bounds(X)
        subsample = thinned(X) - bounds[0]
        ridges = np.empty((X.shape[1], 0))
        if 1 < X.shape[1] <= min(_MOST_RIDGE_FACTORS, len(subsample) // _RIDGE_ROWS_PER_FACTOR):
            ridges = _find_ridges(subsample, bounds[1] - bounds[0])
        if not ridges.size:
            return cls(len(X), bounds, ridges, np.empty((4, 0)))
        ridge_bounds = _bounds(subsample @ ridges)
        ridge_bounds[2:] += _RIDGE_ROUNDING
        return cls(len(X), bounds, ridges, ridge_bounds)

    def merged(self, other: "Region") -> "Region":
        """Return the region that covers both sets of rows. It has no ridges."""
        bounds = np.maximum(self.bounds, other.bounds)
        bounds[0] = np.minimum(self.bounds[0], other.bounds[0])
        return Region(self.n_rows + other.n_rows, bounds, self.ridges[:, :0], np.empty((4, 0)))

    def outside(self, X: Array) -> Array:
        """Return a mask of the cells that are clearly outside their factor's range."""
        return _beyond(X, self.bounds, _OUTSIDE_MARGIN_SHARE)

    def far_outside(self, X: Array) -> Array:
        """Return a mask of the cells that a new sample of fitting data would not have reached."""
        return _beyond(X, self.bounds, 1.0)

    def off_ridge(self, X: Array) -> Array:
        """Return a mask of the scenarios that are off each ridge, with one column per ridge."""
        return _beyond((X - self.bounds[0]) @ self.ridges, self.ridge_bounds, _RIDGE_MARGIN_SHARE)

    def ridge_factors(self, off_ridge: Array) -> list[int]:
        """Return the positions of the two main factors of the ridge that most scenarios are off."""
        ridge = off_ridge.sum(axis=0).argmax()
        shares = np.abs(self.ridges[:, ridge]) * (self.bounds[1] - self.bounds[0])
        return sorted(np.argsort(-shares)[:2].tolist())

    def describe_extrapolation(self, X: Array, ranges: Array, names: Sequence[str]) -> str | None:
        """Describe how ``X`` leaves the fitted ranges, or return None if no warning is needed.

        ``ranges`` holds the minimum and maximum of each column of ``X``.
        """
        suspects = self.outside(ranges).any(axis=0)
        if not suspects.any():
            return None
        is_flagged = self.far_outside(ranges).any(axis=0)
        # Of rows from the fitting distribution, about one in n_rows passes each end of a range.
        subsample = thinned(X)
        allowed = _CHANCE_ROWS + _CHANCE_MULTIPLE * len(subsample) / self.n_rows
        is_flagged |= self.outside(subsample).sum(axis=0) > allowed
        parts = []
        for j in np.flatnonzero(is_flagged)[:MOST_NAMED]:
            low, high = self.bounds[:2, j]
            count = np.count_nonzero((X[:, j] < low) | (X[:, j] > high))
            parts.append(
                f"{names[j]!r} was fitted from {low:.4g} to {high:.4g}, and {count:,} of "
                f"{len(X):,} rows lie outside that range (the rows span {ranges[0, j]:.4g} to "
                f"{ranges[1, j]:.4g})"
            )
        return "; ".join(parts) or None


def _find_ridges(shifted: Array, widths: Array) -> Array:
    """Return the linear combinations of the factors that hardly vary, one per column."""
    scaled = shifted / np.where(widths > 0, widths, 1.0)
    scaled -= scaled.mean(axis=0)
    products = scaled.T @ scaled / len(scaled)
    deviations = np.sqrt(products.diagonal())
    varying = np.flatnonzero(deviations > ROUNDING)
    deviations = deviations[varying]
    correlation = products[np.ix_(varying, varying)] / np.outer(deviations, deviations)
    variances, directions = np.linalg.eigh(correlation)
    narrow = directions[:, variances < _RIDGE_VARIANCE]
    ridges = np.zeros((len(widths), narrow.shape[1]))
    ridges[varying] = narrow / (deviations * widths[varying])[:, None]
    return ridges
