"""Matching a table of results, with a row for each run or for each path, to the runs of a study."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from ..._sequential.engine import Engine
from ..._sequential.ledger import Ledger
from ..._sequential.tables import WHOLE_RUN, InnerPaths, Results, Runs, blank_outputs
from ..._utils.typing import Array, Data
from ..._utils.warnings import DataWarning, warn
from ..._validation.screening import find_markers, list_numbers
from .._tables import ROUNDING_OF_SUMS, are_same, list_runs
from .echoes import check_echoes
from .frames import ResultTable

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
    held: InnerPaths
    paths: InnerPaths


def new_results(
    results: Data,
    engine: Engine,
    *,
    check: bool = True,
    replace: bool = False,
    may_convert: bool = False,
) -> ParsedResults:
    """Return the results that are new or that ``replace`` known ones, and their paths.

    ``may_convert`` means that the results come straight from a function that was given the request.
    If their factors differ from the request, the function is then assumed to have converted them,
    unless the rows have only been reordered.
    """
    ledger, runs = engine.ledger, engine.ledger.runs
    table = ResultTable.parse(results, engine)
    value, n_inner = _total(table, ledger.lines), table.n_inner
    is_impossible = (n_inner < 0) | (n_inner % 1 > 0) | (n_inner > 2**53)
    _refuse(
        table.run, is_impossible, "an n_inner that is negative, too large or not a whole number"
    )
    check_echoes(table, value, ledger, check, may_convert)
    if table.path is None:
        read, held, paths = _from_runs(table, value, ledger)
    else:
        read, held, paths = _from_paths(table, table.path, value, ledger, replace)
    new = _without_repeats(_finished_or_withdrawn(read, runs, replace), runs, replace)
    if not ledger.denoising.names:
        return ParsedResults(new, held, InnerPaths.empty())
    noisy = new.run[~np.isnan(new.value) & ~runs.is_validation[new.run]]
    return ParsedResults(new, held, paths.take(np.isin(paths.run, noisy)))


def _refuse(rows: Array, is_faulty: Array, fault: str) -> None:
    if is_faulty.any():
        raise ValueError(
            f"For {list_runs(rows[is_faulty])}, results has {fault}. Correct those rows, and pass "
            "the results again."
        )


def _total(table: ResultTable, lines: tuple[str, ...]) -> Array:
    """Return each row's value, which is the sum of the lines if the study has any.

    A row counts as failed if any of its lines is blank, or if it has a blank in a column ``value``.
    """
    parts, stated, total = table.lines, table.value, table.lines.sum(axis=1)
    if stated is None or not lines:
        return total if stated is None else stated
    if (is_blank := np.isnan(parts) & ~np.isnan(stated)[:, None]).any():
        j = int(is_blank.any(axis=0).argmax())
        raise ValueError(
            f"The line {lines[j]!r} is blank or not finite in "
            f"{list_runs(table.run[is_blank[:, j]])}, although the column 'value' has a number. "
            "Nothing was recorded. Fill in the line, or leave 'value' blank too if the run failed."
        )
    sizes = np.nansum(np.abs(parts), axis=1)
    if (is_off := np.abs(stated - total) > ROUNDING_OF_SUMS * (sizes + sizes.mean())).any():
        i = int(is_off.argmax())
        raise ValueError(
            f"The lines {list(lines)} do not add up to the column 'value' in "
            f"{list_runs(table.run[is_off])}. For example, their sum is {total[i]:.8g} where "
            f"'value' is {stated[i]:.8g}. Nothing was recorded. Check for a line that is missing "
            "or has the wrong sign. If the lines are right, drop the column 'value'."
        )
    return np.where(np.isnan(stated), np.nan, total)


def _as_paths(table: ResultTable, path: Array, value: Array, ledger: Ledger) -> InnerPaths:
    """Return the rows with their shocks and controls. Failed rows and validation runs need none."""
    is_needed = (~np.isnan(value) & ~ledger.runs.is_validation[table.run])[:, None]
    shocks, controls = (np.where(is_needed, each, 0.0) for each in (table.shocks, table.controls))
    for name, column in zip(ledger.denoising.names, (*shocks.T, *controls.T), strict=True):
        if np.isnan(column).any():
            kind = "shock" if name in ledger.denoising.shock_names else "control"
            raise ValueError(
                f"The {kind} {name!r} is blank or not finite in "
                f"{list_runs(table.run[np.isnan(column)])}. Every row that has a value needs a "
                f"finite {kind}. Nothing was recorded."
            )
    return InnerPaths(table.run, path, value, shocks, controls, table.lines)


def _from_runs(table: ResultTable, value: Array, ledger: Ledger) -> ParsedResults:
    rows, runs, has_value = table.run, ledger.runs, ~np.isnan(value)
    _refuse(rows, table.std_error < 0, "a negative std_error")
    n_inner = np.where(np.isnan(table.n_inner), runs.n_inner[rows], table.n_inner).astype(np.int64)
    is_mean = has_value & ~runs.is_validation[rows] & (n_inner > 1)
    if ledger.denoising.shock_names and is_mean.any():
        raise ValueError(
            "This study uses shocks, so its results need one row per path, numbered in a column "
            "named 'path'. These results have no such column. If the model can only write one row "
            "per run, create the study with controls= instead of shocks=, and give the mean of "
            "each martingale test over the run's paths."
        )
    means = _as_paths(table, np.full(len(rows), WHOLE_RUN), value, ledger).take(has_value)
    means = means.take(np.unique(means.run, return_index=True)[1])  # A repeated row counts once.
    lines = np.where(has_value[:, None], table.lines, np.nan)
    outputs = {"value": value, "std_error": table.std_error, "lines": lines}
    return ParsedResults(Results(rows, n_inner, outputs), ledger.held_paths, means)


def _from_paths(
    table: ResultTable, path: Array, value: Array, ledger: Ledger, replace: bool
) -> ParsedResults:
    rows, n_inner = table.run, table.n_inner
    _refuse(rows, (n_inner == 0) & ~np.isnan(value), "both a value and an n_inner of 0")
    withdrawn = np.unique(rows[n_inner == 0])
    kept = ~np.isin(rows, withdrawn)
    is_whole = (path % 1 == 0) & (np.abs(path) <= 2**53)
    _refuse(rows, kept & ~is_whole, "a path number that is not a whole number")
    given = _as_paths(table, np.where(kept, path, 0).astype(np.int64), value, ledger).take(kept)
    _warn_of_marked_paths(given)
    entry = _complete_runs(given, n_inner[kept], ledger.runs, ledger.held_paths, replace)
    if not ledger.denoising.shock_names:  # Shocks show reused paths directly.
        _warn_of_common_paths(entry.paths, entry.results)
    blank = blank_outputs(len(withdrawn), len(ledger.lines))
    withdrawals = Results(withdrawn, np.zeros_like(withdrawn), blank)
    return entry._replace(results=entry.results.extended(withdrawals))


def _finished_or_withdrawn(read: Results, runs: Runs, replace: bool) -> Results:
    """Return the rows that give a run its value, or withdraw it."""
    rows, is_finished = read.run, ~np.isnan(read.value)
    is_withdrawn = ~is_finished & (read.n_inner == 0) & (runs.is_pending | replace)[rows]
    if (paths_missing := is_finished & (read.n_inner == 0)).any():
        raise ValueError(
            f"The results give a value for {list_runs(rows[paths_missing])}, whose n_inner is 0. "
            "To use the value of a run that was withdrawn, pass it to add() as a new valuation."
        )
    if replace and (is_blank := ~is_finished & ~is_withdrawn & runs.is_told[rows]).any():
        raise ValueError(
            f"No value was given to replace that of {list_runs(rows[is_blank])}. To withdraw a "
            "run, give it an n_inner of 0 as well."
        )
    return read.take(is_finished | is_withdrawn)


def _without_repeats(read: Results, runs: Runs, replace: bool) -> Results:
    is_open = (runs.is_pending | replace)[read.run]
    _, first, group = np.unique(read.run, return_index=True, return_inverse=True)
    is_new = np.isin(np.arange(len(read.run)), first) & is_open
    known = np.where(is_open, read.value[first][group], runs.value[read.run])
    if (clashes := ~is_new & ~are_same(read.value, known)).any():
        i = int(clashes.argmax())
        remedy = (
            "To correct an earlier result, pass replace=True. If the results have one row per "
            "path, give all of the run's paths."
        )
        if np.sum(read.run == read.run[i]) > 1:
            remedy = (
                "If each row is one path, number the paths of each run in a column named 'path', "
                "and the study will compute the means. Otherwise give one row per run."
            )
        elif not runs.n_inner[read.run[i]]:
            raise ValueError(
                f"The results give a value for run {read.run[i] + 1}, which was withdrawn. Nothing "
                "was recorded. To use it after all, give its n_inner and pass replace=True."
            )
        raise ValueError(
            f"A second, different value was given for {list_runs(read.run[clashes])}, such as "
            f"{read.value[i]:.12g} where the first was {known[i]:.12g}. Nothing was recorded. "
            f"{remedy}"
        )
    if not is_new.all():
        warn(
            f"The same value was already given for {list_runs(read.run[~is_new])}, so the "
            "duplicate is ignored."
        )
    return read.take(is_new)


def _complete_runs(
    given: InnerPaths, stated: Array, runs: Runs, held: InnerPaths, replace: bool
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


def _warn_of_marked_paths(paths: InnerPaths) -> None:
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


def _warn_of_common_paths(paths: InnerPaths, means: Results) -> None:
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


def describe_held(held: InnerPaths, runs: Runs) -> str:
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


def _warn_of_lost_paths(complete: InnerPaths, results: Results, runs: Runs) -> None:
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


def _keys(paths: InnerPaths) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([paths.run, paths.path])


def _needed_paths(given: InnerPaths, stated: Array, runs: Runs) -> Array:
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


def _distinct(paths: InnerPaths) -> InnerPaths:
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


def _is_complete(paths: InnerPaths, needed: Array) -> Array:
    n_rows = np.bincount(paths.run, minlength=len(needed))
    n_failed = np.bincount(paths.run[np.isnan(paths.value)], minlength=len(needed))
    return (n_rows >= needed) & (n_failed == 0)
