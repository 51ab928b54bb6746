"""Noticing that what a study took over from an earlier quarter no longer applies."""

import numpy as np

from .._sequential.base_value import base_draws
from .._sequential.engine import Engine
from .._sequential.repeats import Repeats
from .._utils.warnings import DataWarning, warn
from ..estimation._scenario_error import scenario_error

#: A full study is advised once the error is this many times the last full study's.
_MUCH_LARGER = 2.0
#: However much it has grown, an error below this share of the scenarios' hardly adds to the total.
_NEGLIGIBLE = 0.4
#: The base value has changed if the runs show that by this many standard errors.
_SIGNIFICANT = 4.0


def problem_with_old_runs(engine: Engine) -> str | None:
    """Say why a full study would be wiser, if this one was rolled forward and it would."""
    ledger = engine.ledger
    if ledger.inheritance is None or not engine.rounds:
        return None
    wiser, instead = "A new, full study would be wiser.", "The study relies on its own runs."
    if not Repeats.of(ledger).respects_seeds:
        return (
            "The repeated runs share little of their noise with the old ones, so either "
            "the model ignores its seeds, or it uses its random numbers differently now. "
            f"{instead} {wiser}"
        )
    error, old = engine.fit().posterior().error, ledger.origin.error
    is_large = error > _MUCH_LARGER * old * max(abs(engine.fit().proxy.slope), 1) > 0
    if not engine.done or not is_large or error < _NEGLIGIBLE * _scenario_error(engine):
        return None
    size = f"The proxy's error is {error / old:.1f} times that of the last full study."
    if ledger.inheritance.is_outdated:
        return (
            "The old runs say less about the scenarios that now decide the figure than new runs "
            f"do. {instead} {size} {wiser}"
        )
    return f"{size} The portfolio or the scenarios have changed a lot since. {wiser}"


def problem_with_base_value(engine: Engine) -> str | None:
    """Say so if the base value is still the previous quarter's, although it should have moved."""
    ledger = engine.ledger
    if ledger.inheritance is None or ledger.base_value is None or not engine.done:
        return None
    previous = ledger.inheritance.previous
    if ledger.base_value[0] != previous.base_values[0, 0]:
        return None
    moves = base_draws(ledger, engine.fit().proxy) - previous.base_draws[0]
    if abs(moves[0]) <= max(_SIGNIFICANT * np.std(moves), _scenario_error(engine)):
        return None
    return (
        f"base_value is the same as in the previous quarter, but the value in the base scenario "
        f"seems to have changed by {moves[0]:.3g}. If base_value is out of date, the capital is "
        "wrong by as much. Give this quarter's value, or none to have it estimated."
    )


def warn_if_stale(engine: Engine, was_repeating: bool) -> None:
    """Warn of these problems after a round. Seeds that are ignored are reported only once."""
    if engine.ledger.inheritance is None:
        return
    problems = [problem_with_base_value(engine)]
    if was_repeating or Repeats.of(engine.ledger).respects_seeds:
        problems.append(problem_with_old_runs(engine))
    for problem in filter(None, problems):
        warn(problem, DataWarning)


def _scenario_error(engine: Engine) -> float:
    ledger, values = engine.ledger, engine.fit().posterior().values
    return scenario_error(ledger.measure, values, "Use more scenarios.", ledger.weights)
