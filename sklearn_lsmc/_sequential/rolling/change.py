"""Explaining why the capital has moved since the previous quarter."""

import math
from collections.abc import Callable
from dataclasses import replace

from ..._estimate import Estimate
from ..._uncertainty.expressions import Applied
from ..._uncertainty.figures import figure_of
from ..._uncertainty.sampling import error_of_difference
from ..._utils.typing import Array
from ..base_value import base_scenario, base_value
from ..engine import Engine
from ..fit import Fit
from .inheritance import Inheritance
from .records import Markets
from .start import sampling_error

Step = tuple[float, float]
Move = Callable[[Array, Array], tuple[Array, Array]]


def steps_of_change(engine: Engine, capital: Estimate, market: Move | None) -> dict[str, Step]:
    """Return each step from the previous capital to this one, with its standard error.

    ``market`` takes the previous scenarios and base scenario, and returns them after a move.
    """
    prior = engine.ledger.prior
    assert isinstance(prior, Inheritance)
    ledger, fit, previous = engine.ledger, engine.fit(), prior.previous
    base, bases, (slope, *_) = base_value(fit), previous.bases, previous.slopes
    of_base = math.hypot(base.std_error, bases.std_error[0])
    if base.origin == "previous" or (base.origin == "proxy" and bases.is_predicted[0]):
        of_base = prior.change_at_base(fit)[1]
    # The old portfolio's draws carry their share of the origin's error, which then cancels.
    origin = prior.origin.portfolio(fit).at(ledger.scenarios)
    old = Applied.of(
        lambda drawn, rest: slope * drawn + rest, origin, previous.values - slope * origin.value
    )
    moves = fit.figure.drawn - figure_of(old, ledger.measure, ledger.weights).drawn
    of_proxy = engine.widening() * math.hypot(moves.spread, previous.own_error)
    of_scenarios = error_of_difference(
        ledger.measure, previous.values, fit.figure.values, ledger.weights
    )
    effect = capital.value - previous.capital[0] - previous.scenario_effect[0]
    moved = {"scenarios": previous.scenario_effect}
    return {
        "previous": previous.capital,
        **(moved if market is None else _split_off_market(engine, prior, market)),
        "model": (effect, math.hypot(of_proxy, of_scenarios, of_base)),
        "current": (capital.value, capital.std_error),
    }


def _split_off_market(engine: Engine, prior: Inheritance, market: Move) -> dict[str, Step]:
    """Split the effect of the new scenarios into that of a market move, and the rest."""
    ledger, measure, quarter = engine.ledger, engine.ledger.measure, prior.previous.quarter
    if quarter is None:
        raise ValueError(
            "The previous portfolio cannot be valued after a market move. Either that study had a "
            "base_value without a base, or this one was loaded from a file that could not keep the "
            "previous quarter's proxy or functions. Pass the move to the previous study's "
            "stress_test instead."
        )
    fit = engine.fit()
    with_old_firm = Fit(replace(ledger, firm=quarter.firm), fit.proxy, fit.line_proxies)
    portfolio, old = prior.origin.portfolio(with_old_firm, quarter.updates), quarter.markets
    scenarios, base = market(old.scenarios, old.base)
    moved = Markets(scenarios, old.weights, base)
    new = Markets(ledger.scenarios, ledger.weights, base_scenario(ledger))
    found = [each.capital(portfolio, measure) for each in (old, moved, new)]
    (before, between, after), values = zip(*found, strict=True)
    of_market = error_of_difference(measure, values[0], values[1], old.weights)
    of_rest = sampling_error(moved, ledger, values[1], values[2])
    first, rest = between - before, after - between
    return {
        "market": (first.value, math.hypot(quarter.widening * first.spread, of_market)),
        "scenarios": (
            prior.previous.scenario_effect[0] - first.value,
            math.hypot(quarter.widening * rest.spread, of_rest),
        ),
    }
