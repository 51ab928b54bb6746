"""Checking a firm's functions ``known`` and ``total``, and the base values of its lines."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._sequential.firm import ONE_LINE, Firm
from .._sequential.ledger import Ledger
from .._utils.parallel import root_seed, stream
from .._validation.base import check_base_value
from .._validation.functions import UserFunction

#: ``total`` is tried on this many made-up rows, before any path is spent.
_TRIAL_ROWS = 64
#: Before there are any results, the simulated lines vary by this share around their base values.
_TRIAL_SPREAD = 0.05
#: Without a base value, they have sizes from one to this, which spans the usual units of money.
_LARGEST_TRIAL = 1e4


def new_firm(ledger: Ledger, lines: tuple[str, ...], known: Any, total: Any) -> Firm:
    """Return the firm, once ``known`` has valued all the scenarios."""
    for name, function in {"known": known, "total": total}.items():
        if function is not None and not callable(function):
            raise ValueError(f"{name} must be a function of a data frame; got {function!r}.")
    if known is not None:
        X = np.vstack([ledger.scenarios, ledger.base_scenario])
        known, _ = UserFunction.tried(known, "known", X, columns=ledger.factor_names)
    firm = Firm(lines or ONE_LINE, known)
    for name in firm.known_lines:
        if not isinstance(name, str) or name in firm.simulated_lines:
            raise ValueError(
                f"known returns the line {name!r}. The names of its lines must be strings, and "
                f"must differ from those that the model values, {list(firm.simulated_lines)}."
            )
    return firm if total is None else replace(firm, total=UserFunction(total, "total", firm.lines))


def with_total_tried(ledger: Ledger) -> Ledger:
    """Refuse a function ``total`` that fails on plausible values, before any path is spent."""
    firm, rng = ledger.firm, stream(root_seed(0))
    if firm.total is None:
        return ledger
    X = ledger.scenarios[rng.integers(len(ledger.scenarios), size=_TRIAL_ROWS)]
    shape = len(X), len(firm.simulated_lines)
    # A line without a base value could have either sign and any size.
    simulated = rng.choice([-1, 1], shape) * _LARGEST_TRIAL ** rng.random(shape)
    for j in range(shape[1]):
        if given := ledger.given_base_value(j):
            simulated[:, j] = given[0] * (1 + _TRIAL_SPREAD * rng.uniform(-1, 1, len(X)))
    lines = np.column_stack([simulated, firm.known_values(X)])
    with np.errstate(all="ignore"), suppress(Exception):  # The trial itself reports any failure.
        totals = np.ravel(firm.total.function(pd.DataFrame(lines, columns=firm.lines, copy=True)))
        lines = lines[np.isfinite(totals)] if np.isfinite(totals).sum() > 1 else lines
    return replace(ledger, firm=firm.with_total_tried(lines))


def base_values(base_value: Any, ledger: Ledger) -> dict[str, Any]:
    """Return the ledger's entries for a base value, which may be a mapping by line."""
    if not isinstance(base_value, Mapping | pd.Series):
        total = None if base_value is None else check_base_value(base_value)
        return {"base_value": total, "line_base_values": None}
    firm = ledger.firm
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
    if firm.lines == ONE_LINE and not firm.functions:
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
