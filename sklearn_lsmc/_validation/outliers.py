"""Find the cells of a risk factor that hold a missing-value marker, or a number in other units.

A marker is a placeholder such as -999. A real factor can have a heavy tail, so a value is not
suspect just because it is extreme. It is suspect if it looks like a marker and is separated from
the other values, or if the gap between it and the others is too wide for the factor's own tail.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._utils.typing import Array
from .region import column_ranges
from .screening import (
    ABSURD,
    FEWEST_VALUES,
    MARKER_GAP,
    Finding,
    is_nines,
    is_round_marker,
    list_numbers,
    nines_among_fractions,
    thinned,
)

#: An outlier is at least this many times as far from the median as any ordinary value. For a normal
#: factor that is about 30 standard deviations, which is more than any real model jumps.
_OUTLIER_RATIO = 8.0
#: The same ratio for 0, 1, 99 or 1000. These can be real values, but are seldom isolated by chance.
_ROUND_RATIO = 3.0
#: A number that consists of nines and is at least this large is unlikely to be a real value.
_LONG_NINES = 999
#: The heaviness of the tail is estimated from at most this many values, to stay within the tail.
_TAIL_VALUES = 30
#: With fewer values than this, that estimate is too noisy to use.
_FEWEST_TAIL_VALUES = 8
#: A gap is reported if a Pareto tail of that heaviness would produce it with less than this
#: probability. The probability is so small because one job can screen thousands of columns.
_FALSE_ALARM = 1e-6
#: A positive marker could also be a cap or a count, so it is accepted as a real value if its gap
#: has more than this probability.
_PLAUSIBLE_CAP = 1e-3
#: A cap would hardly ever be reached if its gap were more than this multiple of the others' range.
_FURTHEST_CAP = 10.0
#: Data errors are rare, so more distinct extreme values than this are taken to be real.
_MOST_VALUES = 20
#: So are extreme values in more than this share of the rows, unless they are in no more than this
#: many rows. Only long runs of nines and absurdly large values are reported at any frequency.
_MOST_SHARE, _FEW_ROWS = 0.005, 3
#: A factor with at least this many evenly spaced levels is a grid. A grid has no tail that could
#: explain a distant value.
_GRID_LEVELS = 5
#: The steps of a grid may differ by this share, which allows for levels that have been rounded.
_GRID_TOLERANCE = 1e-3


def outlier_findings(
    X: Array,
    names: Sequence[Any] | None,
    table: str = "X",
    *,
    positions: Array | None = None,
    ranges: Array | None = None,
) -> Iterator[Finding]:
    """Yield a finding for each column of ``X`` that has suspect cells.

    If ``X`` is a subset of the user's rows, ``positions`` gives their original row numbers. Rows
    with a negative position are used for comparison, but are never reported. ``ranges`` holds the
    minimum and maximum of each column, if they are already known.
    """
    if len(X) < FEWEST_VALUES:
        return
    for j in _candidate_columns(X, column_ranges(X) if ranges is None else ranges):
        column = np.ascontiguousarray(X[:, j])
        is_suspect = _suspect_cells(column)
        cells = np.flatnonzero(is_suspect if positions is None else is_suspect & (positions >= 0))
        if not len(cells):
            continue
        rows, others = cells if positions is None else positions[cells], column[~is_suspect]
        values = np.unique(column[cells])
        held = f"{values[0]:.10g}" + (f" to {values[-1]:.10g}" if len(values) > 1 else "")
        name = f"x{j}" if names is None else str(names[j])
        message = (
            f"Column {j if names is None else repr(name)} of {table} holds {held} in "
            f"{list_numbers(rows, 'row')} (counting from 0), while its other values span "
            f"{others.min():.4g} to {others.max():.4g}. That looks like a marker for a missing "
            "value, or a number in other units. One such cell can distort the whole proxy, so "
            "correct or drop those rows."
        )
        yield Finding("marker", name, rows, message)


def _candidate_columns(X: Array, ranges: Array) -> list[int]:
    """Return the columns whose extremes deserve a closer look."""
    subsample = np.sort(thinned(X), axis=0)
    size = len(subsample)
    low, middle, high = subsample[[size // 8, size // 2, -1 - size // 8]]
    spread = np.maximum(middle - low, high - middle)
    is_far = np.abs(ranges - middle).max(axis=0) / _OUTLIER_RATIO > spread
    may_hold_nines = np.abs(ranges).max(axis=0) >= _LONG_NINES
    return [
        j
        for j, ends in enumerate(ranges.T.tolist())
        if is_far[j]
        or any(map(_looks_like_marker, ends))
        or (may_hold_nines[j] and _inner_nines(X[:, j]))
    ]


def _looks_like_marker(value: float) -> bool:
    return is_nines(value) or is_round_marker(value) or abs(value) >= ABSURD


def _is_surely_marker(value: float) -> bool:
    return (is_nines(value) and abs(value) >= _LONG_NINES) or abs(value) >= ABSURD


def _inner_nines(column: Array) -> list[float]:
    """Return values such as -999 that lie inside the range of a column of non-integers.

    The minimum and the maximum are left out, because they may be a floor or a cap.
    """
    nines = filter(_is_surely_marker, nines_among_fractions(column))
    return [value for value in nines if column.min() < value < column.max()]


def _suspect_cells(column: Array) -> Array:
    """Return a mask of the markers, and of the outliers among the remaining values."""
    is_suspect, rest = np.zeros(len(column), bool), column
    while markers := _markers_at_ends(rest) or _inner_nines(rest):
        is_suspect |= np.isin(column, markers)
        rest = column[~is_suspect]
    middle = _approximate_median(rest)
    limit = _outlier_distance(rest, middle)
    return is_suspect | (np.abs(column - middle) >= limit) if limit else is_suspect


def _approximate_median(column: Array) -> float:
    subsample = np.sort(thinned(column))
    return float(subsample[len(subsample) // 2])


def _are_few(is_marked: Array) -> bool:
    return bool(np.count_nonzero(is_marked) <= max(_FEW_ROWS, _MOST_SHARE * len(is_marked)))


def _markers_at_ends(column: Array) -> list[float]:
    """Return the minimum and the maximum, if they look like markers and are isolated."""
    ends = [
        end
        for end in (float(column.min()), float(column.max()))
        if _is_surely_marker(end) or (_looks_like_marker(end) and _are_few(column == end))
    ]
    markers = []
    for end in ends:
        others = column[(column != ends[0]) & (column != ends[-1])]
        if not len(others) or not np.ptp(others):  # The other end may be a flag's rare value.
            others = column[column != end]
        if not len(others):
            continue
        low, high = others.min(), others.max()
        if low == high and not _is_surely_marker(end):  # A flag may take any two round values.
            continue
        gap = max(low - end, end - high)
        if end > max(high, 0) and _may_be_cap(end, others):
            continue
        if _is_surely_marker(end):
            is_apart = gap > MARKER_GAP * (high - low) or end < 0 <= low
        else:
            least_gap = (_ROUND_RATIO - 1) / 2 * (high - low)
            is_apart = gap > least_gap and _is_continuous_or_grid(others)
        if is_apart:
            markers.append(end)
    return markers


def _is_continuous_or_grid(column: Array) -> bool:
    """Test whether a factor is continuous or a grid, rather than a few amounts or mostly zero."""
    subsample = thinned(column)
    return len(np.unique(subsample)) > len(subsample) / 2 or _is_grid(subsample)


def _is_grid(column: Array) -> bool:
    """Test whether the levels are evenly spaced and all common, unlike the tail of a count."""
    levels, counts = np.unique(column, return_counts=True)
    if len(levels) < _GRID_LEVELS or counts.min() < max(counts.mean() / 2, _FEW_ROWS):
        return False
    return bool(np.allclose(np.diff(levels), levels[1] - levels[0], rtol=_GRID_TOLERANCE, atol=0))


def _greatest_distances(distances: Array) -> Array:
    """Return the largest distinct non-zero distances, in decreasing order."""
    needed = _MOST_VALUES + _TAIL_VALUES + 1
    # A subsample gives a lower bound on those distances, so the smaller ones need not be sorted.
    subsample = np.unique(thinned(distances))
    floor = subsample[-needed - 1] if len(subsample) > needed else 0
    return np.unique(distances[distances > floor])[::-1][:needed]


def _outlier_distance(column: Array, middle: float) -> float | None:
    """Return the distance from the median at which the outliers begin, or None without any."""
    distances = np.abs(column - middle)
    top = _greatest_distances(distances)
    is_jump = top[:-1] / _OUTLIER_RATIO > top[1:]
    for last in np.flatnonzero(is_jump[:_MOST_VALUES])[::-1].tolist():
        is_inside = distances < top[last]
        if not _are_few(~is_inside):
            continue
        if _gap_probability(top, last, 1.0) < _FALSE_ALARM or _is_grid(column[is_inside]):
            return float(top[last])
    return None


def _may_be_cap(value: float, others: Array) -> bool:
    """Test whether the tail of the other values could plausibly reach up to ``value``."""
    if value - others.max() > _FURTHEST_CAP * np.ptp(others):
        return False
    middle = _approximate_median(others)
    top = np.append(value - middle, _greatest_distances(np.abs(others - middle)))
    return _gap_probability(top, 0, 0.0) > _PLAUSIBLE_CAP


def _gap_probability(top: Array, index: int, default: float) -> float:
    """Return the probability of a gap as wide as the one after ``top[index]``.

    In a Pareto tail, the gaps between the sorted log distances, multiplied by their ranks, are
    independent exponential variables with a common mean (Rényi's representation). The ratio of one
    of them to the mean of the others therefore has an F distribution. If too few values follow the
    gap, the result is ``default``.
    """
    scaled = -np.diff(np.log(top)) * np.arange(1, len(top))
    following = scaled[index + 1 : index + 1 + _TAIL_VALUES]
    if len(following) < _FEWEST_TAIL_VALUES or not following.any():
        return default
    return float((1 + max(scaled[index], 0) / following.sum()) ** -len(following))
