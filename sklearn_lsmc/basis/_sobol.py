"""Scrambled Sobol points that stay strictly inside the unit cube."""

import numpy as np
from scipy.stats import qmc

from .._utils import limits
from .._utils.typing import Array
from .._utils.warnings import warn

#: The points lie on a grid with this many cells per dimension, which matches the engine's 30 bits.
GRID = 2**30


def sobol_engine(dimension: int, rng: np.random.Generator, scramble: bool = True) -> qmc.Sobol:
    """Return a Sobol sequence at its first point."""
    limits.SOBOL_DIMENSIONS.check(dimension, "Sobol sampling", "Use random numbers instead.")
    return qmc.Sobol(dimension, scramble=scramble, bits=30, rng=rng)


def next_cells(engine: qmc.Sobol, n: int) -> Array:
    """Return the grid cells of the next ``n`` points."""
    if engine.num_generated == 0 and n & (n - 1):
        # SciPy would issue its own warning that n is not a power of two. It only checks the first
        # draw, so one point is drawn separately.
        return np.vstack([next_cells(engine, 1), next_cells(engine, n - 1)])
    return (engine.random(n) * GRID).astype(np.uint32)


def cell_centres(cells: Array) -> Array:
    """Return the middle of each cell, which is never 0 or 1."""
    return (cells + 0.5) / GRID


def warn_if_unbalanced(n: int, name: str = "n") -> None:
    """Warn if ``n`` is not a power of two, as Sobol points are then less evenly spread."""
    if n & (n - 1):
        lower = 1 << (n.bit_length() - 1)
        warn(
            f"Sobol points are best balanced when {name} is a power of two; got {n:,}. "
            f"The nearest are {lower:,} and {2 * lower:,}."
        )
