"""Explaining why the capital has moved since the previous quarter."""

import math
from dataclasses import replace

import numpy as np

from ..._estimate import Estimate
from ..._uncertainty.expressions import Applied
from ..._uncertainty.figures import figure_of
from ..._uncertainty.sampling import error_of_difference
from ..base_value import base_value
from ..engine import Engine
from ..fit import values_in
from ..ledger import Stream
from .inheritance import Inheritance


def steps_of_change(engine: Engine, capital: Estimate) -> dict[str, tuple[float, float]]:
    """Return each step from the previous capital to this one, with its standard error."""
    prior = engine.ledger.prior
    assert isinstance(prior, Inheritance)
    ledger, fit, previous = engine.ledger, engine.fit(), prior.previous
    base, bases, (slope, *_) = base_value(fit), previous.bases, previous.slopes
    of_base = math.hypot(base.std_error, bases.std_error[0])
    if base.origin == "previous" or (base.origin == "proxy" and bases.is_predicted[0]):
        of_base = prior.change_at_base(fit)[1]
    # The old portfolio's draws carry their share of the origin's error, which then cancels.
    origin = values_in(replace(prior.origin.source(ledger), offset=0.0), ledger.scenarios)
    old = Applied.of(
        lambda drawn, rest: slope * drawn + rest, origin, previous.values - slope * origin.value
    )
    moves = fit.figure.of_draws - figure_of(old, ledger.measure, ledger.weights).of_draws
    of_proxy = engine.widening() * math.hypot(np.std(moves, ddof=1), previous.own_error)
    of_scenarios = error_of_difference(
        ledger.measure,
        previous.values,
        fit.figure.values,
        ledger.masses,
        ledger.stream(Stream.CHANGE),
    )
    effect = capital.value - previous.capital[0] - previous.scenario_effect[0]
    return {
        "previous": previous.capital,
        "scenarios": previous.scenario_effect,
        "model": (effect, math.hypot(of_proxy, of_scenarios, of_base)),
        "current": (capital.value, capital.std_error),
    }
