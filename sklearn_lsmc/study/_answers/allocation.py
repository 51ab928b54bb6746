"""Splitting a study's capital among its lines of business."""

import math

import numpy as np
import pandas as pd

from ..._estimate import Estimate
from ..._sequential.base_value import BaseValue, base_value
from ..._sequential.engine import Engine
from ..._sequential.fit import values_in
from ..._sequential.ledger import Stream
from ..._uncertainty.deciding import deciding_weights
from ..._uncertainty.expressions import joint_draws
from ..._uncertainty.near import DECIDING_TAILS, loss_at_rank
from ..._uncertainty.sampling import scenario_error
from ..._utils.parallel import single_thread
from ..._utils.typing import Array
from ..._utils.warnings import DataWarning, warn
from ...measures import RiskMeasure, check_measure
from . import figures

#: A draw can move other scenarios among those that decide the figure. To save time, only the worst
#: are drawn: this multiple of the deciding ones, plus this number.
_SPARE_FACTOR, _SPARE_ROWS = 2, 100
#: A base value for the total contradicts the sum of the lines' base values if they differ by this
#: many standard errors, which chance rarely explains.
_SIGNIFICANT = 3.0


def allocate(engine: Engine, measure: RiskMeasure | None) -> pd.DataFrame:
    """Return each line's Euler contribution to the capital, and its standalone capital."""
    fits, weights = figures.line_fits(engine), engine.ledger.weights
    measure = check_measure(measure, engine.ledger.measure)
    capital = figures.capital(engine, measure)
    bases = [base_value(fit) for fit in fits.values()]
    _warn_if_bases_differ(base_value(engine.fit()), bases, capital)
    alone = [fit.figure_of(measure) for fit in fits.values()]
    for name, base, figure in zip(fits, bases, alone, strict=True):
        figures.warn_if_base_is_far_off(base, figure.values, f"The base value of the line {name!r}")
    base_values, base_errors = np.array([(base.value, base.std_error) for base in bases]).T

    with single_thread():
        values, own_errors, errors = _in_deciding_scenarios(engine, measure)
    losses = measure.sign * (values - base_values)
    # The lines' proxies do not add up exactly to the total's. The difference is shared among the
    # lines in proportion to their variances.
    variances = own_errors**2 + base_errors**2
    shares = variances if variances.any() else np.abs(losses) + 1e-300
    corrections = (capital.value - losses.sum()) * shares / shares.sum()
    alone_errors = [
        math.hypot(engine.widening() * each.error, scenario_error(measure, each.values, weights))
        for each in alone
    ]
    columns = {
        "contribution": losses + corrections,
        "std_error": np.sqrt(errors**2 + base_errors**2 + corrections**2),
        "standalone": measure.sign * ([each.value for each in alone] - base_values),
        "standalone_std_error": np.hypot(alone_errors, base_errors),
    }
    return pd.DataFrame(columns, pd.Index(fits, name="line"))


def _in_deciding_scenarios(engine: Engine, measure: RiskMeasure) -> tuple[Array, Array, Array]:
    """Return each line's mean in the scenarios that decide the figure, and two standard errors.

    The first is the error of the line's proxy alone. The second also allows for uncertainty about
    which scenarios decide the figure, as that depends on the lines' values and on the sample of
    scenarios.
    """
    ledger, fit, rng = engine.ledger, engine.fit(), engine.ledger.stream(Stream.LINES)
    total, masses = fit.figure.values, ledger.masses
    order = np.argsort(-measure.sign * total, kind="stable")
    edge = loss_at_rank(measure, total, ledger.weights, _SPARE_FACTOR * DECIDING_TAILS[1])
    near, rest = np.split(order, [np.sum(measure.sign * total >= edge) + _SPARE_ROWS])
    lines = [values_in(fit.source_of_line(j), ledger.scenarios) for j in range(len(ledger.lines))]
    values = np.column_stack([line.value for line in lines])
    draws = np.moveaxis(joint_draws(lines, near), 0, -1)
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
