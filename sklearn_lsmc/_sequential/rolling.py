"""Taking from a finished study what the next quarter needs."""

import math
from dataclasses import replace

import numpy as np

from .._uncertainty.figures import figure_of
from .._utils.warnings import DataWarning, warn
from .base_value import base_value
from .doubts import WARNING_ERRORS
from .earlier import OldRuns, Origin, Previous, PreviousBases, Quarter
from .engine import Engine
from .fit import Fit
from .holding import Holding, is_same_sample
from .ledger import Ledger
from .portfolio import Portfolio


def origin_of(engine: Engine) -> Origin:
    """Return the last full study, which is this one unless it was itself rolled forward."""
    ledger, fit = engine.ledger, engine.fit()
    if ledger.earlier:
        return ledger.earlier.origin
    runs = ledger.runs.take(ledger.runs.is_told & ledger.runs.is_fitting)
    values, table = np.column_stack([runs.value, runs.lines]), ledger.added
    old = OldRuns(ledger.factors(runs), runs.round, runs.seed, runs.n_inner, values)
    if not len(runs):  # The rows of a table only show where the proxy was fitted.
        values, zeros = np.column_stack([table.value, table.lines]), np.zeros(len(table), np.int64)
        old = OldRuns(table.X, zeros, zeros, table.n_inner, values)
    origin = Origin(
        runs=old,
        ids=None if ledger.ids is None or not len(runs) else ledger.ids_of(runs),
        proxies=tuple(each.proxy for each in (fit, *fit.lines)),
        bounds=np.array([ledger.scenarios.min(axis=0), ledger.scenarios.max(axis=0)]),
        failed=ledger.scenarios[ledger.runs.failed_scenarios()],
        offset=0.0,
        error=fit.figure.error,
        widening=engine.widening(),
        shared_error=runs.shared_error,
        gain=float(runs.effective_paths.sum() / (runs.n_inner.sum() or 1)),
        is_exact=ledger.is_exact,
        entropy=ledger.entropy,
        can_be_repeated=len(runs) > 0,
    )
    portfolio = fit.portfolio_of_origin(origin)
    plain = portfolio.figure_in(ledger.scenarios, ledger.measure, ledger.weights)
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
    measure, base, markets = old.measure, base_value(fit), new.markets
    holding = Holding(portfolios[0], "old", engine.widening(), old.markets, base)
    values = holding.portfolio.values_in(new.scenarios)
    after = shared = figure_of(values, measure, new.weights)
    if old.earlier is not None:
        shared = of_origin[0].figure_in(new.scenarios, measure, new.weights)
    if not (has_base := old.base is not None or base.origin == "proxy"):
        warn_of_unknown_base(old, new, holding)
        if new.base is not None or new.base_value is not None:
            markets = replace(markets, base=old.base_scenario)
    if not is_same_sample(old.scenarios, new.scenarios):
        markets = replace(markets, sample="new")
    moved = holding.position(measure, markets, holding.figure(measure, markets, values, after))
    effect = moved.capital - holding.position(measure, old.markets).capital
    quarter = Quarter(old.markets, tuple(updates), old.firm, engine.widening())
    runs = old.runs.take(np.full(len(old.runs), old.earlier is not None))
    return Previous(
        capital=capital,
        scenario_effect=(effect.value, effect.std_error),
        values=after.values,
        own_error=(after.drawn - shared.drawn * slopes[0]).spread,
        slopes=slopes,
        bases=bases,
        base_error=base.std_error,
        constant=base.constant,
        seeds=runs.seed,
        results=runs.value,
        quarter=quarter if has_base else None,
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


def warn_of_unknown_base(old: Ledger, new: Ledger, holding: Holding) -> None:
    """Warn if the result depends on which scenario the old base value belongs to."""
    base = new.base_scenario[[new.factor_names.index(name) for name in old.factor_names]]
    values = holding.portfolio.at(np.vstack([old.base_scenario, base, old.scenarios])).value
    move = values[1] - values[0]
    chance = values.std() * math.sqrt(1 / len(old.scenarios) + 1 / len(new.scenarios))
    if not new.n_valued and new.base is not None and new.base_value is None:
        warn(
            "The previous study has a base_value but no base, so that value cannot be moved to the "
            "new base scenario. The proxy's value there is used instead, which is less accurate. "
            "Pass this quarter's base_value.",
            DataWarning,
        )
    elif (new.base is None or new.n_valued) and abs(move) > WARNING_ERRORS * chance:
        warn(
            f"The new scenarios move the value of the mean scenario by {move:.3g}. Without base, "
            "the study cannot tell whether the markets have moved or only the calibration, so "
            "change() may misplace that amount, and a base value that is left to the study may be "
            "wrong by it. Give base in every quarter, together with base_value if you know it.",
            DataWarning,
        )
