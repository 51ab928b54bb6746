"""Ways to pick and group rows that work in any order: sorted, antithetic or quasi-random."""

import numpy as np
import pandas as pd

from .parallel import root_seed, stream
from .typing import Array


def row_keys(X: Array) -> Array:
    """Return a hash of each row. Adding zero makes a negative zero equal to a positive one."""
    keys = np.zeros(len(X), np.uint64)
    for column in X.T:
        keys = pd.util.hash_array(keys ^ (np.asarray(column, float) + 0.0).view(np.uint64))
    return (keys >> 1).astype(np.int64)


def shuffled(n_rows: int, seed: int = 0) -> Array:
    """Return the positions of the rows in a random order, which is the same on every call."""
    return stream(root_seed(seed)).permutation(n_rows)


def some_rows(n_rows: int, size: int) -> Array:
    """Return at most ``size`` positions, one at random from each of that many runs of rows.

    The first rows of sorted data are not typical, and neither is every second or fourth row of a
    Sobol sequence.
    """
    if n_rows <= size:
        return np.arange(n_rows)
    edges = np.arange(size + 1) * n_rows // size
    return stream(root_seed(0)).integers(edges[:-1], edges[1:])


def root_mean_square(moves: Array) -> Array:
    """Return each scenario's standard error, from the draws' differences from its value."""
    return np.sqrt(np.einsum("i...,i...->...", moves, moves) / len(moves))
