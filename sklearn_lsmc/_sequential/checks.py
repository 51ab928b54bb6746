"""Testing a proxy's predictions against the results of the next round."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._utils.parallel import single_thread
from .._utils.typing import Array, Data
from .._validation.learners import posterior_draws, quiet_values
from .errors import UNTESTED_WIDENING
from .fit import Fit
from .ledger import Ledger, Stream

#: This many posterior draws estimate a standard error to within about 9%.
_N_DRAWS = 60
#: If the proxy states its error correctly, the mean squares of the bias and of the surprise are
#: about one. Chance adds more than these amounts in about one study in twenty, so they are
#: subtracted before the error is widened.
_CHANCE_ALLOWANCE = 2.0, 1.0
#: The widening uses the last two rounds, with these weights. The proxy has since been fitted to
#: whatever it missed in the earlier round, so that round counts as at most this many standard
#: errors.
_ROUND_WEIGHTS, _EARLIER_ROUND_CAP = (1, 2), 3.0


class Check(NamedTuple):
    """How a round's results compared with their predictions, in the proxy's standard errors.

    ``bias`` is the mean of the results minus the predictions. ``surprise`` is how far the
    predictions moved when the proxy was refitted to those results.
    """

    bias: float = math.nan
    surprise: float = math.nan


@single_thread()
def check_round(before: Fit, fit: Fit, number: int) -> Check:
    """Compare the fit ``before`` round ``number`` with the round's results and the new fit."""
    ledger = fit.ledger
    (X, *_), results = zip(*(_new_values(part.ledger, number) for part in fit.parts), strict=True)
    if len(X) < 2:
        return Check()
    values, shares = before.totals(X, np.column_stack(results)), fit.relevance_at(X) + 1e-12
    proxies, rng = (before.firm_proxy, fit.firm_proxy), ledger.stream(Stream.CHECKS, number - 1)
    return _compare(*proxies, ledger.named(X), values, shares / shares.sum(), rng)


def _new_values(ledger: Ledger, number: int) -> tuple[Array, Array]:
    """Return the factors and the values of a round's runs for the study's own figure."""
    runs = ledger.runs.told()
    runs = runs.take((runs.round == number) & ~runs.is_cover)
    if not (prior := ledger.active_prior):
        return ledger.factors(runs), runs.value
    repeated_X, repeated = prior.repeated_values(ledger, number)
    return np.vstack([ledger.factors(runs), repeated_X]), np.append(runs.value, repeated)


def _compare(
    before: Any, after: Any, X: Data, values: Array, shares: Array, rng: np.random.Generator
) -> Check:
    predicted = quiet_values(before, X)
    moves = posterior_draws(before, X, _N_DRAWS, rng) - predicted
    residuals = values - predicted
    mean = float(shares @ residuals)
    # This floor on the variance keeps rounding errors from counting when the proxy is exact.
    rounding = (1e-6 * np.ptp(values) + 1e-12 * np.abs(values).max()) ** 2 + 1e-300
    noise = np.sum((shares * (residuals - mean)) ** 2)
    bias = mean / math.sqrt(noise + np.mean((moves @ shares) ** 2) + rounding)
    moved = shares @ (quiet_values(after, X) - predicted) ** 2
    return Check(bias, math.sqrt(moved / (np.mean(moves**2 @ shares) + rounding)))


def widening(checks: list[Check]) -> float:
    """Return the factor by which the proxy has understated its error in recent rounds."""
    available = np.array([check for check in checks if not math.isnan(check.bias)])
    if not len(available):
        return UNTESTED_WIDENING
    squares = available[-2:] ** 2
    squares[:-1] = np.minimum(squares[:-1], _EARLIER_ROUND_CAP**2)
    mean_squares = np.average(squares, axis=0, weights=_ROUND_WEIGHTS[-len(squares) :])
    return math.sqrt(max(1.0, *(mean_squares - _CHANCE_ALLOWANCE)))
