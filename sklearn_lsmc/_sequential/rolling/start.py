"""Taking from a finished study what the next quarter needs of it."""

import math
from dataclasses import replace

import numpy as np

from ..._uncertainty.figures import Figure, figure_of
from ..._uncertainty.sampling import scenario_error
from ..._utils.parallel import single_thread
from ..._utils.typing import Array
from ..._utils.warnings import DataWarning, warn
from ..base_value import base_scenario, base_value
from ..engine import Engine
from ..errors import StudySource
from ..fit import Fit, value_at, values_in
from ..ledger import Ledger
from ..prior import OldRuns
from ..twins import is_exact
from .inheritance import Inheritance
from .records import Origin, Previous, PreviousBases, unshared_error

#: Without a base scenario, a move in the value of the mean scenario is reported if it exceeds this
#: many standard errors of the sampling of the scenarios.
_MEAN_MOVED = 4.0


def origin_of(engine: Engine) -> Origin:
    """Return the last full study, which is this one unless it was itself rolled forward."""
    ledger, fit = engine.ledger, engine.fit()
    if isinstance(ledger.prior, Inheritance):
        return ledger.prior.origin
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
        is_exact=is_exact(ledger.runs),
        entropy=ledger.entropy,
    )
    return replace(origin, offset=fit.figure.value - figure_in(ledger, origin.source(ledger)).value)


def figure_in(ledger: Ledger, source: StudySource) -> Figure:
    """Return the figure of any portfolio in a ledger's scenarios."""
    with single_thread():
        return figure_of(values_in(source, ledger.scenarios), ledger.measure, ledger.weights)


def previous_quarter(
    engine: Engine, new: Ledger, origin: Origin, capital: tuple[float, float]
) -> Previous:
    """Return the results of ``engine``, and value its portfolio in the ``new`` scenarios."""
    old, fits = engine.ledger, [engine.fit(), *engine.fit().lines]
    of_origin = [origin.of_column(j).source(old) for j in range(len(fits))]
    # A full study is read as its successors will read it, so that their draws are paired.
    sources = of_origin if old.prior is None else [fit.source for fit in fits]
    slopes = np.array([each.proxy.slope * each.proxy.inherits_error for each in sources])
    rows = [_base_row(*each, new) for each in zip(fits, sources, of_origin, slopes, strict=True)]
    bases = PreviousBases(*map(np.array, zip(*rows, strict=True)))
    before, after = figure_in(old, sources[0]), figure_in(new, sources[0])
    shared = after if old.prior is None else figure_in(new, of_origin[0])

    move = value_at(sources[0], base_scenario(new)) - value_at(sources[0], base_scenario(old))
    if old.base is None and not bases.is_predicted[0]:
        _warn_of_unknown_base(old, new, before.values, move[0])
        move *= new.base is None and new.base_value is None
    of_sampling = 0.0
    if not np.array_equal(old.scenarios, new.scenarios) or not np.array_equal(
        old.masses, new.masses
    ):
        pairs = (before.values, old.weights), (after.values, new.weights)
        of_sampling = math.hypot(*(scenario_error(old.measure, *pair) for pair in pairs))
    of_proxy = engine.widening() * np.std(after.of_draws - before.of_draws - move[1:], ddof=1)
    effect = old.measure.sign * float(after.value - before.value - move[0])
    runs = old.runs.take(np.full(len(old.runs), old.prior is not None))
    return Previous(
        capital=capital,
        scenario_effect=(effect, math.hypot(of_sampling, of_proxy)),
        values=after.values,
        own_error=unshared_error(after.of_draws, shared.of_draws, slopes[0]),
        slopes=slopes,
        bases=bases,
        seeds=runs.seed,
        results=runs.value,
    )


def _base_row(
    fit: Fit, source: StudySource, of_origin: StudySource, slope: float, new: Ledger
) -> tuple[float, float, float, float, float, bool, bool]:
    """Return the row of ``PreviousBases`` for the total or for a line."""
    base = base_value(fit)
    is_predicted = base.origin == "proxy"
    before, after = (value_at(source, base_scenario(each)) for each in (fit.ledger, new))
    # A base value that came without its scenario cannot be moved to another scenario.
    can_move = is_predicted or fit.ledger.base is not None or new.base is None
    move = can_move * (after - before)
    std_error = after[1:].std() if is_predicted else math.hypot(base.std_error, move[1:].std())
    own_error = unshared_error(after[1:], value_at(of_origin, base_scenario(new))[1:], slope)
    can_be_carried = can_move and not is_predicted
    return base.value, move[0], std_error, after[0], own_error, is_predicted, can_be_carried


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
    elif new.base is None and abs(move) > _MEAN_MOVED * chance:
        warn(
            f"The new scenarios move the value of the mean scenario by {move:.3g}. Without base, "
            "the study cannot tell whether the markets have moved or only the calibration, so "
            "change() may misplace that amount, and a base value that is left to the study may be "
            "wrong by it. Give base in every quarter, together with base_value if you know it.",
            DataWarning,
        )
