"""Presenting a study's records to the user, in data frames and in messages."""

import numpy as np
import pandas as pd

from .._sequential.engine import Engine, Round
from .._sequential.fit import Fit
from .._sequential.ledger import Ledger
from .._sequential.tables import NOWHERE, Purpose, Runs
from .._utils.typing import Array
from .._validation.screening import list_numbers

#: A spreadsheet saves nine or ten digits, so values within this relative tolerance count as equal.
SAME_TOLERANCE = 1e-8
#: A stated sum may differ from its parts' by this share of their size. That allows for a file with
#: five or six digits, and is far smaller than any material part.
ROUNDING_OF_SUMS = 1e-4


def list_runs(rows: Array) -> str:
    """Name the runs at these positions, for a message."""
    return list_numbers(np.unique(rows) + 1, "run")


def list_scenarios(ledger: Ledger, scenarios: Array) -> str:
    """Name the scenarios at these positions by their ids, or else by the positions."""
    return list_numbers(scenarios if ledger.ids is None else ledger.ids[scenarios], "scenario")


def are_same(values: Array, others: Array) -> Array:
    """Return whether values are equal up to a spreadsheet's rounding, or are both NaN."""
    sizes = np.abs(others[~np.isnan(others)])
    typical = np.median(sizes) if len(sizes) else 0.0  # Small values lose their last digits.
    return np.isclose(
        values, others, rtol=SAME_TOLERANCE, atol=SAME_TOLERANCE * typical, equal_nan=True
    )


def position_column(id_column: str | None) -> str:
    """Return the column of ``runs_`` that holds the scenarios' positions."""
    return "position" if id_column == "scenario" else "scenario"


def request(ledger: Ledger, rows: Array) -> pd.DataFrame:
    """Return what a model needs to value the runs at these positions."""
    wanted = ledger.runs.take(rows)
    columns = _id_column(ledger, wanted)
    for j, name in enumerate(ledger.factor_names):
        factor = ledger.factors(wanted, j)
        is_whole = _is_whole(factor) and _is_whole(ledger.scenarios[:, j])
        is_whole = is_whole and (ledger.base is None or _is_whole(ledger.base[j]))
        columns[name] = factor.astype(np.int64) if is_whole else factor
    columns |= {"n_inner": wanted.n_inner, "seed": wanted.seed}
    return pd.DataFrame(columns, pd.Index(rows + 1, name="run"))


def runs(engine: Engine) -> pd.DataFrame:
    """Return one row per run, whether or not it has a result."""
    ledger, table = engine.ledger, engine.ledger.runs
    positions = np.where(table.scenario < len(ledger.scenarios), table.scenario, NOWHERE)
    columns = {"round": table.round, position_column(ledger.id_column): positions}
    columns |= _id_column(ledger, table)
    columns |= {"seed": table.seed, "n_inner": table.n_inner}
    columns |= {"value": table.value, "std_error": table.std_error}
    columns |= dict(zip(ledger.lines, table.lines.T, strict=True))
    if table.is_denoised.any():
        columns["denoised"] = table.preferring_denoised().value
    if ledger.earlier and table.is_repeat.any():
        previous = ledger.old_runs.values[table.old_run, 0]
        old, *old_lines = ledger.earlier.origin.proxies
        fit = engine.baseline.as_fit(ledger) if engine.baseline else Fit(ledger, old, old_lines)
        columns["previous"] = np.where(table.is_repeat, previous, np.nan)
        columns["predicted"] = fit.predict(ledger.factors(table))
    if ledger.base is not None or (table.purpose != Purpose.FIT).any():
        columns["purpose"] = np.array([each.name.lower() for each in Purpose])[table.purpose]
    return pd.DataFrame(columns, pd.RangeIndex(1, len(table) + 1, name="run"), copy=True)


def history(engine: Engine) -> pd.DataFrame:
    """Return one row per finished round."""
    index = pd.RangeIndex(1, len(engine.rounds) + 1, name="round")
    rounds = pd.DataFrame(engine.rounds, index, Round._fields, dtype=float)
    told = engine.ledger.runs.take(engine.ledger.runs.is_told)
    columns = {
        "runs": np.array([np.sum(told.round == number) for number in index], int),
        "paths": np.array([told.n_inner[told.round == number].sum() for number in index], int),
        "figure": rounds["figure"],
        "std_error": rounds["error"] * rounds["widening"],
        "bias": rounds["bias"],
        "surprise": rounds["surprise"],
        "widening": rounds["widening"],
    }
    if told.is_denoised.any():
        effective_paths = np.array(
            [told.effective_paths[told.round == number].sum() for number in index]
        )
        columns["noise_reduction"] = np.maximum(
            effective_paths / np.maximum(columns["paths"], 1), 1.0
        )
    return pd.DataFrame(columns, index)


def _id_column(ledger: Ledger, runs: Runs) -> dict[str, Array]:
    if ledger.id_column is None or ledger.ids is None:
        return {}
    return {ledger.id_column: ledger.ids_of(runs)}


def _is_whole(factor: Array) -> bool:
    return bool(np.all((factor == np.round(factor)) & (np.abs(factor) < 2**53)))
