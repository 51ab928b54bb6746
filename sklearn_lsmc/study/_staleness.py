"""Detecting that old runs, or a base value from an earlier quarter, are out of date."""

import numpy as np

from .._sequential.base_value import base_draws
from .._sequential.engine import Engine
from .._sequential.repeats import Repeats
from .._utils.warnings import DataWarning, warn
from ..estimation._scenario_error import scenario_error

#: A full study is advised once the proxy's error is this many times that of the last full study. A
#: study that was rolled forward has far fewer paths, so some increase is expected.
_MUCH_LARGER = 2.0
#: No full study is advised while the proxy's error is below this share of the sampling error of the
#: scenarios, because it then adds less than 8% to the total standard error.
_NEGLIGIBLE = 0.4
#: The base value counts as changed if the runs show a move of this many standard errors, which
#: chance very rarely explains.
_SIGNIFICANT = 4.0


def problem_with_old_runs(engine: Engine) -> str | None:
    """Explain why a full study would be better than rolling forward, or return None."""
    ledger = engine.ledger
    if ledger.inheritance is None or not engine.rounds:
        return None
    advice, fallback = (
        "A new, full study would be wiser.",
        "The study therefore relies on its own runs.",
    )
    if not Repeats.of(ledger).respects_seeds:
        return (
            "The repeated runs share little of their noise with the old ones. Either the model "
            f"ignores its seeds, or it has changed how it uses its random numbers. {fallback} "
            f"{advice}"
        )
    error, old = engine.fit().posterior().error, ledger.origin.error
    is_large = error > _MUCH_LARGER * old * max(abs(engine.fit().proxy.slope), 1) > 0
    if not engine.done or not is_large or error < _NEGLIGIBLE * _scenario_error(engine):
        return None
    size = f"The proxy's error is {error / old:.1f} times that of the last full study."
    if ledger.inheritance.is_outdated:
        return (
            "The old runs say less than new runs do about the scenarios that decide this "
            f"quarter's figure. {fallback} {size} {advice}"
        )
    return (
        f"{size} The portfolio or the scenarios have changed substantially since that study. "
        f"{advice}"
    )


def problem_with_base_value(engine: Engine) -> str | None:
    """Describe a base value that was not updated although the runs show a change, if any."""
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
        "base_value is the same as in the previous quarter, but the value in the base scenario "
        f"seems to have changed by {moves[0]:.3g}. If base_value is out of date, the capital is "
        "wrong by the same amount. Give this quarter's value, or leave base_value out to have it "
        "estimated."
    )


def warn_if_stale(engine: Engine, was_repeating: bool) -> None:
    """Warn of outdated runs or base values after a round. Ignored seeds are reported once."""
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
