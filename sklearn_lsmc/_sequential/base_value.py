"""The base value and its error, and capital, which is the loss from that value to a figure."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from .._estimate import Estimate
from ..measures import RiskMeasure
from .earlier import Earlier
from .fit import Fit
from .ledger import Ledger
from .tables import Runs

#: A gap in the base value matters if it changes the capital by more than this share, and is more
#: than this many standard errors. The proxy is loose in the base scenario, so no more are asked.
MATERIAL_GAP, CLEAR_GAP = 0.01, 3.0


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
    #: With ``base_gap="constant"``, ``value`` is the model's own, and today's is this much higher.
    constant: float | None = None
    #: Without ``base_gap``, how far ``value`` exceeds the model's own, and the error of that.
    gap: tuple[float, float] | None = None

    def gap_matters(self, capital: float) -> bool:
        """Return whether the capital depends on what the gap means, which nobody has said."""
        gap, error = self.gap or (0.0, 0.0)
        return abs(gap) > max(CLEAR_GAP * error, MATERIAL_GAP * abs(capital))


def base_value(fit: Fit) -> BaseValue:
    """Return the value from which capital is measured, from the best source that there is."""
    ledger = fit.ledger
    if ledger.base_gap != "constant":
        return _stated(fit) or _carried(fit) or _of_model(fit)
    own, inherited = _carried(fit) or _of_model(fit), 0.0
    if ledger.earlier:
        inherited = ledger.earlier.previous.constant or 0.0
    stated = _stated(fit)
    return own._replace(constant=stated.value - own.value if stated else inherited)


def with_gap(base: BaseValue, fit: Fit, widening: float) -> BaseValue:
    """Compare a base value with the model's own in the base scenario, unless a gap is explained."""
    ledger, is_own = fit.ledger, base.origin in ("runs", "proxy")
    if ledger.base is None or ledger.base_gap or (is_own and ledger.line_base_values is None):
        return base
    own = _of_model(fit)
    # If only known lines were given, both values rest on the same estimate of the others.
    error = 0.0 if is_own else math.hypot(base.std_error, widening * own.std_error)
    return base._replace(gap=(base.value - own.value, error))


def line_base_values(fit: Fit) -> list[BaseValue]:
    """Return the base value of each simulated line, and then of each known one."""
    ledger, as_given = fit.ledger, fit.ledger.base_gap != "constant"
    known = _known_bases(ledger, as_given)
    if ledger.lines:
        return [*map(base_value, fit.lines), *known]
    if as_given and (given := ledger.given_base_value(0)):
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


def _stated(fit: Fit) -> BaseValue | None:
    """Return the user's base value, which may be given for the known lines alone."""
    if fit.ledger.base_value is not None:
        return BaseValue(*fit.ledger.base_value, "given")
    return None if fit.ledger.line_base_values is None else _of_model(fit, known_as_given=True)


def _carried(fit: Fit) -> BaseValue | None:
    """Return last quarter's base value, brought up to date, if it is the best that there is."""
    ledger, earlier = fit.ledger, fit.ledger.earlier
    if not earlier or len(_base_runs(ledger)) > 1:
        return None
    bases, was_constant = earlier.previous.bases, earlier.previous.constant is not None
    if not bases.can_be_carried[0] or was_constant != (ledger.base_gap == "constant"):
        return None
    change, error = change_at_base(fit, earlier)
    value = float(bases.value[0] + bases.move[0] + change)
    return BaseValue(value, math.hypot(bases.std_error[0], error), "previous")


def _of_model(fit: Fit, known_as_given: bool = False) -> BaseValue:
    """Return the firm's value in the base scenario, from the runs there or else from the proxy."""
    firm, simulated = fit.ledger.firm, [_estimated(part) for part in fit.parts]
    lines = *simulated, *_known_bases(fit.ledger, known_as_given)
    values, errors = np.array([each[:2] for each in lines]).T
    effects, correlation = firm.slopes(values[None])[0] * errors, np.eye(len(values))
    if fit.ledger.firm.needs_lines:
        correlation[: len(simulated), : len(simulated)] = fit.correlation[1:, 1:]
    value, variance = firm.value(values[None])[0], effects @ correlation @ effects
    return simulated[0]._replace(value=float(value), std_error=math.sqrt(variance))


def _known_bases(ledger: Ledger, as_given: bool) -> list[BaseValue]:
    (values,) = ledger.firm.known_values(ledger.base_scenario[None])
    return [
        BaseValue(*((as_given and ledger.given_base_value(line)) or (float(value), 0.0)), "given")
        for line, value in enumerate(values, len(ledger.firm.simulated_lines))
    ]


def _base_runs(ledger: Ledger) -> Runs:
    return ledger.runs.take(ledger.runs.is_base & ledger.runs.is_told).preferring_denoised()


def _estimated(fit: Fit) -> BaseValue:
    """Return the base value of what the model simulates, from its runs or else from the proxy."""
    if len(runs := _base_runs(fit.ledger)) > 1:
        return _mean_of(runs)
    return BaseValue(fit.at_base.value, fit.at_base.error, "proxy")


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


def describe_gap(base: BaseValue, capital: float, measure: RiskMeasure) -> str:
    """Give both readings of a capital that was measured from a base value with a gap."""
    gap, error = base.gap or (0.0, 0.0)
    return (
        f"The base value is {abs(gap):.4g} +/- {error:.2g} {'above' if gap > 0 else 'below'} the "
        "model's own value in the base scenario. If that gap is a real change up to the horizon, "
        f'the capital is {capital:.6g}, so set base_gap="drift". If it is in every scenario, as a '
        f"risk margin is, the capital is {capital + measure.sign * gap:.6g}, so set "
        'base_gap="constant".'
    )
