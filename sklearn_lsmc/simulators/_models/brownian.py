"""Brownian paths built from principal components, so that the first shocks matter most."""

import functools

import numpy as np

from ..._solvers.matrices import principal_root
from ..._utils.typing import Array


@functools.lru_cache(maxsize=8)
def principal_increments(n_steps: int) -> Array:
    """Return the orthogonal matrix that turns shocks into a random walk's standard increments."""
    odd = 2 * np.arange(n_steps) + 1
    return np.cos(np.outer(odd, odd) * np.pi / (4 * n_steps + 2)) * 2 / np.sqrt(2 * n_steps + 1)


@functools.lru_cache(maxsize=8)
def principal_levels(times: tuple[float, ...]) -> Array:
    """Return the matrix that turns shocks into a Brownian motion's values at these times."""
    return principal_root(np.minimum.outer(times, times))
