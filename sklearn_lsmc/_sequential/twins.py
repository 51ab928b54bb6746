"""Judging whether a model has noise from twins, which are runs that differ only in their seeds."""

import numpy as np

from .._utils.typing import Array
from .tables import Runs

#: Twins can be equal by chance, as with a digital payoff. Chance is ruled out by the first number
#: of pairs whose value no other scenario has, or by the second number of pairs that do not have the
#: most common value.
_FEWEST_PAIRS, _MANY_PAIRS = 3, 200


def is_exact(runs: Runs) -> bool:
    """Return whether the seeds make no difference, as the model states or the twins show."""
    told = runs.take(runs.is_told & ~runs.is_validation)
    values = _equal_twins(told)
    if values is None or (told.std_error > 0).any():
        return False
    _, counts = np.unique(values, return_counts=True)
    n_uncommon = counts.sum() - counts.max(initial=0)
    return _claims_no_noise(told) or n_uncommon >= _MANY_PAIRS or _are_distinctive(values, told)


def is_stated_exact(runs: Runs) -> bool:
    """Return whether the model reports standard errors of zero, and no twins contradict it."""
    return _claims_no_noise(_raw_fitting_runs(runs)) and is_exact(runs)


def may_share_paths(runs: Runs) -> bool:
    """Return whether the seeds make no difference, although the model is not stated to be exact."""
    told = _raw_fitting_runs(runs)
    values = _equal_twins(told)
    return values is not None and not _claims_no_noise(told) and _are_distinctive(values, told)


def _raw_fitting_runs(runs: Runs) -> Runs:
    """Return the fitting runs that have results, with their values before any denoising."""
    return runs.take(runs.is_told & runs.is_fitting)


def _equal_twins(told: Runs) -> Array | None:
    """Return the value of each pair of twins, or None if any pair differs."""
    told = told.take(~told.is_repeat)
    told = told.take(np.lexsort([told.n_inner, told.scenario]))
    is_twin = (np.diff(told.scenario) == 0) & (np.diff(told.n_inner) == 0)
    first, second = told.value[:-1][is_twin], told.value[1:][is_twin]
    return first if np.allclose(first, second, rtol=1e-12, atol=0) else None


def _claims_no_noise(told: Runs) -> bool:
    return len(told) > 0 and bool((told.std_error == 0).all())


def _are_distinctive(twin_values: Array, told: Runs) -> bool:
    """Return whether enough twins have a value that no other scenario has.

    Values that several scenarios share do not count, as a digital payoff's twins often agree.
    """
    _, first_runs = np.unique(told.scenario, return_index=True)
    values, counts = np.unique(told.value[first_runs], return_counts=True)
    return int(np.isin(values[counts == 1], twin_values).sum()) >= _FEWEST_PAIRS
