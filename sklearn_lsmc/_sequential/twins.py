"""Whether the seeds matter, judged from twins: runs that differ in nothing but their seeds."""

import numpy as np

from .._utils.typing import Array
from .tables import Runs

#: Equal twins are no coincidence in this many pairs whose value no other scenario has, or in this
#: many pairs besides those with the commonest value.
_FEWEST_PAIRS, _MANY_PAIRS = 3, 200


def is_exact(runs: Runs) -> bool:
    """Return whether seeds make no difference, by the model's own word or beyond coincidence."""
    told = runs.take(runs.is_told & ~runs.is_validation)
    values = _equal_twins(told)
    if values is None or (told.std_error > 0).any():
        return False
    _, counts = np.unique(values, return_counts=True)
    n_uncommon = counts.sum() - counts.max(initial=0)
    return _claims_no_noise(told) or n_uncommon >= _MANY_PAIRS or _are_distinctive(values, told)


def is_stated_exact(runs: Runs) -> bool:
    """Return whether the model says that it has no noise, and nothing contradicts it."""
    return _claims_no_noise(_as_told(runs)) and is_exact(runs)


def may_share_paths(runs: Runs) -> bool:
    """Return whether seeds make no difference to a model that has not said that it is exact."""
    told = _as_told(runs)
    values = _equal_twins(told)
    return values is not None and not _claims_no_noise(told) and _are_distinctive(values, told)


def _as_told(runs: Runs) -> Runs:
    """Return the runs for fitting with the model's own values, whether or not they are denoised."""
    return runs.take(runs.is_told & runs.is_fitting)


def _equal_twins(told: Runs) -> Array | None:
    """Return the value of each pair of twins, or None if any pair differs."""
    told = told.take(np.lexsort([told.n_inner, told.scenario]))
    is_twin = (np.diff(told.scenario) == 0) & (np.diff(told.n_inner) == 0)
    first, second = told.value[:-1][is_twin], told.value[1:][is_twin]
    return first if np.allclose(first, second, rtol=1e-12, atol=0) else None


def _claims_no_noise(told: Runs) -> bool:
    return len(told) > 0 and bool((told.std_error == 0).all())


def _are_distinctive(twin_values: Array, told: Runs) -> bool:
    """Leave out values that several scenarios have, as a digital payoff's twins often agree."""
    _, first_runs = np.unique(told.scenario, return_index=True)
    values, counts = np.unique(told.value[first_runs], return_counts=True)
    return int(np.isin(values[counts == 1], twin_values).sum()) >= _FEWEST_PAIRS
