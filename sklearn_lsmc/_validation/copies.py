"""Notice draws that are copies of each other, as a reused seed or resampling makes them.

Equal rows alone are no sign of copies, because discrete and rounded numbers repeat by nature. But
wherever chance makes rows equal, it also makes about as many rows nearly equal. Rows count as
copies only if the equal ones far outnumber those.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import minimum_filter1d
from scipy.spatial import KDTree

from .._utils.parallel import root_seed, stream
from .._utils.rows import row_keys
from .._utils.typing import Array
from .._utils.warnings import DataWarning, warn

#: Fewer copies of a row than this, on average, change an error by less than 5%.
_FEWEST_COPIES = 1.1
#: A first look takes this many times the square root of the number of rows. At ``_FEWEST_COPIES``
#: it expects twenty equal pairs, so it all but surely finds more than ``_ATOMS``.
_FIRST_LOOK = 20
#: Rows are compared on this many columns, and this many rows are searched for nearly equal ones.
_COMPARED_COLUMNS, _COMPARED_ROWS = 16, 4_000
#: This many rows may repeat any number of times, such as absorbing states and values at a floor.
_ATOMS = 8
#: Chance repeats no more rows than it makes nearly equal. This factor is the margin for noise.
_BEYOND_CHANCE = 1.5
#: A column with fewer values than this is discrete. In any other, the smallest of this many
#: neighbouring gaps shows how finely the values are recorded.
_FEW_VALUES = 64


class Copies(NamedTuple):
    """For each row, the number of the draw that it is a copy of. The numbers start at zero."""

    draw: Array

    @property
    def first_rows(self) -> Array:
        """The position of the first row of each draw, in ascending order."""
        return np.sort(np.unique(self.draw, return_index=True)[1])

    @property
    def n_copies(self) -> float:
        """How often a row occurs, on average. The variance of a figure is this much larger."""
        counts = np.bincount(self.draw).astype(float)
        return float(counts @ counts) / len(self.draw)

    def warn(self, rows: str, consequence: str = "The error bars count each once.") -> None:
        """Give the warning. ``rows`` says what they are, such as "scenarios"."""
        warn(
            f"Only {self.draw.max() + 1:,} of these {len(self.draw):,} {rows} are distinct, and "
            f"each occurs about {self.n_copies:.3g} times. {consequence} Check that each worker "
            "or batch has a seed of its own.",
            DataWarning,
        )


def find_copies(X: Array, *, continuous: bool = False) -> Copies | None:
    """Return which rows of a table are copies of each other, or None if they are separate draws.

    ``continuous`` says that no column is discrete by nature, as is known of normal shocks.
    """
    if len(X) < 2 or not X.size:
        return None
    columns = np.unique(np.linspace(0, X.shape[1] - 1, _COMPARED_COLUMNS).astype(int))
    some = np.unique(stream(root_seed(0)).integers(len(X), size=_FIRST_LOOK * math.isqrt(len(X))))
    if len(some) - len(np.unique(row_keys(X[np.ix_(some, columns)]))) <= _ATOMS:
        return None

    _, first, draw, counts = np.unique_all(row_keys(X))
    distinct = X[np.ix_(first, columns)]
    if continuous and len(first) <= 2 * _ATOMS:
        # These are too few to compare their gaps, but the points of a grid would share values.
        return Copies(draw) if np.diff(np.sort(distinct, axis=0), axis=0).all(0).any() else None
    if not _repeat_beyond_chance(distinct, counts > 1, continuous):
        return None
    copies = Copies(_with_atoms_split(draw, counts))
    return copies if copies.n_copies >= _FEWEST_COPIES else None


def count_copies(X: Array) -> float:
    """Return how often a scenario occurs, on average, and warn if there are copies."""
    if (copies := find_copies(X)) is None:
        return 1.0
    copies.warn("scenarios")
    return copies.n_copies


def label_equal_rows(X: Array) -> Array:
    """Return labels from zero upward that equal rows share, whatever made them equal."""
    return np.unique(row_keys(X), return_inverse=True)[1]


def _repeat_beyond_chance(distinct: Array, is_repeated: Array, continuous: bool) -> bool:
    """Return whether more rows repeat than have another row within one step in every column."""
    # A slice through the middle of the finest column keeps its rows' neighbours.
    finest = np.argmax([len(np.unique(column)) for column in distinct[:_COMPARED_ROWS].T])
    start = max(len(distinct) - _COMPARED_ROWS, 0) // 2
    rows = np.argsort(distinct[:, finest], kind="stable")[start : start + _COMPARED_ROWS]
    places = np.transpose([_places_on_grid(column, continuous) for column in distinct[rows].T])
    distances, _ = KDTree(places).query(places, k=[2], p=np.inf, distance_upper_bound=2)
    return bool(is_repeated[rows].sum() > _BEYOND_CHANCE * np.sum(distances <= 1) + _ATOMS)


def _places_on_grid(column: Array, continuous: bool) -> Array:
    """Return the values in steps of the grid on which they are recorded, or zeros if discrete."""
    fractions, exponents = np.frexp(column.astype(float))  # Arithmetic blurs the last digits.
    values, places = np.unique(np.ldexp(fractions.round(12), exponents), return_inverse=True)
    gaps = np.diff(values)
    if len(values) >= _FEW_VALUES:
        # Where the grid changes, as significant digits make it do, the coarser side counts.
        sides = -(_FEW_VALUES // 2), (_FEW_VALUES - 1) // 2
        steps = np.maximum(
            *(minimum_filter1d(gaps, _FEW_VALUES, mode="nearest", origin=side) for side in sides)
        )
    elif continuous:
        steps = gaps.min(initial=np.inf)
    else:
        return np.zeros(len(column))
    return np.append(0, np.cumsum(np.round(gaps / steps).clip(max=2)))[places]


def _with_atoms_split(draw: Array, counts: Array) -> Array:
    """Split each of the few rows that repeat by nature, as well as by copying, into many draws."""
    repeats = np.sort(counts[counts > 1])
    is_atom = counts > 2 * repeats[-_ATOMS - 1]
    sizes = np.where(is_atom, counts[~is_atom].mean(), counts)
    ranks = pd.Series(draw).groupby(draw).cumcount().to_numpy()
    return np.unique(draw * len(draw) + ranks // sizes[draw], return_inverse=True)[1]
