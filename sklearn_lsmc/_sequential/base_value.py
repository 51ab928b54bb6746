"""The value from which capital is measured, and its error."""

import math
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array
from .fit import Fit, value_at
from .ledger import Ledger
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
    """Return the base value from the best source: the user, the runs, or else the proxy."""
    ledger = fit.ledger
    if ledger.base_value is not None:
        return BaseValue(*ledger.base_value, "given")
    runs = ledger.runs.take(ledger.runs.is_base & ledger.runs.is_told)
    if len(runs) > 1:
        return _mean_of(runs.preferring_denoised())
    if ledger.prior and (carried := ledger.prior.carried_base_value(fit)):
        return BaseValue(*carried, "previous")
    value, *draws = value_at(fit.source, base_scenario(ledger))
    return BaseValue(float(value), math.sqrt(np.mean((draws - value) ** 2)), "proxy")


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
