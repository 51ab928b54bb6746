"""Reading a study's scenarios: their factors, their ids, their weights and the base scenario."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._sequential.allocation import FEWEST_ROWS
from .._sequential.ledger import Ledger
from .._utils.typing import Array, Data
from .._utils.warnings import DataWarning, warn
from .._validation.base import check_base, warn_if_base_is_remote
from .._validation.data import check_factors, check_scenario_weight
from .._validation.frames import column_names, plain
from .._validation.labels import paired, row_labels
from .._validation.outliers import outlier_findings
from .._validation.screening import id_findings
from ._results.frames import reading_hint, refuse_file_name
from ._tables import ROUNDING_OF_SUMS

#: The columns of requests and results. A factor cannot have any of these names.
RESERVED = "run", "n_inner", "seed", "value", "std_error"


def read_scenarios(
    scenarios: Data, scenario_weight: Data, id_column: str | None, base: Data
) -> dict[str, Any]:
    """Return the ledger's entries about the scenarios."""
    refuse_file_name(scenarios, "scenarios")
    given, ids = scenarios, None
    _refuse_joined_columns(scenarios := plain(scenarios))
    scenarios = without_blanks(scenarios, "scenarios")
    if id_column is not None:
        scenarios, ids = _split_off_ids(scenarios, id_column)
    X, names = _checked_factors(scenarios, ids is not None), _factor_names(scenarios)
    for finding in id_findings(X, names, None):
        warn(f"{finding.message} To keep it as the scenarios' ids, pass id_column.", DataWarning)
    labels = None if ids is None else pd.Index(ids, name=id_column)
    weights = _weights(scenario_weight, len(X), row_labels(given), labels)
    _screen(X, names, weights)
    if base is not None:
        base, base_id = _split_off_base_id(base, id_column, ids, X)
        factors = names or column_names(scenarios) or [f"x{j}" for j in range(X.shape[1])]
        base = check_base(base, factors)
        warn_if_base_is_remote(base, X, factors)
        if ids is not None:
            _check_base_id(base_id, base, ids, X)
            ids = id_array([*ids.tolist(), base_id])
    entries = {"scenarios": X, "names": names, "weights": weights, "base": base}
    return entries | {"id_column": id_column, "ids": ids}


def other_scenarios(
    ledger: Ledger, scenarios: Data, scenario_weight: Data
) -> tuple[Array, Array | None, pd.Index | None]:
    """Return the factors, weights and row labels of scenarios in which a study is to be read."""
    if scenarios is None:
        X, labels = ledger.scenarios, ledger.labels
        weights = _weights(scenario_weight, len(X), None, labels)
        return X, ledger.weights if weights is None else weights, labels
    refuse_file_name(scenarios, "scenarios")
    X, ids = read_factors(ledger, scenarios, "scenarios"), None
    if ledger.id_column in (column_names(scenarios) or []):
        ids = pd.Index(plain(scenarios)[ledger.id_column])
    weights = _weights(scenario_weight, len(X), row_labels(scenarios), ids)
    _screen(X, ledger.names, weights)
    return X, weights, row_labels(scenarios) if ids is None else ids


def read_factors(ledger: Ledger, table: Data, name: str) -> Array:
    """Return the study's factors from another table, whose columns are found by their names."""
    table, names, n_factors = plain(table), ledger.names, ledger.scenarios.shape[1]
    given = [each for each in column_names(table) or [] if each != ledger.id_column]
    if names and sorted(map(str, given)) == sorted(names):
        given = names
    if given and given != column_names(table):
        table = table[given]
    X = check_factors(table, names, name, keep_single=True)
    if X.shape[1] != n_factors:
        raise ValueError(f"{name} must have the study's {n_factors} factors; got {X.shape[1]}.")
    return X


def _weights(given: Data, n_rows: int, rows: pd.Index | None, ids: pd.Index | None) -> Array | None:
    """Return a copy of the weights of a table that has the index ``rows`` and perhaps ``ids``."""
    labels = row_labels(given)
    # A column of the table keeps the table's index. Any other labels can only be meant as ids.
    if ids is not None and labels is not None:
        is_column = rows is not None and labels.name == rows.name and labels.isin(rows).all()
        could_be_ids = labels.isin(ids).all() and not labels.is_monotonic_increasing
        rows = rows if is_column and (labels.equals(rows) or not could_be_ids) else ids
    weights = check_scenario_weight(paired(given, rows, "scenario_weight"), range(n_rows))
    return None if weights is None else weights.copy()


def id_array(ids: list[Any]) -> Array:
    """Return the ids as an integer array if all are integers, and as an object array otherwise.

    NumPy would convert a mixture of numbers and text to text.
    """
    are_integers = all(type(each) is int and abs(each) < 2**63 for each in ids)
    return np.array(ids, np.int64 if are_integers else object)


def _refuse_joined_columns(scenarios: Data) -> None:
    names = column_names(scenarios) or []
    if len(names) == 1 and any(separator in str(names[0]) for separator in ";\t|"):
        raise ValueError(
            f"scenarios has the single column {names[0]!r}, which looks like several columns that "
            f"were not split. {reading_hint(scenarios)}"
        )


def without_blanks(table: Data, name: str) -> Data:
    """Drop the empty column that trailing separators leave in a file, and refuse empty rows."""
    if not isinstance(table, pd.DataFrame):
        return table
    if not len(table):
        raise ValueError(f"{name} has no rows.")
    is_missing = table.isna().to_numpy()
    if table.shape[1] > 1 and (is_blank := is_missing.all(axis=1)).any():
        raise ValueError(
            f"Row {is_blank.argmax()} of {name} (counting from 0) is empty: all its cells are "
            f"NaN. Remove such rows with {name}.dropna(how='all')."
        )
    is_unnamed = np.array([str(each).startswith("Unnamed: ") for each in table.columns], bool)
    is_empty = is_unnamed & is_missing.all(axis=0)
    return table.loc[:, ~is_empty] if is_empty.any() else table


def ends_with_totals(table: Array) -> bool:
    """Return whether the last row is the sum of the others, as in a spreadsheet."""
    with np.errstate(over="ignore", invalid="ignore"):
        sums = table[:-1].sum(axis=0, dtype=float)
        is_total = np.abs(table[-1] - sums) <= ROUNDING_OF_SUMS * np.abs(sums)
    return bool(len(table) > FEWEST_ROWS and table[-1].any() and is_total.all())


def _screen(X: Array, names: list[str] | None, weights: Array | None) -> None:
    """Warn of a last row that is the sum of the others, and of markers such as -999."""
    if ends_with_totals(X):
        X = X[:-1]
        warn(
            "The last row of scenarios is the sum of the others, like a spreadsheet's row of "
            "totals. It counts as a scenario and can distort the tail, so drop it.",
            DataWarning,
        )
    rows = None if weights is None else np.flatnonzero(weights[: len(X)])
    weighted = X if rows is None else X[rows]
    for finding in outlier_findings(weighted, names, "scenarios", positions=rows):
        warn(finding.message, DataWarning)


def _check_base_id(base_id: Any, base: Array, ids: Array, X: Array) -> None:
    """Refuse a base id that belongs to another scenario, which a model might look up instead."""
    texts = [str(each).strip() for each in ids.tolist()]
    if (text := str(base_id).strip()) in texts and not np.allclose(base, X[texts.index(text)]):
        raise ValueError(
            f"base has the id {base_id!r}, which belongs to a scenario with other factors. Give "
            "the base scenario an id of its own, or leave its id out."
        )


def _checked_factors(scenarios: Data, has_ids: bool) -> Array:
    try:
        return np.array(check_factors(scenarios, name="scenarios"), order="C")
    except ValueError as error:
        if "not numeric" not in str(error) or not isinstance(scenarios, pd.DataFrame):
            raise
        hint = reading_hint(scenarios)
        if not hint and not has_ids:
            hint = "If that column identifies the scenarios, pass it as id_column."
        raise ValueError(f"{error} {hint}".strip()) from None


def _factor_names(scenarios: Data) -> list[str] | None:
    names = column_names(scenarios)
    if names is None or not any(isinstance(name, str) for name in names):
        return None
    for name in names:
        if not isinstance(name, str) or names.count(name) > 1:
            raise ValueError(
                f"The names of the factors must be distinct strings, but {name!r} is repeated or "
                "is not a string. Rename that column."
            )
        if name.strip() in RESERVED:
            raise ValueError(
                f"A factor cannot be named {name!r}, because requests and results have the "
                f"columns {', '.join(RESERVED)}. Rename the column, or drop it if it is not a "
                "risk factor."
            )
    return [str(name) for name in names]


def _split_off_ids(scenarios: Data, id_column: Any) -> tuple[pd.DataFrame, Array]:
    if not isinstance(scenarios, pd.DataFrame) or not isinstance(id_column, str):
        raise ValueError(
            "To use id_column, pass scenarios as a data frame, and id_column as the name of one "
            "of its columns."
        )
    if id_column.strip() in (*RESERVED, "path", "round", "purpose"):
        raise ValueError(
            f"id_column cannot be {id_column!r}, which is a column of the study's own tables. "
            "Rename it."
        )
    if id_column not in scenarios:  # The header may have spaces around its names.
        scenarios = scenarios.rename(
            columns=lambda name: id_column if str(name).strip() == id_column else name
        )
    if list(scenarios.columns).count(id_column) == 1:
        column, scenarios = scenarios[id_column], scenarios.drop(columns=id_column)
    elif scenarios.index.name == id_column:
        column = scenarios.index.to_series()
    else:
        raise ValueError(
            f"id_column must name one column of scenarios, or its index; got {id_column!r}, and "
            f"the columns are {list(scenarios.columns)}. {reading_hint(scenarios)}".strip()
        )
    ids = [_plain_id(each) for each in column.tolist()]
    texts = pd.Series([str(each).strip() for each in ids])
    if (is_missing := column.isna().to_numpy() | (texts == "").to_numpy()).any():
        raise ValueError(
            f"Column {id_column!r} of scenarios has no id in row {is_missing.argmax()} (counting "
            "from 0). If an id is spelled NA or null, read the file with keep_default_na=False."
        )
    if (is_repeat := texts.duplicated().to_numpy()).any():
        raise ValueError(
            f"Column {id_column!r} of scenarios has the duplicate id {ids[is_repeat.argmax()]!r}, "
            f"and {is_repeat.sum():,} duplicates in all. Each scenario needs its own id. To keep "
            f"ids such as 007 and 7 apart, read the file with dtype={{{id_column!r}: str}}."
        )
    return scenarios, id_array(ids)


def _plain_id(label: Any) -> str | int | float:
    if isinstance(label, numbers.Integral) and not isinstance(label, bool):
        return int(label)
    return float(label) if isinstance(label, float) and np.isfinite(label) else str(label)


def _split_off_base_id(
    base: Data, id_column: str | None, ids: Array | None, X: Array
) -> tuple[Data, Any]:
    """Return the base scenario's factors and its id, making up an unused id if it has none."""
    if ids is None:
        return base, None
    known, base = ids.tolist(), plain(base)
    if isinstance(base, str):
        if base not in known:
            raise ValueError(
                f"base={base!r} is not an id in column {id_column!r}. Give the id of one of the "
                "scenarios, or today's risk factors."
            )
        return X[known.index(base)], base
    if isinstance(base, pd.DataFrame) and len(base) == 1:
        base = base.reset_index() if base.index.name == id_column else base
        base = base.to_dict("records")[0]
    if isinstance(base, Mapping | pd.Series) and id_column in base:
        factors = dict(base)
        own = _plain_id(factors.pop(id_column))
        # pandas converts an integer id to a float if the rest of its row holds floats.
        is_integer = ids.dtype != object and isinstance(own, float) and own.is_integer()
        return factors, int(own) if is_integer else own
    if ids.dtype != object:
        return base, max(known) + 1
    label = "base"
    while label in known:
        label += "_"
    return base, label
