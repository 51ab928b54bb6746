"""A study's distribution and its stress tests."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._sequential.cover import Aim, Cover
from ..._sequential.doubts import TOLERATED_SHARE
from ..._sequential.earlier import Markets
from ..._sequential.engine import Engine
from ..._sequential.holding import COLUMNS
from ..._sequential.ledger import Ledger
from ..._uncertainty.sources import Work
from ..._utils.typing import Array, Data, Tail
from ..._utils.warnings import DataWarning, warn
from ..._validation.parameters import check_numbers, check_probability
from ...measures import ValueAtRisk
from .._cover import read_stresses, stressed
from .._scenarios import other_scenarios
from .figures import Reader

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
    rows = [
        reader.position(Markets(aim.scenarios, ledger.weights, aim.base), aim.name).row()
        for aim in _aims(ledger, stresses)
    ]
    index = pd.Index(names, name="stress", tupleize_cols=False)
    return pd.DataFrame(rows, index, COLUMNS)


def _aims(ledger: Ledger, stresses: Any) -> Iterator[Any]:
    unstressed = ledger.scenarios, ledger.base_scenario
    if stresses is None:
        yield from Cover(stresses=ledger.cover.stresses).aims(ledger.measure, *unstressed)
        return
    for name, function in stresses.items():
        moved = stressed(ledger, name, function, *unstressed)
        yield Aim(f"the stress {name!r}", ledger.measure, *moved)


def warn_of_failed_cover(ledger: Ledger) -> None:
    """Warn if the model could not value many of the runs for the covered figures."""
    runs = ledger.runs.take(ledger.runs.is_cover)
    if len(runs) and (share := np.mean(runs.n_inner == 0)) > TOLERATED_SHARE:
        warn(
            f"{share:.0%} of the runs for the covered figures were withdrawn. No valuation "
            "supports the proxy there, so those figures can be far outside their intervals.",
            DataWarning,
        )
