"""Testing what a proxy predicted against the round of results that followed."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._utils.parallel import single_thread
from .._utils.typing import Array, Data
from .._validation.learners import posterior_draws, quiet_values
from .allocation import relevance
from .fit import Fit
from .ledger import Stream
from .repeats import Repeats

_N_DRAWS = 60
#: A proxy that no round has tested has few rows in the tail, and tends to be too sure there.
_UNTESTED = 1.3
#: For an honest proxy, the mean squares of the bias and of the surprise are about one, and exceed
#: that by more than this in about one study in twenty. Only the rest shows that it was too sure.
_BY_CHANCE = 2.0, 1.0
#: The last two rounds count, in this ratio. A large miss before the last round was a discovery,
#: which the proxy has since learned, so it counts as no more than this many errors.
_ROUND_WEIGHTS, _MOST_REMEMBERED = (1, 2), 3.0


class Check(NamedTuple):
    """How results compared with their predictions, in units of the error that was claimed.

    ``bias`` is their mean difference, and ``surprise`` how far the refit moved the predictions.
    """

    bias: float = math.nan
    surprise: float = math.nan


def check_round(before: Any, fit: Fit, number: int) -> Check:
    """Compare the proxy from ``before`` a round with its results, and with the fit after it."""
    ledger = fit.ledger
    runs = ledger.runs.told()
    runs = runs.take(runs.round == number)
    X, values = ledger.scenarios[runs.scenario], runs.value
    shares = relevance(ledger.measure, fit.posterior(), ledger.weights)[runs.scenario]
    with single_thread():
        if ledger.repeats_old_runs:
            repeats = Repeats.of(ledger)
            is_new = repeats.runs.round == number
            X = np.vstack([X, repeats.X[is_new]])
            values = np.append(values, repeats.without_old_noise()[is_new])
            shares = fit.relevance_at(X) if len(X) else shares
        if len(values) < 2:
            return Check()
        shares, rng = shares + 1e-12, ledger.stream(Stream.CHECKS, number - 1)
        return _compare(before, fit.proxy, ledger.named(X), values, shares / shares.sum(), rng)


def _compare(
    before: Any, after: Any, X: Data, values: Array, shares: Array, rng: np.random.Generator
) -> Check:
    predicted = quiet_values(before, X)
    moves = np.array([draw - predicted for draw in posterior_draws(before, X, _N_DRAWS, rng)])
    residuals = values - predicted
    mean = float(shares @ residuals)
    # A difference this small is rounding, as when the proxy is exact.
    rounding = (1e-6 * np.ptp(values) + 1e-12 * np.abs(values).max()) ** 2 + 1e-300
    noise = np.sum((shares * (residuals - mean)) ** 2)
    bias = mean / math.sqrt(noise + np.mean((moves @ shares) ** 2) + rounding)
    moved = shares @ (quiet_values(after, X) - predicted) ** 2
    return Check(bias, math.sqrt(moved / (np.mean(moves**2 @ shares) + rounding)))


def widening(checks: list[Check]) -> float:
    """Return the factor by which past errors exceeded their claims; later rounds count more."""
    made = np.array([check for check in checks if not math.isnan(check.bias)])
    if not len(made):
        return _UNTESTED
    squares = made[-2:] ** 2
    squares[:-1] = np.minimum(squares[:-1], _MOST_REMEMBERED**2)
    mean_squares = np.average(squares, axis=0, weights=_ROUND_WEIGHTS[-len(squares) :])
    return math.sqrt(max(1.0, *(mean_squares - _BY_CHANCE)))
