"""The base value and its error, and capital, which is the loss from that value to a figure."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from .._estimate import Estimate
from ..measures import RiskMeasure
from .earlier import Earlier
from .firm import Firm
from .fit import Fit
from .ledger import Ledger
from .portfolio import Portfolio
from .tables import Runs


class BaseValue(NamedTuple):
    """The base value, its standard error, and where it came from.

    ``origin`` is ``"given"`` if the user supplied the value, ``"runs"`` if it is the mean of the
    base scenario's runs, and ``"proxy"`` if it is the proxy's prediction. It is ``"previous"`` for
    the previous quarter's base value plus the change in the proxy's prediction.
    """

    value: float
    std_error: float
    origin: str
    degrees_of_freedom: float = math.inf


def base_value(fit: Fit) -> BaseValue:
    """Return the firm's base value from the best source: the user, the runs, or the proxy."""
    ledger = fit.ledger
    if ledger.base_value is not None:
        return BaseValue(*ledger.base_value, "given")
    # A value that is carried from the last quarter would ignore one given for a known line.
    is_new = len(_base_runs(ledger)) > 1 or ledger.line_base_values is not None
    if not is_new and ledger.earlier and (bases := ledger.earlier.previous.bases).can_be_carried[0]:
        change, error = change_at_base(fit, ledger.earlier)
        carried = float(bases.value[0] + bases.move[0] + change)
        return BaseValue(carried, math.hypot(bases.std_error[0], error), "previous")
    simulated = [_estimated(part) for part in fit.parts]
    values, errors = np.array([each[:2] for each in (*simulated, *_known_bases(ledger))]).T
    effects = ledger.firm.slopes(values[None])[0] * errors
    correlation = np.eye(len(values))
    if fit.line_proxies:
        correlation[: len(simulated), : len(simulated)] = fit.correlation[1:, 1:]
    value, variance = ledger.firm.value(values[None])[0], effects @ correlation @ effects
    return simulated[0]._replace(value=float(value), std_error=math.sqrt(variance))


def line_base_values(fit: Fit) -> list[BaseValue]:
    """Return the base value of each simulated line, and then of each known one."""
    ledger, known = fit.ledger, _known_bases(fit.ledger)
    if ledger.lines:
        return [*map(base_value, fit.lines), *known]
    if given := ledger.given_base_value(0):
        return [BaseValue(*given, "given"), *known]
    if ledger.firm.total is not None:
        return [_estimated(fit), *known]
    whole = base_value(fit)
    return [whole._replace(value=whole.value - sum(each.value for each in known)), *known]


def change_at_base(fit: Fit, earlier: Earlier) -> tuple[float, float]:
    """Return how far the value in the base scenario has changed in a quarter, and the error."""
    previous, base = earlier.previous, fit.ledger.base_scenario
    (new,) = fit.portfolio.values_at(base)
    (old,) = fit.portfolio_of_origin(earlier.origin).values_at(base)
    error = math.hypot((new - old * previous.slopes[0]).spread, previous.bases.own_error[0])
    return float(new.value - previous.bases.predicted[0]), error


def _known_bases(ledger: Ledger) -> list[BaseValue]:
    (values,) = ledger.firm.known_values(ledger.base_scenario[None])
    return [
        BaseValue(*(ledger.given_base_value(line) or (float(value), 0.0)), "given")
        for line, value in enumerate(values, len(ledger.firm.simulated_lines))
    ]


def _base_runs(ledger: Ledger) -> Runs:
    return ledger.runs.take(ledger.runs.is_base & ledger.runs.is_told).preferring_denoised()


def _estimated(fit: Fit) -> BaseValue:
    """Return the base value of what the model simulates, from its runs or else from the proxy."""
    if len(runs := _base_runs(fit.ledger)) > 1:
        return _mean_of(runs)
    (drawn,) = Portfolio(Firm(), [fit.source]).values_at(fit.ledger.base_scenario)
    return BaseValue(drawn.value, drawn.error, "proxy")


def _mean_of(runs: Runs) -> BaseValue:
    """Return the mean of the runs, weighted by their paths.

    The standard error comes from the scatter between runs, so it is also valid for Sobol paths.
    """
    shares = runs.effective_paths / runs.effective_paths.sum()
    # Subtracting the first value avoids any rounding error if all the values are equal.
    mean = runs.value[0] + shares @ (runs.value - runs.value[0])
    variance = np.sum((shares * (runs.value - mean)) ** 2 / (1 - shares))
    variance += runs.shared_error**2
    n_effective = 1 / (shares @ shares)
    return BaseValue(float(mean), math.sqrt(variance), "runs", max(n_effective - 1, 1.0))


def loss_from(base: BaseValue, figure: Estimate, measure: RiskMeasure) -> Estimate:
    """Return the loss from the base value to a figure, taking their errors as independent."""
    loss = measure.sign * (figure - base.value)
    if not base.std_error:
        return loss
    source = "proxy" if "proxy" in loss.sources else "base value"
    sources = loss.sources | {source: math.hypot(loss.sources.get(source, 0.0), base.std_error)}
    std_error = math.hypot(loss.std_error, base.std_error)
    # A standard error from few runs is itself uncertain. Satterthwaite's degrees of freedom widen
    # the interval for this, according to the base value's share of the variance.
    share = max((base.std_error / std_error) ** 2, 1e-12)
    level = (1 + loss.confidence) / 2
    normal = float(stats.norm.ppf(level))
    t_factor = float(stats.t.ppf(level, base.degrees_of_freedom / share**2)) / normal
    below, above = (
        t_factor * math.hypot(end - loss.value, normal * base.std_error) for end in loss.interval
    )
    interval = loss.value - below, loss.value + above
    enough = loss.enough_scenarios if sources.get("scenarios", 0) > sources[source] else None
    return replace(
        loss, std_error=std_error, interval=interval, sources=sources, enough_scenarios=enough
    )
