"""A study's distribution, its stress tests, and the steps of its change in capital."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._sequential.cover import Aim, Cover
from ..._sequential.doubts import TOLERATED_SHARE
from ..._sequential.engine import Engine
from ..._sequential.ledger import Ledger
from ..._sequential.rolling import steps_of_change
from ..._uncertainty.sources import Work
from ..._utils.typing import Array, Data, Tail
from ..._utils.warnings import DataWarning, warn
from ..._validation.parameters import check_numbers, check_probability
from ...measures import ValueAtRisk
from .._cover import read_stresses, stressed
from .._scenarios import other_scenarios
from .figures import Answer, Reader

#: The default levels of the distribution. Solvency II's templates also run from 0.1% to 99.9%.
LEVELS = 0.001, 0.005, 0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.975, 0.99, 0.995, 0.999


def default_levels(n_scenarios: int, weights: Array | None, fewest_beyond: int = 1) -> list[float]:
    """Return those of the default levels that have this many scenarios beyond them."""
    if weights is not None:
        n_scenarios = int(np.count_nonzero(weights))
    return [e for e in LEVELS if min(e, 1 - e) * n_scenarios >= fewest_beyond] or [0.5]


def distribution(
    engine: Engine,
    levels: Data,
    scenarios: Data = None,
    scenario_weight: Data = None,
    work: Work = Work(),
) -> pd.DataFrame:
    """Return the value and the loss at each level, counted from the best outcomes to the worst."""
    reader, own = Reader(engine, work=work), engine.ledger.measure
    X, weights, _ = other_scenarios(engine.ledger, scenarios, scenario_weight)
    levels = default_levels(len(X), weights) if levels is None else levels
    levels = check_numbers(np.atleast_1d(levels), "levels").tolist()
    if engine.ledger.cover.measures:
        warn_of_failed_cover(engine.ledger)
    reader.warn_of_gap()
    upside: Tail = "lower" if own.tail == "upper" else "upper"
    values, rows = reader.values(X), []
    for level in [check_probability(each, "Each of the levels") for each in levels]:
        measure = ValueAtRisk(level, own.tail) if level >= 0.5 else ValueAtRisk(1 - level, upside)
        answer = reader.answer(
            Aim(f"the level {level:g}", measure, X, None), weights, values=values
        )
        value, error = answer.estimate.value, reader.capital(answer).std_error
        rows.append((value, own.sign * (value - reader.base.value), error))
    return pd.DataFrame(rows, pd.Index(levels, name="level"), ["value", "loss", "std_error"])


def stress_test(engine: Engine, stresses: Any) -> pd.DataFrame:
    """Return the base value, the capital and their ratio under each stress."""
    ledger, reader = engine.ledger, Reader.of_capital(engine)
    if stresses is None and not ledger.cover.stresses:
        raise ValueError("The study covers no stresses. Pass them to stress_test() or to cover().")
    warn_of_failed_cover(ledger)
    reader.warn_of_gap()
    names = list(ledger.cover.stresses if stresses is None else read_stresses(ledger, stresses))
    rows = [_stress_row(reader, reader.answer(e, ledger.weights)) for e in _aims(ledger, stresses)]
    columns = [k + end for k in ("base_value", "capital", "ratio") for end in ("", "_std_error")]
    return pd.DataFrame(rows, pd.Index(names, name="stress", tupleize_cols=False), columns)


def _aims(ledger: Ledger, stresses: Any) -> Iterator[Aim]:
    unstressed = ledger.scenarios, ledger.base_scenario
    if stresses is None:
        yield from Cover(stresses=ledger.cover.stresses).aims(ledger.measure, *unstressed)
        return
    for name, function in stresses.items():
        moved = stressed(ledger, name, function, *unstressed)
        yield Aim(f"the stress {name!r}", ledger.measure, *moved)


def _stress_row(reader: Reader, answer: Answer) -> tuple[float, ...]:
    base, move, figure = reader.base, answer.move, answer.figure
    widening, loss = reader.engine.widening(), reader.capital(answer)
    value = base.value + (base.constant or 0.0) + move.value
    base_error, shift, of_value = 0.0 if answer.has_base_error else base.std_error, move, 1.0
    if base.constant is not None:  # The error of the model's base value only affects the capital.
        shift, of_value = move - reader.at_base * answer.has_base_error, 0.0
    value_error = math.hypot(of_value * base_error, widening * shift.spread)
    if loss.value <= 0:  # Nothing is at risk, so there is no ratio.
        return value, value_error, loss.value, loss.std_error, math.nan, math.nan
    # These are the derivatives of the ratio with respect to the figure and to today's value.
    by_figure, by_value = -answer.measure.sign * value / loss.value**2, 1 / loss.value
    ratio_error = math.hypot(
        widening * (shift * by_value - (move - figure.drawn) * by_figure).spread,
        by_figure * math.hypot(widening * figure.half_gap, answer.estimate.sources["scenarios"]),
        (of_value * by_value - by_figure) * base_error,
    )
    return value, value_error, loss.value, loss.std_error, value / loss.value, ratio_error


def warn_of_failed_cover(ledger: Ledger) -> None:
    """Warn if the model could not value many of the runs for the covered figures."""
    runs = ledger.runs.take(ledger.runs.is_cover)
    if len(runs) and (share := np.mean(runs.n_inner == 0)) > TOLERATED_SHARE:
        warn(
            f"{share:.0%} of the runs for the covered figures were withdrawn. No valuation "
            "supports the proxy there, so those figures can be far outside their intervals.",
            DataWarning,
        )


def change(engine: Engine, market: Any) -> pd.DataFrame:
    """Return the steps from the previous capital to this one."""
    if engine.ledger.earlier is None:
        raise ValueError(
            "This study has no previous quarter to compare with. change() is available on a study "
            "that roll_forward() has returned."
        )
    if market is not None and not callable(market):
        raise ValueError(f"market must be a function that moves the scenarios; got {market!r}.")
    move = None if market is None else partial(stressed, engine.ledger, "market", market)
    rows = steps_of_change(engine, Reader.of_capital(engine).own_capital(), move)
    return pd.DataFrame(rows.values(), pd.Index(rows, name="step"), ["capital", "std_error"])
