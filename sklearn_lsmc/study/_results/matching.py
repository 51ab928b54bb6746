"""Checking a table of results, and matching its rows to the runs that were asked for."""

import numpy as np

from ..._sequential.engine import Engine
from ..._sequential.ledger import Ledger
from ..._sequential.tables import WHOLE_RUN, Paths, Results, Runs, blank_outputs
from ..._utils.typing import Array, Data
from ..._utils.warnings import warn
from .._tables import ROUNDING_OF_SUMS, are_same, list_runs
from .echoes import check_echoes
from .frames import ResultTable
from .paths import ParsedResults, complete_runs, warn_of_common_paths, warn_of_marked_paths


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
        return ParsedResults(new, held, Paths.empty())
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


def _as_paths(table: ResultTable, path: Array, value: Array, ledger: Ledger) -> Paths:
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
    return Paths(table.run, path, value, shocks, controls, table.lines)


def _from_runs(table: ResultTable, value: Array, ledger: Ledger) -> ParsedResults:
    rows, runs, has_value = table.run, ledger.runs, ~np.isnan(value)
    _refuse(rows, table.std_error < 0, "a negative std_error")
    n_inner = np.where(np.isnan(table.n_inner), runs.n_inner[rows], table.n_inner).astype(np.int64)
    if (
        ledger.denoising.shock_names
        and (has_value & ~runs.is_validation[rows] & (n_inner > 1)).any()
    ):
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
    warn_of_marked_paths(given)
    entry = complete_runs(given, n_inner[kept], ledger.runs, ledger.held_paths, replace)
    if not ledger.denoising.shock_names:  # Shocks show reused paths directly.
        warn_of_common_paths(entry.paths, entry.results)
    withdrawals = Results(
        withdrawn, 0 * withdrawn, blank_outputs(len(withdrawn), len(ledger.lines))
    )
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
