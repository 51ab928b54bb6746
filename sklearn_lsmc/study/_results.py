"""Reading a model's results, and matching them to the runs that were asked for."""

import numpy as np
import pandas as pd

from .._sequential.engine import Engine
from .._sequential.ledger import Ledger
from .._sequential.tables import WHOLE_RUN, Paths, Results, Runs, blank_outputs
from .._utils.typing import Array, Data
from .._utils.warnings import warn
from .._validation.data import check_values
from ._columns import numbers, results_frame
from ._echoes import check_echoes
from ._lines import line_columns, with_total
from ._noise_columns import noise_columns, require_single_paths
from ._paths import ParsedResults, complete_runs, warn_of_marked_paths
from ._tables import are_same, factor_names, list_runs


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
    own_names = [*factor_names(ledger), *filter(None, [ledger.id_column])]
    needed = ledger.lines[0] if ledger.lines else "value"
    frame = results_frame(results, [*own_names, *ledger.denoising.names, *ledger.lines], needed)
    rows, n_inner = _positions(frame, engine), numbers(frame, "n_inner")
    frame = with_total(frame, rows, ledger.lines)
    is_impossible = (n_inner < 0) | (n_inner % 1 > 0) | (n_inner > 2**53)
    _refuse(rows, is_impossible, "an n_inner that is negative, too large or not a whole number")
    check_echoes(frame, rows, ledger, check, may_convert)
    if "path" not in own_names and _has_row_per_path(frame, rows):
        read, held, paths = _from_paths(frame, rows, n_inner, ledger, replace)
    else:
        read, held, paths = _from_runs(frame, rows, n_inner, ledger)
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


def _positions(frame: pd.DataFrame, engine: Engine) -> Array:
    has_runs, id_column, n_runs = "run" in frame, engine.ledger.id_column, len(engine.ledger.runs)
    if not has_runs and id_column and id_column in frame:
        raise ValueError(
            f"results needs the request's column 'run'. {id_column!r} alone is not enough, "
            "because a study can ask for one scenario several times."
        )
    given = check_values(frame["run"] if has_runs else frame.index, "The run column of results")
    is_known = (given == np.round(given)) & (given >= 1) & (given <= n_runs)
    if is_known.all():
        return given.astype(np.int64) - 1
    unknown = given[~is_known][0]
    asked = f"runs 1 to {n_runs:,}" if n_runs else "no runs yet"
    hint = (
        ""
        if has_runs
        else " There is no column named 'run', so the index was taken as the run numbers."
    )
    if unknown > n_runs and not engine.is_open:
        call = (
            "ask() first"
            if not engine.done
            else "ask_validation(), or extend() and ask(), as before"
        )
        hint += (
            f" If the study was saved before these runs were asked for, call {call}. This gives "
            "the same request again, provided that the release of sklearn_lsmc is the same. Keep "
            "the seed column in the results so that this can be checked."
        )
    raise ValueError(
        f"results has the unknown run {unknown:.15g}. This study has asked for {asked}.{hint}"
    )


def _has_row_per_path(frame: pd.DataFrame, rows: Array) -> bool:
    if "path" not in frame:
        return False
    names_files = pd.to_numeric(frame["path"].head(), errors="coerce").isna().all()
    return not names_files or len(np.unique(rows)) < len(rows)


def _from_runs(frame: pd.DataFrame, rows: Array, n_inner: Array, ledger: Ledger) -> ParsedResults:
    outputs = {name: numbers(frame, name) for name in ("value", "std_error")}
    outputs["lines"] = line_columns(frame, ledger.lines)
    outputs["lines"][np.isnan(outputs["value"])] = np.nan
    _refuse(rows, outputs["std_error"] < 0, "a negative std_error")
    n_inner = np.where(np.isnan(n_inner), ledger.runs.n_inner[rows], n_inner).astype(np.int64)
    require_single_paths(rows, n_inner, outputs["value"], ledger)
    path = np.full(len(rows), WHOLE_RUN)
    means = Paths(
        rows, path, outputs["value"], *noise_columns(frame, rows, ledger), outputs["lines"]
    )
    means = means.take(~np.isnan(means.value))
    means = means.take(np.unique(means.run, return_index=True)[1])  # A repeated row counts once.
    return ParsedResults(Results(rows, n_inner, outputs), ledger.held_paths, means)


def _from_paths(
    frame: pd.DataFrame, rows: Array, n_inner: Array, ledger: Ledger, replace: bool
) -> ParsedResults:
    path, value = numbers(frame, "path"), numbers(frame, "value")
    _refuse(rows, (n_inner == 0) & ~np.isnan(value), "both a value and an n_inner of 0")
    withdrawn = np.unique(rows[n_inner == 0])
    kept = ~np.isin(rows, withdrawn)
    is_whole = (path % 1 == 0) & (np.abs(path) <= 2**53)
    _refuse(rows, kept & ~is_whole, "a path number that is not a whole number")
    columns = *noise_columns(frame, rows, ledger), line_columns(frame, ledger.lines)
    path = np.where(kept, path, 0).astype(np.int64)
    given = Paths(rows, path, value, *columns).take(kept)
    warn_of_marked_paths(given)
    entry = complete_runs(given, n_inner[kept], ledger.runs, ledger.held_paths, replace)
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
