"""The steps from an earlier study's capital, base value and solvency ratio to this study's."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from ..._formula.program import identity_of
from ..._sequential.base_value import BaseValue, change_at_base
from ..._sequential.earlier import Earlier, Markets, Origin
from ..._sequential.engine import Engine
from ..._sequential.fit import Fit
from ..._sequential.holding import COLUMNS, Holding, Position, is_same_sample
from ..._sequential.rolling import previous_quarter, warn_of_unknown_base
from ..._uncertainty.expressions import Applied
from ..._uncertainty.quantity import Quantity
from ..._utils.parallel import single_thread
from ..._utils.typing import Array
from .._cover import stressed
from .figures import Reader

Move = Callable[[Array, Array], tuple[Array, Array]]
#: Each step's positions before and after it. The errors within a pair are joint.
Steps = dict[str, tuple[Position, Position]]


@single_thread()
def change(engine: Engine, market: Any, previous: Engine | None) -> pd.DataFrame:
    """Return the previous position, the effect of each step, and the current position."""
    earlier = engine.ledger.earlier
    if previous is None and earlier is None:
        raise ValueError(
            "This study has no previous quarter to compare with, as it was not rolled forward. "
            "Pass the earlier study, as in change(previous=last_quarter)."
        )
    if market is not None and not callable(market):
        raise ValueError(f"market must be a function that moves the scenarios; got {market!r}.")
    move = None if market is None else partial(stressed, engine.ledger, "market", market)
    now, then = Reader.of_capital(engine), previous and Reader.of_capital(previous)
    if then and not (earlier and _builds_on(then, earlier.origin)):
        first, steps = then.own_position(), _between_studies(then, now, move)
    else:
        assert earlier is not None
        if then:
            capital = then.own_capital()
            stated = capital.value, capital.std_error
            quarter = previous_quarter(then.engine, now.ledger, earlier.origin, stated)
            earlier = replace(earlier, previous=quarter)
        first, steps = _since_last_quarter(earlier, now, move)
    rows = [first.row(), *(b.row(a) for a, b in steps.values()), now.own_position().row()]
    table = pd.DataFrame(rows, pd.Index(["previous", *steps, "current"], name="step"), COLUMNS)
    table = table.rename(columns={"capital_std_error": "std_error"})
    return table[["capital", "std_error", *table.columns.drop(["capital", "std_error"])]]


def _builds_on(reader: Reader, origin: Origin) -> bool:
    """Return whether a study is this origin, or was rolled forward from it."""
    earlier = reader.ledger.earlier
    proxy = earlier.origin.proxies[0] if earlier else reader.fit.proxy
    return identity_of(proxy) == identity_of(origin.proxies[0])


def _between_studies(then: Reader, now: Reader, move: Move | None) -> Steps:
    """Return the steps between two studies whose fits are independent."""
    old, new = then.ledger, now.ledger
    if sorted(old.factor_names) != sorted(new.factor_names):
        raise ValueError(
            f"The two studies must have the same factors, but previous has {old.factor_names}, and "
            f"this study has {new.factor_names}."
        )
    if old.measure.tail != new.measure.tail:
        raise ValueError(
            f"The losses of previous are in the {old.measure.tail} tail, but this study's are in "
            f"the {new.measure.tail} tail, so their values have different meanings."
        )
    order = [new.factor_names.index(name) for name in old.factor_names]
    back = [old.factor_names.index(name) for name in new.factor_names]
    own, X, base = then.holding.markets, new.scenarios[:, order], new.base_scenario[order]
    has_base = [e.ledger.base is not None or e.base.origin == "proxy" for e in (then, now)]
    if not all(has_base):
        warn_of_unknown_base(old, new, then.holding)
        base = own.base
    sample = own.sample if is_same_sample(own.scenarios, X) else "new"
    positions = {"previous": then.position(own)}
    if move is not None:
        _require_base(has_base[0])
        scenarios, moved = move(own.scenarios[:, back], own.base[back])
        after_move = replace(own, scenarios=scenarios[:, order], base=moved[order])
        positions["market"] = then.position(after_move, "the market move")
    markets = Markets(X, new.weights, base, sample)
    positions["scenarios"] = then.position(markets, "the previous portfolio in the new scenarios")
    if old.measure != new.measure:
        positions["measure"] = then.holding.position(new.measure, markets)
    positions["model"] = now.position(replace(now.holding.markets, sample=sample))
    return _steps_through(positions)


def _since_last_quarter(earlier: Earlier, now: Reader, move: Move | None) -> tuple[Position, Steps]:
    """Return the previous position and the steps of a study that was rolled forward."""
    previous, sign = earlier.previous, now.measure.sign
    bases, (capital, capital_error) = previous.bases, previous.capital
    base_error = bases.std_error[0] if previous.base_error is None else previous.base_error
    base = BaseValue(bases.value[0], base_error, "given", constant=previous.constant)
    of_figure = math.sqrt(max(capital_error**2 - base_error**2, 0.0))
    first = Position.of(base, Quantity.stated(base.value + sign * capital, of_figure), sign)
    start = first.base_value.value, capital
    end = start[0] + bases.move[0], capital + previous.scenario_effect[0]
    if previous.quarter is None:
        _require_base(move is None)
        effects = bases.std_error[0] * bool(bases.move[0]), previous.scenario_effect[1]
        after = Position(*map(Quantity.stated, end, effects))
        positions = {"previous": Position(*map(Quantity, start)), "scenarios": after}
    else:
        positions = _old_portfolio_in_each(earlier, now, base, move)
    if "market" in positions:  # The old study's own runs had corrected its figures a little.
        before, moved = positions["previous"], positions["market"]
        levels = (a + c.value - b.value for a, b, c in zip(start, before, moved, strict=True))
        positions["market"] = moved.at(*levels)
    positions["previous"] = positions["previous"].at(*start)
    positions["scenarios"] = positions["scenarios"].at(*end)
    return first, _steps_through(positions) | {"model": _new_portfolio(earlier, now, end)}


def _old_portfolio_in_each(
    earlier: Earlier, now: Reader, base: BaseValue, move: Move | None
) -> dict[str, Position]:
    """Value the previous portfolio in its own markets, after any move, and in the new markets."""
    quarter, fit, new = earlier.previous.quarter, now.fit, now.holding.markets
    assert quarter is not None
    with_old_firm = Fit(replace(now.ledger, firm=quarter.firm), fit.proxy, fit.line_proxies)
    portfolio = with_old_firm.portfolio_of_origin(earlier.origin, quarter.updates)
    old = quarter.markets
    holding, markets = Holding(portfolio, "old", quarter.widening, old, base), {"previous": old}
    if move is not None:
        scenarios, moved = move(old.scenarios, old.base)
        markets["market"] = replace(old, scenarios=scenarios, base=moved)
    is_same = is_same_sample(old.scenarios, new.scenarios)
    markets["scenarios"] = new if is_same else replace(new, sample="new")
    return {name: holding.position(now.measure, each) for name, each in markets.items()}


def _new_portfolio(
    earlier: Earlier, now: Reader, start: tuple[float, float]
) -> tuple[Position, Position]:
    """Return the positions of the old and the new portfolio. The origin's error cancels in them."""
    previous, holding, measure = earlier.previous, now.holding, now.measure
    bases, slope, markets = previous.bases, previous.slopes[0], holding.markets
    of_base = math.hypot(now.base.std_error, bases.std_error[0])
    if now.base.origin == "previous" or (now.base.origin == "proxy" and bases.is_predicted[0]):
        of_base = change_at_base(now.fit, earlier)[1]
    origin = now.fit.portfolio_of_origin(earlier.origin).at(markets.scenarios)
    rest = previous.values - slope * origin.value
    old = Applied.of(lambda drawn, rest: slope * drawn + rest, origin, rest)
    before = holding.figure(measure, markets, old)
    before += Quantity.stated(0.0, holding.widening * previous.own_error)
    after = holding.figure(measure, markets, now.fit.values, now.fit.figure)
    new = Position.of(now.base._replace(std_error=of_base), after, measure.sign)
    return Position(Quantity(0.0), before * measure.sign).at(*start), new


def _steps_through(positions: dict[str, Position]) -> Steps:
    return dict(zip(list(positions)[1:], itertools.pairwise(positions.values()), strict=True))


def _require_base(is_known: bool) -> None:
    if not is_known:
        raise ValueError(
            "The previous portfolio cannot be valued after a market move. Either that study had a "
            "base_value without a base, or this one was loaded from a file that could not keep the "
            "previous quarter's proxy or functions. If so, pass that study as previous."
        )
