"""Reading the tables that models and spreadsheets write, and explaining what is wrong with them."""

import os
import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.typing import Array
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


def results_frame(results: Any, own_names: Collection[str], needed: str = "value") -> pd.DataFrame:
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


def numbers(frame: pd.DataFrame, name: str) -> Array:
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
    head = (
        head if isinstance(head.index, pd.RangeIndex) else head.reset_index(allow_duplicates=True)
    )
    lines = [[str(cell) for cell in row] for row in head.to_numpy(object)]
    names = [str(name) for name in frame.columns]
    for number, cells in enumerate(lines, start=1):
        if _is_header(cells, header_word) and not any(
            _is_header(later, header_word) for later in lines[number:]
        ):
            return (
                "The header seems to come after a title. Read the file with "
                f"skiprows={number}, or more if the title has blank lines."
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
