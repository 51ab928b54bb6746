"""Splitting a study's capital among its lines of business, or among its risk modules.

The loss in each scenario near the figure is split first. A contribution is then the mean of its
part over the scenarios that decide the figure.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._estimate import Estimate
from ..._sequential.base_value import BaseValue, line_base_values
from ..._sequential.cover import Cover
from ..._sequential.doubts import WARNING_ERRORS
from ..._sequential.engine import Engine
from ..._sequential.firm import Firm
from ..._sequential.ledger import Stream
from ..._uncertainty.deciding import deciding_weights
from ..._uncertainty.expressions import Expression, joint_draws
from ..._uncertainty.near import DECIDING_TAILS, loss_at_rank
from ..._uncertainty.sampling import copies_factor
from ..._utils.parallel import single_thread
from ..._utils.typing import Array
from ..._utils.warnings import DataWarning, warn
from ...attribution._split import along_orders
from ...measures import RiskMeasure
from .._cover import read_modules
from .bridge import capitals_under
from .figures import Reader, line_values, require_lines, warn_if_base_is_far_off
from .tables import warn_of_failed_cover

#: A draw can move other scenarios among those that decide the figure. To save time, only the worst
#: are drawn: this multiple of the deciding ones, plus this number.
_SPARE_FACTOR, _SPARE_ROWS = 2, 100
#: The lines move from their base values to a scenario in this many steps. A kink in the total then
#: misplaces at most a small part of one step.
_N_STEPS = 12


@single_thread()
def allocate(engine: Engine, measure: RiskMeasure | None, modules: Any) -> pd.DataFrame:
    """Return each part's contribution to the capital, and its standalone capital."""
    ledger = engine.ledger
    by_line = modules is None and (ledger.has_lines or not ledger.cover.modules)
    if by_line:
        require_lines(ledger)
    reader = Reader.of_capital(engine, measure)
    capital, values = reader.own_capital(), reader.fit.figure.values
    if by_line:
        return _by_line(reader, capital)
    covered = ledger.cover.modules if modules is None else read_modules(ledger, modules)
    alone, parts = _by_module(reader, near := _worst(reader, values), covered)
    net = _contributions(reader, values, near, parts, capital.value)
    return _table("module", alone, net, net)


def _table(kind: str, alone: dict[Any, Any], gross: Array, net: Array) -> pd.DataFrame:
    """Return the table, from the standalone figures and the contributions with their errors."""
    standalone, errors = np.transpose(list(alone.values()))
    columns = {"contribution": net[0], "std_error": net[1]}
    columns |= {"standalone": standalone, "standalone_std_error": errors}
    columns["diversification"] = standalone - gross[0]
    columns["diversification_std_error"] = np.hypot(errors, gross[1])
    if gross is not net:
        columns["total_effect"] = net[0] - gross[0]
        columns["total_effect_std_error"] = np.hypot(net[1], gross[1])
    return pd.DataFrame(columns, pd.Index(list(alone), name=kind))


def _worst(reader: Reader, values: Array) -> Array:
    """Return the positions of the scenarios that could decide the figure of these values."""
    measure, weights = reader.measure, reader.ledger.weights
    edge = loss_at_rank(measure, values, weights, _SPARE_FACTOR * DECIDING_TAILS[1])
    worst_first = np.argsort(-measure.sign * values, kind="stable")
    return worst_first[: np.sum(measure.sign * values >= edge) + _SPARE_ROWS]


def _by_line(reader: Reader, capital: Estimate) -> pd.DataFrame:
    """Split the capital among the lines, both before and after any function ``total``."""
    ledger, measure, widening = reader.ledger, reader.measure, reader.engine.widening()
    lines, bases = line_values(reader.engine, ledger.scenarios), line_base_values(reader.fit)
    alone = {}
    for (name, line), base in zip(lines.items(), bases, strict=True):
        warn_if_base_is_far_off(base, line.value, f"The base value of the line {name!r}")
        figure = reader.holding.figure(measure, ledger.markets, line)
        loss = measure.sign * (figure.value - base.value)
        alone[name] = loss, math.hypot(figure.std_error, base.std_error)
    firm, expressions = ledger.firm.checked(), list(lines.values())
    if not reader.base.gap_matters(capital.value):  # That has had its own warning.
        _warn_if_bases_differ(firm, reader.base, bases, capital)

    def split(firm: Firm, values: Array, capital: float) -> Array:
        near = _worst(reader, values)
        ends = np.moveaxis(_with_draws(expressions, near, widening), 0, -1)
        normals = ledger.stream(Stream.LINES, 1).standard_normal((len(ends), 1, len(bases)))
        normals[0] = 0
        starts = [each.value for each in bases] + normals * [each.std_error for each in bases]
        parts = ends - starts if firm.total is None else _along_straight_line(firm, starts, ends)
        return _contributions(reader, values, near, parts, capital)

    gross = net = split(firm, reader.fit.figure.values, capital.value)
    if firm.total is not None:
        plain = replace(firm, total=None)
        of_sum, _ = capitals_under(reader, [plain], expressions)
        gross = split(plain, plain.of_lines(expressions).value, of_sum.value)
    return _table("line", alone, gross, net)


def _contributions(
    reader: Reader, values: Array, near: Array, parts: Array, capital: float
) -> Array:
    """Return a row of contributions that add up to the capital, and a row of their errors."""
    losses, own, errors = _in_deciding_scenarios(reader, values, near, reader.measure.sign * parts)
    # The parts do not add up exactly to the capital, which comes from draws of the whole. The
    # difference is shared among them in proportion to their variances.
    shares = own**2 if own.any() else np.abs(losses) + 1e-300
    corrections = (capital - losses.sum()) * shares / shares.sum()
    return np.array([losses + corrections, np.hypot(errors, corrections)])


def _along_straight_line(firm: Firm, starts: Array, ends: Array) -> Array:
    """Return each line's part of the change in the total, as the lines move there together.

    These are the Aumann-Shapley values. In each small step the lines move one at a time, in an
    order that alternates, so the parts add up exactly.
    """
    n_lines = ends.shape[-1]
    points = np.broadcast_to(starts, ends.shape).reshape(-1, n_lines).copy(order="F")
    steps = (ends.reshape(-1, n_lines) - points) / _N_STEPS
    parts, before = np.zeros(points.shape), firm.value(points)
    for step in range(_N_STEPS):
        for j in range(n_lines)[:: (-1) ** step]:
            points[:, j] += steps[:, j]
            after = firm.value(points)
            parts[:, j] += after - before
            before = after
    return parts.reshape(ends.shape)


def _by_module(
    reader: Reader, near: Array, modules: dict[Any, Array]
) -> tuple[dict[Any, Any], Array]:
    """Return the modules' standalone figures, and their Shapley values in the ``near`` rows."""
    ledger, base, alone = reader.ledger, reader.ledger.base_scenario, {}
    warn_of_failed_cover(ledger)
    aims = Cover(modules=modules).aims(reader.measure, ledger.scenarios, base)
    module_of = np.empty(len(base), int)
    for j, ((name, columns), aim) in enumerate(zip(modules.items(), aims, strict=True)):
        capital = reader.capital(reader.answer(aim, ledger.weights))
        alone[name], module_of[columns] = (capital.value, capital.std_error), j

    def values(X: Array) -> Array:
        every, widening = np.arange(len(X)), reader.engine.widening()
        return _with_draws([reader.fit.portfolio.at(X)], every, widening)[0]

    # Each scenario gets one random order and its reverse. The mean over the scenarios removes
    # nearly all the noise of that choice, and resampling them measures what is left.
    rng, X = ledger.stream(Stream.LINES, 1), ledger.scenarios[near]
    orders = rng.permuted(np.tile(np.arange(len(modules)), (len(X), 1)), axis=1)
    parts = [along_orders(values, X, base, module_of, each) for each in (orders, orders[:, ::-1])]
    return alone, np.mean(parts, axis=0)


def _with_draws(expressions: list[Expression], rows: Array, widening: float) -> Array:
    """Return for each expression a row of its values, and then a row for each widened draw."""
    values, draws = np.array([e.value[rows] for e in expressions]), joint_draws(expressions, rows)
    moves = widening * (draws - draws.mean(axis=1, keepdims=True))
    return values[:, None] + np.pad(moves, [(0, 0), (1, 0), (0, 0)])


def _in_deciding_scenarios(
    reader: Reader, values: Array, near: Array, losses: Array
) -> tuple[Array, ...]:
    """Return each part's mean loss in the scenarios that decide the figure, and two errors.

    ``losses`` has axes for the best estimate and its draws, for the ``near`` rows and for the
    parts. The first error is that of the part alone. The second also allows for uncertainty about
    which scenarios decide the figure, as that depends on all the parts and on the sample.
    """
    ledger, measure = reader.ledger, reader.measure
    rng, masses = ledger.stream(Stream.LINES), ledger.masses[near]
    # The scenarios far from the tail are merged into one, as only their total weight matters.
    best, rest = measure.sign * np.min(measure.sign * values), ledger.masses.sum() - masses.sum()

    def shares(drawn: Array, weights: Array) -> Array:
        totals = values[near] + measure.sign * (drawn - losses[0]).sum(axis=1)
        rows, own = deciding_weights(measure, np.append(totals, best), np.append(weights, rest))
        return np.bincount(rows.clip(max=len(near) - 1), own, len(near))

    mean, *draws = shares(losses[0], masses) @ losses
    n_copies = copies_factor(ledger.scenarios) ** 2  # The weights vary this many times as much.
    resampled = [
        shares(e, masses * rng.gamma(1 / n_copies, n_copies, len(near))) @ e for e in losses[1:]
    ]
    return mean, np.std(draws, axis=0), np.std(resampled, axis=0)


def _warn_if_bases_differ(
    firm: Firm, total: BaseValue, bases: list[BaseValue], capital: Estimate
) -> None:
    gap = total.value - firm.value(np.array([[base.value for base in bases]]))[0]
    noise = math.hypot(total.std_error, *(base.std_error for base in bases))
    if total.origin == "given" and abs(gap) > max(WARNING_ERRORS * noise, capital.std_error):
        warn(
            f"base_value was given only for the total, and it differs by {gap:.4g} from the sum "
            "of the lines' estimated base values. That difference is split among the lines "
            "arbitrarily. Give base_value as a mapping from each line to its value.",
            DataWarning,
        )
