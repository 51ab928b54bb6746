"""Systematic sampling, which picks each item as close to its expected number of times as it can."""

import numpy as np

from .._utils.typing import Array


def systematic_counts(chances: Array, n_picks: int, rng: np.random.Generator) -> Array:
    """Return how often each item is picked. The ``chances`` need not sum to one."""
    cumulative = np.cumsum(chances)
    marks = (rng.random() + np.arange(n_picks)) * (cumulative[-1] / n_picks)
    picks = np.searchsorted(cumulative, marks, side="right").clip(max=len(chances) - 1)
    return np.bincount(picks, minlength=len(chances))
