"""The value from which capital is measured, and its error."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._utils.parallel import single_thread
from .._utils.typing import Array
from .._validation.learners import posterior_draws, quiet_values
from .fit import Fit
from .ledger import Ledger, Stream
from .tables import Runs

#: This many posterior draws estimate a standard error to within about 5%.
_N_DRAWS = 200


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


def base_value(ledger: Ledger, fit: Fit) -> BaseValue:
    """Return the base value from the best source: the user, the runs, or else the proxy."""
    if ledger.base_value is not None:
        return BaseValue(*ledger.base_value, "given")
    runs = ledger.runs.take(ledger.runs.is_base & ledger.runs.is_told)
    if len(runs) > 1:
        return _mean_of(runs.preferring_denoised())
    draws = base_draws(ledger, fit.proxy)
    if ledger.inheritance is None or not ledger.inheritance.previous.base_values[0, 2]:
        return BaseValue(float(draws[0]), math.sqrt(np.mean((draws[1:] - draws[0]) ** 2)), "proxy")
    previous = ledger.inheritance.previous
    (value, std_error, _), moves = previous.base_values[0], draws - previous.base_draws[0]
    return BaseValue(float(value + moves[0]), math.hypot(std_error, moves.std()), "previous")


def base_draws(ledger: Ledger, proxy: Any) -> Array:
    """Return the proxy's value in the base scenario, followed by its posterior draws."""
    X, rng = ledger.named(base_scenario(ledger)[None]), ledger.draws_stream(Stream.BASE)
    with single_thread():
        return np.concatenate([quiet_values(proxy, X), *posterior_draws(proxy, X, _N_DRAWS, rng)])


def _mean_of(runs: Runs) -> BaseValue:
    """Return the mean of the runs, weighted by their paths.

    The standard error comes from the scatter between runs, so it is also valid for Sobol paths.
    """
    shares = runs.effective_paths / runs.effective_paths.sum()
    # Subtracting the first value avoids any rounding error if all the values are equal.
    mean = runs.value[0] + shares @ (runs.value - runs.value[0])
    variance = np.sum((shares * (runs.value - mean)) ** 2 / (1 - shares))
    variance += (shares @ np.nan_to_num(runs.denoised["shared_error"])) ** 2
    n_effective = 1 / (shares @ shares)
    return BaseValue(float(mean), math.sqrt(variance), "runs", max(n_effective - 1, 1.0))
