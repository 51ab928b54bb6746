"""The value from which capital is measured, and its error."""

import math
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array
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


def base_scenario(ledger: Ledger) -> Array:
    """Return the base scenario that the user gave, or else the mean scenario."""
    if ledger.base is not None:
        return ledger.base
    return np.average(ledger.scenarios, axis=0, weights=ledger.weights)


def base_value(fit: Fit) -> BaseValue:
    """Return the firm's base value from the best source: the user, the runs, or the proxy."""
    ledger = fit.ledger
    if ledger.base_value is not None:
        return BaseValue(*ledger.base_value, "given")
    # A value that is carried from the last quarter would ignore one given for a known line.
    is_new = len(_base_runs(ledger)) > 1 or (ledger.firm and ledger.line_base_values is not None)
    if not is_new and ledger.prior and (carried := ledger.prior.carried_base_value(fit)):
        return BaseValue(*carried, "previous")
    simulated = [_estimated(part) for part in fit.parts]
    if ledger.firm is None:
        return simulated[0]
    values, errors = np.array([each[:2] for each in (*simulated, *_known_bases(ledger))]).T
    effects = ledger.firm.slopes(values[None])[0] * errors
    correlation = np.eye(len(values))
    if ledger.needs_lines:
        correlation[: len(simulated), : len(simulated)] = fit.correlation[1:, 1:]
    value, variance = ledger.firm.value(values[None])[0], effects @ correlation @ effects
    return simulated[0]._replace(value=float(value), std_error=math.sqrt(variance))


def line_base_values(fit: Fit) -> list[BaseValue]:
    """Return the base value of each simulated line, and then of each known one."""
    ledger, known = fit.ledger, _known_bases(fit.ledger)
    if ledger.firm is None or ledger.lines:
        return [*map(base_value, fit.lines), *known]
    if given := ledger.given_base_value(0):
        return [BaseValue(*given, "given"), *known]
    if ledger.firm.total is not None:
        return [_estimated(fit), *known]
    whole = base_value(fit)
    return [whole._replace(value=whole.value - sum(each.value for each in known)), *known]


def _known_bases(ledger: Ledger) -> list[BaseValue]:
    if ledger.firm is None:
        return []
    (values,) = ledger.firm.known_values(base_scenario(ledger)[None])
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
    (drawn,) = Portfolio(None, [fit.source]).values_at(base_scenario(fit.ledger))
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
