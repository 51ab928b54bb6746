"""Entering results into a study, with the checks and warnings that go with it."""

from dataclasses import replace as replace_fields

import numpy as np

from ..._sequential.denoising import describe_fault
from ..._sequential.doubts import warn_if_stale, warn_of_old_results
from ..._sequential.engine import Engine
from ..._sequential.ledger import Ledger, may_share_paths
from ..._sequential.tables import Added
from ..._utils.typing import Array, Data
from ..._utils.warnings import DataWarning, warn
from ..._validation.outliers import outlier_findings
from ..._validation.screening import FEWEST_VALUES, is_among, marker_findings
from .._tables import list_runs
from .matching import ParsedResults, describe_held, new_results
from .plausibility import (
    describe_contradiction,
    describe_disagreement,
    describe_early_disagreement,
    describe_mixed_lines,
    warn_of_markers,
)

_SHARED_PATHS = (
    "Runs of one scenario with different seeds have equal values. If the model has no noise, this "
    "is expected, and you should give a std_error of 0 with its results. Otherwise the model "
    "ignores the seeds and uses the same inner paths for every row, so the figure can be far off "
    "although its interval is narrow. Check that each row's seed reaches the model's random "
    "number generator."
)
#: The number of paths that the model ran may differ from the request by this share without a
#: warning, because the later rounds can absorb a small difference.
_COUNT_TOLERANCE = 0.05


def tell(engine: Engine, results: Data, check: bool, replace: bool) -> None:
    """Record results, and close the round if they complete it."""
    before = engine.ledger
    entry = new_results(results, engine, check=check, replace=replace)
    new, held = entry.results, entry.held
    X = before.factors(before.runs.take(new.run))
    if check and not replace:
        problem = describe_contradiction(engine, X, new) or describe_mixed_lines(before, new)
        if problem:
            raise ValueError(
                f"{problem} Nothing was recorded. If the values are right, pass check=False."
            )
    if check:
        remedy = " To use the values without denoising, pass check=False."
        check_shocks_and_controls(before, entry, remedy)
    engine.record(*entry)
    warn_of_results(before, engine, new.run)
    runs = engine.ledger.runs
    told = np.append(new.run, held.run[np.isin(held.run, before.held_paths.run, invert=True)])
    is_validation = runs.is_validation[told]
    if is_validation.any():
        _warn_of_waiting(engine.ledger, runs.is_pending_validation, "validation")
    if not is_validation.all() or not len(told):
        is_awaited = runs.is_pending_in_round if engine.is_open else runs.is_pending
        _warn_of_waiting(engine.ledger, is_awaited, "round" if engine.is_open else "validation")
    close_round(engine)


def check_shocks_and_controls(ledger: Ledger, entry: ParsedResults, remedy: str = "") -> None:
    """Test the new shocks and controls, and those of the whole round if these complete it."""
    if fault := describe_fault(ledger, entry.paths):
        raise ValueError(f"{fault} Nothing was recorded.{remedy}")
    earlier = ledger.denoising.waiting.without(entry.results.run)
    is_last = not ledger.runs.with_results(entry.results).is_pending_in_round.any()
    if not is_last or not len(earlier) or not earlier.has_same_columns(entry.paths):
        return
    if fault := describe_fault(ledger, earlier.extended(entry.paths)):
        raise ValueError(
            f"{fault} The fault appears when the whole round is tested, so these last results "
            "were not recorded. To correct the earlier ones, pass them to tell() again with "
            f"replace=True.{remedy}"
        )


def add(engine: Engine, added: Added) -> None:
    """Enter the user's own valuations, warning if they do not fit with the earlier ones."""
    _warn_of_outliers(added.X, engine.ledger)
    if (is_repeat := _is_added_already(added, engine.ledger.added)).any():
        warn(
            f"{is_repeat.sum():,} of these {len(added):,} valuations were added before, with the "
            "same scenarios and values. They are ignored, as counting them twice would make the "
            "interval too narrow."
        )
        if not len(added := added.take(~is_repeat)):
            return
    problem = describe_contradiction(engine, added.X, added)
    if not problem and engine.baseline and engine.rounds:
        problem = describe_disagreement(engine.ledger, engine.baseline.proxy, added)
    if problem:
        warn(f"{problem} They have been added nevertheless.", DataWarning)
    columns = zip(engine.ledger.lines, added.lines.T, strict=True)
    by_line = {f"Column {k!r} of values": own for k, own in columns if not np.isnan(own).any()}
    for name, own in (by_line or {"values": added.value}).items():
        for finding in marker_findings(own, name):
            warn(finding.message, DataWarning)
    engine.add(added)


def add_accurate(engine: Engine, accurate: Added) -> None:
    """Enter accurate values. A second value for one scenario replaces the first."""
    earlier = engine.ledger.accurate
    if earlier is not None:
        accurate = earlier.take(~is_among(earlier.X, accurate.X)).extended(accurate)
    engine.ledger = replace_fields(engine.ledger, accurate=accurate)


def _warn_of_outliers(X: Array, ledger: Ledger) -> None:
    """Warn of outliers in added scenarios. Small batches are pooled with the study's own."""
    positions = np.arange(len(X))
    if len(X) < FEWEST_VALUES:
        X = np.vstack([X, ledger.scenarios])
        positions = np.append(positions, np.full(len(ledger.scenarios), -1))
    for finding in outlier_findings(X, ledger.names, positions=positions):
        warn(finding.message, DataWarning)


def _is_added_already(added: Added, earlier: Added) -> Array:
    """Return whether each row belongs to an earlier batch that is being added again in full.

    Single rows can recur by chance, as when a payoff is often zero.
    """
    rows, is_repeat = np.column_stack([added.X, added.value]), np.zeros(len(added), bool)
    for number in np.unique(earlier.batch):
        batch = earlier.take(earlier.batch == number)
        known = np.column_stack([batch.X, batch.value])
        if np.ptp(batch.value) > 0 and is_among(known, rows).all():
            is_repeat |= is_among(rows, known)
    return is_repeat


def close_round(engine: Engine) -> None:
    """Close the open round if it has all its results, and warn of what they show."""
    n_closed, was_repeating = len(engine.rounds), engine.ledger.repeated_origin is not None
    engine.close_round_if_complete()
    if len(engine.rounds) == n_closed:
        return
    warn_if_stale(engine, was_repeating)
    runs = engine.ledger.runs
    # If the study has shocks, denoising has already warned about shared paths.
    if may_share_paths(runs) and not engine.ledger.denoising.shock_names:
        warn(_SHARED_PATHS, DataWarning)
    if not n_closed and (problem := describe_early_disagreement(engine.ledger)):
        warn(f"{problem} To leave the added values out, start a new study.", DataWarning)


def warn_of_results(before: Ledger, engine: Engine, rows: Array) -> None:
    """Warn of markers, old values and unexpected path counts in the results at ``rows``."""
    warn_of_markers(engine, rows)
    warn_of_old_results(engine, rows)
    runs = engine.ledger.runs
    rows = rows[(before.runs.is_pending & runs.is_told & ~runs.is_validation)[rows]]
    asked, used = before.runs.n_inner[rows], runs.n_inner[rows]
    # Later rounds use up any paths that were not run, so a shortfall is compared with the size of
    # the whole round.
    in_round = before.runs.n_inner[np.isin(runs.round, runs.round[rows])].sum()
    if -_COUNT_TOLERANCE * in_round <= used.sum() - asked.sum() <= _COUNT_TOLERANCE * asked.sum():
        return
    counts = f"={used[0]}" if np.ptp(used) == 0 else " set to the counts that it can run"
    warn(
        f"The model ran {used.sum():,} paths where {asked.sum():,} were asked for, so the rounds "
        f"will not share the budget as planned: {engine.ledger.spent:,} of "
        f"{engine.ledger.budget:,} paths are spent. If the model cannot run every number of paths, "
        f"start the study with n_inner{counts}.",
        DataWarning,
    )


def _warn_of_waiting(ledger: Ledger, is_waiting: Array, kind: str) -> None:
    if not is_waiting.any():
        return
    held = describe_held(ledger.held_paths.take(is_waiting[ledger.held_paths.run]), ledger.runs)
    method = "ask" if kind == "round" else "ask_validation"
    warn(
        f"The {kind} has no value yet for {list_runs(np.flatnonzero(is_waiting))}: the results "
        f"are missing or NaN. {held}{' ' if held else ''}The other results are kept, and "
        f"{method}() returns these runs again."
    )
