"""The value from which capital is measured, and its error."""

import math
from typing import NamedTuple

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
    """The base value, and whether it was ``"given"`` or came from ``"runs"`` or the ``"proxy"``."""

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
    X = ledger.named(base_scenario(ledger)[None])
    with single_thread():
        value = quiet_values(fit.proxy, X)[0]
        draws = np.array(list(posterior_draws(fit.proxy, X, _N_DRAWS, ledger.stream(Stream.BASE))))
    return BaseValue(float(value), math.sqrt(np.mean((draws - value) ** 2)), "proxy")


def _mean_of(runs: Runs) -> BaseValue:
    """Weigh the runs by their paths. Their scatter gives the error, so it holds for Sobol too."""
    shares = runs.worth / runs.worth.sum()
    mean = runs.value[0] + shares @ (runs.value - runs.value[0])  # Equal values stay exact.
    variance = np.sum((shares * (runs.value - mean)) ** 2 / (1 - shares))
    variance += (shares @ np.nan_to_num(runs.denoised["shared_error"])) ** 2
    n_effective = 1 / (shares @ shares)
    return BaseValue(float(mean), math.sqrt(variance), "runs", max(n_effective - 1, 1.0))
