"""Deciding whether two ledgers belong to the same study at different stages."""

from typing import Any

import numpy as np

from ..._sequential.ledger import Ledger
from ..._sequential.rolling.inheritance import Inheritance
from ..._utils.typing import Array

#: The relative tolerance for scenarios. Two programs that parse the same file agree far more
#: closely than this.
_PARSING_TOLERANCE = 1e-9


def is_same_study(one: Ledger, other: Ledger) -> bool:
    """Return whether both were started with the same settings and scenarios."""
    return _settings(one) == _settings(other) and all(
        _are_close(getattr(one, name), getattr(other, name))
        for name in ("scenarios", "masses", "base", "base_value", "line_base_values")
    )


def has_valuations_of(ahead: Ledger, behind: Ledger) -> bool:
    """Return whether ``ahead`` has every valuation of ``behind``, or has corrected it since."""
    n_runs, n_added = len(behind.runs), len(behind.added)
    extensions = zip(ahead.extensions, behind.extensions, strict=False)
    if any(mine != theirs for mine, theirs in extensions):
        return False
    if len(ahead.runs) < n_runs or len(ahead.added) < n_added:
        return False
    mine, theirs = ahead.runs.take(np.arange(n_runs)), behind.runs
    is_kept = (mine.value == theirs.value) | ~theirs.is_told
    if ahead.n_corrections > behind.n_corrections:
        is_kept |= ~mine.is_pending
    waiting = behind.held_paths.take(mine.is_pending[behind.held_paths.run])
    held = set(zip(ahead.held_paths.run, ahead.held_paths.path, strict=True))
    return (
        np.array_equal(mine.scenario, theirs.scenario)
        and np.array_equal(mine.old_run, theirs.old_run)
        and bool((is_kept & (theirs.is_pending | ~mine.is_pending)).all())
        and held.issuperset(zip(waiting.run, waiting.path, strict=True))
        and _are_close(ahead.added.value[:n_added], behind.added.value)
    )


def _settings(ledger: Ledger) -> tuple[Any, ...]:
    return (
        ledger.budget - sum(paths for paths, _ in ledger.extensions),
        ledger.n_rounds - sum(rounds for _, rounds in ledger.extensions),
        ledger.max_scenarios,
        ledger.path_counts,
        type(ledger.measure),
        vars(ledger.measure),
        ledger.entropy,
        ledger.names,
        ledger.id_column,
        ledger.lines,
        isinstance(prior := ledger.prior, Inheritance)
        and (prior.origin.entropy, repr(prior.previous.capital)),
        ledger.denoising.shock_names,
        ledger.denoising.control_names,
        None if ledger.ids is None else ledger.ids.tolist(),
        repr(ledger.estimator),
    )


def _are_close(one: Any, other: Any) -> bool:
    if one is None or other is None or np.shape(one) != np.shape(other):
        return one is other
    one, other = np.nan_to_num(one), np.nan_to_num(other)  # A base value may be left out.
    sizes: Array = np.abs(other).max(axis=0, initial=0)
    return bool((np.abs(np.subtract(one, other)) <= _PARSING_TOLERANCE * sizes).all())
