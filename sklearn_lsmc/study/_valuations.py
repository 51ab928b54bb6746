"""Reading valuations that the study did not ask for: a table to fit, or accurate values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._sequential.ledger import Ledger, Stream
from .._sequential.tables import Added
from .._utils.parallel import single_thread
from .._utils.typing import Array, Data
from .._validation.data import check_lengths, check_values, output_findings, output_names
from .._validation.frames import as_table, column_names, plain
from .._validation.labels import paired, row_labels
from ..denoising._crossfit import cross_fit
from ..denoising._denoise import checked_paths
from ._results.frames import refuse_file_name, result_names
from ._scenarios import ends_with_totals, read_factors, without_blanks


def named_lines(values: Data, not_lines: list[Any]) -> list[str] | None:
    """Return the columns of a table of results that are its lines, or None if it has one value."""
    refuse_file_name(values, "values")
    if column_names(values) is None:
        return output_names(values) or None
    table = without_blanks(plain(values), "values")
    table = table.drop(columns=[name for name in not_lines if name in table])
    names = output_names(table) or list(map(str, table.columns))
    return None if names in (["value"], ["0"]) else names


def named_drivers(drivers: dict[str, Data]) -> dict[str, Any]:
    """Return those of the shocks and controls that are names of columns, and not numbers."""
    return {
        kind: result_names(given, kind)
        for kind, given in drivers.items()
        if np.ndim(given) < 2 and all(isinstance(each, str) for each in np.ravel(given))
    }


def read_valuations(
    ledger: Ledger, X: Data, values: Data, n_inner: Data = 1, std_error: Data = None
) -> Added:
    """Return valuations as a table. Its output ``line_errors`` holds any errors by line."""
    for name, table in {"X": X, "values": values}.items():
        refuse_file_name(table, name)
    factors = read_factors(ledger, without_blanks(X, "X"), "X").astype(float, copy=False)
    totals, lines = _by_line(ledger, _in_rows_of(ledger, X, values, "values"), "values")
    paths = check_values(_in_rows_of(ledger, X, n_inner, "n_inner"), "n_inner")
    errors, line_errors = np.full(len(factors), np.nan), np.full(lines.shape, np.nan)
    if isinstance(std_error, Mapping | pd.Series) and set(std_error.keys()) == set(ledger.lines):
        std_error = np.tile([std_error[line] for line in ledger.lines], (len(factors), 1))
    if np.ndim(std_error) == 2 and ledger.lines:
        std_error = _in_rows_of(ledger, X, std_error, "std_error")
        _, line_errors = _by_line(ledger, std_error, "std_error")
        errors = np.linalg.norm(line_errors, axis=1)
    elif std_error is not None:
        errors = check_values(_in_rows_of(ledger, X, std_error, "std_error"), "std_error")
    check_lengths(X=factors, values=totals, std_error=None if std_error is None else errors)
    check_lengths(X=factors, n_inner=paths)
    if ends_with_totals(np.column_stack([factors, totals])):
        raise ValueError(
            "The last row of values is the sum of the others. Drop that row of totals."
        )
    if (paths < 1).any() or (paths % 1).any():
        raise ValueError("n_inner must hold whole numbers of at least 1.")
    if (is_negative := (errors < 0) | (line_errors < 0).any(axis=1)).any():
        raise ValueError(f"std_error must not be negative; see row {is_negative.argmax()}.")
    batch = np.full(len(factors), ledger.added.batch.max(initial=0) + 1)
    outputs = {"value": totals, "std_error": errors, "lines": lines, "line_errors": line_errors}
    return Added(factors, batch, paths.astype(np.int64), outputs)


def _in_rows_of(ledger: Ledger, X: Data, given: Data, name: str) -> Data:
    """Pair rows by the id column if both tables have it, and otherwise by the usual rule."""
    if given is None or np.ndim(given) == 0:
        return None if given is None else np.full(len(X), given)
    labels, id_column = row_labels(X), ledger.id_column
    if id_column in (column_names(given) or []):
        given = plain(given).set_index(id_column)
        if id_column in (column_names(X) or []):
            labels = pd.Index(plain(X)[id_column])
        elif labels is None or labels.name != id_column:
            labels = None
    return paired(without_blanks(given, name), labels, name)


def _by_line(ledger: Ledger, values: Data, name: str) -> tuple[Array, Array]:
    """Return the sums and the lines of some valuations. The lines are NaN if not given."""
    lines, values = ledger.lines, plain(values)
    if column_names(values) is None and np.shape(values)[1:] == (len(lines),):
        values = as_table(np.asarray(values), lines)
    names = output_names(values) or list(map(str, column_names(values) or []))
    if not set(lines) & set(names) and not ledger.firm.needs_lines:
        totals = check_values(values["value"] if "value" in names else values, name)
        return totals, np.full((len(totals), len(lines)), np.nan)
    if missing := [line for line in lines if line not in names]:
        end = (
            "as the function total needs each" if ledger.firm.needs_lines else "or only the totals"
        )
        raise ValueError(
            f"{name} has no column for the line {missing[0]!r}. Give one column per line, under "
            f"the names {list(lines)}, {end}."
        )
    columns = [
        check_values(values.iloc[:, names.index(k)], f"Column {k!r} of {name}") for k in lines
    ]
    return np.sum(columns, axis=0), np.column_stack(columns)


def read_table(
    ledger: Ledger, X: Data, values: Data, drivers: dict[str, Any], **noise: Data
) -> Added:
    """Return the table of a study's results, less any noise that the ``drivers`` predict."""
    table = read_valuations(ledger, X, values, **noise)
    for finding in output_findings(table.lines, ledger.lines if len(ledger.lines) > 1 else ()):
        raise ValueError(
            f"{finding.message.replace(' of y ', ' of values ')} Or name the columns that are "
            "lines of business with lines=[...]."
        )
    for kind, given in drivers.items():
        if names := getattr(ledger.denoising, f"{kind[:-1]}_names"):
            if missing := [name for name in names if name not in (column_names(values) or [])]:
                raise ValueError(f"{kind} names the column {missing[0]!r}, which values lacks.")
            drivers[kind] = plain(_in_rows_of(ledger, X, values, "values"))[list(names)]
        else:
            drivers[kind] = _in_rows_of(ledger, X, given, kind) if np.size(given) else None
    if all(each is None for each in drivers.values()):
        return table
    if drivers["shocks"] is not None and (table.n_inner > 1).any():
        raise ValueError(
            "With shocks, each row must be the value of one path, so n_inner must be 1."
        )
    paths = checked_paths(ledger.named(table.X), table.value, table.n_inner, groups=None, **drivers)
    with single_thread():
        columns = table.lines.T if ledger.lines else [table.value]
        seed = ledger.seed(Stream.DENOISING)
        fits = [cross_fit(replace(paths, y=column), seed) for column in columns]
    cleaned, gain = np.column_stack([each.values for each in fits]), min(each.gain for each in fits)
    outputs = {"value": cleaned.sum(axis=1), "lines": cleaned[:, : len(ledger.lines)]}
    outputs["std_error"] = table.std_error / np.sqrt(gain)
    # New runs are weighted against these rows by their paths, of which each now counts as many.
    n_inner = table.n_inner * (1 if noise["std_error"] is not None else round(gain))
    return replace(table, n_inner=n_inner, outputs=table.outputs | outputs)
