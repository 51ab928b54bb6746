"""Turning results with one row per path into each run's mean and standard error."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..._sequential.tables import Paths, Results, Runs
from ..._utils.typing import Array
from ..._utils.warnings import DataWarning, warn
from ..._validation.screening import find_markers, list_numbers
from .._tables import are_same, list_runs

#: A message describes at most this many incomplete runs, so that it stays readable.
_MOST_DESCRIBED = 3
#: Independent paths are reported as common with this probability. It is tiny because a study makes
#: the test many times, and because noise is rarely normal.
_FALSE_ALARM = 1e-9


class ParsedResults(NamedTuple):
    """The model's output, ready to be recorded.

    ``results`` has the complete runs, and ``paths`` has their individual paths. ``held`` has the
    paths of the runs that are still incomplete.
    """

    results: Results
    held: Paths
    paths: Paths


def complete_runs(
    given: Paths, stated: Array, runs: Runs, held: Paths, replace: bool
) -> ParsedResults:
    """Return the runs that have all their paths, and hold back the paths of the other runs.

    ``stated`` is the ``n_inner`` of each row of ``given``, or NaN.
    """
    needed = _needed_paths(given, stated, runs)
    # More paths may be held than were asked for, and a failed one among them must not be dropped.
    whole = np.maximum(needed, np.bincount(held.run, minlength=len(runs)))
    whole[given.run[stated > 1]] = stated[stated > 1]
    given, is_given = _distinct(given), np.bincount(given.run, minlength=len(runs)) > 0
    # If all the paths of a run are given, as when it was valued again, its held paths are dropped.
    held = held.take(~_is_complete(given, whole)[held.run])
    if len(held):
        is_joined = np.isin(given.run, held.run)
        if replace:
            held = held.take(~_keys(held).isin(_keys(given.take(is_joined))))
        joined = _distinct(held.extended(given.take(is_joined)))
        given = given.take(~is_joined).extended(joined)
    is_complete = _is_complete(given, needed) & is_given
    complete, rest = given.take(is_complete[given.run]), given.take(~is_complete[given.run])
    results = complete.means()

    if len(late := rest.run[~runs.is_pending[rest.run]]):
        fault = f"The results hold only some of the paths of {list_runs(late)}"
        if replace:
            raise ValueError(f"{fault}. To replace a run, give all of its paths.")
        warn(
            f"{fault}, for which a result is already recorded, so these paths are ignored. To "
            "correct a run, give all of its paths with replace=True."
        )
    is_overrun = (results.n_inner > needed[results.run]) & (needed[results.run] > 0)
    if len(overrun := results.run[is_overrun]):
        warn(
            f"The results hold more paths than were asked for in {list_runs(overrun)}. All of them "
            "are used, and charged to the budget.",
            DataWarning,
        )
    _warn_of_lost_paths(complete, results, runs)
    return ParsedResults(results, rest.take(runs.is_pending[rest.run]), complete)


def warn_of_marked_paths(paths: Paths) -> None:
    """Warn of values such as -999 that may mark a failed path, which a run's mean would hide."""
    values = paths.value[~np.isnan(paths.value)]
    markers = find_markers(values)
    for marker in markers:
        marked, others = paths.take(paths.value == marker), values[~np.isin(values, markers)]
        warn(
            f"Some paths of {list_runs(marked.run)} have the value {marker:.10g}, such as path "
            f"{marked.path[0]} of run {marked.run[0] + 1}. This looks like a marker for a failed "
            f"path, because the other values range from {others.min():.4g} to {others.max():.4g}. "
            "It is included in the run's mean. To correct that, pass the run to tell() again with "
            "replace=True.",
            DataWarning,
        )


def warn_of_common_paths(paths: Paths, means: Results) -> None:
    """Warn if paths with the same number have similar noise in different runs."""
    run = np.arange(len(means)).repeat(means.n_inner)
    sizes = (means.std_error * np.sqrt(means.n_inner - 1))[run]
    is_noisy = sizes > 0
    noise = (paths.value - means.value[run])[is_noisy] / sizes[is_noisy]
    number = pd.factorize(paths.path[is_noisy])[0]
    counts = np.bincount(number)
    # Antithetic pairs halve the degrees of freedom of this sum, so the limit allows for them.
    limit = 2 * stats.chi2.isf(_FALSE_ALARM, max(len(counts), 1) / 2)
    if np.sum(np.bincount(number, noise) ** 2 / counts) > limit:
        warn(
            "Paths with the same number have similar noise in different runs, so the runs seem to "
            "share one set of paths, such as a fixed file of economic scenarios. More runs do not "
            "reduce that noise, and the figure can be far outside its interval. Make the model "
            "generate each run's paths from its seed. If the paths are only stratified or sorted, "
            "you can ignore this warning.",
            DataWarning,
        )


def describe_held(held: Paths, runs: Runs) -> str:
    """Describe what is missing from the first few incomplete runs."""
    sentences = []
    for run in np.unique(held.run)[:_MOST_DESCRIBED]:
        own = held.take(held.run == run)
        is_failed = np.isnan(own.value)
        text = f"Run {run + 1} has {np.sum(~is_failed):,} of its {runs.n_inner[run]:,} paths"
        if is_failed.any():
            text += f", with no finite value for {list_numbers(own.path[is_failed], 'path')}"
        if np.ptp(own.path) < runs.n_inner[run]:  # The paths are numbered consecutively.
            gaps = np.setdiff1d(np.arange(own.path.min(), own.path.max()), own.path)
            text += f", with no row for {list_numbers(gaps, 'path')}" if len(gaps) else ""
        sentences.append(f"{text}.")
    if sentences:
        sentences.append(
            "A mean without the missing paths could be biased, so a run is not used until it has "
            "all of them."
        )
    return " ".join(sentences)


def _warn_of_lost_paths(complete: Paths, results: Results, runs: Runs) -> None:
    """Warn of runs that count as complete although the model may have left out some paths."""
    ends = np.cumsum(results.n_inner)
    spans = complete.path[ends - 1] - complete.path[ends - results.n_inner] + 1
    asked = runs.n_inner[results.run]
    # If a run has as many paths as were asked for, gaps in their numbers are harmless.
    is_suspect = (results.n_inner < asked) | ((results.n_inner > asked) & (spans > results.n_inner))
    if len(rows := np.flatnonzero(is_suspect & runs.is_pending[results.run])):
        i = rows[0]
        warn(
            f"Some paths of {list_runs(results.run[rows])} seem to be missing: run "
            f"{results.run[i] + 1} has {results.n_inner[i]:,} of {max(spans[i], asked[i]):,}. The "
            "mean of the other paths is used, which is biased if the missing paths failed. In "
            "that case, pass all of the run's paths to tell() with replace=True.",
            DataWarning,
        )


def _keys(paths: Paths) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([paths.run, paths.path])


def _needed_paths(given: Paths, stated: Array, runs: Runs) -> Array:
    """Return each run's number of paths: as the results state it, or else as it was asked for."""
    needed = runs.n_inner.copy()
    is_stated = stated > 1  # An n_inner of 1 may only mean that the row is a single path.
    needed[given.run[is_stated]] = stated[is_stated]
    if (is_mixed := is_stated & (stated != needed[given.run])).any():
        raise ValueError(
            f"The rows of {list_runs(given.run[is_mixed])} differ in their n_inner. Give the "
            "run's total number of paths in every row, or drop that column."
        )
    return needed


def _distinct(paths: Paths) -> Paths:
    """Sort the paths and keep one row of each, preferring a value to a failure."""
    # One integer key sorts millions of rows several times faster than three keys do.
    labels = pd.factorize(paths.path, sort=True)[0]
    paths = paths.take(np.argsort(2 * (paths.run * len(paths) + labels) + np.isnan(paths.value)))
    is_first = np.ones(len(paths), bool)
    is_first[1:] = (np.diff(paths.run) != 0) | (np.diff(paths.path) != 0)
    if is_first.all():
        return paths
    repeats = np.flatnonzero(~is_first & ~np.isnan(paths.value))
    if len(clashes := repeats[~are_same(paths.value[repeats], paths.value[repeats - 1])]):
        i = clashes[0]
        raise ValueError(
            f"A path has two different values in {list_runs(paths.run[clashes])}: path "
            f"{paths.path[i]} of run {paths.run[i] + 1} has {paths.value[i - 1]:.12g} and "
            f"{paths.value[i]:.12g}. Nothing was recorded. Each path of a run needs its own number."
        )
    if len(repeats):
        i = repeats[0]
        warn(
            f"Some paths of {list_runs(paths.run[repeats])} are repeated with the same value, such "
            f"as path {paths.path[i]} of run {paths.run[i] + 1}. Each counts once."
        )
    return paths.take(is_first)


def _is_complete(paths: Paths, needed: Array) -> Array:
    n_rows = np.bincount(paths.run, minlength=len(needed))
    n_failed = np.bincount(paths.run[np.isnan(paths.value)], minlength=len(needed))
    return (n_rows >= needed) & (n_failed == 0)
