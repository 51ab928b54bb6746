"""Finding the likeliest scenario with a given loss.

Each factor is mapped to a normal score through its own quantiles, and the likeliest scenario is the
one whose scores are nearest to zero, given their correlation. The search keeps every factor within
the range of the scenarios, and gives a factor with few distinct values only one of those.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri

from ..._sequential.engine import Engine
from ..._uncertainty.drawn import Drawn
from ..._uncertainty.figures import warn_if_extrapolated
from ..._utils.parallel import single_thread
from ..._utils.typing import Array
from ..._utils.warnings import warn
from ..._validation.parameters import check_number
from .figures import Reader

#: A factor with at most this many distinct values is taken to have no others.
_MOST_LEVELS = 20
#: Quantiles are taken at this many evenly spaced scores. More would follow their sampling noise.
_N_KNOTS = 9
#: The search starts from this many of the likeliest scenarios that reach the loss, because losses
#: may come from several directions.
_N_STARTS = 6
#: It takes this many steps, which halve its distance from the answer, and then this many that only
#: close in on the loss.
_SEARCH_STEPS, _SETTLING_STEPS = 12, 4
#: Slopes are measured over this distance in the scores, which smooths the proxy's small kinks.
_STEP = 0.05
#: This is added to the variance of each score, so that collinear factors can still move together.
_JITTER = 1e-6
#: A loss counts as reached within this share of the standard deviation of the scenarios' values.
_TOLERANCE = 1e-3


class _Scores:
    """The normal scores of the scenarios, and the way back from scores to factors."""

    def __init__(self, X: Array, masses: Array) -> None:
        self.scores, is_free = np.empty(X.shape), np.empty(X.shape[1], bool)
        for j, column in enumerate(X.T):
            levels, places = np.unique(column, return_inverse=True)
            shares = np.bincount(places, masses) / masses.sum()
            ranks = np.cumsum(shares) - shares / 2
            self.scores[:, j] = ndtri(ranks.clip(1e-12, 1 - 1e-12))[places]
            is_free[j] = len(levels) > _MOST_LEVELS
        covariance = (self.scores.T * masses) @ self.scores / masses.sum()
        self.precision = np.linalg.inv(covariance + _JITTER * np.eye(X.shape[1]))
        self.free, self.reach = np.flatnonzero(is_free), float(np.abs(self.scores).max()) or 1.0
        knots = np.linspace(-self.reach, self.reach, _N_KNOTS)
        quantiles = np.quantile(X, ndtr(knots), axis=0, weights=masses, method="inverted_cdf")
        self.curves = [PchipInterpolator(knots, quantiles[:, j]) for j in self.free]

    def distances(self, scores: Array) -> Array:
        """Return the squared Mahalanobis distances from zero."""
        return np.vecdot(scores @ self.precision, scores)

    def factors(self, free_scores: Array, starts: Array) -> Array:
        """Return scenarios with these scores, whose other factors are those of ``starts``."""
        X = starts.copy()
        for j, curve, scores in zip(self.free, self.curves, free_scores.T, strict=True):
            X[:, j] = curve(scores.clip(-self.reach, self.reach))
        return X


@single_thread()
def reverse_stress(engine: Engine, loss: float | None) -> pd.Series:
    """Return the likeliest scenario with this loss, or the nearest one if there is none."""
    reader, ledger = Reader.of_capital(engine), engine.ledger
    own = ledger.measure.sign * (reader.fit.figure.value - reader.base.value)
    wanted = own if loss is None else check_number(float(loss), "loss")
    reader.warn_of_gap()
    target = reader.base.value + ledger.measure.sign * wanted
    portfolio = replace(reader.fit.portfolio, firm=ledger.firm.checked())
    X, values = (each[ledger.masses > 0] for each in (ledger.scenarios, reader.fit.figure.values))
    space, unit = _Scores(X, ledger.masses[ledger.masses > 0]), values.std() or 1.0

    def misses(scenarios: Array) -> Array:
        return (portfolio.values_in(scenarios).value - target) / unit

    distances, nearest = space.distances(space.scores), np.abs(values - target).argmin()
    side = np.sign(target - values[distances.argmin()])
    beyond = np.union1d(np.flatnonzero(side * (values - target) >= 0), [nearest])
    starts = beyond[np.argsort(distances[beyond], kind="stable")[:_N_STARTS]]
    found = [(X[k], distances[k]) for k in (nearest, *starts)]
    if len(space.free):
        found += zip(*_searched(space, X[starts], space.scores[starts], misses), strict=True)
    gaps = np.abs(misses(np.array([scenario for scenario, _ in found]))).clip(min=_TOLERANCE)
    best = found[np.lexsort(([distance for _, distance in found], gaps))[0]][0]

    there = portfolio.values_in(best[None])
    (value,), scenario = Drawn.of(there), pd.Series(best, ledger.factor_names, name="scenario")
    reached = ledger.measure.sign * (value.value - reader.base.value)
    scenario.attrs = {"loss": reached, "std_error": engine.widening() * value.error}
    if gaps.min() > _TOLERANCE or not values.min() <= target <= values.max():
        losses = ledger.measure.sign * (values - reader.base.value)
        warn(
            f"None of the scenarios has a loss near {wanted:.6g}. Their losses range from "
            f"{losses.min():.6g} to {losses.max():.6g}. The proxy gives this scenario a loss of "
            f"{reached:.6g}, which you should confirm with the model."
        )
    else:
        warn_if_extrapolated(there, np.zeros(1, int), None, "the reverse stress")
    return scenario


def _searched(
    space: _Scores, starts: Array, scores: Array, misses: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Return the likeliest scenario without a miss near each start, and its distance.

    Each step heads for the likeliest point on the tangent plane, as in Hasofer and Lind's method.
    """
    free, scores, n_free = space.free, scores.copy(), len(space.free)
    covariance = np.linalg.inv(space.precision[np.ix_(free, free)])
    probes = _STEP * np.vstack([np.zeros(n_free), np.eye(n_free), -np.eye(n_free)])
    for step in range(_SEARCH_STEPS + _SETTLING_STEPS):
        around = (scores[:, None, free] + probes).reshape(-1, n_free)
        found = misses(space.factors(around, starts.repeat(len(probes), axis=0)))
        miss, up, down = np.split(found.reshape(len(starts), -1), [1, 1 + n_free], axis=1)
        slopes = (up - down) / (2 * _STEP)
        uphill = slopes @ covariance
        uphill /= np.maximum(np.vecdot(uphill, slopes), _TOLERANCE**2)[:, None]
        # These moves go half of the way, because a whole step can swing around a kink for ever.
        inward = (scores @ space.precision)[:, free] @ covariance * (step < _SEARCH_STEPS) / 2
        moves = uphill * (np.vecdot(slopes, inward)[:, None] - miss) - inward
        moves /= np.maximum(np.abs(moves).max(axis=1, keepdims=True), 1)
        scores[:, free] = (scores[:, free] + moves).clip(-space.reach, space.reach)
    return space.factors(scores[:, free], starts), space.distances(scores)
