"""Checking a study's settings, and the arguments of extend, add and ask_validation."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._sequential.allocation import (
    FEWEST_ROWS,
    allowed_count,
    fewest_first_rows,
    fewest_paths,
    spendable_paths,
)
from .._sequential.engine import Engine
from .._sequential.firm import ONE_LINE, Firm
from .._sequential.ledger import Denoising, Ledger
from .._sequential.tables import Added, Runs
from .._utils import limits
from .._utils.parallel import entropy_of, root_seed, stream
from .._utils.typing import Array, Seed
from .._validation.base import check_base_value
from .._validation.functions import TRIAL_ROWS, UserFunction
from .._validation.learners import check_learner, innermost, is_frozen
from .._validation.parameters import check_integer
from ..denoising._denoise import check_sizes
from ..measures import LevelMeasure, RiskMeasure, check_measure
from ._results.frames import result_names
from ._scenarios import RESERVED

#: Settings are refused if the rounds could spend less than this share of the budget. The rest
#: allows for paths that are left over when the model can run only certain path counts.
_LEAST_SPENT = 0.9
#: Before there are any results, the simulated lines vary by this share around their base values.
_TRIAL_SPREAD = 0.05
#: Without a base value, they have sizes from one to this, which spans the usual units of money.
_LARGEST_TRIAL = 1e4


def new_ledger(
    scenario_entries: dict[str, Any],
    measure: RiskMeasure,
    budget: int,
    *,
    n_rounds: int,
    max_scenarios: int,
    n_inner: Any,
    base_value: Any,
    estimator: Any,
    random_state: Seed,
    shocks: Any,
    controls: Any,
    lines: Any,
    known: Any,
    total: Any,
) -> Ledger:
    """Return a ledger before its first round, refusing settings that cannot give a figure."""
    n_scenarios, n_factors = scenario_entries["scenarios"].shape
    check_reaches_tail(check_measure(measure), n_scenarios, scenario_entries["weights"])
    _check_estimator(estimator, n_factors)
    first_rows = fewest_first_rows(n_factors)
    lines = result_names(lines, "lines")
    ledger = Ledger(
        **scenario_entries,
        measure=measure,
        moved=np.empty((0, n_factors)),
        budget=check_integer(budget, "budget"),
        n_rounds=check_integer(n_rounds, "n_rounds"),
        max_scenarios=check_integer(max_scenarios, "max_scenarios", first_rows),
        path_counts=_check_path_counts(n_inner),
        estimator=estimator,
        entropy=entropy_of(random_state),
        runs=Runs.empty(len(lines)),
        added=Added.empty(n_factors, len(lines)),
        denoising=_new_denoising(shocks, controls),
    )
    _check_column_names(ledger, lines)
    n_rows = first_rows + FEWEST_ROWS * (ledger.n_rounds - 1)
    if budget < (least := n_rows * fewest_paths(ledger)):
        raise ValueError(
            f"budget={budget:,} is too small: {n_rounds} rounds on {n_factors} factors need at "
            f"least {least:,} paths, in {n_rows:,} runs. Unless the model is exact, a useful "
            "figure takes many thousands of paths."
        )
    _check_spendable(ledger, 1)
    ledger = replace(ledger, firm=_new_firm(ledger, lines, known, total))
    return _with_total_tried(replace(ledger, **_base_values(base_value, ledger)))


def _new_denoising(shocks: Any, controls: Any) -> Denoising:
    """Check the names of the shocks and controls, and return the initial state of denoising."""
    state = Denoising(result_names(shocks, "shocks"), result_names(controls, "controls"))
    check_sizes(len(state.shock_names), len(state.control_names))
    return state


def extended(engine: Engine, budget: int, n_rounds: int) -> Ledger:
    """Return the ledger with ``budget`` more paths and ``n_rounds`` more rounds."""
    ledger = engine.ledger
    budget, n_rounds = check_integer(budget, "budget"), check_integer(n_rounds, "n_rounds")
    # Paths that the model ran beyond the old budget count against the new one.
    overspent = max(ledger.spent - ledger.budget, 0)
    if budget < (least := overspent + n_rounds * FEWEST_ROWS * fewest_paths(ledger)):
        reason = f", because {overspent:,} were spent beyond the budget" if overspent else ""
        raise ValueError(
            f"budget={budget:,} is too small: with n_rounds={n_rounds}, at least {least:,} more "
            f"paths are needed{reason}."
        )
    if engine.done:  # Rounds that were skipped for lack of paths are dropped.
        n_rounds -= ledger.n_rounds - len(engine.rounds)
    ledger = replace(
        ledger,
        budget=ledger.budget + budget,
        n_rounds=ledger.n_rounds + n_rounds,
        extensions=(*ledger.extensions, (budget, n_rounds)),
    )
    _check_spendable(ledger, len(engine.rounds) + engine.is_open + 1)
    return ledger


def _check_path_counts(n_inner: Any) -> Sequence[int] | None:
    """Return the allowed numbers of paths in increasing order. A range is not expanded."""
    if n_inner is None:
        return None
    if isinstance(n_inner, range) and n_inner:
        counts = n_inner if n_inner.step > 0 else n_inner[::-1]
        check_integer(counts[0], "Each count in n_inner")
        return counts
    if isinstance(n_inner, str) or not isinstance(n_inner, Iterable):
        return (check_integer(n_inner, "n_inner"),)
    if not (distinct := {check_integer(count, "Each count in n_inner") for count in n_inner}):
        raise ValueError("n_inner is empty. Give the numbers of paths that the model can run.")
    return tuple(sorted(distinct))


def validation_shape(ledger: Ledger, n: int, n_inner: int) -> tuple[int, int]:
    """Return the paths per validation run, and the runs per scenario to reach ``n_inner``."""
    n, n_inner = check_integer(n, "n"), check_integer(n_inner, "n_inner")
    if ledger.path_counts is None:
        return n_inner, 1
    if ledger.is_exact:
        return allowed_count(ledger.path_counts, n_inner, most=n_inner), 1
    count = allowed_count(ledger.path_counts, n_inner, most=2 * n_inner)
    n_repeats = -(-n_inner // count)
    if n_repeats > 1 and n * n_repeats > ledger.max_scenarios:
        raise ValueError(
            f"With {count:,} paths per run, {n:,} scenarios of {n_inner:,} paths each need "
            f"{n * n_repeats:,} rows, but max_scenarios is {ledger.max_scenarios:,}. Lower n or "
            "n_inner."
        )
    return count, n_repeats


def check_reaches_tail(measure: RiskMeasure, n_scenarios: int, weights: Array | None) -> None:
    """Refuse a level at which the tail has less weight than any single scenario."""
    lightest = 1 / n_scenarios if weights is None else weights[weights > 0].min() / weights.sum()
    if isinstance(measure, LevelMeasure) and lightest > (1 - measure.level) * (1 + 1e-9):
        raise ValueError(
            f"At level {measure.level:g}, the tail of {n_scenarios:,} scenarios holds less than "
            f"one scenario. Use at least {round(100 / (1 - measure.level)):,} scenarios, or a "
            "lower level."
        )


def _check_column_names(ledger: Ledger, lines: tuple[str, ...]) -> None:
    taken = {*RESERVED, "path", *ledger.factor_names, ledger.id_column}
    of_runs = "round", "scenario", "position", "purpose", "denoised", "previous", "predicted"
    for name in (*ledger.denoising.names, *lines):
        if name in taken or (name in lines and name in of_runs):
            kind = "a line" if name in lines else "a shock or a control"
            raise ValueError(
                f"{name!r} cannot name {kind}, because another column of the results or of runs_ "
                "has that name. Rename the column, or leave it out."
            )
        taken.add(name)


def _check_spendable(ledger: Ledger, first_round: int) -> None:
    if ledger.path_counts is None:
        return
    left = ledger.budget - int(ledger.runs.n_inner[~ledger.runs.is_validation].sum())
    if (most := spendable_paths(ledger, first_round, left)) < _LEAST_SPENT * left:
        raise ValueError(
            f"With this n_inner and max_scenarios={ledger.max_scenarios:,}, the rounds can spend "
            f"only {most:,} of {left:,} paths. Raise n_rounds or max_scenarios, or lower the "
            "budget."
        )


def _check_estimator(estimator: Any, n_factors: int) -> None:
    if estimator is None:
        limits.BLENDED_FACTORS.check(n_factors, "The study's proxy", "Use fewer factors.")
        return
    check_learner(estimator, "estimator", "predict")
    if not is_frozen(estimator):
        check_learner(innermost(estimator), "estimator", "sample_y")
        return
    raise ValueError(
        "estimator is frozen, but a study must refit its proxy after every round. Pass the "
        "estimator without FrozenEstimator. To reuse the valuations that it was fitted to, pass "
        "them to add()."
    )


def _new_firm(ledger: Ledger, lines: tuple[str, ...], known: Any, total: Any) -> Firm:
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


def _with_total_tried(ledger: Ledger) -> Ledger:
    """Refuse a function ``total`` that fails on plausible values, before any path is spent."""
    firm, rng = ledger.firm, stream(root_seed(0))
    if firm.total is None:
        return ledger
    X = ledger.scenarios[rng.integers(len(ledger.scenarios), size=TRIAL_ROWS)]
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


def _base_values(base_value: Any, ledger: Ledger) -> dict[str, Any]:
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
