"""Reading the tables that models and spreadsheets write, and explaining what is wrong with them."""

import os
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._sequential.engine import Engine
from ..._utils.typing import Array, Data
from ..._utils.warnings import DataWarning, warn
from ..._validation.data import check_values
from ..._validation.frames import plain

#: Maps unambiguous spellings, in lower case and without punctuation, to the columns of results.
_SPELLINGS = {
    "run": "run",
    "value": "value",
    "path": "path",
    "seed": "seed",
    "ninner": "n_inner",
    "npaths": "n_inner",
    "stderror": "std_error",
    "stderr": "std_error",
    "standarderror": "std_error",
}
#: If a file starts with a title, its header is looked for in this many lines. Titles are short.
_TITLE_LINES = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class ResultTable:
    """The columns of a model's results. A number is NaN where it is blank, infinite or absent."""

    #: The position of each row's run.
    run: Array
    #: The number of each row's path, or None if there is one row per run.
    path: Array | None
    #: The column ``value``, which a study with lines need not have.
    value: Array | None
    std_error: Array
    n_inner: Array
    #: These have one column per name that the study was given.
    lines: Array
    shocks: Array
    controls: Array
    #: What the model has copied from the request. The factors are listed by their position.
    seed: Array
    factors: dict[int, Array]
    ids: pd.Series | None

    @classmethod
    def parse(cls, results: Data, engine: Engine) -> Self:
        """Read the results, and refuse columns that are missing, repeated or not numbers."""
        ledger, state = engine.ledger, engine.ledger.denoising
        names, id_column = ledger.factor_names, ledger.id_column
        own_names = [*names, *filter(None, [id_column])]
        needed = ledger.lines[0] if ledger.lines else "value"
        frame = _results_frame(results, [*own_names, *state.names, *ledger.lines], needed)
        run = _positions(frame, engine)
        has_paths = "path" not in own_names and _has_row_per_path(frame, run)
        value = _numbers(frame, "value") if "value" in frame else None
        lines = _columns(frame, ledger.lines, "line of business", is_needed=True)
        has_value = ~np.isnan(lines.sum(axis=1) if value is None else value)
        has_noise = bool((has_value & ~ledger.runs.is_validation[run]).any())
        return cls(
            run=run,
            path=_numbers(frame, "path") if has_paths else None,
            value=value,
            std_error=np.full(len(run), np.nan) if has_paths else _numbers(frame, "std_error"),
            n_inner=_numbers(frame, "n_inner"),
            lines=lines,
            shocks=_columns(frame, state.shock_names, "shock", has_noise),
            controls=_columns(frame, state.control_names, "control", has_noise),
            seed=_numbers(frame, "seed"),
            factors={
                j: pd.to_numeric(frame[name], errors="coerce").to_numpy(float, na_value=np.nan)
                for j, name in enumerate(names)
                if isinstance(frame.get(name), pd.Series)
            },
            ids=frame.get(id_column),
        )


def _columns(frame: pd.DataFrame, names: tuple[str, ...], kind: str, is_needed: bool) -> Array:
    columns = np.zeros((len(frame), len(names)))
    for j, name in enumerate(names if is_needed else ()):
        if (count := list(frame.columns).count(name)) != 1:
            raise ValueError(
                f"results has {'more than one' if count else 'no'} column named {name!r}. It "
                f"needs exactly one, because the study uses it as a {kind}. The first columns of "
                f"results are {list(frame.columns[:12])}. Nothing was recorded."
            )
        columns[:, j] = _numbers(frame, name)
    return columns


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
    hint = ""
    if not has_runs:
        hint = " There is no column named 'run', so the index was taken as the run numbers."
    if unknown > n_runs and not engine.is_open:
        call = "ask() first"
        if engine.done:
            call = "ask_validation(), or extend() and ask(), as before"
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


def result_names(names: Any, what: str) -> tuple[str, ...]:
    """Return the names that the user gave to some columns of the results."""
    if names is None:
        return ()
    is_list = isinstance(names, Iterable) and not isinstance(names, str | pd.DataFrame)
    listed = list(names) if is_list else [names]
    if not all(isinstance(name, str) for name in listed):
        raise ValueError(
            f"{what} must be the names of columns in the model's results, such as "
            f"['{what[:-1]}_1', '{what[:-1]}_2']. Pass the numbers themselves to tell(), as part "
            "of the results."
        )
    return tuple(map(str, listed))


def refuse_file_name(table: Any, name: str) -> None:
    """Raise an error if a file name was passed in place of a table."""
    if isinstance(table, str | os.PathLike):
        raise ValueError(f"{name} must be a table, not a file name. Read it with pd.read_csv.")


def _results_frame(results: Any, own_names: Collection[str], needed: str = "value") -> pd.DataFrame:
    """Return the results as a data frame, which must have the column ``needed``.

    ``own_names`` are the column names that the user chose, such as those of the factors.
    """
    if isinstance(results, pd.Series):
        results = results.to_frame("value")
    refuse_file_name(results, "results")
    results = plain(results)
    if not isinstance(results, pd.DataFrame):
        raise ValueError(
            "results must be a Series indexed by run, or a data frame with the columns run and "
            f"value; got {type(results).__name__}. For values in the order of the request, pass "
            "pd.Series(values, index=request.index)."
        )
    results = _with_known_names(results, own_names)
    if "run" in results and results["run"].isna().to_numpy().any():
        results = results.dropna(how="all")  # Drop a spreadsheet's blank rows.
    if "run" in results and not pd.api.types.is_numeric_dtype(results["run"].to_numpy()):
        results = _without_repeated_headers(results, needed)
    names = list(results.columns)
    for name in set(_SPELLINGS.values()):
        if names.count(name) > 1 or f"{name}.1" in names:
            raise ValueError(
                f"results has more than one column named {name!r}. Keep only one of them."
            )
    misspelled = _misspelled([name for name in names if name not in own_names], names)
    if needed not in names:
        raise ValueError(
            f"results must have a column named {needed!r}; got {names}. "
            f"{reading_hint(results, needed) or misspelled.get(needed, '')}".strip()
        )
    if "run" in misspelled:
        raise ValueError(f"results has no column named 'run'. {misspelled['run']}")
    if not len(results):
        raise ValueError("results has no rows. Check that the model wrote its output.")
    for expected, remedy in misspelled.items():
        if expected != "run":
            warn(f"A column of results is ignored. {remedy}", DataWarning)
    return results


def _with_known_names(results: pd.DataFrame, own_names: Collection[str]) -> pd.DataFrame:
    """Strip spaces from the column names, and turn index levels with known names into columns."""
    known = {name.strip(): name for name in [*own_names, *_SPELLINGS.values()]}

    def spelled(name: Any) -> Any:
        if not isinstance(name, str) or name in own_names:
            return name
        return known.get(name.strip(), name.strip())

    results = results.rename(columns=spelled).rename_axis(list(map(spelled, results.index.names)))
    levels = [
        name for name in results.index.names if name in known.values() and name not in results
    ]
    return results.reset_index(levels) if levels else results


def _without_repeated_headers(results: pd.DataFrame, needed: str) -> pd.DataFrame:
    """Drop the header rows that remain when several files are concatenated."""
    if needed not in results or results.columns.has_duplicates:
        return results
    return results[~(results["run"].isin(["run"]) & results[needed].isin([needed])).to_numpy()]


def _numbers(frame: pd.DataFrame, name: str) -> Array:
    """Return a column as floats, with NaN where it is blank, infinite or absent."""
    found = np.full(len(frame), np.nan)
    if name not in frame:
        return found
    column = frame[name]
    is_given = ~(column.isna() | column.isin([np.inf, -np.inf, "", " "])).to_numpy()
    if is_given.any():
        filled = column.where(is_given, column.iloc[is_given.argmax()])
        found[is_given] = check_values(filled, f"Column {name!r} of results")[is_given]
    return found


def reading_hint(frame: pd.DataFrame, header_word: str | None = None) -> str:
    """Say how to read the file again, if the frame shows a wrong separator or a title line."""
    head = frame.head(_TITLE_LINES)
    if not isinstance(head.index, pd.RangeIndex):
        head = head.reset_index(allow_duplicates=True)
    lines = [[str(cell) for cell in row] for row in head.to_numpy(object)]
    names = [str(name) for name in frame.columns]
    if headers := [k for k, cells in enumerate(lines, start=1) if _is_header(cells, header_word)]:
        return (
            "The header seems to come after a title. Read the file with "
            f"skiprows={headers[-1]}, or more if the title has blank lines."
        )
    for separator in ";\t|,":
        is_joined = len(names) == 1 or (header_word is not None and separator != ",")
        if is_joined and any(separator in name for name in names):
            return f"Read the file with sep={separator!r}."
    return ""


def _is_header(cells: list[str], word: str | None) -> bool:
    words = [part.strip() for cell in cells for part in re.split(r"[;\t|,]", cell)]
    if word is not None:
        return word in words
    has_numbers = pd.to_numeric(pd.Series(words), errors="coerce").notna().any()
    names = words[1:] or words  # A column of row numbers often has no name.
    return not has_numbers and "nan" not in names


def _misspelled(candidates: list[Any], names: list[Any]) -> dict[str, str]:
    """Return advice for each expected column that is present only under another spelling."""
    meant = {_SPELLINGS.get(re.sub(r"[\W_]", "", str(name).lower())): name for name in candidates}
    return {
        expected: f"Column names are case-sensitive and must match exactly, so rename {name!r} to "
        f"{expected!r}."
        for expected, name in meant.items()
        if expected is not None and expected not in names
    }
