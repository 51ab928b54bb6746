"""Cheap checks for data that is valid and yet surely wrong. They change nothing."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from .._utils.typing import Array

#: What models write for a run that failed, besides a row of nines.
_ROUND_MARKERS = re.compile(r"0|1|10{3,}|1e\+\d+")
_NINES = re.compile(r"9{2,}(\.9+)?|9\.9+e\+\d+")
#: An extreme value stands apart if the gap to the others is this share of their range: a little
#: for a value that looks like a marker, and a great deal for any other.
_MARKER_GAP, _ANY_GAP = 0.25, 30.0
#: A value that the others come up to, within this share of their range, is a floor or a cap.
_ADJOINING = 0.02
#: The others must take this many values, or the payoff may simply be rare or digital.
_FEWEST_DISTINCT = 30
#: Zero and one are often real payoffs, so they are suspect only in a few rows.
_MOST_ROUND_SHARE = 0.02
#: No real value or factor is this large.
ABSURD = 1e20
_ID_NAME = re.compile(
    r"(^|[^a-z])(s[cz]en(ario)?|sim(ulation)?|run|trial|path|row|id|idx|index|nr|no|number|unnamed)"
    r"($|[^a-z]|id|n[or])",
    re.IGNORECASE,
)
#: Scenarios are the same if they agree to this share of each factor's size.
_SAME = 1e-8
_MOST_SCANNED = 2**14
_FEWEST_IDS, _SURELY_NO_GRID = 30, 500


class Finding(NamedTuple):
    """A kind of fault, the column and rows where it is, and what it means."""

    kind: str
    column: str
    rows: Array
    message: str


def list_numbers(numbers: Array, noun: str) -> str:
    """Name up to ten rows or runs, for a message."""
    listed = ", ".join(map(str, numbers[:10]))
    if len(numbers) > 10:
        listed += f" and {len(numbers) - 10:,} more"
    return f"{noun} {listed}" if len(numbers) == 1 else f"{noun}s {listed}"


def is_among(rows: Array, others: Array) -> Array:
    """Return whether each row equals one of the other rows."""
    found = np.isin(rows[:, 0], others[:, 0])
    known = set(map(tuple, others.tolist()))
    found[found] = [tuple(row) in known for row in rows[found].tolist()]
    return found


def is_fitted_scenario(X: Array, fitted: Array) -> Array:
    """Return whether each row equals a fitted one, as far as the digits of a spreadsheet go."""
    sizes = np.abs(fitted).max(axis=0)
    sizes[sizes == 0] = 1.0
    tree = KDTree(fitted / sizes)
    return np.isfinite(tree.query(X / sizes, p=np.inf, distance_upper_bound=_SAME)[0])


def find_markers(y: Array) -> list[float]:
    """Return the values that look like a failed run's marker, and not like a floor of 99."""
    if not (suspects := _suspect_values(y)):
        return []
    others = y[~np.isin(y, suspects)]
    low, high = others.min(), others.max()
    reach = _ADJOINING * (high - low)
    return [value for value in suspects if not 0 < max(low - value, value - high) < reach]


def _suspect_values(y: Array) -> list[float]:
    if len(y) <= _FEWEST_DISTINCT:
        return []
    markers = nines_among_fractions(y)
    rest = y[~np.isin(y, markers)] if markers else y
    some = np.unique(rest[:: len(rest) // 500 | 1])
    for _ in range(3):
        if len(some) <= _FEWEST_DISTINCT:
            return markers + _among_few_values(rest)
        # Some rows give a range within that of all, so clean data ends here without a full look.
        low, high = some[2], some[-3]
        ends = [end for end in (float(rest.min()), float(rest.max())) if _is_apart(end, low, high)]
        found = [end for end in ends if _stands_alone(end, rest, ends)]
        if not found:
            break
        markers += found
        rest, some = rest[~np.isin(rest, found)], some[~np.isin(some, found)]
    return markers


def describe_marker(value: float, y: Array, markers: list[float]) -> str:
    """Say how far a marker is from the other values, and what it does to their mean."""
    others = y[~np.isin(y, markers)]
    shift = np.count_nonzero(y == value) * (value - others.mean()) / len(y)
    return (
        f"It looks like a failed run's marker: the other values span {others.min():.4g} to "
        f"{others.max():.4g}. It moves their mean by {shift:.3g}, and a proxy's tail far more."
    )


def marker_findings(y: Array, name: str = "y", positions: Array | None = None) -> Iterator[Finding]:
    """Yield a finding for each marker. ``positions`` are the rows' own, if some are left out."""
    markers = find_markers(y)
    for value in markers:
        rows = np.flatnonzero(y == value)
        if len(rows) == 1 and np.allclose([y.min(), y.max()], [0, 1], rtol=0, atol=1e-12):
            continue  # These are the ends of values that a MinMaxScaler has scaled.
        rows = rows if positions is None else positions[rows]
        message = (
            f"{name} is {value:.10g} in {list_numbers(rows, 'row')} (counting from 0). "
            f"{describe_marker(value, y, markers)} Drop those rows, or value them again."
        )
        yield Finding("marker", name, rows, message)


def is_nines(value: float) -> bool:
    """Tell whether a number is a row of nines, such as -999 or 99.99."""
    return bool(_NINES.fullmatch(_spelling(value)))


def is_round_marker(value: float) -> bool:
    """Tell whether a number is one of the round ones that also serve as markers."""
    return bool(_ROUND_MARKERS.fullmatch(_spelling(value)))


def _spelling(value: float) -> str:
    return f"{abs(value):.12g}"


def nines_among_fractions(y: Array) -> list[float]:
    """Return rows of nines, such as -999, where hardly any other value is a whole number."""
    y = y[:: len(y) // _MOST_SCANNED | 1]  # In many rows, such a marker matters only if frequent.
    whole = y[y == np.rint(y)]
    whole = whole[np.abs(whole) >= 99]
    if not 0 < len(whole) < len(y) / 2:
        return []
    values = np.unique(whole).tolist()
    nines = [value for value in values[:50] if is_nines(value)]
    has_fractions = len(np.unique(y[:: len(y) // 2_000 | 1])) > _FEWEST_DISTINCT
    return nines if has_fractions and len(values) - len(nines) <= 1 else []


def _among_few_values(y: Array) -> list[float]:
    """Return the markers of a rare or digital payoff, where a gap alone means nothing."""
    ends = [float(y.min()), float(y.max())]
    ends = [end for end in ends if is_nines(end) or abs(end) >= ABSURD]
    if not ends or len(np.unique(y)) < len(ends) + 2:
        return []
    return [end for end in ends if _stands_alone(end, y, ends)]


def _is_apart(value: float, low: float, high: float) -> bool:
    looks_like_one = is_nines(value) or is_round_marker(value)
    gap = max(low - value, value - high)
    return bool(gap > (_MARKER_GAP if looks_like_one else _ANY_GAP) * (high - low))


def _stands_alone(value: float, y: Array, suspects: list[float]) -> bool:
    is_marker = y == value
    if abs(value) <= 1 and is_marker.mean() > _MOST_ROUND_SHARE:
        return False
    others = y[~np.isin(y, suspects)]
    return _is_apart(value, others.min(), others.max())


def id_findings(X: Array, names: Sequence[Any] | None, y: Array | None) -> Iterator[Finding]:
    """Yield a finding for each column that numbers the rows."""
    if len(X) < _FEWEST_IDS or X.shape[1] < 2:
        return
    head = X[:_FEWEST_IDS]
    for j in np.flatnonzero((head == np.rint(head)).all(axis=0) & (head[0] != head[-1])).tolist():
        name = f"x{j}" if names is None else str(names[j])
        if _numbers_the_rows(X[:, j], name, y):
            label = j if names is None else repr(name)
            message = (
                f"Column {label} numbers the scenarios ({X[:, j].min():.0f} to "
                f"{X[:, j].max():.0f}), and would be fitted as a risk factor. That adds noise, and "
                "any error at all where other scenarios have other numbers. Drop it, or read the "
                "file with index_col."
            )
            yield Finding("id column", name, np.empty(0, int), message)


def _numbers_the_rows(column: Array, name: str, y: Array | None) -> bool:
    distinct = np.unique(column)
    is_dense = distinct[-1] - distinct[0] < 10 * len(distinct)
    if len(distinct) < _FEWEST_IDS or not is_dense or (distinct % 1).any():
        return False
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    if _ID_NAME.search(words) and len(distinct) >= len(column) / 16:
        return True
    if len(distinct) < len(column) or (distinct[0] > 1 and len(column) < _SURELY_NO_GRID):
        return False
    # A grid of a real factor moves the values.
    return y is None or not np.ptp(y) or abs(np.corrcoef(column, y)[0, 1]) < 0.3
