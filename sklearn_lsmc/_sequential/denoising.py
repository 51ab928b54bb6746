"""Removing noise from a batch of runs, using the shocks and controls of their paths."""

from dataclasses import replace

import numpy as np
from scipy import stats

from .._utils.parallel import single_thread
from .._utils.typing import Array
from .._utils.warnings import DataWarning, warn
from .._validation.copies import Copies, find_copies
from ..denoising._checks import Names, control_fault, shock_fault
from ..denoising._crossfit import Denoised, cross_fit
from ..denoising._network import ShockNetwork
from ..denoising._sample import PathSample, are_balanced, are_paired, groups_of_paths
from .ledger import Ledger, Stream
from .tables import WHOLE_RUN, InnerPaths

#: At most this many of a round's paths, and this many numbers in all, are kept to train the next
#: round's denoising. This keeps a study file below 20 MB however large the round was.
_KEPT_PATHS, _KEPT_CELLS = 20_000, 2**21

Networks = tuple[ShockNetwork | None, ...]


def describe_fault(ledger: Ledger, paths: InnerPaths) -> str | None:
    """Describe a shock or control that would bias these paths, or return None."""
    if not len(paths) or not ledger.denoising.names:
        return None
    sample = _sample(ledger, paths.sorted())
    names = _names(ledger, sample)
    with single_thread():
        return shock_fault(sample, names) or control_fault(sample, names)


def with_round_denoised(ledger: Ledger) -> Ledger:
    """Denoise the open round's runs, and keep some paths and the networks for the next round."""
    state = ledger.denoising
    if not len(state.waiting):
        return ledger
    paths, past, networks = state.waiting.sorted(), state.past, state.networks
    if not past.has_same_columns(paths) or _reused(past.extended(paths)):
        past, networks = InnerPaths.empty(), ()
    ledger, networks = _denoised(ledger, paths, past, networks)
    is_last = ledger.runs.round.max() >= ledger.n_rounds
    # There are no networks if the paths were exact, faulty or reused. Such paths are not kept.
    past = InnerPaths.empty() if is_last or not any(networks) else _paths_to_keep(paths)
    return replace(
        ledger, denoising=replace(state, waiting=InnerPaths.empty(), past=past, networks=networks)
    )


def with_runs_denoised(ledger: Ledger, paths: InnerPaths) -> Ledger:
    """Denoise results that replace those of finished rounds.

    The stored paths and networks are not used, because they may depend on these same runs.
    """
    return _denoised(ledger, paths.sorted(), InnerPaths.empty(), ())[0] if len(paths) else ledger


def _denoised(
    ledger: Ledger, paths: InnerPaths, past: InnerPaths, networks: Networks
) -> tuple[Ledger, Networks]:
    """Return the ledger with the runs' denoised values, and networks for the next warm start."""
    if ledger.is_exact:
        return ledger, ()
    if fault := describe_fault(ledger, paths):
        warn(f"{fault} These runs are used as they are, without denoising.", DataWarning)
        return ledger, ()
    sample = _sample(ledger, paths)
    earlier = _sample(ledger, past) if len(past) else None
    seed = ledger.seed(Stream.DENOISING, int(paths.run[0]), len(paths))
    n_inputs = sample.scenarios.shape[1] + sample.shocks.shape[1] + 1
    starts = [e if e is not None and len(e.skip) == n_inputs else None for e in networks]
    start, *line_starts = starts + [None] * (1 + paths.lines.shape[1] - len(starts))
    lines, of_lines = paths.lines.copy(), []
    with single_thread():
        for j, line_start in enumerate(line_starts):
            line = replace(sample, y=lines[:, j])
            old = earlier and replace(earlier, y=past.lines[:, j])
            of_lines.append(cross_fit(line, seed, earlier=old, start=line_start))
            lines[:, j] = of_lines[-1].values
        if ledger.firm.needs_lines:  # The sum only serves for checks, so it needs no network.
            level = np.sum([each.level for each in of_lines], axis=0)
            result = Denoised.of(sample, level, paths.value - lines.sum(axis=1), None)
        else:
            result = cross_fit(sample, seed, earlier=earlier, start=start)
    means, raw = replace(paths, value=result.values, lines=lines).means(), paths.means()
    told = ledger.runs.take(means.run)
    # The model's standard errors may allow for antithetic or Sobol paths, and may be missing. A run
    # that came as one row keeps its stated error, scaled down by the gain.
    is_whole = paths.path[np.cumsum(means.n_inner) - 1] == WHOLE_RUN
    errors = np.where(is_whole, told.std_error / np.sqrt(result.gain), means.std_error)
    columns = {
        "value": told.value - (raw.value - means.value),
        "std_error": np.where(np.isnan(told.std_error), np.nan, errors),
        "lines": means.lines,
        "gain": np.full(len(means), result.gain),
        "shared_error": np.full(len(means), result.unseen_error),
    }
    networks = tuple(each.network for each in (result, *of_lines))
    if copies := _reused(paths):
        deviations = means.std_error * np.sqrt(means.n_inner)
        columns["shared_error"], networks = _shared_errors(copies, deviations), ()
    return replace(ledger, runs=ledger.runs.with_denoised(means.run, columns)), networks


def _reused(paths: InnerPaths) -> Copies | None:
    return find_copies(paths.shocks, continuous=True)


def _shared_errors(copies: Copies, deviations: Array) -> Array:
    """Warn of reused paths, and return the error that each run shares with the others.

    ``deviations`` holds the standard deviation of one path in each run.
    """
    n_effective = len(copies.draw) / copies.n_copies
    allowance = "allows for this"
    if np.isnan(deviations).all() or not copies.draw.any():
        allowance = "cannot allow for this, and is too small"
    copies.warn(
        "inner paths",
        "The model reuses its inner paths, so many runs have the same noise, and more runs do not "
        f"reduce it. The standard error {allowance}.",
    )
    # The standard deviation is estimated from the same few paths, so Student's t applies.
    t_factor = stats.t.ppf(0.975, max(n_effective - 1, 1)) / stats.norm.ppf(0.975)
    return np.nan_to_num(t_factor * deviations / np.sqrt(n_effective))


def _sample(ledger: Ledger, paths: InnerPaths) -> PathSample:
    runs, run = np.unique(paths.run, return_inverse=True)
    weights = np.where(paths.path == WHOLE_RUN, ledger.runs.n_inner[paths.run], 1.0)
    X, group = ledger.factors(ledger.runs.take(runs)), _groups(paths, run)
    return PathSample(X, run, paths.value, weights, paths.shocks, paths.controls, group)


def _groups(paths: InnerPaths, run: Array) -> Array:
    """Label the groups of paths that cross-fitting must keep in the same half of the sample.

    A run's paths form one group only if they depend on each other. Otherwise they are split, so
    that both halves contain every scenario, which matters when there are few runs.
    """
    if not paths.shocks.size:
        return run if are_balanced(paths.controls, run) else np.arange(len(paths))
    # A reused or antithetic path depends on its own copies, and hardly at all on other paths.
    if are_paired(paths.shocks):
        return groups_of_paths(paths.shocks, None)
    return run if are_balanced(paths.shocks, run) else np.arange(len(paths))


def _names(ledger: Ledger, sample: PathSample) -> Names:
    state = ledger.denoising
    shocks = list(map(repr, state.shock_names))
    if len(shocks) != sample.shocks.shape[1]:  # A simulator's shocks have no names.
        shocks = [f"in column {j}" for j in range(sample.shocks.shape[1])]
    return Names(list(map(repr, ledger.factor_names)), shocks, list(map(repr, state.control_names)))


def _paths_to_keep(paths: InnerPaths) -> InnerPaths:
    """Return the paths to keep for the next round, taking the first paths of each run first."""
    n_columns = paths.shocks.shape[1] + paths.controls.shape[1] + paths.lines.shape[1] + 1
    place_in_run = np.arange(len(paths)) - np.searchsorted(paths.run, paths.run)
    rows = np.argsort(place_in_run, kind="stable")[: min(_KEPT_PATHS, _KEPT_CELLS // n_columns)]
    return paths.take(rows)
