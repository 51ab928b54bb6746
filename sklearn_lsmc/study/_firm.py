"""Checking a firm's functions ``known`` and ``total``, and the base values of its lines."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._sequential.base_value import base_scenario
from .._sequential.firm import Firm, columns_of
from .._sequential.ledger import Ledger
from .._utils.parallel import root_seed, stream
from .._utils.rows import shuffled
from .._utils.typing import Array
from .._validation.base import check_base_value
from ._tables import factor_names

#: The functions are tried on this many rows, which is enough to show that they mix the rows.
_TRIAL_ROWS = 64
#: Before there are any results, the simulated lines vary by this share around their base values.
_TRIAL_SPREAD = 0.05
#: Without a base value, they have sizes from one to this, which spans the usual units of money.
_LARGEST_TRIAL = 1e4


def new_firm(ledger: Ledger, known: Any, total: Any) -> Firm | None:
    """Return the firm, once ``known`` has valued all the scenarios."""
    for name, function in {"known": known, "total": total}.items():
        if function is not None and not callable(function):
            raise ValueError(f"{name} must be a function of a data frame; got {function!r}.")
    if known is None and total is None:
        return None
    factors, simulated, columns = factor_names(ledger), ledger.lines or ("value",), {}
    if known is not None:
        table = pd.DataFrame(np.vstack([ledger.scenarios, base_scenario(ledger)]), columns=factors)
        columns = _tried(known, "known", table)
    for name in columns:
        if not isinstance(name, str) or name in simulated:
            raise ValueError(
                f"known returns the line {name!r}. The names of its lines must be strings, and "
                f"must differ from those that the model values, {list(simulated)}."
            )
    return Firm(known, total, factors, simulated, tuple(columns))


def try_total(ledger: Ledger) -> None:
    """Refuse a function ``total`` that fails on plausible values, before any path is spent."""
    if ledger.firm is not None and ledger.firm.total is not None:
        table = pd.DataFrame(trial_lines(ledger)[1], columns=ledger.firm.lines)
        ledger.firm.value(table.to_numpy())
        _tried(ledger.firm.total, "total", table)


def trial_lines(ledger: Ledger) -> tuple[Array, Array]:
    """Return some scenarios, with their known lines and with made-up values of the others."""
    assert ledger.firm is not None
    rng, n_simulated = stream(root_seed(0)), len(ledger.firm.simulated_lines)
    X = ledger.scenarios[rng.integers(len(ledger.scenarios), size=_TRIAL_ROWS)]
    shape, known = (len(X), n_simulated), ledger.firm.known_values(X)
    # A line without a base value could have either sign and any size.
    simulated = rng.choice([-1, 1], shape) * _LARGEST_TRIAL ** rng.random(shape)
    for j in range(n_simulated):
        if given := ledger.given_base_value(j):
            simulated[:, j] = given[0] * (1 + _TRIAL_SPREAD * rng.uniform(-1, 1, len(X)))
    lines = np.column_stack([simulated, known])
    rows = _valid_rows(ledger.firm, lines)
    return X[rows], lines[rows]


def _valid_rows(firm: Firm, lines: Array) -> Array:
    """Return the rows that have a finite total. If hardly any do, return all, to get the error."""
    with np.errstate(all="ignore"), suppress(Exception):
        assert firm.total is not None
        totals = np.ravel(firm.total(pd.DataFrame(lines, columns=firm.lines, copy=True)))
        if len(totals) == len(lines) and np.isfinite(totals).sum() > 1:
            return np.flatnonzero(np.isfinite(totals))
    return np.arange(len(lines))


def _tried(function: Any, name: str, table: pd.DataFrame) -> dict[Any, Array]:
    """Call a function, and refuse one that changes its argument or mixes the rows."""
    given = table.copy()
    columns = columns_of(function, name, given)
    if not given.equals(table):
        raise ValueError(f"{name} must not change the data frame that it is given. Work on a copy.")
    rows = shuffled(len(table))[: min(_TRIAL_ROWS, len(table) // 2)]
    again = columns_of(function, name, table.iloc[rows].reset_index(drop=True))
    for all_rows, some in zip(columns.values(), again.values(), strict=False):
        if not np.allclose(some, all_rows[rows], 1e-9, 1e-9 * np.abs(all_rows).max()):
            raise ValueError(
                f"{name} must treat each row on its own, and give the same result every time. It "
                "cannot use random numbers, or a mean, a sort or a sum over the rows."
            )
    return columns


def base_values(base_value: Any, ledger: Ledger) -> dict[str, Any]:
    """Return the ledger's entries for a base value, which may be a mapping by line."""
    if not isinstance(base_value, Mapping | pd.Series):
        total = None if base_value is None else check_base_value(base_value)
        return {"base_value": total, "line_base_values": None}
    firm = ledger.firm or Firm(None, None, [], ledger.lines, ())
    _check_names(list(base_value.keys()), firm)
    rows = [check_base_value(base_value[k]) if k in base_value else (np.nan, 0) for k in firm.lines]
    by_line, n_simulated = np.array(rows), len(firm.simulated_lines)
    values, errors = by_line.T.copy()
    if np.isnan(values[0]):  # Only known lines are named, so the study estimates the others.
        return {"base_value": None, "line_base_values": by_line}
    if np.isnan(values).any():
        if ledger.base is None:
            missing = firm.lines[np.isnan(values).argmax()]
            raise ValueError(
                f"base_value has no value for the known line {missing!r}. Give one, or pass base "
                "so that the line can be valued there."
            )
        at_base = np.append(values[:n_simulated], firm.known_values(ledger.base[None]))
        values = np.where(np.isnan(values), at_base, values)
    # The lines' errors usually come from the same paths, so they are added as if fully correlated.
    error = float(np.abs(firm.slopes(values[None])[0]) @ errors)
    return {"base_value": (float(firm.value(values[None])[0]), error), "line_base_values": by_line}


def _check_names(names: list[Any], firm: Firm) -> None:
    if not firm.lines:
        raise ValueError(
            "base_value can be a mapping only in a study with lines of business. Pass lines as "
            "well, or give base_value as a single number."
        )
    are_known = bool(names) and set(names) <= set(firm.known_lines)
    faults = [f"has no value for the line {k!r}" for k in firm.simulated_lines if k not in names]
    faults = [*faults * (not are_known), *(f"names {k!r}" for k in names if k not in firm.lines)]
    if faults:
        raise ValueError(
            f"base_value {faults[0]}, but the lines are {list(firm.lines)}. Give exactly one value "
            "per line."
        )
