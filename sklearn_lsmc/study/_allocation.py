"""Splitting a study's capital among its lines of business."""

import math

import numpy as np
import pandas as pd

from .._estimate import Estimate
from .._sequential.base_value import BaseValue, base_value
from .._sequential.engine import Engine
from .._sequential.fit import Fit
from .._sequential.ledger import Stream
from .._utils.parallel import single_thread
from .._utils.typing import Array
from .._utils.warnings import DataWarning, warn
from .._validation.learners import posterior_draws
from ..attribution._deciding import deciding_weights
from ..estimation._scenario_error import scenario_error
from ..measures import LevelMeasure, RiskMeasure, check_measure
from . import _figures

#: This many posterior draws estimate a standard error to within about 7%.
_N_DRAWS = 100
#: A posterior draw can move other scenarios into the tail. To save time, only the worst scenarios
#: are drawn: this multiple of the tail's share, plus this number of scenarios.
_TAILS_KEPT, _MORE_KEPT = 6, 100
#: The least widening of a line's standalone error. No round has tested the line's proxy in the
#: line's own tail, where it tends to understate its error.
_UNTESTED_WIDENING = 1.3
#: A base value for the total contradicts the sum of the lines' base values if they differ by this
#: many standard errors, which chance rarely explains.
_SIGNIFICANT = 3.0


def line_fits(engine: Engine) -> dict[str, Fit]:
    """Return the fit to each line of business, by name."""
    ledger = engine.ledger
    if not ledger.lines:
        raise ValueError(
            "This study has no lines of business. To split the capital, create a RiskStudy with "
            "lines=[...]."
        )
    fit = _figures.current_fit(engine)
    if ledger.n_valued == np.isnan(ledger.added.lines[:, 0]).sum():
        raise ValueError(
            "No valuation includes the values of the lines yet. Call ask() and tell(), or run(), "
            "first."
        )
    return dict(zip(ledger.lines, fit.lines, strict=True))


def allocate(engine: Engine, measure: RiskMeasure | None) -> pd.DataFrame:
    """Return each line's Euler contribution to the capital, and its standalone capital."""
    fits = line_fits(engine)
    measure = check_measure(measure, engine.ledger.measure)
    capital = _figures.capital(engine, measure, 0.95)
    assert isinstance(measure, LevelMeasure)  # capital() has refused threshold measures.
    bases = [base_value(fit.ledger, fit) for fit in fits.values()]
    _warn_if_bases_differ(base_value(engine.ledger, engine.fit()), bases, capital)
    for (name, fit), base in zip(fits.items(), bases, strict=True):
        subject = f"The base value of the line {name!r}"
        _figures.warn_if_base_is_far_off(base, fit.posterior(measure).values, subject)
    base_values, base_errors = np.array([(base.value, base.std_error) for base in bases]).T

    with single_thread():
        values, own_errors, errors = _in_deciding_scenarios(engine, list(fits.values()), measure)
    losses = measure.sign * (values - base_values)
    # The lines' proxies do not add up exactly to the total's. The difference is shared among the
    # lines in proportion to their variances.
    variances = own_errors**2 + base_errors**2
    shares = variances if variances.any() else np.abs(losses) + 1e-300
    corrections = (capital.value - losses.sum()) * shares / shares.sum()
    alone, alone_errors = np.array(
        [_standalone_figure(fit, measure, engine) for fit in fits.values()]
    ).T
    columns = {
        "contribution": losses + corrections,
        "std_error": np.sqrt(errors**2 + base_errors**2 + corrections**2),
        "standalone": measure.sign * (alone - base_values),
        "standalone_std_error": np.hypot(alone_errors, base_errors),
    }
    return pd.DataFrame(columns, pd.Index(fits, name="line"))


def _in_deciding_scenarios(
    engine: Engine, fits: list[Fit], measure: LevelMeasure
) -> tuple[Array, Array, Array]:
    """Return each line's mean in the scenarios that decide the figure, and two standard errors.

    The first is the error of the line's proxy alone. The second also allows for uncertainty about
    which scenarios decide the figure, as that depends on the lines' values and on the sample of
    scenarios.
    """
    ledger, rng = engine.ledger, engine.ledger.stream(Stream.LINES)
    total, masses = engine.fit().posterior(measure).values, ledger.masses
    order = np.argsort(-measure.sign * total, kind="stable")
    mass = _TAILS_KEPT * (1 - measure.level) * masses.sum()
    near, rest = np.split(order, [np.searchsorted(np.cumsum(masses[order]), mass) + _MORE_KEPT])
    X = ledger.named(ledger.scenarios[near])
    values = np.column_stack([fit.posterior(measure).values for fit in fits])
    draws = np.stack([list(posterior_draws(fit.proxy, X, _N_DRAWS, rng)) for fit in fits], axis=-1)
    moves = engine.widening() * (draws - draws.mean(axis=0))

    def means(move: Array, weights: Array) -> Array:
        # The scenarios far from the tail are merged into one, as only their total weight matters.
        totals = np.append(total[near] + move.sum(axis=1), total[order[-1]])
        rows, shares = deciding_weights(measure, totals, np.append(weights, masses[rest].sum()))
        return shares @ np.vstack([values[near] + move, values[order[-1]]])[rows]

    rows, shares = deciding_weights(measure, total, ledger.weights)
    in_near = np.zeros(len(total))
    in_near[rows] = shares
    resampled = [means(move, masses[near] * rng.exponential(size=len(near))) for move in moves]
    return shares @ values[rows], (in_near[near] @ moves).std(axis=0), np.std(resampled, axis=0)


def _standalone_figure(fit: Fit, measure: RiskMeasure, engine: Engine) -> tuple[float, float]:
    """Return a line's standalone figure and its standard error."""
    posterior = fit.posterior(measure)
    of_scenarios = scenario_error(
        measure, posterior.values, "Use more scenarios.", fit.ledger.weights
    )
    of_proxy = max(engine.widening(), _UNTESTED_WIDENING) * posterior.error
    return posterior.figure, math.hypot(of_proxy, of_scenarios)


def _warn_if_bases_differ(total: BaseValue, bases: list[BaseValue], capital: Estimate) -> None:
    gap = total.value - sum(base.value for base in bases)
    noise = total.std_error + sum(base.std_error for base in bases)
    if total.origin == "given" and abs(gap) > max(_SIGNIFICANT * noise, capital.std_error):
        warn(
            f"base_value was given only for the total, and it differs by {gap:.4g} from the sum "
            "of the lines' estimated base values. That difference is split among the lines "
            "arbitrarily. Give base_value as a mapping from each line to its value.",
            DataWarning,
        )
