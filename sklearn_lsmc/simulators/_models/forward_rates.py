"""The lognormal forward-rate model, with annual forwards, under the spot measure.

Forward i runs from year i to year i + 1, and is fixed at year i.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from ..._solvers.matrices import principal_root
from ..._utils.typing import Array

#: The Gauss-Legendre rule for covariances over a year or less. The integrand is smooth, so a few
#: nodes are enough.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
#: The calibration penalises a multiplier that is 0.1 away from one as much as an error of 0.001 in
#: a swaption's volatility. This trades the fit to the swaptions against multipliers near one.
_MULTIPLIER_COST = 0.01
#: The calibration starts from a slow, a medium and a fast decay ``b``, and keeps the best fit,
#: because a single start may end in a local minimum.
_STARTING_DECAYS = 0.2, 0.6, 1.5


class TimeStep(NamedTuple):
    """One time step, in which the given ``columns`` of the shocks move the forwards ``first:``."""

    end: float
    first: int
    columns: Array
    root: Array
    covariance: Array


def bond_prices(forwards: Array) -> Array:
    """Return the prices of the zero-coupon bonds that mature in years 0 to n, one row per bond.

    If the forwards that are already fixed keep their last values, the result is each bond's price
    divided by the value of the annually rolled bank account.
    """
    bonds = np.ones((len(forwards) + 1, *forwards.shape[1:]))
    for year, forward in enumerate(forwards):
        bonds[year + 1] = bonds[year] / (1 + forward)
    return bonds


@dataclass(frozen=True)
class ForwardRateModel:
    """The model's parameters.

    At a time t before its fixing, a forward has the volatility
    ``multiplier * ((a t + d) exp(-b t) + c)``, where ``shape`` is (a, b, c, d).
    """

    forwards: Array
    shape: Array
    multipliers: Array
    decorrelation: float

    def covariances(self, starts: Array, ends: Array) -> Array:
        """Return the covariance of the log forwards over each period. None may cross a year end."""
        a, b, c, d = self.shape
        # The axes are the period, the forward and the quadrature node.
        fixings = np.arange(len(self.forwards))[:, None]
        halves = (ends - starts)[:, None, None] / 2
        starts = starts[:, None, None]
        time_to_fixing = np.maximum(fixings - starts - halves * (_NODES + 1), 0.0)
        not_yet_fixed = fixings > starts + halves
        volatility = np.where(
            not_yet_fixed, (a * time_to_fixing + d) * np.exp(-b * time_to_fixing) + c, 0.0
        )
        volatility *= self.multipliers[:, None]
        correlation = np.exp(-self.decorrelation * np.abs(fixings - fixings.T))
        return correlation * ((volatility * _WEIGHTS * halves) @ volatility.mT)

    def _cumulative_covariances(self) -> Array:
        """Return the covariance of the log forwards from today to each year, from year 1 on."""
        years = np.arange(len(self.forwards) - 1)
        return self.covariances(years, years + 1).cumsum(axis=0)

    def caplet_volatilities(self) -> Array:
        """Return the Black volatility of each forward except the first, which is already fixed."""
        variances = np.diag(self._cumulative_covariances()[-1])[1:]
        expiries = np.arange(1, len(self.forwards))
        return np.sqrt(variances / expiries)

    def swaption_volatilities(self, swaps: list[tuple[int, int]]) -> Array:
        """Return Rebonato's approximation to the Black volatility of each (expiry, tenor)."""
        cumulative = self._cumulative_covariances()
        coupons = bond_prices(self.forwards)[1:] * self.forwards
        variances = []
        for expiry, tenor in swaps:
            span = slice(expiry, expiry + tenor)
            shares = coupons[span] / coupons[span].sum()
            variances.append(shares @ cumulative[expiry - 1, span, span] @ shares / expiry)
        return np.sqrt(variances)

    def calibrated(
        self, caplets: Array, swaps: list[tuple[int, int]], swaptions: Array
    ) -> "ForwardRateModel":
        """Return a model that matches the caplets exactly, and the swaptions by least squares.

        A penalty keeps the multipliers near one. Given the other parameters, the multipliers that
        match the caplets have a closed form. Each trial therefore solves for them, and the fit does
        not have to alternate between caplets and swaptions.
        """

        def trial(parameters: Array) -> ForwardRateModel:
            a, b, c, at_fixing, decorrelation = parameters
            shape = np.array([a, b, c, at_fixing - c])
            ones = np.ones(len(self.forwards))
            plain = ForwardRateModel(self.forwards, shape, ones, decorrelation)
            return replace(plain, multipliers=np.r_[1.0, caplets / plain.caplet_volatilities()])

        def residuals(parameters: Array) -> Array:
            model = trial(parameters)
            penalties = (model.multipliers - 1) * _MULTIPLIER_COST
            return np.r_[model.swaption_volatilities(swaps) - swaptions, penalties]

        level = caplets.mean()
        bounds = ([-np.inf, 1e-4, 1e-6, 1e-6, 0.0], np.inf)
        starts = ([level / 2, decay, level, level, 0.1] for decay in _STARTING_DECAYS)
        fits = (
            least_squares(residuals, s, bounds=bounds, gtol=1e-14, max_nfev=100) for s in starts
        )
        return trial(min(fits, key=lambda fit: fit.cost).x)

    def steps(self, start: float, end: float, per_year: int) -> list[TimeStep]:
        """Return the time steps of a period. The first shocks go to the largest variances."""
        grid = np.arange(math.ceil(end * per_year)) / per_year
        times = np.r_[start, grid[(grid > start + 1e-9) & (grid < end - 1e-9)], end]
        ends = times[1:]
        firsts = [math.ceil(time - 1e-9) for time in ends]
        full_matrices = self.covariances(times[:-1], ends)
        covariances = [
            matrix[first:, first:] for matrix, first in zip(full_matrices, firsts, strict=True)
        ]
        roots = [principal_root(covariance) for covariance in covariances]
        columns = _assign_shocks(roots)
        return [
            TimeStep(float(ends[k]), firsts[k], columns[k], roots[k], covariances[k])
            for k in range(len(ends))
        ]


def _assign_shocks(roots: list[Array]) -> list[Array]:
    """Rank the columns of all roots by decreasing variance, and return the ranks for each root."""
    variances = [np.square(root).sum(axis=0) for root in roots]
    order = np.argsort(-np.concatenate(variances), kind="stable")
    ranks = np.argsort(order)
    stops = np.cumsum([len(each) for each in variances])
    return np.split(ranks, stops[:-1])


def evolve(forwards: Array, steps: list[TimeStep], z: Array) -> Array:
    """Update ``forwards`` (one row per forward) in place, and return them.

    This is the predictor-corrector scheme. The drift is the mean of the drift at the start of the
    step and the drift at a first estimate of its end.
    """
    shocks = np.ascontiguousarray(z.T)
    for step in steps:
        moving = forwards[step.first :]
        drift_matrix = np.tril(step.covariance)
        initial_drift = drift_matrix @ (moving / (1 + moving))
        exponent = step.root @ shocks[step.columns]
        exponent += initial_drift - np.diag(step.covariance)[:, None] / 2
        moving *= np.exp(exponent)
        moving *= np.exp((drift_matrix @ (moving / (1 + moving)) - initial_drift) / 2)
    return forwards
