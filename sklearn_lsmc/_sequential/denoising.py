"""Taking the noise out of a batch of runs, with the shocks and controls of their paths."""

from dataclasses import replace

import numpy as np
from scipy import stats

from .._utils.parallel import single_thread
from .._utils.typing import Array
from .._utils.warnings import DataWarning, warn
from ..denoising._checks import Names, control_fault, shock_fault
from ..denoising._crossfit import cross_fit
from ..denoising._groups import are_balanced, distinct_paths, groups_of_paths, has_repeats
from ..denoising._network import ShockNetwork
from ..denoising._sample import Sample
from .ledger import Ledger, Stream
from .tables import WHOLE_RUN, Paths
from .twins import is_exact

#: The next round learns from at most this many of a round's paths, and this many of their numbers.
#: That keeps a study file below 20 MB however large the round was.
_KEPT_PATHS, _KEPT_CELLS = 20_000, 2**21


def fault_in(ledger: Ledger, paths: Paths) -> str | None:
    """Say which of the user's shocks or controls would bias these paths."""
    if not len(paths) or not ledger.denoising.names:
        return None
    sample = _sample(ledger, paths.sorted())
    names = _names(ledger, sample)
    with single_thread():
        return shock_fault(sample, names) or control_fault(sample, names)


def with_round_denoised(ledger: Ledger) -> Ledger:
    """Denoise the waiting runs, and keep what the next round can learn from."""
    state = ledger.denoising
    if not len(state.waiting):
        return ledger
    paths, past, network = state.waiting.sorted(), state.past, state.network
    if not past.is_like(paths) or _share_shocks(past.extended(paths)):
        past, network = Paths.empty(), None
    ledger, network = _denoised(ledger, paths, past, network)
    is_last = ledger.runs.round.max() >= ledger.n_rounds
    # Without a network the paths were faulty or reused, so nothing should be learned from them.
    past = Paths.empty() if is_last or network is None else _selection(paths)
    return replace(
        ledger, denoising=replace(state, waiting=Paths.empty(), past=past, network=network)
    )


def with_runs_denoised(ledger: Ledger, paths: Paths) -> Ledger:
    """Denoise runs that replace those of finished rounds. Nothing older is independent of them."""
    return _denoised(ledger, paths.sorted(), Paths.empty(), None)[0] if len(paths) else ledger


def _denoised(
    ledger: Ledger, paths: Paths, past: Paths, network: ShockNetwork | None
) -> tuple[Ledger, ShockNetwork | None]:
    """Return the ledger with the runs' denoised values, and a network to continue from."""
    if is_exact(ledger.runs):
        return ledger, None
    if fault := fault_in(ledger, paths):
        warn(f"{fault} These runs are used as they are, without denoising.", DataWarning)
        return ledger, None
    sample = _sample(ledger, paths)
    earlier = _sample(ledger, past) if len(past) else None
    seed = ledger.seed(Stream.DENOISING, int(paths.run[0]), len(paths))
    n_inputs = sample.scenarios.shape[1] + sample.shocks.shape[1] + 1
    start = network if network is not None and len(network.skip) == n_inputs else None
    lines = paths.lines.copy()
    with single_thread():
        result = cross_fit(sample, seed, earlier=earlier, start=start)
        for j, line in enumerate(paths.lines.T):
            of_line = earlier and replace(earlier, y=past.lines[:, j])
            lines[:, j] = cross_fit(replace(sample, y=line), seed, earlier=of_line).values
    means, raw = replace(paths, value=result.values, lines=lines).means(), paths.means()
    told = ledger.runs.take(means.run)
    # A model's own errors may allow for antithetic or Sobol paths, or it may have given none.
    is_whole = paths.path[np.cumsum(means.n_inner) - 1] == WHOLE_RUN
    errors = np.where(is_whole, told.std_error / np.sqrt(result.gain), means.std_error)
    columns = {
        "value": told.value - (raw.value - means.value),
        "std_error": np.where(np.isnan(told.std_error), np.nan, errors),
        "lines": means.lines,
        "gain": np.full(len(means), result.gain),
        "shared_error": np.full(len(means), result.unseen_error),
    }
    if is_reused := _share_shocks(paths):
        columns["shared_error"] = _shared_errors(paths, means.std_error * np.sqrt(means.n_inner))
    runs = ledger.runs.with_denoised(means.run, columns)
    return replace(ledger, runs=runs), None if is_reused else result.network


def _share_shocks(paths: Paths) -> bool:
    return bool(paths.shocks.size) and has_repeats(paths.shocks)


def _shared_errors(paths: Paths, deviations: Array) -> Array:
    """Return the error that each run has in common with the others, from its paths' deviation."""
    counts = np.bincount(distinct_paths(paths.shocks))
    n_effective = len(paths) ** 2 / float(counts @ counts)
    outlook = "The error bar allows for that"
    if np.isnan(deviations).all() or len(counts) < 2:
        outlook = "The error bar cannot show that, and is too narrow"
    warn(
        f"The {len(paths):,} paths of these runs have only {len(counts):,} different sets of "
        "shocks, so the model reuses its inner paths. Their noise is the same in many runs, and "
        f"more runs do not reduce it. {outlook}. For a more precise figure, let each row's seed "
        "choose its paths.",
        DataWarning,
    )
    # The deviation itself comes from the same few paths.
    caution = stats.t.ppf(0.975, max(n_effective - 1, 1)) / stats.norm.ppf(0.975)
    return np.nan_to_num(caution * deviations / np.sqrt(n_effective))


def _sample(ledger: Ledger, paths: Paths) -> Sample:
    runs, run = np.unique(paths.run, return_inverse=True)
    weights = np.where(paths.path == WHOLE_RUN, ledger.runs.n_inner[paths.run], 1.0)
    X, group = ledger.factors(ledger.runs.scenario[runs]), _groups(paths, run)
    return Sample(X, run, paths.value, weights, paths.shocks, paths.controls, group)


def _groups(paths: Paths, run: Array) -> Array:
    """Keep a run's paths together only if they depend on each other.

    Otherwise both halves of the sample see every scenario, which matters when runs are few.
    """
    if not paths.shocks.size:
        return run if are_balanced(paths.controls, run) else np.arange(len(paths))
    # Paths that are reused, or antithetic, depend on their own copies and hardly on the others.
    if has_repeats(paths.shocks, mirrored=True):
        return groups_of_paths(paths.shocks, None)
    return run if are_balanced(paths.shocks, run) else np.arange(len(paths))


def _names(ledger: Ledger, sample: Sample) -> Names:
    state = ledger.denoising
    shocks = list(map(repr, state.shock_names))
    if len(shocks) != sample.shocks.shape[1]:  # They are a simulator's.
        shocks = [f"in column {j}" for j in range(sample.shocks.shape[1])]
    factors = ledger.names or [f"x{j}" for j in range(ledger.scenarios.shape[1])]
    return Names(list(map(repr, factors)), shocks, list(map(repr, state.control_names)))


def _selection(paths: Paths) -> Paths:
    """Return the first paths of every run, or of evenly spread runs."""
    n_columns = paths.shocks.shape[1] + paths.controls.shape[1] + paths.lines.shape[1] + 1
    place_in_run = np.arange(len(paths)) - np.searchsorted(paths.run, paths.run)
    rows = np.argsort(place_in_run, kind="stable")[: min(_KEPT_PATHS, _KEPT_CELLS // n_columns)]
    return paths.take(rows)
