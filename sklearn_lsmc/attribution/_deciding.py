"""The scenarios that decide a figure, with weights whose mean value is the figure."""

import numpy as np

from .._utils.typing import Array
from ..measures import ExpectedShortfall, RiskMeasure, ValueAtRisk, check_measure

#: A VaR is explained by the scenarios from this share of its rank to this multiple of it, and by
#: at least this many on either side.
_FROM, _TO, _FEWEST = 0.25, 2.5, 5
#: If this share of them, or this many, have exactly the VaR's value, those alone explain it.
_PLATEAU, _PLATEAU_ROWS = 0.25, 30
#: A neighbour in rank can be remote in value, as a rare loss is. A scenario is left out if it is
#: this many times as far from the VaR as the nearest quarter, which a normal tail just stays
#: within.
_REACH = 5.0
#: It is also left out beyond a jump by this factor from one distance to the next. After the
#: fewest scenarios, an even spread makes such a jump once in a thousand times.
_JUMP = 4.0


def deciding_weights(
    measure: RiskMeasure, values: Array, weights: Array | None
) -> tuple[Array, Array]:
    """Return rows and their shares, which sum to one, with ``shares @ values[rows]`` the figure."""
    measure = check_measure(measure)
    if not isinstance(measure, ValueAtRisk | ExpectedShortfall):
        raise ValueError(
            "measure must be a ValueAtRisk or an ExpectedShortfall, whose figure is a value that "
            f"can be split; got {measure!r}."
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
    """Return the weights of a local linear regression on the value, read off at the quantile."""
    worst_first = np.argsort(-beyond, kind="stable")
    worst_first = worst_first[masses[worst_first] > 0]
    marks = tail + min(tail, 1 - tail) * np.array([_FROM - 1, 0, _TO - 1])
    first, at, last = np.searchsorted(np.cumsum(masses[worst_first]), marks)
    rows = worst_first[max(min(first, at - _FEWEST), 0) : max(last, at + _FEWEST) + 1]
    is_tied = beyond[rows] == 0
    if np.average(is_tied, weights=masses[rows]) >= _PLATEAU or is_tied.sum() >= _PLATEAU_ROWS:
        rows = np.flatnonzero((beyond == 0) & (masses > 0))
        return rows, masses[rows] / masses[rows].sum()
    distances = np.abs(beyond[rows])
    rows = rows[distances <= _reach(distances, masses[rows])]
    shares = masses[rows] / masses[rows].sum()
    mean = shares @ beyond[rows]
    deviations = beyond[rows] - mean
    return rows, shares * (1 - mean * deviations / (shares @ deviations**2))


def _reach(distances: Array, masses: Array) -> float:
    """Return the greatest distance from the quantile at which a scenario still resembles it."""
    levels = np.unique(distances[distances > 0])
    levels = levels[min(_FEWEST, len(levels)) - 1 :]
    quarter = np.quantile(distances, 0.25, weights=masses, method="inverted_cdf")
    before_jumps = levels[:-1][levels[1:] > _JUMP * levels[:-1]]
    return float(before_jumps.min(initial=max(_REACH * quarter, levels[0])))
