"""Find the scenarios that determine a figure, and weights that make their mean value equal it."""

import numpy as np

from .._utils.typing import Array
from ..measures import ExpectedShortfall, RiskMeasure, ValueAtRisk, check_measure
from .near import DECIDING_TAILS

#: At least this many scenarios are taken on either side, so that a thin tail is still averaged.
_FEWEST_NEIGHBOURS = 5
#: If at least this share of those scenarios, or this number, have exactly the VaR's value, as at a
#: cap, then only the scenarios with that value are used.
_PLATEAU_SHARE, _PLATEAU_ROWS = 0.25, 30
#: A scenario can be close to the VaR in rank but far from it in value, as a rare loss is. It is
#: left out if its distance from the VaR is more than this multiple of the lower quartile of the
#: distances. A normal tail just stays within that limit.
_MOST_QUARTILES = 5.0
#: Scenarios are also left out beyond a point where the sorted distances jump by this factor. After
#: the nearest five scenarios, evenly spread values make such a jump once in a thousand times.
_JUMP = 4.0


def deciding_weights(
    measure: RiskMeasure, values: Array, weights: Array | None
) -> tuple[Array, Array]:
    """Return rows and shares that sum to one, such that ``shares @ values[rows]`` is the figure."""
    measure = check_measure(measure)
    if not isinstance(measure, ValueAtRisk | ExpectedShortfall):
        raise ValueError(
            "measure must be a ValueAtRisk or an ExpectedShortfall, since only their figures can "
            f"be split; got {measure!r}."
        )
    masses = np.ones(len(values)) if weights is None else weights
    masses = masses / masses.sum()
    beyond = measure.sign * (values - measure.tail_start(values, weights))
    tail = 1 - measure.level
    if isinstance(measure, ExpectedShortfall):
        shares = np.where(beyond > 0, masses / tail, 0.0)
        shares[beyond == 0] = (1 - shares.sum()) * masses[beyond == 0] / masses[beyond == 0].sum()
        return np.flatnonzero(shares), shares[shares != 0]
    return _around_quantile(beyond, masses, tail)


def _around_quantile(beyond: Array, masses: Array, tail: float) -> tuple[Array, Array]:
    """Return the weights of a local linear regression on the value, evaluated at the quantile."""
    worst_first = np.argsort(-beyond, kind="stable")
    worst_first = worst_first[masses[worst_first] > 0]
    tail_masses = tail + min(tail, 1 - tail) * (np.insert(DECIDING_TAILS, 1, 1) - 1)
    first, at, last = np.searchsorted(np.cumsum(masses[worst_first]), tail_masses)
    first, last = min(first, at - _FEWEST_NEIGHBOURS), max(last, at + _FEWEST_NEIGHBOURS)
    rows = worst_first[max(first, 0) : last + 1]
    is_tied = beyond[rows] == 0
    tied_share = np.average(is_tied, weights=masses[rows])
    if tied_share >= _PLATEAU_SHARE or is_tied.sum() >= _PLATEAU_ROWS:
        rows = np.flatnonzero((beyond == 0) & (masses > 0))
        return rows, masses[rows] / masses[rows].sum()
    distances = np.abs(beyond[rows])
    rows = rows[distances <= _distance_limit(distances, masses[rows])]
    shares = masses[rows] / masses[rows].sum()
    mean = shares @ beyond[rows]
    deviations = beyond[rows] - mean
    return rows, shares * (1 - mean * deviations / (shares @ deviations**2))


def _distance_limit(distances: Array, masses: Array) -> float:
    """Return the largest distance from the quantile at which a scenario is still used."""
    levels = np.unique(distances[distances > 0])
    levels = levels[min(_FEWEST_NEIGHBOURS, len(levels)) - 1 :]
    quartile = np.quantile(distances, 0.25, weights=masses, method="inverted_cdf")
    before_jumps = levels[:-1][levels[1:] > _JUMP * levels[:-1]]
    return float(before_jumps.min(initial=max(_MOST_QUARTILES * quartile, levels[0])))
