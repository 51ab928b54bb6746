"""Taking from a finished study what the next quarter needs, and explaining the change since."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._estimate import Estimate
from .._uncertainty.drawn import Drawn
from .._uncertainty.expressions import Applied
from .._uncertainty.figures import figure_of
from .._uncertainty.sampling import copies_factor, error_of_difference, scenario_error
from .._utils.typing import Array
from .._utils.warnings import DataWarning, warn
from .base_value import base_value, change_at_base
from .doubts import WARNING_ERRORS
from .earlier import Earlier, Markets, OldRuns, Origin, Previous, PreviousBases, Quarter
from .engine import Engine
from .fit import Fit
from .ledger import Ledger
from .portfolio import Portfolio

Step = tuple[float, float]
Move = Callable[[Array, Array], tuple[Array, Array]]


def origin_of(engine: Engine) -> Origin:
    """Return the last full study, which is this one unless it was itself rolled forward."""
    ledger, fit = engine.ledger, engine.fit()
    if ledger.earlier:
        return ledger.earlier.origin
    runs = ledger.runs.take(ledger.runs.is_told & ledger.runs.is_fitting)
    if not len(runs):
        raise ValueError(
            "The study has no runs of its own that could be repeated. Start a new study instead."
        )
    values = np.column_stack([runs.value, runs.lines])
    origin = Origin(
        runs=OldRuns(ledger.factors(runs), runs.round, runs.seed, runs.n_inner, values),
        ids=None if ledger.ids is None else ledger.ids_of(runs),
        proxies=tuple(each.proxy for each in (fit, *fit.lines)),
        bounds=np.array([ledger.scenarios.min(axis=0), ledger.scenarios.max(axis=0)]),
        failed=ledger.scenarios[ledger.runs.failed_scenarios()],
        offset=0.0,
        error=fit.figure.error,
        widening=engine.widening(),
        shared_error=runs.shared_error,
        gain=float(runs.effective_paths.sum() / runs.n_inner.sum()),
        is_exact=ledger.is_exact,
        entropy=ledger.entropy,
    )
    plain = fit.portfolio_of_origin(origin).figure_in(
        ledger.scenarios, ledger.measure, ledger.weights
    )
    return replace(origin, offset=fit.figure.value - plain.value)


def previous_quarter(
    engine: Engine, new: Ledger, origin: Origin, capital: tuple[float, float]
) -> Previous:
    """Return the results of ``engine``, and value its portfolio in the ``new`` scenarios."""
    old, fit = engine.ledger, engine.fit()
    fits, of_origin = [fit, *fit.lines], [fit.portfolio_of_origin(origin)]
    of_origin += [e.portfolio_of_origin(origin.of_column(j)) for j, e in enumerate(fit.lines, 1)]
    # A full study is read as its successors will read it, so that their draws are paired.
    portfolios, updates, slopes = of_origin, [], np.ones(len(fits))
    if old.earlier is not None:
        portfolios = [each.portfolio for each in fits]
        updates = [(e.proxy.slope, e.proxy.difference_, e.proxy.inherits_error) for e in fits]
        slopes = np.array([slope * inherits for slope, _, inherits in updates])
    rows = [_base_row(*each, new) for each in zip(fits, portfolios, of_origin, slopes, strict=True)]
    bases = PreviousBases(*map(np.array, zip(*rows, strict=True)))
    before = portfolios[0].figure_in(old.scenarios, old.measure, old.weights)
    after = shared = portfolios[0].figure_in(new.scenarios, old.measure, new.weights)
    if old.earlier is not None:
        shared = of_origin[0].figure_in(new.scenarios, old.measure, new.weights)

    at_old, at_new = portfolios[0].values_at(old.base_scenario, new.base_scenario)
    move, has_base = at_new - at_old, old.base is not None or bases.is_predicted[0]
    if not has_base:
        _warn_of_unknown_base(old, new, before.values, move.value)
        move *= new.base is None and new.base_value is None
    markets = Markets(old.scenarios, old.weights, old.base_scenario)
    of_sampling = _sampling_error(markets, new, before.values, after.values)
    effect = (after.drawn - before.drawn - move) * old.measure.sign
    runs = old.runs.take(np.full(len(old.runs), old.earlier is not None))
    return Previous(
        capital=capital,
        scenario_effect=(effect.value, math.hypot(of_sampling, engine.widening() * effect.spread)),
        values=after.values,
        own_error=(after.drawn - shared.drawn * slopes[0]).spread,
        slopes=slopes,
        bases=bases,
        constant=base_value(fit).constant,
        seeds=runs.seed,
        results=runs.value,
        quarter=Quarter(markets, tuple(updates), old.firm, engine.widening()) if has_base else None,
    )


def _sampling_error(old: Markets, new: Ledger, before: Array, after: Array) -> float:
    """Return the error of a change from old scenarios to new, unless they are the same ones."""
    masses = np.ones(len(before)) if old.weights is None else old.weights
    if np.array_equal(masses, new.masses) and np.allclose(old.scenarios, new.scenarios, 1e-9, 0):
        return 0.0
    return math.hypot(
        scenario_error(new.measure, before, old.weights, scenarios=old.scenarios),
        scenario_error(new.measure, after, new.weights, scenarios=new.scenarios),
    )


def _base_row(
    fit: Fit, portfolio: Portfolio, of_origin: Portfolio, slope: float, new: Ledger
) -> tuple[float, float, float, float, float, bool, bool]:
    """Return the row of ``PreviousBases`` for the total or for a line."""
    base = base_value(fit)
    is_predicted = base.origin == "proxy"
    before, after = portfolio.values_at(fit.ledger.base_scenario, new.base_scenario)
    # A base value that came without its scenario cannot be moved to another scenario.
    can_move = is_predicted or fit.ledger.base is not None or new.base is None
    move = (after - before) * can_move
    std_error = after.spread if is_predicted else math.hypot(base.std_error, move.spread)
    own_error = (after - of_origin.values_at(new.base_scenario)[0] * slope).spread
    can_be_carried = can_move and not is_predicted
    return base.value, move.value, std_error, after.value, own_error, is_predicted, can_be_carried


def _warn_of_unknown_base(old: Ledger, new: Ledger, values: Array, move: float) -> None:
    """Warn if the result depends on which scenario the old base value belongs to."""
    chance = values.std() * math.sqrt(1 / len(old.scenarios) + 1 / len(new.scenarios))
    if new.base is not None and new.base_value is None:
        warn(
            "The previous study has a base_value but no base, so that value cannot be moved to the "
            "new base scenario. The proxy's value there is used instead, which is less accurate. "
            "Pass this quarter's base_value.",
            DataWarning,
        )
    elif new.base is None and abs(move) > WARNING_ERRORS * chance:
        warn(
            f"The new scenarios move the value of the mean scenario by {move:.3g}. Without base, "
            "the study cannot tell whether the markets have moved or only the calibration, so "
            "change() may misplace that amount, and a base value that is left to the study may be "
            "wrong by it. Give base in every quarter, together with base_value if you know it.",
            DataWarning,
        )


def steps_of_change(engine: Engine, capital: Estimate, market: Move | None) -> dict[str, Step]:
    """Return each step from the previous capital to this one, with its standard error.

    ``market`` takes the previous scenarios and base scenario, and returns them after a move.
    """
    earlier = engine.ledger.earlier
    assert earlier is not None
    ledger, fit, previous = engine.ledger, engine.fit(), earlier.previous
    base, bases, (slope, *_) = base_value(fit), previous.bases, previous.slopes
    of_base = math.hypot(base.std_error, bases.std_error[0])
    if base.origin == "previous" or (base.origin == "proxy" and bases.is_predicted[0]):
        of_base = change_at_base(fit, earlier)[1]
    # The old portfolio's draws carry their share of the origin's error, which then cancels.
    origin = fit.portfolio_of_origin(earlier.origin).at(ledger.scenarios)
    old = Applied.of(
        lambda drawn, rest: slope * drawn + rest, origin, previous.values - slope * origin.value
    )
    moves = fit.figure.drawn - figure_of(old, ledger.measure, ledger.weights).drawn
    of_proxy = engine.widening() * math.hypot(moves.spread, previous.own_error)
    of_scenarios = copies_factor(ledger.scenarios) * error_of_difference(
        ledger.measure, previous.values, fit.figure.values, ledger.weights
    )
    effect = capital.value - previous.capital[0] - previous.scenario_effect[0]
    moved = {"scenarios": previous.scenario_effect}
    return {
        "previous": previous.capital,
        **(moved if market is None else _split_off_market(engine, earlier, market)),
        "model": (effect, math.hypot(of_proxy, of_scenarios, of_base)),
        "current": (capital.value, capital.std_error),
    }


def _split_off_market(engine: Engine, earlier: Earlier, market: Move) -> dict[str, Step]:
    """Split the effect of the new scenarios into that of a market move, and the rest."""
    ledger, measure, quarter = engine.ledger, engine.ledger.measure, earlier.previous.quarter
    if quarter is None:
        raise ValueError(
            "The previous portfolio cannot be valued after a market move. Either that study had a "
            "base_value without a base, or this one was loaded from a file that could not keep the "
            "previous quarter's proxy or functions. Pass the move to the previous study's "
            "stress_test instead."
        )
    fit = engine.fit()
    with_old_firm = Fit(replace(ledger, firm=quarter.firm), fit.proxy, fit.line_proxies)
    portfolio = with_old_firm.portfolio_of_origin(earlier.origin, quarter.updates)
    old = quarter.markets
    scenarios, base = market(old.scenarios, old.base)
    moved = Markets(scenarios, old.weights, base)
    new = Markets(ledger.scenarios, ledger.weights, ledger.base_scenario)

    def capital(markets: Markets) -> tuple[Drawn, Array]:
        figure = portfolio.figure_in(markets.scenarios, measure, markets.weights)
        return (figure.drawn - portfolio.values_at(markets.base)[0]) * measure.sign, figure.values

    (before, between, after), values = zip(*map(capital, (old, moved, new)), strict=True)
    of_market = error_of_difference(measure, values[0], values[1], old.weights)
    of_market *= copies_factor(old.scenarios)
    of_rest = _sampling_error(moved, ledger, values[1], values[2])
    first, rest = between - before, after - between
    return {
        "market": (first.value, math.hypot(quarter.widening * first.spread, of_market)),
        "scenarios": (
            earlier.previous.scenario_effect[0] - first.value,
            math.hypot(quarter.widening * rest.spread, of_rest),
        ),
    }
