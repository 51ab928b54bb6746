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

#: This many draws give a standard error to within 5%.
_N_DRAWS = 200


class BaseValue(NamedTuple):
    """The base value, and whether it was ``"given"`` or came from ``"runs"`` or the ``"proxy"``.

    It is ``"previous"`` if it is the previous quarter's, plus the change in the proxy's value.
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
    """Return the user's base value, or else that of the base scenario's runs, or the proxy's."""
    if ledger.base_value is not None:
        return BaseValue(*ledger.base_value, "given")
    runs = ledger.runs.take(ledger.runs.is_base & ledger.runs.is_told)
    if len(runs) > 1:
        return _mean_of(runs.at_best())
    draws = base_draws(ledger, fit.proxy)
    if ledger.inheritance is None or not ledger.inheritance.previous.base_values[0, 2]:
        return BaseValue(float(draws[0]), math.sqrt(np.mean((draws[1:] - draws[0]) ** 2)), "proxy")
    previous = ledger.inheritance.previous
    (value, std_error, _), moves = previous.base_values[0], draws - previous.base_draws[0]
    return BaseValue(float(value + moves[0]), math.hypot(std_error, moves.std()), "previous")


def base_draws(ledger: Ledger, proxy: Any) -> Array:
    """Return the proxy's value in the base scenario, and then its posterior draws."""
    X, rng = ledger.named(base_scenario(ledger)[None]), ledger.draws_stream(Stream.BASE)
    with single_thread():
        return np.concatenate([quiet_values(proxy, X), *posterior_draws(proxy, X, _N_DRAWS, rng)])


def _mean_of(runs: Runs) -> BaseValue:
    """Weigh the runs by their paths. Their scatter gives the error, so it holds for Sobol too."""
    shares = runs.worth / runs.worth.sum()
    mean = runs.value[0] + shares @ (runs.value - runs.value[0])  # Equal values stay exact.
    variance = np.sum((shares * (runs.value - mean)) ** 2 / (1 - shares))
    variance += (shares @ np.nan_to_num(runs.denoised["shared_error"])) ** 2
    n_effective = 1 / (shares @ shares)
    return BaseValue(float(mean), math.sqrt(variance), "runs", max(n_effective - 1, 1.0))
