"""Importance sampling for an option that pays on few paths.

If a handful of paths account for the price, most samples miss the largest payoffs. Both the mean
and the standard error are then too low. The remedy is to widen the distribution of the shocks. Half
of the paths get a random drift in the directions that lead to a payoff, and every path is weighted
by its likelihood ratio. The inner points of each step are widened in the same directions.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from .._utils.typing import Array
from ._problem import Checked

#: A pilot run of this many paths estimates a share of 1% with a relative error of about a quarter.
_PILOT_PATHS = 4_096
#: Ordinary intervals start to fail when the effective number of paying paths is below this.
_ENOUGH_PATHS = 60
#: If at least this share of the paths pay, the sample is merely small, and widening gains nothing.
_COMMON_SHARE = 0.05
#: If the effective number is below this even after widening, the standard errors are unreliable.
_TOO_FEW_PATHS = 10
#: The search tries these variances of the total shock in turn, until this many pilot paths pay. The
#: last variance reaches payoffs that have a probability of about 1e-15.
_SEARCH_VARIANCES, _FEWEST_PAYING = (4.0, 16.0), 30
#: A direction is widened if its variance on the paying paths exceeds this. Sampling noise alone
#: seldom makes it so large.
_LEAST_VARIANCE = 2.0
#: The directions are estimated once for each of these powers of the weighted payoffs, each time on
#: paths drawn from the previous estimate. The early weights are very uneven, and a low power keeps
#: a few paths from dominating.
_POWERS = 0.25, 0.5, 1.0


@dataclass(frozen=True, eq=False)
class Widening:
    """The variances of a path's total shock along some orthonormal directions, one per column.

    The total shock is the sum of the shocks over the dates, scaled to a variance of one.
    """

    directions: Array
    variances: Array
    n_dates: int
    #: The share of the paths that get no drift. No weight can exceed one over this share.
    plain_share: float = 0.5

    def drifts(self, n_paths: int, rng: np.random.Generator) -> Array:
        """Return the drift that each path adds to its shocks at every date."""
        sizes = rng.standard_normal((n_paths, len(self.variances)))
        is_widened = rng.random((n_paths, 1)) >= self.plain_share
        sizes *= np.sqrt((self.variances - 1) / self.n_dates) * is_widened
        return sizes @ self.directions.T

    def stretched(self, z: Array) -> tuple[Array, Array]:
        """Scale one date's shocks to a widened path's variance, and return them with weights."""
        scales = np.sqrt(1 + (self.variances - 1) / self.n_dates)
        along = z @ self.directions
        weights = scales.prod() * np.exp(along**2 @ (1 - scales**2) / 2)
        return z + (along * (scales - 1)) @ self.directions.T, weights

    def weights(self, shock_sums: Array) -> Array:
        """Return the likelihood ratio of paths with these sums of shocks."""
        squares = (shock_sums @ self.directions) ** 2 / self.n_dates
        log_ratios = (np.log(self.variances).sum() - squares @ (1 - 1 / self.variances)) / 2
        return expit(log_ratios + logit(self.plain_share)) / self.plain_share


class Shocks:
    """The shocks of some paths, drawn date by date, and the paths' weights at the end."""

    def __init__(
        self, widening: Widening | None, shape: tuple[int, int], rng: np.random.Generator
    ) -> None:
        self.widening, self.rng, self.sums = widening, rng, np.zeros(shape)
        self.drifts = 0.0 if widening is None else widening.drifts(shape[0], rng)

    def draw(self) -> Array:
        """Return the next date's shocks."""
        z = self.rng.standard_normal(self.sums.shape) + self.drifts
        self.sums += z
        return z

    def weights(self) -> Array:
        """Return each path's weight, once the shocks of all dates are drawn."""
        if self.widening is None:
            return np.ones(len(self.sums))
        return self.widening.weights(self.sums)

    def weighted(self, samples: Array) -> Array:
        """Return samples whose plain mean and variance are those of the weighted estimate."""
        if self.widening is None:
            return samples
        # Weight only the deviations from the mean, which the martingale has made very small.
        weights = self.weights()
        mean = np.average(samples, weights=weights)
        return mean + weights * (samples - mean)


def choose_widening(
    problem: Checked, n_paths: int, rng: np.random.Generator
) -> tuple[Widening | None, bool]:
    """Return a widening, and whether enough of the ``n_paths`` paths will have a payoff.

    The widening is None if ordinary paths pay often enough, or if widening does not help.
    """
    weighted_payoffs, _ = _pilot(problem, None, rng)
    plain_share = _effective_share(weighted_payoffs)
    if plain_share >= min(_ENOUGH_PATHS / n_paths, _COMMON_SHARE):
        return None, True
    try:
        with np.errstate(all="ignore"):
            widening, share = _search(problem, rng)
    except ValueError:  # The problem gives NaN in remote states.
        widening, share = None, 0.0
    if share <= plain_share:
        widening, share = None, plain_share
    return widening, share * n_paths >= _TOO_FEW_PATHS


def _search(problem: Checked, rng: np.random.Generator) -> tuple[Widening | None, float]:
    """Fit a widening by the cross-entropy method, and return it with its effective share."""
    for variance in _SEARCH_VARIANCES:
        variances = np.full(problem.n_shocks, variance)
        widening = Widening(np.eye(problem.n_shocks), variances, problem.n_dates)
        weighted_payoffs, totals = _pilot(problem, widening, rng)
        if np.count_nonzero(weighted_payoffs) >= _FEWEST_PAYING:
            break
    for power in _POWERS:
        if not weighted_payoffs.any():
            return None, 0.0
        shares = weighted_payoffs**power / np.sum(weighted_payoffs**power)
        variances, directions = np.linalg.eigh((totals.T * shares) @ totals)
        kept = variances > _LEAST_VARIANCE
        variances = variances[kept].clip(max=_SEARCH_VARIANCES[-1])
        widening = Widening(directions[:, kept], variances, problem.n_dates)
        weighted_payoffs, totals = _pilot(problem, widening, rng)
    # The square root keeps one heavily weighted path from dominating the share. Such a path does
    # little harm, because the inner points average over it.
    return widening, _effective_share(np.sqrt(weighted_payoffs))


def _pilot(
    problem: Checked, widening: Widening | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each path's greatest payoff times its weight, and its total shock."""
    shocks = Shocks(widening, (_PILOT_PATHS, problem.n_shocks), rng)
    states, best = np.tile(problem.initial_state, (_PILOT_PATHS, 1)), np.zeros(_PILOT_PATHS)
    for date in range(problem.n_dates):
        states = problem.step(date, states.copy(), shocks.draw())
        best = np.maximum(best, problem.payoffs(date, states))
    return best * shocks.weights(), shocks.sums / math.sqrt(problem.n_dates)


def _effective_share(weighted_payoffs: Array) -> float:
    """Return the effective sample size of the weighted payoffs, as a share of all paths."""
    if not weighted_payoffs.any():
        return 0.0
    scaled = weighted_payoffs / weighted_payoffs.max()
    return float(scaled.mean() ** 2 / np.mean(scaled**2))
