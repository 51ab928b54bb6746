"""Cheap checks for data that is valid but almost certainly wrong. They never change the data.

A marker is a placeholder, such as -999 or 1e30, that a model writes when a run has failed.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._utils.typing import Array

#: The round numbers that models write for a failed run: 0, 1, and powers of ten from 1,000 up.
_ROUND_MARKERS = re.compile(r"0|1|10{3,}|1e\+\d+")
#: The markers that consist of nines, such as 999 or 99.99.
_NINES = re.compile(r"9{2,}(\.9+)?|9\.9+e\+\d+")
#: An extreme value is isolated if its gap to the other values exceeds this multiple of their range.
#: A small gap is enough if the value looks like a marker. Any other value needs a very large one,
#: since payoffs can have heavy tails.
MARKER_GAP, _ANY_GAP = 0.25, 30.0
#: A suspect value is taken for a floor or a cap if the others come within this share of their
#: range.
_FLOOR_OR_CAP_GAP = 0.02
#: Fewer distinct values than this say too little about a column. They could be a digital payoff or
#: the levels of a real factor, so neither a gap nor consecutive numbers mean anything.
FEWEST_VALUES = 30
#: Zero and one are often real payoffs, so they are suspect only in at most this share of the rows.
_MOST_ROUND_SHARE = 0.02
#: One marker can hide a smaller one, so the extremes are examined up to this many times.
_MOST_PASSES = 3
#: A subsample of about this many rows shows where the bulk of a column lies. It keeps the checks
#: cheap compared with a fit or a prediction.
_SUBSAMPLE_ROWS = 1_024
#: Markers inside the range of the values are looked for in about this many rows. In a larger
#: sample, such a marker only matters if it is frequent.
_MOST_SCANNED = 2**14
#: The smallest marker that consists of nines. A single 9 is too often a real value.
_SMALLEST_NINES = 99
#: A message lists at most this many rows, to stay readable.
_MOST_LISTED = 10
#: No real value or factor is this large.
ABSURD = 1e20
#: The column names that suggest an id, such as Scenario, sim_no or Unnamed: 0.
_ID_NAME = re.compile(
    r"(^|[^a-z])(s[cz]en(ario)?|sim(ulation)?|run|trial|path|row|id|idx|index|nr|no|number|unnamed)"
    r"($|[^a-z]|id|n[or])",
    re.IGNORECASE,
)
#: Two scenarios count as the same if they agree to this share of each factor's size, which allows
#: for the digits that a spreadsheet drops.
_SAME = 1e-8
#: Ids may have gaps, as after filtering, but span less than this many times their number.
_MOST_ID_SPREAD = 10
#: A column that is named like an id may repeat each value this many times on average, as it does
#: when a scenario has one row per path.
_MOST_ID_REPEATS = 16
#: From this many rows on, distinct whole numbers that start above 1 can be ids as well. In fewer
#: rows, they could be a grid of a real factor, such as spots from 50 to 150.
_SURELY_NO_GRID = 500
#: A grid of a real factor affects the values, so an id's correlation with them must be below this.
_MOST_ID_CORRELATION = 0.3


class Finding(NamedTuple):
    """A problem in the data: its kind, its column and rows, and a message for the user."""

    kind: str
    column: str
    rows: Array
    message: str


def thinned(rows: Array, size: int = _SUBSAMPLE_ROWS) -> Array:
    """Return about ``size`` rows. The stride is odd, as an even one unbalances a Sobol design."""
    return rows[:: len(rows) // size | 1]


def list_numbers(numbers: Array, noun: str) -> str:
    """List the first few row or run numbers, for use in a message."""
    listed = ", ".join(map(str, numbers[:_MOST_LISTED]))
    if len(numbers) > _MOST_LISTED:
        listed += f" and {len(numbers) - _MOST_LISTED:,} more"
    return f"{noun} {listed}" if len(numbers) == 1 else f"{noun}s {listed}"


def is_among(rows: Array, others: Array) -> Array:
    """Return whether each row equals one of the other rows."""
    found = np.isin(rows[:, 0], others[:, 0])
    known = set(map(tuple, others.tolist()))
    found[found] = [tuple(row) in known for row in rows[found].tolist()]
    return found


def is_fitted_scenario(X: Array, fitted: Array) -> Array:
    """Return whether each row equals a fitting scenario, up to a spreadsheet's rounding."""
    sizes = np.abs(fitted).max(axis=0)
    sizes[sizes == 0] = 1.0
    tree = KDTree(fitted / sizes)
    return np.isfinite(tree.query(X / sizes, p=np.inf, distance_upper_bound=_SAME)[0])


def find_markers(y: Array) -> list[float]:
    """Return the values that look like markers, except those that could be a floor or a cap."""
    if not (suspects := _suspect_values(y)):
        return []
    others = y[~np.isin(y, suspects)]
    low, high = others.min(), others.max()
    tolerance = _FLOOR_OR_CAP_GAP * (high - low)
    return [value for value in suspects if not 0 < max(low - value, value - high) < tolerance]


def _suspect_values(y: Array) -> list[float]:
    if len(y) <= FEWEST_VALUES:
        return []
    markers = nines_among_fractions(y)
    rest = y[~np.isin(y, markers)] if markers else y
    subsample = np.unique(thinned(rest))
    for _ in range(_MOST_PASSES):
        if len(subsample) <= FEWEST_VALUES:
            return markers + _markers_among_few_values(rest)
        # A subsample's range lies within the full range, so it can rule out markers cheaply.
        low, high = subsample[2], subsample[-3]
        ends = [end for end in (float(rest.min()), float(rest.max())) if _is_apart(end, low, high)]
        found = [end for end in ends if _is_isolated(end, rest, ends)]
        if not found:
            break
        markers += found
        rest, subsample = rest[~np.isin(rest, found)], subsample[~np.isin(subsample, found)]
    return markers


def describe_marker(value: float, y: Array, markers: list[float]) -> str:
    """Say how far a marker is from the other values, and what it does to their mean."""
    others = y[~np.isin(y, markers)]
    shift = np.count_nonzero(y == value) * (value - others.mean()) / len(y)
    return (
        f"It looks like a marker for a failed run, since the other values span {others.min():.4g} "
        f"to {others.max():.4g}. It moves their mean by {shift:.3g}, and can move the proxy's "
        "tail far more."
    )


def marker_findings(y: Array, name: str = "y", positions: Array | None = None) -> Iterator[Finding]:
    """Yield a finding for each marker. For a subset, ``positions`` are the original row numbers."""
    markers = find_markers(y)
    for value in markers:
        rows = np.flatnonzero(y == value)
        if len(rows) == 1 and np.allclose([y.min(), y.max()], [0, 1], rtol=0, atol=1e-12):
            continue  # A MinMaxScaler maps the minimum and maximum to exactly 0 and 1.
        rows = rows if positions is None else positions[rows]
        message = (
            f"{name} is {value:.10g} in {list_numbers(rows, 'row')} (counting from 0). "
            f"{describe_marker(value, y, markers)} Drop those rows, or value them again."
        )
        yield Finding("marker", name, rows, message)


def is_nines(value: float) -> bool:
    """Return whether a number consists of nines, such as -999 or 99.99."""
    return bool(_NINES.fullmatch(_digits(value)))


def is_round_marker(value: float) -> bool:
    """Return whether a number is one of the round numbers that are used as markers."""
    return bool(_ROUND_MARKERS.fullmatch(_digits(value)))


def _digits(value: float) -> str:
    return f"{abs(value):.12g}"


def nines_among_fractions(y: Array) -> list[float]:
    """Return values such as -999, if hardly any other value of 99 or more is a whole number."""
    y = thinned(y, _MOST_SCANNED)
    whole = y[y == np.rint(y)]
    whole = whole[np.abs(whole) >= _SMALLEST_NINES]
    if not 0 < len(whole) < len(y) / 2:
        return []
    values = np.unique(whole).tolist()
    # Every number made of nines ends in 99, which spares the others a slower test.
    nines = [value for value in values if abs(value) % 100 == _SMALLEST_NINES and is_nines(value)]
    has_fractions = len(np.unique(thinned(y))) > FEWEST_VALUES
    return nines if has_fractions and len(values) - len(nines) <= 1 else []


def _markers_among_few_values(y: Array) -> list[float]:
    """Return the markers in a rare or digital payoff, where a gap alone is no evidence."""
    ends = [float(y.min()), float(y.max())]
    ends = [end for end in ends if is_nines(end) or abs(end) >= ABSURD]
    if not ends or len(np.unique(y)) < len(ends) + 2:
        return []
    return [end for end in ends if _is_isolated(end, y, ends)]


def _is_apart(value: float, low: float, high: float) -> bool:
    looks_like_marker = is_nines(value) or is_round_marker(value)
    gap = max(low - value, value - high)
    return bool(gap > (MARKER_GAP if looks_like_marker else _ANY_GAP) * (high - low))


def _is_isolated(value: float, y: Array, suspects: list[float]) -> bool:
    if abs(value) <= 1 and np.mean(y == value) > _MOST_ROUND_SHARE:
        return False
    others = y[~np.isin(y, suspects)]
    return _is_apart(value, others.min(), others.max())


def id_findings(X: Array, names: Sequence[Any] | None, y: Array | None) -> Iterator[Finding]:
    """Yield a finding for each column that looks like a row number or a scenario id."""
    if len(X) < FEWEST_VALUES or X.shape[1] < 2:
        return
    head = X[:FEWEST_VALUES]
    for j in np.flatnonzero((head == np.rint(head)).all(axis=0) & (head[0] != head[-1])).tolist():
        name = f"x{j}" if names is None else str(names[j])
        if _is_id_column(X[:, j], name, y):
            label = j if names is None else repr(name)
            message = (
                f"Column {label} numbers the scenarios ({X[:, j].min():.0f} to "
                f"{X[:, j].max():.0f}), and would be fitted as a risk factor. That adds noise, and "
                "can cause errors of any size in scenarios that are numbered differently. Drop "
                "the column, or read the file with index_col."
            )
            yield Finding("id column", name, np.empty(0, int), message)


def _is_id_column(column: Array, name: str, y: Array | None) -> bool:
    distinct = np.unique(column)
    is_dense = distinct[-1] - distinct[0] < _MOST_ID_SPREAD * len(distinct)
    if len(distinct) < FEWEST_VALUES or not is_dense or (distinct % 1).any():
        return False
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    if _ID_NAME.search(words) and len(distinct) >= len(column) / _MOST_ID_REPEATS:
        return True
    if len(distinct) < len(column) or (distinct[0] > 1 and len(column) < _SURELY_NO_GRID):
        return False
    return y is None or not np.ptp(y) or abs(np.corrcoef(column, y)[0, 1]) < _MOST_ID_CORRELATION
